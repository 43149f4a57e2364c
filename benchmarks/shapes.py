"""Ellipses, close pairs, large galaxies and polarisation, simulated and in the reference files."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

from benchmarks import flat_skies, polarised_skies, shaped_skies
from benchmarks.hard_cases import CASES
from benchmarks.real_skies import DATA
from benchmarks.verdicts import Verdicts
from psnakes_dist.catalogue.columns import brightest_first
from psnakes_dist.catalogue.flags import Flag
from psnakes_dist.compute.choice import shared_client
from psnakes_dist.plan.compute import Compute
from psnakes_dist.plan.request import Request
from psnakes_dist.store.folder import Folder
from psnakes_dist.survey.runner import run_survey

GALAXIES = {
    "1 to 4 beams long, S/N 30 to 300": {},
    "ten times brighter": {"brightness": 10},
    "three times fainter": {"brightness": 1 / 3},
    "on a red background": {"red": 1.0},
    "4 to 10 beams long": {"widths": (4, 10)},
}
OTHER_GALAXIES = {
    "thin, and 0.5 to 1.2 beams long": {"widths": (0.5, 1.2), "ratios": (0.05, 0.3)},
    "exponential discs": {"profile": "exponential"},
    "the same, ten times brighter": {"profile": "exponential", "brightness": 10},
}
# FWHM apart, the brighter one's S/N, and the fainter one's share of that.
PAIRS = ((1.0, 50, 1), (0.7, 50, 1), (0.7, 500, 1), (0.4, 50, 1), (1.3, 10, 1), (1.2, 200, 0.15))


def check_galaxies(found, verdicts):
    verdicts.check("one row above probability 0.9", found["one_row"], least=0.95)
    verdicts.check("fluxes within 2σ", found["flux_within_2"], least=0.85)
    verdicts.check("median major over the truth", found["major_ratio"], 0.95, 1.05)
    verdicts.check("median error of the angle, degrees", found["angle_error"], most=5)
    for name in ("major", "minor", "angle"):
        verdicts.check(f"pull width of {name}", found[f"{name}_pull"])


def galaxies(search, seed, verdicts):
    for title, options in (GALAXIES | OTHER_GALAXIES).items():
        sky, truth = shaped_skies.galaxies(1200 if "10 beams" in title else 700, seed, **options)
        print(f"{len(truth)} galaxies: {title}")
        found = shaped_skies.galaxy_figures(truth, search(sky))
        if title in GALAXIES:
            check_galaxies(found, verdicts)
        for name in ("one_row", "flux_ratio", "flux_within_2") * (title in OTHER_GALAXIES):
            verdicts.check(name.replace("_", " "), found[name])
    for brightness in (0.2, 10):
        sky, truth = shaped_skies.spirals(720, seed, brightness)
        print(f"{len(truth)} spirals of 12 beams, with 25 knots each, at brightness {brightness}")
        for name, value in shaped_skies.spiral_figures(truth, search(sky)).items():
            verdicts.check(name.replace("_", " "), value)


def pairs(search, seed, verdicts):
    for apart, snr, ratio in PAIRS:
        print(f"Pairs {apart} FWHM apart, of S/N {snr} and {snr * ratio:g}")
        sky, truth = shaped_skies.pairs(480, seed, apart, snr, ratio)
        found = shaped_skies.pair_figures(truth, search(sky), ratio)
        verdicts.check("resolved", found["resolved"], least=0.95 if apart == 1 else None)
        verdicts.check("median total flux over the truth", found["total_ratio"], 0.95, 1.05)
        for name in ("total_within_5%", "member_pull", "single_flagged"):
            verdicts.check(name.replace("_", " "), found[name])


def points(search, seed, verdicts):
    modes = flat_skies.Modes(1500, 3.0, seed)
    noise, error = shaped_skies.background(modes, 1.0)
    places, fluxes = modes.sources(3 * error, slope=1.8, brightest=2000)
    sky = modes.sky(noise + modes.painted(places, fluxes), places, fluxes)
    rows = flat_skies.matched(sky, search(sky))
    print(f"{len(rows)} rows on a sky of points, to S/N 6,000")
    real = rows["source"][rows["source"] >= 0]
    surplus = len(real) - len(set(real))
    verdicts.check(
        "EXTENDED or split",
        (np.sum(rows["flags"] & Flag.EXTENDED) + surplus) / len(rows),
        most=0.01,
    )


def polarisation(search, folder, seed, verdicts):
    alms, fwhm, truth = polarised_skies.polarised_sky(256, 1500, seed)
    turned = []
    for write in (polarised_skies.write_healpix, polarised_skies.write_car):
        print(f"Sources polarised by 10%: {write.__name__.removeprefix('write_')}")
        table = search(write(folder / "iqu.fits", alms, fwhm, 256))
        found = polarised_skies.figures(truth, table, fwhm)
        verdicts.check("median fraction over the truth", found["fraction_ratio"], 0.98, 1.02)
        verdicts.check("pull width of the angle", found["angle_pull"], 0.8, 1.25)
        verdicts.check("pull width of flux_p", found["fraction_pull"], 0.8, 1.25)
        verdicts.check("angles beyond 4σ", found["beyond_4"], most=2)
        verdicts.check(
            "worst pull of the angle on the four poles", found["poles_angle_pull"], most=3.5
        )
        verdicts.check("worst error of the fraction there", found["poles_fraction"])
        turned.append(polarised_skies.matched(truth, table)["turned"])
    verdicts.check(
        "median difference of their angles, degrees",
        np.median(np.abs(np.subtract(*turned))),
        most=0.3,
    )


def reference_cases(search, cases, verdicts):
    print("galaxies.fits")
    truth = Table.read(cases / "fields/galaxies.csv")
    truth.rename_columns(truth.colnames[2:], ["flux", "major", "minor", "angle"])
    check_galaxies(
        shaped_skies.galaxy_figures(truth, search(cases / "fields/galaxies.fits")), verdicts
    )
    print("pairs.fits")
    truth = Table.read(cases / "fields/pairs.csv")
    around = shaped_skies.rows_around(truth, search(cases / "fields/pairs.fits"), 1.0)
    verdicts.check(
        "sources with a row of their own", np.mean([len(own) == 1 for own in around]), least=0.95
    )


def real_maps(search, data, folder, verdicts):
    print("PyBDSF's field")
    i, q, u = (data / f"pybdsf_field_{name}.fits" for name in "IQU")
    table = search({"path": i, "unit": "Jy/beam", "polarisation": [q, u]})
    row = table[
        SkyCoord(256.988, 64.415, unit="deg")
        .separation(SkyCoord(table["ra"], table["dec"]))
        .argmin()
    ]
    verdicts.check("Q over 3.5 mJy", row["flux_q"] / 3.5, 0.85, 1.15)
    print("NGC 5584")
    path = data / "NGC5584_SPIRE_250.fits.gz"
    table = search(
        {"path": path, "fwhm": "18 arcsec", "unit": "Jy/pixel"}, output={"maps": "residual"}
    )
    row = table[brightest_first(table)[0]]
    verdicts.check("the brightest row over 5.5 Jy", row["extended_flux"] / 5500, 0.8, 1.2)
    verdicts.check("its error, Jy", row["extended_flux_err"] / 1000)
    verdicts.check("rows in its group", np.sum(table["group"] == row["group"]))
    (image, header), left = (
        fits.getdata(path, header=True),
        fits.getdata(folder / "run/residual.fits"),
    )
    x, y = WCS(header).wcs_world2pix(row["ra"], row["dec"], 0)
    distance = np.hypot(*(np.indices(image.shape) - np.reshape([y, x], (2, 1, 1)))) / 10  # arcmin
    floor, within = np.median(left[(distance > 4) & (distance < 6)]), distance < 2.5
    verdicts.check("flux left within 2.5′, Jy", np.sum(left[within] - floor))
    verdicts.check("rms left there, over the map's", np.std(left[within]) / np.std(image[within]))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cases", type=Path, default=CASES)
    parser.add_argument("--data", type=Path, default=DATA)
    arguments, verdicts = parser.parse_args(), Verdicts()
    with tempfile.TemporaryDirectory() as name, shared_client(Compute()) as client:
        folder = Path(name)

        def search(sky, **settings):
            entry = sky.write(folder / "sky.fits") if isinstance(sky, flat_skies.FlatSky) else sky
            request = Request.of({"maps": [entry], **settings})
            return run_survey(request, Folder.at(folder / "run"), client, overwrite=True)

        for check in (galaxies, pairs, points):
            check(search, arguments.seed, verdicts)
        polarisation(search, folder, arguments.seed, verdicts)
        if arguments.cases.is_dir():
            reference_cases(search, arguments.cases, verdicts)
        if arguments.data.is_dir():
            real_maps(search, arguments.data, folder, verdicts)
    verdicts.exit()


if __name__ == "__main__":
    main()
