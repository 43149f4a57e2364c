"""`psnakes selection`: what a run could have found, from its own noise."""

from functools import partial
from typing import NamedTuple

import numpy as np
from astropy.table import Column, Table
from scipy.special import chndtr, expit

from psnakes_dist.catalogue.flags import Flag
from psnakes_dist.detection.population.mixture import LEVELS
from psnakes_dist.errors import InputError
from psnakes_dist.model.priors import SNR_PRIOR
from psnakes_dist.products.populations import SourcePopulation, populations_of
from psnakes_dist.products.selection.cluster_noise import correlations_of, mismatch_of, tiles_of
from psnakes_dist.products.selection.counts import number_counts
from psnakes_dist.products.selection.depth import (
    Errors,
    depth_table,
    errors_at,
    flux_per_peak,
    population_errors,
)
from psnakes_dist.products.selection.sample import WHOLE, Sample, places_in
from psnakes_dist.products.selection.thresholds import EXCESSES, thresholds
from psnakes_dist.sky.geometry.frames import directions_of, square_degrees
from psnakes_dist.store.results import SAMPLE
from psnakes_dist.survey.reduce.reduction import Reduction

WEIGHED = 600  # places at which the completeness is worked out
STEP = 0.04  # between the table's levels, in dex
LEVELS_IN_ERRORS = (1.0, 30.0)  # from the least error, and to the largest but for 1%
# Of a measured (S/N)²: the amplitude and the position; and a size or a spectrum, which its prior
# confines.
POINT_FREEDOM, SIZE_FREEDOM, SPECTRUM_FREEDOM = 3.0, 0.8, 0.6
NEVER = 1e9  # an S/N that no source has


class Selection(NamedTuple):
    quantity: str  # flux, Y or amplitude: the column of `completeness` that holds its levels
    completeness: Table
    depth: Table
    counts: Table | None  # of point sources
    dusty: "Selection | None" = None  # where spectra are free; the rest is then for synchrotron
    tiles: Table | None = None  # these two of clusters that were sought in a range of sizes
    mismatch: Table | None = None

    @property
    def subject(self) -> str:
        """The population and its frequency in words, if there are two."""
        meta = self.completeness.meta
        return f"{meta['POPULATE']} sources at {meta['FREQ']:.4g} GHz" if "FREQ" in meta else ""

    def tables(self) -> dict[str, Table]:
        tables = {name: own for name, own in self._asdict().items() if isinstance(own, Table)}
        dusty = self.dusty.tables() if self.dusty else {}
        return tables | {f"dusty_{name}": table for name, table in dusty.items()}

    def curves(self) -> dict[float | None, Table]:
        """The completeness at each radius; or at None, if the sources have only one."""
        table = self.completeness
        if "radius" not in table.colnames:
            return {None: table}
        return {float(size): table[table["radius"] == size] for size in np.unique(table["radius"])}

    def level(self, curve: Table, share: float) -> float | None:
        """Where a curve reaches this completeness, if it does."""
        reached = np.array(curve["completeness"])
        if not reached[0] < share <= reached[-1]:
            return None
        return float(np.exp(np.interp(share, reached, np.log(curve[self.quantity]))))


def selection_of(reduction: Reduction, chosen: Sample = WHOLE) -> Selection:
    """Depth, completeness and counts, from the noise at the run's sampled places.

    A source of true S/N s is measured at ν, where ν² is a non-central χ² with the non-centrality
    s², and the fit's degrees of freedom. The completeness is the chance that ν passes a place's
    threshold, and the limits of the `chosen` sample, averaged over its sky.
    """
    samples, patches = _samples(reduction)
    if not np.isfinite(samples["noise"]).any():
        raise InputError("The run has searched nothing yet. Finish it first.")
    samples, patches = places_in(chosen, reduction, samples, patches)
    if not np.isfinite(samples["noise"]).any():
        raise InputError("None of the searched sky is in this sample. Widen its cut or its mask.")
    area = square_degrees(samples["area"].sum())
    if not (populations := populations_of(reduction)):
        errors = errors_at(reduction, samples, patches)
        found = _selection(reduction, chosen, area, samples, errors, None)
        if (mismatch := mismatch_of(reduction, errors)) is None:
            return found
        tiles = tiles_of(reduction, samples, patches, errors)
        tiles.meta = mismatch.meta = found.depth.meta
        return found._replace(tiles=tiles, mismatch=mismatch)
    # Where there is one band, there is one filter, and its places serve both populations.
    both, alone = [], np.bitwise_count(samples["bands"].astype(np.int64)) == 1
    samples = samples.copy()
    samples["area"][alone] /= len(populations)
    for population in populations:
        own = (samples["kind"] == population.kind) | alone
        errors = population_errors(reduction, samples[own], patches[own], population)
        both.append(_selection(reduction, chosen, area, samples[own], errors, population))
    return both[0]._replace(dusty=both[1])


def _selection(
    reduction: Reduction,
    chosen: Sample,
    area: float,
    samples: np.ndarray,
    errors: Errors,
    population: SourcePopulation | None,
) -> Selection:
    shares = samples["area"] / samples["area"].sum()

    order = np.argsort(errors.depth, kind="stable")
    below = np.cumsum(shares[order])
    picks = order[np.searchsorted(below, (np.arange(WEIGHED) + 0.5) / WEIGHED)]
    picks, repeats = np.unique(picks, return_counts=True)

    values, finite = errors.values[picks], errors.values[np.isfinite(samples["noise"])]
    needed = np.minimum(thresholds(reduction, samples[picks], errors.radii, population), NEVER)
    needed = np.maximum(needed, chosen.snr)[:, :, None]
    freedom = POINT_FREEDOM + SIZE_FREEDOM * (not reduction.recipe.points)
    freedom += SPECTRUM_FREEDOM * bool(population)
    passing, hardest = partial(_passing, needed=needed, freedom=freedom), chosen.snr
    if chosen.snr_fixed:
        kept = correlations_of(reduction, errors)[:, None, None]
        passing = partial(_passing_both, needed=needed, fixed=chosen.snr_fixed, correlation=kept)
        hardest = max(hardest, chosen.snr_fixed / kept.min())
    reach = LEVELS_IN_ERRORS[0], max(LEVELS_IN_ERRORS[1], 3 * hardest)
    ends = np.log10([finite.min(), np.quantile(finite, 0.99, axis=0).max()]) + np.log10(reach)
    levels = 10 ** (STEP * np.arange(np.floor(ends[0] / STEP), ends[1] / STEP))
    found = np.array([repeats @ passing(own / values[..., None]).mean((-2, -1)) for own in levels])

    completeness = Table()
    if errors.radii is not None:
        completeness["radius"] = Column(np.repeat(errors.radii, len(levels)), unit="arcmin")
    completeness[errors.quantity] = Column(
        np.tile(levels, found.shape[1]),
        unit=errors.unit or None,
        description="True, without its sign",
    )
    completeness["completeness"] = Column(
        found.T.ravel() / WEIGHED, description="The share that become rows"
    )
    counts = (
        _counts(reduction, chosen, area, completeness, errors.quantity, population)
        if reduction.recipe.points
        else None
    )
    selection = Selection(
        errors.quantity, completeness, depth_table(errors.depth, area * shares), counts
    )
    for table in selection.tables().values():
        table.meta = {
            "CREATOR": "psnakes-dist",
            "RUN": reduction.store.folder.name,
            "AREA": area,
        } | ({"POPULATE": population.name, "FREQ": population.ghz} if population else {})
        table.meta |= {"WHERE": chosen.where} if chosen.where else {}
    return selection


def _passing(snr: np.ndarray, needed: np.ndarray, freedom: float) -> np.ndarray:
    """The chance that a source of this true S/N is measured above the one `needed`."""
    snr, needed = np.broadcast_arrays(snr, needed)
    chance, unsure = (snr > needed) * 1.0, np.abs(snr - needed) < 6
    chance[unsure] = 1 - chndtr(needed[unsure] ** 2, freedom, snr[unsure] ** 2)
    return chance


def _passing_both(
    snr: np.ndarray, needed: np.ndarray, fixed: float, correlation: np.ndarray
) -> np.ndarray:
    """The same, if its S/N at the reference radius must pass a `fixed` limit too.

    That keeps a share `correlation` of the true S/N. A free size adds the rest, in quadrature.
    """
    rest = snr * np.sqrt(np.maximum(1 - correlation**2, 0))
    gains = ((rest + np.sqrt(SIZE_FREEDOM) * noise) ** 2 for noise in EXCESSES)
    limits = (np.sqrt(np.maximum(needed**2 - gain, fixed**2)) for gain in gains)
    return np.mean([_passing(correlation * snr, own, POINT_FREEDOM) for own in limits], axis=0)


def _samples(reduction: Reduction) -> tuple[np.ndarray, np.ndarray]:
    """SAMPLE rows and their patches. A run that stored none has the noise of its quiet parts."""
    if len(reduction.samples):
        return reduction.samples, reduction.sample_patches
    patch, zone = np.nonzero(reduction.coverage["counted"])
    coverage, samples = reduction.coverage[patch, zone], np.zeros((len(patch), LEVELS), SAMPLE)
    samples["noise"], samples["zone"] = coverage["noise"], zone[:, None]
    samples["area"] = coverage["searched"][:, None]
    return samples.ravel(), np.repeat(patch, LEVELS)


def _counts(
    reduction: Reduction,
    chosen: Sample,
    area_deg2: float,
    completeness: Table,
    quantity: str,
    population: SourcePopulation | None,
) -> Table:
    kept = reduction.kept() & (reduction.rows["snr"] > chosen.snr)
    kept &= reduction.rows["flags"].astype(int) & Flag.TRANSIENT == 0
    kept[kept] = chosen.holds(directions_of(reduction.rows[kept]))
    rows, scale = reduction.rows[kept], flux_per_peak(reduction) if quantity == "flux" else 1.0
    zone = reduction.coverage["searched"].sum(axis=0).argmax()
    levels, probability = rows["amplitude"] * scale, expit(reduction.ln_odds[kept])
    if population:
        levels *= np.maximum(population.smooth_fluxes(rows), 0) / rows["flux"]
        probability *= population.members(rows)
    own = probability > 0.01 if population else np.ones(len(rows), bool)
    return number_counts(
        levels[own],
        rows["snr"][own],
        probability[own],
        completeness[quantity],
        np.array(completeness["completeness"]),
        area_deg2,
        reduction.populations[zone].slope or SNR_PRIOR.slope,
    )
