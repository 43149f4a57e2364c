"""`psnakes mass`: a mass for each position and redshift of a table, from a run's clusters."""

import numpy as np
from astropy.table import Column, Table

from psnakes_dist.catalogue.columns import known
from psnakes_dist.catalogue.counterparts import Counterparts
from psnakes_dist.catalogue.other_columns import add_user_columns
from psnakes_dist.errors import InputError, Setting
from psnakes_dist.model.scaling import ScalingRelation
from psnakes_dist.products.band_weights import KEVS, BandWeights
from psnakes_dist.products.listed_sources import Listed
from psnakes_dist.products.masses.mass_function import REDSHIFTS, ln_mass_function
from psnakes_dist.products.masses.posterior import Cluster, Pivots
from psnakes_dist.products.matches import MATCH_COLUMNS, counterparts_of
from psnakes_dist.sky.geometry.frames import ARCMIN
from psnakes_dist.store.catalogue import scales_of
from psnakes_dist.survey.reduce.reduction import Reduction

# name: (unit, description), in the order of `Mass`
MASS_COLUMNS = {
    "M500": ("solMass", "Mass within R500, with the mass function as its prior"),
    "M500_err": ("solMass", "Its standard error, from the noise and the redshift"),
    "M500_err_total": ("solMass", "The same, with the relation's scatter"),
    "M500_uncorrected": ("solMass", "The mass without the mass function"),
    "theta500": ("arcmin", "The size that goes with M500_uncorrected"),
    "Y500": ("arcmin2", "And the Compton Y within R500"),
}


def masses(
    reduction: Reduction, clusters: Table, relation: ScalingRelation, reach_arcmin: float | None
) -> Table:
    """A row for each of the `clusters`. Its `note` says why, if it has no mass.

    Args:
        clusters: With `ra` and `dec` in degrees, and `z`. Any `z_err` and `position_err` are used.
        reach_arcmin: Beyond which a position is not a row's. By default as in `counterparts`.
    """
    catalogue, store = reduction.catalogue(), reduction.store
    compton, rows = scales_of(store.manifest).compton, reduction.rows[reduction.kept()]
    if compton is None or compton.share_within_r500 is None:
        raise InputError("Masses need a run with source.template=gnfw and the sz spectrum.")
    if np.any(catalogue["sizes"][:, 0] == catalogue["sizes"][:, -1]):
        raise InputError("Masses need Y at many sizes. Run again with a range as source.radius.")
    _check(clusters)
    found = counterparts_of(
        Listed(catalogue, [], None, store, rows), Listed(clusters, [], None), reach_arcmin
    )
    best, z = found.best(), np.array(clusters["z"])
    matched, row_of, notes = found.theirs[best], found.ours[best], _why_unmatched(found, len(z))
    notes[matched] = "no redshift"

    measured, own = matched[z[matched] > 0], row_of[z[matched] > 0]
    responses = np.ones((len(own), len(KEVS)))
    is_relativistic = relation.relativistic and bool(store.manifest.bandpasses)
    if is_relativistic:
        responses = BandWeights(store, rows[own]).responses()
    z_err = np.fmax(np.array(clusters.columns.get("z_err", np.zeros(len(z)))), 0)
    pivots = Pivots.around(z[measured], z_err[measured], relation)
    values, ln_counts = np.full((len(z), len(MASS_COLUMNS)), np.nan), ln_mass_function(relation)
    for number, (at, row) in enumerate(zip(measured, catalogue[own], strict=True)):
        curves = (compton.share_within_r500 * row[name] for name in ("Y_at_size", "Y_at_size_err"))
        cluster = Cluster(np.array([row["sizes"], *curves]), responses[number], relation)
        mass = cluster.mass(pivots.at(number), ln_counts)
        values[at], notes[at] = mass or np.nan, "" if mass else "its size is outside source.radius"

    def where_matched(of_pairs: np.ndarray, blank: object = np.nan) -> np.ndarray:
        column = np.full(len(z), blank, of_pairs.dtype)
        column[matched] = of_pairs
        return column

    table = clusters[
        [own for own in ("name", "ra", "dec", "z", "z_err") if own in clusters.colnames]
    ]
    table["ra"].unit = table["dec"].unit = "deg"
    for (name, details), column in zip(MASS_COLUMNS.items(), values.T, strict=True):
        table[name] = known(column, *details)
    names = where_matched(np.array(catalogue["name"][row_of], str), "")
    table["match"] = Column(names, description="The catalogue's row")
    for name, column in (
        ("offset", found.offset / ARCMIN),
        ("match_probability", found.probability),
    ):
        table[name] = known(where_matched(column[best]), *MATCH_COLUMNS[name])
    table["snr"] = known(where_matched(rows["snr"][row_of]), "")
    table["flags"] = where_matched(np.array(catalogue["flags"][row_of], np.int32), 0)
    table["note"] = notes.astype(str)
    add_user_columns(table, clusters)
    table.meta = {
        "CREATOR": "psnakes-dist",
        "RUN": store.folder.name,
        "LOGY": relation.log_y,
        "SLOPE": relation.slope,
        "EVOLVE": relation.evolution,
        "SCATTER": relation.scatter,
        "BIAS": relation.bias,
        "COSMO": str(relation.cosmology),
        "SIGMA8": relation.sigma8,
        "RELATIV": is_relativistic,
    }
    return table


def _why_unmatched(found: Counterparts, count: int) -> np.ndarray:
    """For each of the table's positions, if it is no row's best."""
    notes = np.full(count, "not in the catalogue", object)
    notes[found.theirs] = "likely near its row by chance"
    notes[found.theirs[np.isin(found.ours, found.ours[found.best()])]] = "its row is another's"
    return notes


def _check(clusters: Table) -> None:
    if "ra" not in clusters.colnames:
        raise InputError("Masses need sky positions: ra and dec, or glon and glat.")
    if "z" not in clusters.colnames:
        raise InputError(
            "The table has no redshifts.",
            "Name their column z, or give {}.",
            Setting("columns", {"z": "NAME"}),
        )
    if np.any(clusters["z"] > REDSHIFTS[-1]):
        raise InputError(
            f"The table has a z of {np.nanmax(clusters['z']):g}. Give redshifts, not velocities."
        )
