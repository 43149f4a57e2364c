"""Real maps against published catalogues. The files are not part of the project."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.stats import mad_std
from astropy.wcs import WCS

import psnakes_dist
from benchmarks.verdicts import Verdicts
from psnakes_dist.assess.inject import Campaign, inject
from psnakes_dist.plan.compute import Compute
from psnakes_dist.store.folder import Folder
from psnakes_dist.store.store import Store
from psnakes_dist.survey.jobs.reopening import reopen

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
WMAP_BANDS = {"K": 22.7, "Ka": 32.9, "Q": 40.6, "V": 60.5, "W": 93.0}
# RA and Dec (J2000), and the flux at 1410 MHz in Jy, from the Parkes catalogue.
PARKES = {
    "B1934-638": ("19h39m25.0s -63d42m46s", 16.4),
    "B1814-637": ("18h19m35.1s -63d45m48s", 12.3),
}
LOFAR_PEAKS = ((140, 53), (8, 108), (205, 116), (120, 127))  # pixels


def wmap_maps(data, bands):
    return [
        {
            "path": data / f"wmap_band_smth_imap_r7_9yr_{band}_v5.fits",
            "fwhm": "63 arcmin",
            "frequency": f"{WMAP_BANDS[band]} GHz",
        }
        for band in bands
    ]


def wmap_figures(data, table):
    """At |b| > 20°, matching within 30′."""
    lines = (data / "wmap_ptsrc_catalog_9yr_v5p1.txt").read_text().splitlines()
    glon, glat, flux = np.array(
        [(s[17:23], s[24:30], s[31:37]) for s in lines if s.strip() and s[0] != "#"], float
    ).T
    known, ours = (
        SkyCoord(glon, glat, unit="deg", frame="galactic"),
        SkyCoord(table["ra"], table["dec"]),
    )
    nearest, offset, _ = known.match_to_catalog_sky(ours)
    found, high = (offset.arcmin < 30) & (np.abs(glat) > 20), np.abs(table["glat"]) > 20
    listed, snr = ours.match_to_catalog_sky(known)[1].arcmin[high] < 30, table["snr"][high]
    bright = found & (flux > 1)
    return {
        "rows": high.sum(),
        "found": found.sum(),
        "above_2_jy": np.sum(found & (flux > 2)),
        "above_1_jy": bright.sum(),
        "flux_ratio": np.median(np.array(table["flux"])[nearest][bright] / 1000 / flux[bright]),
        "listed_above_5": listed[snr > 5].mean(),
        "listed_of_best_200": listed[np.argsort(-snr)[:200]].mean(),
    }


def check_wmap_spectra(data, table, verdicts):
    """Of the sources above 2 Jy in K at |b| > 20°. The catalogue's fluxes are from sharper maps."""
    text = (data / "wmap_ptsrc_catalog_9yr_v5p1.txt").read_text()
    lines = [line for line in text.splitlines() if line.strip() and line[0] != "#"]
    glon, glat, *fluxes, index = np.array(
        [(s[17:23], s[24:30], *s[31:61].split(), s.split()[-3]) for s in lines], float
    ).T
    known = SkyCoord(glon, glat, unit="deg", frame="galactic")
    nearest, offset, _ = known.match_to_catalog_sky(SkyCoord(table["ra"], table["dec"]))
    bright = (offset.arcmin < 30) & (np.abs(glat) > 20) & (fluxes[0] > 2)
    rows = table[nearest[bright]]
    for (band, ghz), flux in zip(WMAP_BANDS.items(), np.array(fluxes)[:, bright], strict=True):
        ratios = rows[f"flux_{ghz:g}".replace(".", "p")].value[flux > 0] / 1000 / flux[flux > 0]
        error = 1.25 * mad_std(ratios) / len(ratios) ** 0.5
        verdicts.check(
            f"{band}: median flux over the catalogue's, ± {error:.2f}", np.median(ratios)
        )
    differences = rows["spectral_index"].value - index[bright]
    verdicts.check(
        f"index less the catalogue's, median of {len(rows)}", np.median(differences), -0.2, 0.2
    )
    verdicts.check("its scatter", mad_std(differences))
    verdicts.check("called dusty", np.mean(rows["dusty_probability"] > 0.5), most=0.02)


def parkes_figures(table):
    """The offset in arcmin and the flux ratio of the two brightest sources."""
    ours, figures = SkyCoord(table["ra"], table["dec"]), {}
    for name, (place, flux) in PARKES.items():
        offsets = ours.separation(SkyCoord(place)).arcmin
        figures[name] = offsets.min(), table["flux"][offsets.argmin()] / 1000 / flux
    return figures


def against(table, places, fluxes, reach_arcsec):
    """The rows that match these sources, and their fluxes over the sources'."""
    nearest, offset, _ = places.match_to_catalog_sky(SkyCoord(table["ra"], table["dec"]))
    rows = table[nearest[found := offset.arcsec < reach_arcsec]]
    return rows, np.array(rows["flux"]) / np.asarray(fluxes)[found]


def lofar_ratios(data, table):
    """Over the brightest pixel of each of the four clear sources."""
    image, header = fits.getdata(data / "lofar_144MHz_cutout.fits", header=True)
    x, y = np.transpose(LOFAR_PEAKS)
    return against(table, WCS(header, naxis=2).pixel_to_world(x, y), 1000 * image[y, x], 15.0)[1]


def pybdsf_ratios(data, table):
    """Over the peak fluxes in PyBDSF's own catalogue."""
    theirs = fits.getdata(data / "pybdsf_field_sources.fits")
    return against(
        table, SkyCoord(theirs["RA"], theirs["DEC"], unit="deg"), 1000 * theirs["Peak_flux"], 30.0
    )[1]


def act_settings(data, folder):
    """The two stamps as FITS images centred on RA 6.4°, Dec −12.4°."""
    wcs, maps = WCS(naxis=2), []
    wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.crpix = (
        ["RA---TAN", "DEC--TAN"],
        [6.4, -12.4],
        [20.5, 20.5],
    )
    wcs.wcs.cdelt = [-0.5 / 60, 0.5 / 60]
    for name, fwhm, ghz in ((90, 2.1, 98), (150, 1.4, 150)):
        fits.writeto(
            folder / f"act{name}.fits", np.load(data / f"act_{name}_data.npy"), wcs.to_header()
        )
        maps.append(
            {
                "path": folder / f"act{name}.fits",
                "fwhm": f"{fwhm} arcmin",
                "frequency": f"{ghz} GHz",
                "unit": "uK_CMB",
            }
        )
    return {"maps": maps, "source": {"template": "gnfw", "spectrum": "sz"}}


def act_offset(table):
    """Of the most significant row from the stamps' centre, in arcmin."""
    return (
        SkyCoord(table["ra"][0], table["dec"][0], unit="deg")
        .separation(SkyCoord(6.4, -12.4, unit="deg"))
        .arcmin
    )


def measure_all(data, folder, verdicts):
    def run(title, settings):
        print(title)
        return psnakes_dist.run(settings, folder / "run", overwrite=True)

    found = wmap_figures(data, run("WMAP K", {"maps": wmap_maps(data, ["K"])}))
    verdicts.check("found, of the 70 above 2 Jy", found["above_2_jy"], least=68)
    verdicts.check("found, of the 229 above 1 Jy", found["above_1_jy"], least=190)
    verdicts.check("found, of all 387", found["found"])
    verdicts.check("median flux ratio", found["flux_ratio"], least=0.90, most=1.05)
    verdicts.check(
        "rows above S/N 5 that are in the catalogue", found["listed_above_5"], least=0.75
    )
    table = run("WMAP, five bands", {"maps": wmap_maps(data, WMAP_BANDS)})
    found = wmap_figures(data, table)
    check_wmap_spectra(data, table, verdicts)
    verdicts.check("found, of all 387", found["found"], least=360)
    verdicts.check(
        "of the best 200 rows, in the catalogue", found["listed_of_best_200"], least=0.75
    )
    for row in inject(
        reopen(Store.open(Folder.at(folder / "run"))), Campaign(10, min_latitude_deg=20), Compute()
    )["purity"][:3]:
        verdicts.check(
            f"purity above S/N {row['snr']:g} ({row['rows']} rows), by the inverted map",
            row["purity"],
        )

    for name, (offset, ratio) in parkes_figures(
        run("Parkes", {"maps": [data / "1904-66_SIN.fits"]})
    ).items():
        verdicts.check(f"{name}: offset, arcmin", offset, most=3)
        verdicts.check(f"{name}: flux ratio", ratio, least=0.75, most=1.25)
    verdicts.check(
        "offset of the cluster, arcmin",
        act_offset(run("ACT", act_settings(data, folder))),
        most=1.5,
    )

    ratios = lofar_ratios(data, run("LOFAR", {"maps": [data / "lofar_144MHz_cutout.fits"]}))
    verdicts.check("found, of the 4 clear sources", len(ratios), least=4)
    verdicts.check("median flux over the peak", np.median(ratios), least=0.85, most=1.15)
    ratios = pybdsf_ratios(
        data,
        run(
            "PyBDSF's field", {"maps": [{"path": data / "pybdsf_field_I.fits", "unit": "Jy/beam"}]}
        ),
    )
    verdicts.check("found, of PyBDSF's 43", len(ratios))
    verdicts.check("median flux over its peak flux", np.median(ratios), least=0.9, most=1.1)

    planck = {
        "path": data / "planck143_R1_n2048_partial.fits.gz",
        "frequency": "143 GHz",
        "pixel_window": True,
    }
    planck["beam"] = data / "Bl_T_R3.01_fullsky_143x143.fits"
    for threshold in (1.0, 0.1):
        run(
            f"Planck 143 GHz, injected at |b| > 10°, with a threshold of {threshold}",
            {"maps": [planck], "validation": {"threshold": threshold}},
        )
        summary = inject(
            reopen(Store.open(Folder.at(folder / "run"))),
            Campaign(800, min_latitude_deg=10),
            Compute(),
        )
        verdicts.check("flux bias of bright sources", summary["bright"]["bias"], -0.03, 0.03)
        verdicts.check("their pull width", summary["bright"]["pull_width"])
        verdicts.check("90% completeness, mJy", summary["level_90"])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=DATA)
    verdicts = Verdicts()
    with tempfile.TemporaryDirectory() as folder:
        measure_all(parser.parse_args().data.resolve(), Path(folder), verdicts)
    verdicts.exit()


if __name__ == "__main__":
    main()
