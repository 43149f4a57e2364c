"""`psnakes selection`: what a run could have found, from its own noise."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from astropy.table import Column, Table
from scipy.special import chndtr, expit

from psnakes_dist.catalogue.candidates import Compton
from psnakes_dist.catalogue.flags import Flag
from psnakes_dist.catalogue.sz_columns import at_reference
from psnakes_dist.detection.population.mixture import LEVELS
from psnakes_dist.errors import InputError
from psnakes_dist.model.priors import SNR_PRIOR
from psnakes_dist.products.counts import number_counts
from psnakes_dist.products.populations import SourcePopulation, populations_of
from psnakes_dist.products.thresholds import thresholds
from psnakes_dist.sky.geometry.frames import ARCMIN, square_degrees
from psnakes_dist.store.catalogue import scales_of
from psnakes_dist.store.results import SAMPLE
from psnakes_dist.survey.reduce.reduction import Reduction

WEIGHED = 600  # places at which the completeness is worked out
DEPTHS, SIZES, STEP = 100, 16, 0.04  # rows of the tables, and the step of their levels in dex
LEVELS_IN_ERRORS = (1.0, 30.0)  # from the least error, and to the largest but for 1%
# Of a measured (S/N)²: the amplitude and the position; and a size or a spectrum, which its prior
# confines.
POINT_FREEDOM, SIZE_FREEDOM, SPECTRUM_FREEDOM = 3.0, 0.8, 0.6
SPECTRA = 7  # that stand for a population's, with equal shares
NEVER = 1e9  # an S/N that no source has


class Selection(NamedTuple):
    quantity: str  # flux, Y or amplitude: the column of `completeness` that holds its levels
    completeness: Table
    depth: Table
    counts: Table | None  # of point sources
    dusty: "Selection | None" = None  # where spectra are free; the rest is then for synchrotron

    @property
    def subject(self) -> str:
        """The population and its frequency in words, if there are two."""
        meta = self.completeness.meta
        return f"{meta['POPULATE']} sources at {meta['FREQ']:.4g} GHz" if "FREQ" in meta else ""

    def tables(self) -> dict[str, Table]:
        tables = {"completeness": self.completeness, "depth": self.depth}
        tables |= {} if self.counts is None else {"counts": self.counts}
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


class _Errors(NamedTuple):
    """At the sampled places."""

    quantity: str
    unit: str
    radii: np.ndarray | None
    values: np.ndarray  # (sample, radius, equally likely spectrum)
    depth: Column


def selection_of(reduction: Reduction) -> Selection:
    """Depth, completeness and counts, from the noise at the run's sampled places.

    A source of true S/N s is measured at ν, where ν² is a non-central χ² with the non-centrality
    s², and the fit's degrees of freedom. The completeness is the chance that ν passes a place's
    threshold, averaged over the searched area.
    """
    samples, patches = _samples(reduction)
    if not np.isfinite(samples["noise"]).any():
        raise InputError("The run has searched nothing yet. Finish it first.")
    if not (populations := populations_of(reduction)):
        return _selection(reduction, samples, _errors(reduction, samples, patches), None)
    # Where there is one band, there is one filter, and its places serve both populations.
    both, alone = [], np.bitwise_count(samples["bands"].astype(np.int64)) == 1
    samples = samples.copy()
    samples["area"][alone] /= len(populations)
    for population in populations:
        own = (samples["kind"] == population.kind) | alone
        errors = _population_errors(reduction, samples[own], patches[own], population)
        both.append(_selection(reduction, samples[own], errors, population))
    return both[0]._replace(dusty=both[1])


def _selection(
    reduction: Reduction, samples: np.ndarray, errors: _Errors, population: SourcePopulation | None
) -> Selection:
    area = reduction.checks.areas.searched
    shares = samples["area"] / samples["area"].sum()

    order = np.argsort(errors.depth, kind="stable")
    below = np.cumsum(shares[order])
    picks = order[np.searchsorted(below, (np.arange(WEIGHED) + 0.5) / WEIGHED)]
    picks, repeats = np.unique(picks, return_counts=True)
    usable = np.isfinite(errors.depth[order])
    steps = np.unique(
        np.searchsorted(below, np.linspace(0, below[usable][-1], DEPTHS + 1)[1:] - 1e-12)
    )
    depth = Table({"depth": errors.depth[order[steps]], "area": area * below[steps]})
    depth["area"].unit, depth["area"].description = "deg2", "That is at least so deep"

    values, finite = errors.values[picks], errors.values[np.isfinite(samples["noise"])]
    ends = np.log10([finite.min(), np.quantile(finite, 0.99, axis=0).max()]) + np.log10(
        LEVELS_IN_ERRORS
    )
    levels = 10 ** (STEP * np.arange(np.floor(ends[0] / STEP), ends[1] / STEP))
    needed = np.minimum(thresholds(reduction, samples[picks], errors.radii, population), NEVER)
    freedom = POINT_FREEDOM + SIZE_FREEDOM * (not reduction.recipe.points)
    freedom += SPECTRUM_FREEDOM * bool(population)
    found = np.array(
        [
            repeats
            @ _passing(level / values[..., None], needed[:, :, None], freedom).mean(axis=(-2, -1))
            for level in levels
        ]
    )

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
        _counts(reduction, completeness, errors.quantity, population)
        if reduction.recipe.points
        else None
    )
    selection = Selection(errors.quantity, completeness, depth, counts)
    for table in selection.tables().values():
        table.meta = {
            "CREATOR": "psnakes-dist",
            "RUN": reduction.store.folder.name,
            "AREA": area,
        } | ({"POPULATE": population.name, "FREQ": population.ghz} if population else {})
    return selection


def _passing(snr: np.ndarray, needed: np.ndarray, freedom: float) -> np.ndarray:
    """The chance that a source of this true S/N is measured above the one `needed`."""
    snr, needed = np.broadcast_arrays(snr, needed)
    chance, unsure = (snr > needed) * 1.0, np.abs(snr - needed) < 6
    chance[unsure] = 1 - chndtr(needed[unsure] ** 2, freedom, snr[unsure] ** 2)
    return chance


def _samples(reduction: Reduction) -> tuple[np.ndarray, np.ndarray]:
    """SAMPLE rows and their patches. A run that stored none has the noise of its quiet parts."""
    if len(reduction.samples):
        return reduction.samples, reduction.sample_patches
    patch, zone = np.nonzero(reduction.coverage["counted"])
    coverage, samples = reduction.coverage[patch, zone], np.zeros((len(patch), LEVELS), SAMPLE)
    samples["noise"], samples["zone"] = coverage["noise"], zone[:, None]
    samples["area"] = coverage["searched"][:, None]
    return samples.ravel(), np.repeat(patch, LEVELS)


def _errors(reduction: Reduction, samples: np.ndarray, patches: np.ndarray) -> _Errors:
    """Of Y for clusters, and of the flux for points. Else of the peak, for a typical size."""
    scales, rows, noise = scales_of(reduction.store.manifest), reduction.rows, samples["noise"]
    if scales.compton is not None and len(rows):
        return _cluster_errors(rows, samples, patches, scales.compton)
    quantity, unit = "amplitude", scales.unit
    if reduction.recipe.points and scales.intensity and len(rows):
        quantity, unit, noise = "flux", "mJy", noise * flux_per_peak(reduction)
    depth = Column(noise, unit=unit or None, description=f"Standard error of {quantity}")
    return _Errors(quantity, unit, None, noise[:, None, None], depth)


def _population_errors(
    reduction: Reduction, samples: np.ndarray, patches: np.ndarray, population: SourcePopulation
) -> _Errors:
    """A sample has a flat spectrum's. How another's differs is read from the patch's candidates."""
    flat, values = _errors(reduction, samples, patches), np.zeros((len(samples), 1, SPECTRA))
    for here, rows in _alike(reduction.rows, samples, patches):
        order = np.argsort(ratios := population.errors(reduction.rows[rows]))
        picks = np.searchsorted(
            np.cumsum(population.weights[order]), (np.arange(SPECTRA) + 0.5) / SPECTRA
        )
        values[here] = flat.values[here] * ratios[order[picks]]
    return flat._replace(values=values, depth=flat.depth.copy(data=values[:, 0, SPECTRA // 2]))


def _alike(
    rows: np.ndarray, samples: np.ndarray, patches: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Which samples have each patch and set of bands, and which candidates are most like them."""
    for patch, bands in sorted(set(zip(patches.tolist(), samples["bands"].tolist(), strict=True))):
        alike = rows["bands"] == bands
        choices = (own for own in (alike & (rows["patch"] == patch), alike) if own.any())
        yield (patches == patch) & (samples["bands"] == bands), next(choices, ~alike)


def flux_per_peak(reduction: Reduction) -> float:
    """The mJy of a point source whose amplitude is 1."""
    rows, intensity = reduction.rows, reduction.store.manifest.intensity or 0.0
    return abs(intensity) * float(np.median(rows["point_flux"] / rows["amplitude"]))


def _cluster_errors(
    rows: np.ndarray, samples: np.ndarray, patches: np.ndarray, compton: Compton
) -> _Errors:
    """How the error grows with size is read from the candidates of the same patch and bands."""
    clean = rows["flags"].astype(int) & Flag.CONTAMINATED == 0
    rows = rows[clean] if clean.any() else rows
    sizes = rows["size_curve"][:, 0]
    radii = np.unique(np.geomspace(sizes.min(), sizes.max(), SIZES).round(9))
    curves = [np.interp(np.log(radii), *np.log(curve[::2])) for curve in rows["size_curve"]]
    fixed = at_reference(rows, compton.reference_radius)[1]
    growth = np.c_[np.exp(curves), fixed] / rows["noise"][:, None]
    errors = np.zeros((len(samples), len(radii) + 1))
    for here, chosen in _alike(rows, samples, patches):
        errors[here] = np.outer(samples["noise"][here], np.median(growth[chosen], axis=0))
    values = errors[:, :-1] * abs(compton.per_unit) / ARCMIN**2
    depth = Column(
        abs(compton.central(errors[:, -1], compton.reference_radius)),
        description="Standard error of y0_fixed",
    )
    if np.isnan(fixed).any():
        depth = Column(
            values[:, 0], unit="arcmin2", description="Standard error of Y, at the least radius"
        )
    return _Errors("Y", "arcmin2", radii, values[..., None], depth)


def _counts(
    reduction: Reduction, completeness: Table, quantity: str, population: SourcePopulation | None
) -> Table:
    kept = reduction.kept()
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
        square_degrees(reduction.coverage["searched"].sum()),
        reduction.populations[zone].slope or SNR_PRIOR.slope,
    )
