"""Epochs of one small field, painted without the product."""

from functools import cache

import numpy as np
from scipy.ndimage import gaussian_filter

from tests.fields import Field

FIELD, FWHM = Field(120), 3.0
ERROR = 1 / np.sqrt(np.pi * (FWHM / 2.3548) ** 2)  # of a flux, in noise of 1 mJy/beam in each pixel
# East and north in arcmin, and mJy. The last is a neighbour of the one that varies.
STEADY = ((-40, 30, 40), (35, -35, 25), (10, 42, 30), (-15, -40, 12), (-30, -5, 20), (25, 10, 3))
VARIABLE, FLARE = (20, 10), (-5, 5)


@cache
def _point(east, north):
    return FIELD.source(east, north, 1.0, FWHM)


def variable_flux(epoch):
    return 30 + 12 * np.sin(2.0 * epoch)


def sky_of(epoch, flare=0.0):
    """The sky that all share is far brighter than an epoch's noise."""
    shared = 8 * gaussian_filter(FIELD.noise(999), 1.6)
    steady = sum(flux * _point(east, north) for east, north, flux in STEADY)
    return shared + steady + variable_flux(epoch) * _point(*VARIABLE) + flare * _point(*FLARE)


def write_epoch(folder, epoch, flare=0.0, gain=1.0, missing=slice(0), **cards):
    image = gain * sky_of(epoch, flare) + FIELD.noise(epoch) + 10 * epoch  # any level
    image[:, missing] = np.nan
    cards = {"BUNIT": "mJy/beam"} | (cards or {"MJD-OBS": 60000.0 + epoch})
    return FIELD.write(folder / f"e{epoch:02}.fits", image, **cards)


def settings(folder, **keys):
    entry = {"path": str(folder / "e*.fits"), "fwhm": f"{FWHM} arcmin", "fit_beam": False}
    return {"maps": [entry | keys]}


def curve_at(rows, curves, place):
    return curves[curves["name"] == FIELD.row_at(rows, *place[:2], 1.5)["name"]]
