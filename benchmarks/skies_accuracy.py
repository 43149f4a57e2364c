"""Accuracy on simulated NSIDE 1024 skies: plain, bright, uneven, masked, and with a wrong beam."""

import argparse
import tempfile
from pathlib import Path

import healpy as hp
import numpy as np

import psnakes_dist
from benchmarks.skies import catalogue_vectors, figures, make_sky, poles_and_seam
from benchmarks.verdicts import Verdicts
from psnakes_dist.plan.making import make_plan
from psnakes_dist.settings.loading import load_config
from psnakes_dist.sky.geometry.frames import rotate, to_icrs

NSIDE, FWHM, WHITE, SOURCES = 1024, 14.4, 60.0, 5000


def on_patch_borders(folder):
    """A Galactic direction on an edge, or on a corner, of every core."""
    path = folder / "blank.fits"
    hp.write_map(path, np.ones(hp.nside2npix(NSIDE), np.float32), coord="G", overwrite=True)
    tiling = make_plan(
        load_config({"maps": [{"path": path, "fwhm": f"{FWHM} arcmin"}]})
    ).layout.tiling
    west, _, south, north = np.array([tiling.bounds(tile) for tile in range(1, len(tiling) - 1)]).T
    latitude = np.where(np.arange(len(west)) % 2, south, (south + north) / 2)
    own = hp.ang2vec(np.pi / 2 - latitude, west)[west > 1e-6]
    return rotate(to_icrs("galactic").T @ tiling.to_icrs, own)


def slightly_wrong_beam(east, north):
    """5% too wide on one axis, with 1% of its peak in wings."""
    return 0.99 * np.exp(-0.5 * ((east / 1.05) ** 2 + north**2)) + 0.01 * np.exp(
        -(east**2 + north**2) / 12
    )


def band_and_holes(sky, rng):
    """True where data are kept. Half of the holes lie on the brightest sources."""
    kept = np.abs(hp.pix2ang(sky.nside, np.arange(len(sky.cmb)), lonlat=True)[1]) > 12
    anywhere = hp.ang2vec(np.arccos(rng.uniform(-1, 1, 150)), rng.uniform(0, 2 * np.pi, 150))
    for centre in np.r_[sky.vectors[np.argsort(-sky.snr)[:150]], anywhere]:
        kept[hp.query_disc(sky.nside, centre, np.radians(rng.uniform(0.2, 1.5)))] = False
    return kept


def measure_all(folder, seed, verdicts):
    def run(title, sky, values=None):
        print(title)
        return psnakes_dist.run(
            {"maps": [sky.write(folder / "sky.fits", values)]}, folder / "run", overwrite=True
        )

    places = np.r_[poles_and_seam(), on_patch_borders(folder)]
    sky = make_sky(NSIDE, FWHM, WHITE, SOURCES, seed=seed, places=places)
    found = figures(
        sky, run("S/N 2 to 100, with sources on the poles, the seam and the borders", sky)
    )
    verdicts.check("isolated sources found, above S/N 7", found["complete_isolated"], least=0.98)
    verdicts.check("duplicates", found["duplicates"], most=0)
    verdicts.check("false rows", found["false_share"], most=0.10)
    verdicts.check("amplitude bias, above S/N 10", found["bias"], least=-0.02, most=0.02)
    verdicts.check("amplitude pull width", found["pull_width"], least=0.85, most=1.2)
    verdicts.check("position pull width", found["position_pull"], least=0.85, most=1.2)
    verdicts.check(
        "error over the ideal filter's", found["error_over_ideal"], least=0.97, most=1.03
    )

    latitude = hp.pix2ang(NSIDE, np.arange(len(sky.cmb)), lonlat=True)[1]
    uneven = sky.cmb + sky.sources() + sky.noise * np.where(latitude // 10 % 2, 3, 1)
    found = figures(sky, run("Noise that steps by 3 every 10°", sky, uneven))
    verdicts.check("false rows", found["false_share"], most=0.10)
    verdicts.check("amplitude pull width", found["pull_width"], least=0.85, most=1.2)

    kept = band_and_holes(sky, np.random.default_rng(seed))
    table = run("A band of 24° and 300 holes masked", sky, np.where(kept, sky.values(), hp.UNSEEN))
    found = figures(sky, table, visible=kept[hp.vec2pix(NSIDE, *sky.vectors.T)])
    verdicts.check(
        "rows in the mask", np.sum(~kept[hp.vec2pix(NSIDE, *catalogue_vectors(table).T)]), most=0
    )
    verdicts.check("false rows above S/N 6", found["false_above_6"], most=5)
    verdicts.check("sources found outside the mask, above S/N 7", found["complete"])

    sky = make_sky(NSIDE, FWHM, WHITE, SOURCES, brightest=5000, seed=seed + 1, slope=1.6)
    for title, profile in (
        ("S/N up to 5,000", None),
        ("The same with a wrong beam", slightly_wrong_beam),
    ):
        found = figures(sky, run(title, sky, sky.cmb + sky.noise + sky.sources(profile)))
        verdicts.check("sources found, above S/N 7", found["complete"], least=0.98)
        verdicts.check("false rows above S/N 6", found["false_above_6"], most=3)
        verdicts.check(
            "sum of 1 − probability, over false rows",
            found["expected_false"] / found["false"],
            least=0.5,
            most=2,
        )

    verdicts.check(
        "rows", len(run("No sources, NSIDE 512", make_sky(512, FWHM, WHITE, 0, seed=seed))), most=5
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    verdicts = Verdicts()
    with tempfile.TemporaryDirectory() as folder:
        measure_all(Path(folder), parser.parse_args().seed, verdicts)
    verdicts.exit()


if __name__ == "__main__":
    main()
