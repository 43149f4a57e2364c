"""`psnakes mass`: where each cluster's curve of Y against size crosses a scaling relation."""

from typing import NamedTuple

import numpy as np
from astropy.table import Column, Table
from scipy.interpolate import make_interp_spline

from psnakes_dist.catalogue.columns import known
from psnakes_dist.catalogue.matching import one_to_one, pairs_within
from psnakes_dist.catalogue.other_columns import add_user_columns
from psnakes_dist.errors import InputError, Setting
from psnakes_dist.model.scaling import ScalingRelation
from psnakes_dist.sky.geometry.frames import ARCMIN, chord, directions_of, separation
from psnakes_dist.store.catalogue import scales_of
from psnakes_dist.survey.reduce.reduction import Reduction

MASSES = np.geomspace(1e12, 1e16, 400)  # solar
BEYOND = 1.5  # the factor by which a size may lie outside those that were measured
HIGHEST_Z = 10.0
POSITION_ERRORS = 4.0  # within which a position is a row's, if that is more than the row's FWHM

# name: (unit, description)
MASS_COLUMNS = {
    "M500": ("solMass", "Mass within R500"),
    "M500_err": ("solMass", "Its standard error, from the noise alone"),
    "M500_err_total": ("solMass", "The same, with the relation's scatter"),
    "theta500": ("arcmin", "The size that goes with that mass"),
    "Y500": ("arcmin2", "And the Compton Y within R500"),
}


class Crossing(NamedTuple):
    """The values of MASS_COLUMNS."""

    mass: float
    error: float
    total_error: float
    theta500: float
    y500: float


def crossing(
    sizes: np.ndarray, y500: np.ndarray, errors: np.ndarray, z: float, relation: ScalingRelation
) -> Crossing | None:
    """The mass at which the measured Y500(θ500) equals the relation's; None if none is near.

    At the true size the measured Y is Gaussian about the true one, so the masses at which the two
    differ by one error bound a 68% interval.

    Args:
        sizes: θ500 in arcmin, rising.
        y500, errors: The Y500 that is measured at each size, and its error, in arcmin².
        z: The redshift.
    """
    theta, expected = relation.theta500(MASSES, z), relation.y500(MASSES, z)
    near = (theta > sizes[0] / BEYOND) & (theta < sizes[-1] * BEYOND)
    if near.sum() < 2:
        return None
    curve = make_interp_spline(np.log(sizes), np.c_[y500 / errors, np.log(errors)], k=1)
    snr, ln_error = curve(np.log(theta[near])).T
    ln_mass, ln_level = np.log(MASSES[near]), np.log(expected[near]) - ln_error
    excess = np.exp(ln_level) - snr  # in errors
    if not excess[0] < 0 < excess[-1]:
        return None
    after = int(np.argmax(excess > 0))
    step = slice(after - 1, after + 1)
    mass = np.exp(np.interp(0, excess[step], ln_mass[step]))
    error = float(np.diff(ln_mass[step])[0] / np.diff(excess[step])[0])
    scatter = relation.scatter * np.exp(ln_level[step].mean()) * error
    at = np.array(mass)
    return Crossing(
        mass,
        mass * error,
        mass * np.hypot(error, scatter),
        float(relation.theta500(at, z)),
        float(relation.y500(at, z)),
    )


def masses(
    reduction: Reduction, clusters: Table, relation: ScalingRelation, reach_arcmin: float | None
) -> Table:
    """A row for each of the `clusters`. Its `note` says why, if it has no mass.

    Args:
        clusters: With `ra` and `dec` in degrees, and `z`.
        reach_arcmin: Within which a position is a row's. By default the row's FWHM, or
            POSITION_ERRORS times its error of position if that is more.
    """
    catalogue, compton = reduction.catalogue(), scales_of(reduction.store.manifest).compton
    if compton is None or compton.share_within_r500 is None:
        raise InputError("Masses need a run with source.template=gnfw and the sz spectrum.")
    if np.any(catalogue["sizes"][:, 0] == catalogue["sizes"][:, -1]):
        raise InputError("Masses need Y at many sizes. Run again with a range as source.radius.")
    _check(clusters)
    rows, places = reduction.rows[reduction.kept()], directions_of(clusters)
    reach = reach_arcmin or np.maximum(rows["match_radius"], POSITION_ERRORS * rows["position_err"])
    ours, theirs, distance = pairs_within(places, directions_of(rows), chord(reach * ARCMIN))
    match = dict(one_to_one(ours, theirs, distance).tolist())

    values, notes = np.full((len(clusters), len(MASS_COLUMNS) + 3), np.nan), []
    for at, z in enumerate(clusters["z"].tolist()):
        if at not in match:
            notes.append("its row is another's" if at in ours else "not in the catalogue")
            continue
        row = catalogue[match[at]]
        offset = separation(places[at], directions_of(rows[match[at]])) / ARCMIN
        values[at, -3:] = offset, row["snr"], row["flags"]
        y500, errors = (
            compton.share_within_r500 * row[name] for name in ("Y_at_size", "Y_at_size_err")
        )
        found = crossing(row["sizes"], y500, errors, z, relation) if z > 0 else None
        values[at, :-3] = found or np.nan
        notes.append(
            "" if found else "its size is outside source.radius" if z > 0 else "no redshift"
        )

    table = clusters[[name for name in ("name", "ra", "dec", "z") if name in clusters.colnames]]
    table["ra"].unit = table["dec"].unit = "deg"
    for (name, details), column in zip(MASS_COLUMNS.items(), values.T, strict=False):
        table[name] = known(column, *details)
    names = [catalogue["name"][match[at]] if at in match else "" for at in range(len(table))]
    table["match"] = Column(np.array(names, str), description="The catalogue's row")
    table["offset"], table["snr"] = known(values[:, -3], "arcmin"), known(values[:, -2], "")
    table["flags"] = np.nan_to_num(values[:, -1]).astype(np.int32)
    table["note"] = np.array(notes, str)
    add_user_columns(table, clusters)
    table.meta = {
        "CREATOR": "psnakes-dist",
        "RUN": reduction.store.folder.name,
        "LOGY": relation.log_y,
        "SLOPE": relation.slope,
        "EVOLVE": relation.evolution,
        "SCATTER": relation.scatter,
        "BIAS": relation.bias,
        "COSMO": str(relation.cosmology),
    }
    return table


def _check(clusters: Table) -> None:
    if "ra" not in clusters.colnames:
        raise InputError("Masses need sky positions: ra and dec, or glon and glat.")
    if "z" not in clusters.colnames:
        raise InputError(
            "The table has no redshifts.",
            "Name their column z, or give {}.",
            Setting("columns", {"z": "NAME"}),
        )
    if np.any(clusters["z"] > HIGHEST_Z):
        raise InputError(
            f"The table has a z of {np.nanmax(clusters['z']):g}. Give redshifts, not velocities."
        )
