"""Images and numbers as astropy holds them, brought to the plain arrays of the detector."""

from typing import TypeVar, cast

import numpy as np
from astropy import units as u

from psnakes_dist.errors import InputError
from psnakes_dist.io.fits_file import is_missing

Given = TypeVar("Given")


def plain_image(image: object) -> tuple[np.ndarray, u.UnitBase | None]:
    """The values of an array, a quantity, a CCDData or an HDU, NaN if missing, and their unit."""
    unit, mask = getattr(image, "unit", None), getattr(image, "mask", None)
    if np.ma.isMaskedArray(image):
        image = cast(np.ma.MaskedArray, image).data
        unit = getattr(image, "unit", None)
    if unit is None and (name := getattr(image, "header", {}).get("BUNIT")):
        unit = u.Unit(name, parse_strict="silent")
    if not isinstance(image, np.ndarray):
        image = getattr(image, "data", image)
    try:
        array = np.asarray(getattr(image, "unmasked", image))
    except ValueError:  # rows of different lengths, or a list of HDUs
        array = np.zeros(0, object)
    if array.ndim != 2 or array.dtype.kind not in "fiub" or min(array.shape) < 8:
        raise InputError(
            f"The image is {array.dtype} with shape {array.shape}. "
            "Give a 2-D array of real numbers, at least 8 × 8."
        )
    values = array.astype(float)
    masked = np.asarray(mask if isinstance(mask, np.ndarray | np.bool_) else False, bool)
    values[is_missing(values) | masked] = np.nan
    return values, unit


def in_unit(given: Given, unit: u.UnitBase | None, name: str) -> Given:
    """A quantity, or a pair of them, as numbers of the image's unit. All else stays as it is."""
    if isinstance(given, tuple | list):
        return cast(Given, tuple(in_unit(item, unit, name) for item in given))
    if not isinstance(given, u.Quantity):
        return given
    try:
        return cast(Given, np.asarray(given.to_value(unit or u.one)).tolist())
    except (u.UnitsError, ValueError):
        wanted = "pixels" if unit is u.pix else f"the image's unit ({unit or 'it has none'})"
        raise InputError(f"{name} is {given}. Give it as plain numbers, in {wanted}.") from None


def in_pixels(given: Given, name: str) -> Given:
    """The plain numbers of an argument that may be a quantity in pixels."""
    return in_unit(given, u.pix, name)
