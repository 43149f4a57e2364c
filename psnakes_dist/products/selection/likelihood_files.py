"""The selection of clusters, in the files that cosmocnc, SOLikeT and Nemo read."""

import math

import numpy as np
from astropy.table import Table

from psnakes_dist.catalogue.writing.writers import as_fits, fits_file
from psnakes_dist.errors import InputError
from psnakes_dist.products.band_weights import BandWeights
from psnakes_dist.products.selection.completeness import Selection
from psnakes_dist.sky.geometry.frames import square_degrees
from psnakes_dist.survey.reduce.reduction import Reduction

TILE = "SURVEY"  # in Nemo's files the whole sample is one tile, with a range of depths


def likelihood_files(found: Selection, reduction: Reduction) -> dict[str, bytes]:
    """By name."""
    tiles, mismatch, depth = found.tiles, found.mismatch, found.depth
    if tiles is None or mismatch is None or "Y500_err" not in tiles.colnames:
        raise InputError(
            "Likelihoods need a run with source.template=gnfw, and a range as source.radius."
        )
    radii = np.unique(tiles["radius"])
    shares = tiles["area"][:: len(radii)] / square_degrees(4 * math.pi)
    # SOLikeT looks for Q under the name PRIMARY. Nemo wants a z, even where Q has no use for one.
    q = Table(
        {"theta500Arcmin": mismatch["radius"].data, "Q": mismatch["Q"].data}, meta={"ZDEPQ": 0}
    )
    q["PRIMARY"], q["z"] = q["Q"], 0.0
    noise = Table(
        {"areaDeg2": np.diff(depth["area"].data, prepend=0), "y0RMS": depth["depth"].data}
    )
    noise["tileName"] = TILE
    files = {
        "thetas_arcmin.txt": _lines(radii),
        "skyfracs.txt": _lines(shares),
        "noise.txt": _lines(np.reshape(tiles["Y500_err"], (-1, len(radii))).T.ravel()),
        "patches.txt": _lines(tiles["patch"][:: len(radii)]),
        "QFit.fits": fits_file({TILE: q}),
        "RMSTab.fits": as_fits(noise),
        "tileAreas.txt": f"{TILE} {noise['areaDeg2'].sum():.9g}\n".encode(),
    }
    if reduction.store.manifest.bandpasses:
        files["fRelWeights.fits"] = as_fits(_relativistic_weights(reduction))
    return files


def _lines(values: np.ndarray) -> bytes:
    return "".join(f"{value:.9g}\n" for value in values).encode()


def _relativistic_weights(reduction: Reduction) -> Table:
    """Each frequency's share of a cluster's y0, in the mean."""
    weights, table = BandWeights(reduction.store, reduction.rows), Table({"tileName": [TILE]})
    shares = np.nanmean(weights.gains * weights.sought, axis=0)
    names = np.array([f"{own.centre:.1f}" for own in weights.passes])
    for name in dict.fromkeys(names.tolist()):
        table[name] = shares[names == name].sum()
    return table
