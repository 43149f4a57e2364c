"""`psnakes measure`: forced photometry in the patches of a run."""

from typing import Any

import numpy as np
from astropy.table import MaskedColumn, Table

from psnakes_dist.catalogue.reading import vectors_of
from psnakes_dist.detection.forced import forced_fluxes
from psnakes_dist.detection.pipeline import detect_patch
from psnakes_dist.errors import InputError
from psnakes_dist.sky.frames import ARCMIN
from psnakes_dist.survey.cluster_settings import ClusterSettings
from psnakes_dist.survey.executors import executor_for
from psnakes_dist.survey.graph import fan_out
from psnakes_dist.survey.patch_search import LEAST_SUPPORT, as_patch, cut_patch
from psnakes_dist.survey.plan import Plan
from psnakes_dist.survey.preparation import plan_of_run
from psnakes_dist.survey.store import Store

FEW_PATCHES = 50  # not worth starting a cluster for


def measure(store: Store, positions: Table, cluster: ClusterSettings) -> Table:
    """The amplitude and flux at each position. They are masked where the map has no data."""
    if "ra" not in positions.colnames:
        raise InputError("Forced photometry needs sky positions: ra and dec, or glon and glat.")
    plan, vectors = plan_of_run(store), vectors_of(positions)
    radii = (
        np.array(positions["radius"])
        if "radius" in positions.colnames
        else np.full(len(vectors), np.nan)
    )
    owner = plan.layout.owner(vectors)
    patches = np.unique(owner[owner >= 0]).tolist()
    values = np.full((len(vectors), 3), np.nan)
    if patches:
        pieces = [(patch, vectors[owner == patch], radii[owner == patch]) for patch in patches]
        graph = fan_out(measure_patch, (plan, store), pieces, _collect)
        if len(patches) <= FEW_PATCHES and cluster.spec == "local":
            results = graph.compute(scheduler="sync")
        else:
            with executor_for(cluster, None, len(patches)) as executor:
                results = executor.compute(graph, lambda: None)
        for patch, result in zip(patches, results, strict=True):
            values[owner == patch] = result

    (flux, error, area), band = values.T, plan.bands[0]
    flux, intensity = plan.sign * flux, band.intensity or np.nan
    table = positions[[name for name in ("name", "ra", "dec") if name in positions.colnames]]
    table.meta = {"CREATOR": "psnakes-dist", "RUN": store.folder.location}
    table["ra"].unit = table["dec"].unit = "deg"
    for name, data, unit in (
        ("amplitude", flux / area, band.unit.symbol),
        ("amplitude_err", error / area, band.unit.symbol),
        ("flux", flux * intensity, "mJy"),
        ("flux_err", error * intensity, "mJy"),
        ("snr", plan.sign * flux / error, ""),
    ):
        table[name] = MaskedColumn(data, mask=np.isnan(data), unit=unit or None, fill_value=np.nan)
    table["patch"] = owner
    return table


def measure_patch(
    shared: tuple[Plan, Store], index: int, vectors: np.ndarray, radii_arcmin: np.ndarray
) -> np.ndarray:
    """(flux, error, area) in the map's unit and steradians."""
    (plan, store), grid = shared, shared[0].layout.grid
    layers = store.image("patches", index)
    layers = cut_patch(plan, index) if layers is None else layers
    rng = np.random.default_rng([plan.config.seed, index, 0])
    findings = (
        None
        if layers is None
        else detect_patch(as_patch(plan, index, layers), *plan.detectors[0], rng)
    )
    if findings is None:
        return np.full((len(vectors), 3), np.nan)
    optics = findings.residual.optics
    radii = np.nan_to_num(radii_arcmin * ARCMIN / grid.pixel, nan=optics.typical_radius)
    radii = radii.clip(optics.radius.lower, optics.radius.upper)
    x, y = (grid.to_pixels(offset) for offset in plan.layout.plane(index).project(vectors))
    flux, error, support = forced_fluxes(findings.finder, np.c_[x, y, radii]).T
    values = np.c_[flux, error, [optics.area(radius) for radius in radii]] * grid.pixel**2
    return np.where(support[:, None] > LEAST_SUPPORT, values, np.nan)


def _collect(_: Any, results: list[np.ndarray]) -> list[np.ndarray]:
    return results
