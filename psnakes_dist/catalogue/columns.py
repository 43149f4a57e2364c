"""The catalogue's columns, and the table that holds them."""

from itertools import compress
from typing import NamedTuple

import numpy as np
from astropy.table import Column, MaskedColumn, Table
from scipy.special import expit

from psnakes_dist.catalogue.candidates import Compton
from psnakes_dist.catalogue.flags import Flag
from psnakes_dist.catalogue.names import PREFIX, iau_names
from psnakes_dist.catalogue.polarisation import POLARISATION_COLUMNS, polarisation_values
from psnakes_dist.catalogue.shapes import SHAPE_COLUMNS
from psnakes_dist.catalogue.sz_columns import CLUSTER_COLUMNS, cluster_values
from psnakes_dist.model.band_spectra import BandSpectra
from psnakes_dist.sky.geometry.frames import directions_of, rotate, to_angles, to_icrs

MAP_UNIT = "map"
# name: (unit, description)
COLUMNS = {
    "name": ("", "IAU-style name, unique in the catalogue"),
    "ra": ("deg", "Right ascension, ICRS"),
    "dec": ("deg", "Declination, ICRS"),
    "glon": ("deg", "Galactic longitude"),
    "glat": ("deg", "Galactic latitude"),
    "position_err": ("arcmin", "Standard error of the position, along one axis"),
    "amplitude": (MAP_UNIT, "Peak of the source as it stands in the (first) map"),
    "amplitude_err": (MAP_UNIT, "Standard error of amplitude"),
    "flux": ("mJy", "Flux density: the total of the shape that was chosen"),
    "flux_err": ("mJy", "Standard error of flux"),
    "point_flux": ("mJy", "Flux density if it is a point"),
    "point_flux_err": ("mJy", "Standard error of point_flux"),
    "flux_deboosted": ("mJy", "Posterior mean of the flux under the amplitude prior"),
    "extended_flux": ("mJy", "The total flux density of an EXTENDED source"),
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
    "reduced_chi2": ("", "Goodness of fit, for 6 degrees of freedom"),
    "group": ("", "The same for rows that are parts of one object"),
}


class Scales(NamedTuple):
    """What the numbers in a run's candidates mean."""

    unit: str  # of the first map, in astropy's spelling
    sign: float  # of a source in that map
    intensity: float | None  # mJy/sr at the reference frequency, in one such unit
    bands: tuple[tuple[str, float], ...]  # a label for each band, and the mJy/sr in its unit
    compton: Compton | None
    polarised: tuple[tuple[str, float | None], ...] = ()  # as `bands`, of those with Q and U
    spectra: BandSpectra | None = None

    @property
    def has_free_spectra(self) -> bool:
        return self.spectra is not None and self.spectra.is_free

    def band_columns(self, fluxes: np.ndarray) -> dict[str, Column]:
        """The columns for (row, flux or error, band)."""
        columns = {}
        for at, (label, intensity) in enumerate(self.bands):
            flux, error = fluxes[:, 0, at] * self.sign * intensity, fluxes[:, 1, at] * intensity
            columns[f"flux_{label}"] = known(flux, "mJy", "Flux density in this band alone")
            columns[f"flux_{label}_err"] = known(error, "mJy", f"Standard error of flux_{label}")
        labels = [label for label, _ in self.bands]
        used = ["+".join(compress(labels, row)) for row in ~np.isnan(fluxes[:, 0])]
        columns["bands"] = Column(np.array(used, str), description="The bands that measured it")
        return columns

    def polarisation_columns(self, stokes: np.ndarray) -> dict[str, Column]:
        """For the `stokes` of candidates: the first polarised band's, then each band's by name."""
        columns = {}
        for at, (label, intensity) in enumerate(self.polarised):
            values = polarisation_values(stokes[:, at], intensity)
            for suffix in [""] * (at == 0) + [f"_{label}"] * (len(self.polarised) > 1):
                for name, details in POLARISATION_COLUMNS.items():
                    stem = name.removesuffix("_err")
                    columns[stem + suffix + name[len(stem) :]] = masked(values[name], *details)
        return columns


def known(values: np.ndarray, unit: str, description: str | None = None) -> Column:
    """A column that is masked where it is NaN, if it is anywhere."""
    if not np.isnan(values).any():
        return Column(values, unit=unit or None, description=description)
    return masked(values, unit, description)


def masked(values: np.ndarray, unit: str, description: str | None = None) -> MaskedColumn:
    """A column that is masked where it is NaN, and has a mask even if it is nowhere."""
    return MaskedColumn(
        values, mask=np.isnan(values), fill_value=np.nan, unit=unit or None, description=description
    )


def build_table(
    rows: np.ndarray, ln_odds: np.ndarray, groups: np.ndarray, scales: Scales, prefix: str = PREFIX
) -> Table:
    """The catalogue, with COLUMNS and those that its kind of run adds.

    Args:
        rows: CANDIDATE records, with fluxes in the first map's unit times steradians.
        ln_odds: Of each row. Its probability is 1 / (1 + exp(−ln_odds)).
        groups: Of each row, as `groups_of` gives them.
        scales: What turns the fluxes into mJy and Compton parameters.
        prefix: Of the names.
    """
    vectors = directions_of(rows)
    glon, glat = np.degrees(to_angles(rotate(to_icrs("galactic").T, vectors)))
    flags, flip = rows["flags"].astype(np.int32), np.array([1, 1, scales.sign, 1])
    values = {
        "name": iau_names(rows["ra"], rows["dec"], prefix),
        "glon": glon,
        "glat": glat,
        "amplitude": scales.sign * rows["amplitude"],
        "flux_deboosted": rows["mean_flux"],
        "radius_err": np.sqrt(rows["covariance"][:, 3, 3]),
        "ln_odds": ln_odds,
        "probability": expit(ln_odds),
        "covariance": rows["covariance"] * np.outer(flip, flip),
        "patch": rows["patch"].astype(np.int32),
        "zone": rows["zone"].astype(np.int16),
        "flags": flags,
        "group": groups.astype(np.int32),
    }
    table = Table()
    for name, (unit, description) in COLUMNS.items():
        data = values[name] if name in values else rows[name]
        details = {
            "unit": (scales.unit if unit == MAP_UNIT else unit) or None,
            "description": description,
        }
        if unit == "mJy":
            mask = ((flags & Flag.EXTENDED == 0) & name.startswith("extended")) | (
                scales.intensity is None
            )
            factor = scales.sign * (scales.intensity or 0.0)
            data = np.where(mask, np.nan, data * (abs(factor) if name.endswith("_err") else factor))
            table[name] = MaskedColumn(data, mask=mask, fill_value=np.nan, **details)
        else:
            table[name] = Column(data, **details)
    for name, (unit, description) in SHAPE_COLUMNS.items():
        table[name] = masked(rows[name], unit, description)
    if scales.polarised:
        table.update(scales.polarisation_columns(rows["stokes"]))
    if scales.bands:
        table.update(scales.band_columns(rows["band_fluxes"]))
    for name, data in (cluster_values(rows, scales.compton) if scales.compton else {}).items():
        table[name] = known(data, *CLUSTER_COLUMNS[name])
    return table


def count_at_purity(probability: np.ndarray, purity: float) -> int:
    """The largest n for which the n most probable rows have (Σ probability) / n ≥ purity.

    Args:
        probability: Of each row, in any order.
        purity: The expected share of real rows, from 0 to 1.
    """
    expected = np.cumsum(np.sort(probability)[::-1]) / np.arange(1, len(probability) + 1)
    return int(np.count_nonzero(expected >= purity))


def brightest_first(table: Table) -> np.ndarray:
    """The order of a catalogue's rows by their total flux."""
    if "Y" in table.colnames:  # a faint cluster's may be the largest, since its size is unsure
        level = table["snr"].value
    elif not np.ma.is_masked(table["flux"]):
        level = total_flux(table)[0]
    else:
        # Without fluxes: a peak times its area. A point's radius is only its fit's.
        extended, radius = table["flags"] & Flag.EXTENDED > 0, table["radius"].value
        points = np.median(radius[~extended]) if not extended.all() else 0.0
        level = table["amplitude"].value * np.where(extended, radius, points) ** 2
    return np.argsort(-np.abs(level), kind="stable")


def total_flux(table: Table) -> np.ndarray:
    """(flux or error, row): `extended_flux` where there is one, and else `flux`."""
    names = [["flux", "flux_err"], ["extended_flux", "extended_flux_err"]]
    point, own = (np.array([np.ma.filled(table[n].value, np.nan) for n in two]) for two in names)
    return np.where(np.isnan(own), point, own)
