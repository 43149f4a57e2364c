"""`psnakes selection` against `psnakes inject`, and its counts against the truth."""

import argparse
import re
import tempfile
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table
from scipy.interpolate import RegularGridInterpolator

import psnakes_dist
from benchmarks import flat_skies
from benchmarks.processes import psnakes
from benchmarks.sz_sky import Gnfw
from benchmarks.verdicts import Verdicts
from psnakes_dist.catalogue.filters import rows_where

BINS = 7
# GHz, FWHM in arcmin, and ΔT/T for y = 1.
BANDS = ((90, 4.0, -1.597), (150, 3.0, -0.953))


def depth_pattern(modes):
    """The noise over its lowest: a step of 2, on a slope of 1.5."""
    y, x = np.indices(modes.shape) / modes.size
    return (1 + (x + 0.3 * y > 0.7)) * (1 + 0.5 * np.minimum(y, 1))


def red_power(modes):
    return (np.maximum(modes.eta, 0.005) / 0.04) ** -4


def uneven_points(folder, size, seed):
    modes = flat_skies.Modes(size, 3.0, seed)
    places, fluxes = modes.sources(
        modes.ideal_error(1.0), beams_each=100, slope=2.2, brightest=1000
    )
    image = depth_pattern(modes) * modes.noise(1.0) + modes.noise(red_power(modes) * modes.beam**2)
    sky = modes.sky(image + modes.painted(places, fluxes), places, fluxes)
    return {"maps": [sky.write(folder / "sky.fits")]}, fluxes


def dusty_points(folder, size, seed):
    return {"maps": [flat_skies.dusty(size, seed, 4).write(folder / "sky.fits")]}, None


def uneven_clusters(folder, size, seed):
    modes, shape, maps = flat_skies.Modes(size, 3.0, seed), Gnfw(), []
    cmb, y = np.fft.rfft2(modes.noise(red_power(modes))), 0
    for theta in (2.0, 3.5, 6.0):
        places, heights = modes.sources(1.0, beams_each=4000, slope=2.3, brightest=30)
        y += np.fft.rfft2(
            modes.painted(places, heights, shape(21600 * modes.eta, theta) * modes.beam)
        )
    for ghz, fwhm, response in BANDS:
        beam = modes.beam ** ((fwhm / 3) ** 2)
        image = modes.image(cmb * beam + response * y * modes.beam ** ((fwhm / 3) ** 2 - 1))
        sky = modes.sky(image + depth_pattern(modes) * modes.noise(1.0), None, None)
        header = sky.wcs.to_header()
        header["BUNIT"] = "uK_CMB"
        fits.writeto(path := folder / f"{ghz}.fits", 10 * sky.image.astype("f4"), header)
        maps.append({"path": path, "fwhm": f"{fwhm} arcmin", "frequency": f"{ghz} GHz"})
    return {
        "maps": maps,
        "source": {"template": "gnfw", "radius": ["1.5 arcmin", "10 arcmin"]},
    }, None


def predicted(completeness, injected):
    """For each injected source; and its flux, or its Y."""
    if "Y" not in completeness.colnames:
        at = np.log(injected["flux"]), np.log(completeness["flux"])
        return np.interp(*at, completeness["completeness"]), np.array(injected["flux"])
    axes = [np.log(np.unique(completeness[name])) for name in ("radius", "Y")]
    grid = np.reshape(completeness["completeness"], [len(axis) for axis in axes])
    places = [
        np.log(injected[name]).clip(*axis[[0, -1]])
        for name, axis in zip(("radius", "Y"), axes, strict=True)
    ]
    return RegularGridInterpolator(axes, grid)(np.transpose(places)), np.array(injected["Y"])


def check_completeness(run, where, verdicts):
    injected = Table.read(run / "injections.fits")
    injected = injected[rows_where(injected, " ".join(re.findall(r"ra[<>]\S+", where)))]
    expected, level = predicted(
        psnakes_dist.open_run(run).selection(where=where)["completeness"], injected
    )
    found = np.array(injected["recovered"]) & rows_where(injected, where)
    bins = np.array_split(np.argsort(level), BINS)
    differences = np.array([np.mean((expected - found)[own]) for own in bins])
    errors = np.array([np.std((expected - found)[own]) / len(own) ** 0.5 for own in bins])
    print(f"  {where or 'All rows'}: {len(injected)} injected, in {BINS} equal bins")
    print(
        "  less inject's, in points:",
        *(f"{100 * d:+.1f}±{100 * e:.1f}" for d, e in zip(differences, errors, strict=True)),
    )
    verdicts.check("largest difference", differences[np.abs(differences).argmax()], -0.05, 0.05)


def check_counts(run, fluxes, verdicts):
    counts = Table.read(run / "selection.fits", "COUNTS")
    for row in counts[counts["rows"] > 100]:
        true = np.sum((fluxes > row["flux_low"]) & (fluxes <= row["flux_high"]))
        each = (row["flux_high"] - row["flux_low"]) * counts.meta["AREA"]
        verdicts.check(
            f"counts over the truth at {row['completeness']:.0%} (raw {row['rows'] / true:.2f})",
            row["counts"] * each / true,
            0.85,
            1.15,
        )


def main():
    kinds = {kind.__name__: kind for kind in (uneven_points, dusty_points, uneven_clusters)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=2000)
    parser.add_argument("--sources", type=int, default=4500)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", choices=kinds, nargs="+", default=kinds)
    arguments, verdicts = parser.parse_args(), Verdicts()
    for kind in arguments.only:
        print(kind.replace("_", " ").capitalize())
        with tempfile.TemporaryDirectory() as name:
            settings, fluxes = kinds[kind](Path(name), arguments.size, arguments.seed)
            psnakes_dist.run(settings, run := Path(name, "run"))
            psnakes("selection", run, "--out", run / "selection.fits").check_returncode()
            psnakes("inject", run, "--sources", arguments.sources, timeout=None).check_returncode()
            middle = np.median(Table.read(run / "injections.fits")["ra"])
            cuts = ["", "snr>6", f"snr>10 ra>{middle:.4f}"]
            for where in cuts + ["snr_fixed>4", "snr_fixed>6"] * ("clusters" in kind):
                check_completeness(run, where, verdicts)
            if fluxes is not None:
                check_counts(run, fluxes, verdicts)
    verdicts.exit()


if __name__ == "__main__":
    main()
