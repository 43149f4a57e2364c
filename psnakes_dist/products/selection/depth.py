"""The error of a source at each sampled place of a run, and the area that is so deep."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from astropy.table import Column, Table

from psnakes_dist.catalogue.candidates import Compton
from psnakes_dist.catalogue.flags import Flag
from psnakes_dist.catalogue.sz_columns import at_reference
from psnakes_dist.products.populations import SourcePopulation
from psnakes_dist.sky.geometry.frames import ARCMIN
from psnakes_dist.store.catalogue import scales_of
from psnakes_dist.survey.reduce.reduction import Reduction

DEPTHS, SIZES = 100, 16  # rows of the table of depth, and radii of clusters
SPECTRA = 7  # that stand for a population's, with equal shares


class Errors(NamedTuple):
    """At the sampled places."""

    quantity: str
    unit: str
    radii: np.ndarray | None
    values: np.ndarray  # (sample, radius, equally likely spectrum)
    depth: Column
    fixed: np.ndarray | None = None  # as `values`, at the reference radius, if that is known


def errors_at(reduction: Reduction, samples: np.ndarray, patches: np.ndarray) -> Errors:
    """Of Y for clusters, and of the flux for points. Else of the peak, for a typical size."""
    scales, rows, noise = scales_of(reduction.store.manifest), reduction.rows, samples["noise"]
    if scales.compton is not None and len(rows):
        return _cluster_errors(rows, samples, patches, scales.compton)
    quantity, unit = "amplitude", scales.unit
    if reduction.recipe.points and scales.intensity and len(rows):
        quantity, unit, noise = "flux", "mJy", noise * flux_per_peak(reduction)
    depth = Column(noise, unit=unit or None, description=f"Standard error of {quantity}")
    return Errors(quantity, unit, None, noise[:, None, None], depth)


def population_errors(
    reduction: Reduction, samples: np.ndarray, patches: np.ndarray, population: SourcePopulation
) -> Errors:
    """A sample has a flat spectrum's. How another's differs is read from the patch's candidates."""
    flat, values = errors_at(reduction, samples, patches), np.zeros((len(samples), 1, SPECTRA))
    for here, rows in _alike(reduction.rows, samples, patches):
        order = np.argsort(ratios := population.errors(reduction.rows[rows]))
        picks = np.searchsorted(
            np.cumsum(population.weights[order]), (np.arange(SPECTRA) + 0.5) / SPECTRA
        )
        values[here] = flat.values[here] * ratios[order[picks]]
    return flat._replace(values=values, depth=flat.depth.copy(data=values[:, 0, SPECTRA // 2]))


def _alike(
    rows: np.ndarray, samples: np.ndarray, patches: np.ndarray
) -> Iterator[tuple[list[int], list[int] | slice]]:
    """Which samples have each patch and set of bands, and which candidates are most like them."""
    own, in_bands = _groups(rows["patch"], rows["bands"]), _groups(rows["bands"])
    for (patch, bands), here in _groups(patches, samples["bands"]).items():
        choices = own.get((patch, bands)), in_bands.get((bands,))
        yield here, next((some for some in choices if some is not None), slice(None))


def _groups(*keys: np.ndarray) -> dict[tuple[float, ...], list[int]]:
    """The numbers of the entries that have each combination of values."""
    groups = defaultdict(list)
    for at, key in enumerate(zip(*(own.tolist() for own in keys), strict=True)):
        groups[key].append(at)
    return groups


def flux_per_peak(reduction: Reduction) -> float:
    """The mJy of a point source whose amplitude is 1."""
    rows, intensity = reduction.rows, reduction.store.manifest.intensity or 0.0
    return abs(intensity) * float(np.median(rows["point_flux"] / rows["amplitude"]))


def _cluster_errors(
    rows: np.ndarray, samples: np.ndarray, patches: np.ndarray, compton: Compton
) -> Errors:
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
    values = errors[:, :-1] * (to_y := abs(compton.per_unit) / ARCMIN**2)
    depth = Column(
        abs(compton.central(errors[:, -1], compton.reference_radius)),
        description="Standard error of y0_fixed",
    )
    if np.isnan(fixed).any():
        depth = Column(
            values[:, 0], unit="arcmin2", description="Standard error of Y, at the least radius"
        )
        return Errors("Y", "arcmin2", radii, values[..., None], depth)
    return Errors("Y", "arcmin2", radii, values[..., None], depth, errors[:, -1] * to_y)


def depth_table(depth: Column, areas_deg2: np.ndarray) -> Table:
    """The area that is at least so deep, in equal steps of that where any source can be found."""
    order = np.argsort(depth, kind="stable")
    below = np.cumsum(areas_deg2[order])
    usable = below[np.isfinite(depth[order])][-1]
    steps = np.unique(np.searchsorted(below, np.linspace(0, usable * (1 - 1e-12), DEPTHS + 1)[1:]))
    area = Column(below[steps], unit="deg2", description="That is at least so deep")
    return Table({"depth": depth[order[steps]], "area": area})
