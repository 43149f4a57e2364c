"""The catalogue's columns, and the table that holds them."""

import numpy as np
from astropy.table import Column, MaskedColumn, Table
from scipy.special import expit

from psnakes_dist.catalogue.flags import Flag
from psnakes_dist.catalogue.names import iau_names
from psnakes_dist.sky.frames import rotate, to_angles, to_icrs, to_vectors

MAP_UNIT = "map"
# name: (unit, description)
COLUMNS = {
    "name": ("", "IAU-style name, unique in the catalogue"),
    "ra": ("deg", "Right ascension, ICRS"),
    "dec": ("deg", "Declination, ICRS"),
    "glon": ("deg", "Galactic longitude"),
    "glat": ("deg", "Galactic latitude"),
    "position_err": ("arcmin", "Standard error of the position, along one axis"),
    "amplitude": (MAP_UNIT, "Peak of the source as it stands in the map"),
    "amplitude_err": (MAP_UNIT, "Standard error of amplitude"),
    "flux": ("mJy", "Flux density of highest likelihood"),
    "flux_err": ("mJy", "Standard error of flux"),
    "flux_deboosted": ("mJy", "Posterior mean of the flux under the amplitude prior"),
    "extended_flux": ("mJy", "Flux density with the size free, for EXTENDED sources"),
    "extended_flux_err": ("mJy", "Standard error of extended_flux"),
    "radius": ("arcmin", "Radius from the 4-D fit"),
    "radius_err": ("arcmin", "Standard error of radius"),
    "snr": ("", "Signal-to-noise ratio"),
    "ln_odds": ("", "Natural logarithm of the posterior odds of being real"),
    "probability": ("", "Probability of being real"),
    "covariance": ("", "Of the 4-D fit: east, north (arcmin), amplitude, radius"),
    "patch": ("", "The patch that measured the source"),
    "zone": ("", "The zone that holds the source, from 1; 0 if none does"),
    "flags": ("", "Sum of the flag bits"),
}


def build_table(
    rows: np.ndarray, ln_odds: np.ndarray, map_unit: str, intensity: float | None
) -> Table:
    """The catalogue of CANDIDATE rows. `intensity` is the mJy/sr in one unit of the map."""
    vectors = to_vectors(np.radians(rows["ra"]), np.radians(rows["dec"]))
    glon, glat = np.degrees(to_angles(rotate(to_icrs("galactic").T, vectors)))
    flags = rows["flags"].astype(np.int32)
    point_like = flags & Flag.EXTENDED == 0
    values = {
        "name": iau_names(rows["ra"], rows["dec"]),
        "glon": glon,
        "glat": glat,
        "flux_deboosted": rows["mean_flux"],
        "radius_err": np.sqrt(rows["covariance"][:, 3, 3]),
        "ln_odds": ln_odds,
        "probability": expit(ln_odds),
        "patch": rows["patch"].astype(np.int32),
        "zone": rows["zone"].astype(np.int16),
        "flags": flags,
    }
    table = Table()
    for name, (unit, description) in COLUMNS.items():
        data = values[name] if name in values else rows[name]
        details = {
            "unit": (map_unit if unit == MAP_UNIT else unit) or None,
            "description": description,
        }
        if unit == "mJy":
            mask = (point_like & name.startswith("extended")) | (intensity is None)
            data = np.where(mask, np.nan, data * (intensity or 1.0))
            table[name] = MaskedColumn(data, mask=mask, fill_value=np.nan, **details)
        else:
            table[name] = Column(data, **details)
    return table


def count_at_purity(probability: np.ndarray, purity: float) -> int:
    """How many of the rows, most probable first, have an expected purity of at least `purity`."""
    expected = np.cumsum(np.sort(probability)[::-1]) / np.arange(1, len(probability) + 1)
    return int(np.count_nonzero(expected >= purity))
