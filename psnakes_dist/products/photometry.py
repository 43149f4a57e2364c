"""`psnakes measure`: forced photometry in the patches of a run."""

from dataclasses import replace

import numpy as np
from astropy.table import Column, Table

from psnakes_dist.catalogue.candidates import (
    BLEND_DISTANCE,
    CLEAR_SURROUNDINGS,
    STOKES_VALUES,
    add_beam_errors,
    put_bands,
)
from psnakes_dist.catalogue.columns import masked
from psnakes_dist.catalogue.flags import Flag
from psnakes_dist.catalogue.other_columns import add_user_columns
from psnakes_dist.catalogue.spectra import at_reference, spectrum_columns
from psnakes_dist.catalogue.sz_columns import fixed_values
from psnakes_dist.compute.blas import one_blas_thread
from psnakes_dist.compute.choice import Shared, executor_for
from psnakes_dist.compute.fan_out import FanOut
from psnakes_dist.detection.observation.component import Component
from psnakes_dist.detection.pipeline import detect_patch
from psnakes_dist.errors import InputError
from psnakes_dist.plan.compute import Compute
from psnakes_dist.plan.observation import Observation
from psnakes_dist.plan.plan import Plan
from psnakes_dist.sky.geometry.frames import ARCMIN, directions_of
from psnakes_dist.store.catalogue import scales_of
from psnakes_dist.store.outputs import log_folder
from psnakes_dist.store.store import Store
from psnakes_dist.survey.jobs.preparation import Reopened
from psnakes_dist.survey.patch.band_sets import band_sets, members, set_at
from psnakes_dist.survey.patch.cutting import LEAST_SUPPORT, VALID_COVERAGE, as_patch, cut_patch
from psnakes_dist.survey.patch.polarimetry import Polarimeter
from psnakes_dist.survey.patch.site import Site

FEW_PATCHES = 50  # not worth starting a cluster for
_FLUXES = ("flux", "flux_err", "reference_flux", "reference_error", "area")  # as in `Forced`


def _dtype(observation: Observation) -> np.dtype:
    """What is measured at a place. Fluxes are in the first map's unit times steradians."""
    return np.dtype(
        [
            ("radius", float),  # arcmin
            *((name, float) for name in _FLUXES),
            ("band_fluxes", float, (2, len(observation.bands))),
            ("band_covariance", float, (len(observation.bands),) * 2),
            ("common_error", float),
            ("stokes", float, (len(observation.polarised), STOKES_VALUES)),
            ("flags", float),
        ]
    )


def measure(run: Reopened, positions: Table, compute: Compute, client: Shared = None) -> Table:
    """The amplitude and flux at each position. They are masked where the map has no data.

    Args:
        run: With its maps.
        positions: With `ra` and `dec` in degrees, and perhaps `radius` in arcmin.
        compute, client: Where to work, if there are more than a few patches.
    """
    if "ra" not in positions.colnames:
        raise InputError("Forced photometry needs sky positions: ra and dec, or glon and glat.")
    store, plan, vectors = run.store, run.plan, directions_of(positions)
    radii = np.array(positions.columns.get("radius", np.full(len(vectors), np.nan)))
    owner = plan.layout.owner(vectors)
    patches = np.unique(owner[owner >= 0]).tolist()
    rows = np.full(len(vectors), np.nan, _dtype(plan.observation))
    if patches:
        pieces = [(patch, vectors[owner == patch], radii[owner == patch]) for patch in patches]
        graph = FanOut(measure_patch, (plan, store), pieces)
        if len(patches) <= FEW_PATCHES and compute.kind == "local" and client is None:
            results = run.inputs.reading(graph.compute_here)
        else:
            with executor_for(compute, client, len(patches), log_folder(store.folder)) as executor:
                results = run.inputs.reading(lambda: executor.compute(graph, lambda _: None))
        for patch, result in zip(patches, results, strict=True):
            rows[owner == patch] = result
    flags = np.nan_to_num(rows["flags"]) + Flag.IN_FLAG_MASK * plan.observation.is_flagged(vectors)

    scales = scales_of(store.manifest)
    intensity, sign = scales.intensity or np.nan, scales.sign
    radius, area = rows["radius"], rows["area"]
    peak, peak_err = rows["flux"] / area, rows["flux_err"] / area
    if scales.has_free_spectra:
        peak, peak_err = rows["band_fluxes"][..., 0].T / area

    def fluxes() -> np.ndarray:
        return (
            at_reference(rows, scales)
            if scales.has_free_spectra
            else np.array([rows["flux"], rows["flux_err"]])
        )

    snr = np.divide(*fluxes())
    add_beam_errors(rows, plan.observation.beam_errors)
    flux, error = fluxes()
    table = positions[[name for name in ("name", "ra", "dec") if name in positions.colnames]]
    table.meta = {"CREATOR": "psnakes-dist", "RUN": store.folder.name}
    table["ra"].unit = table["dec"].unit = "deg"
    columns = {
        "amplitude": (sign * peak, scales.unit),
        "amplitude_err": (peak_err, scales.unit),
        "flux": (sign * flux * intensity, "mJy"),
        "flux_err": (error * abs(intensity), "mJy"),
        "snr": (snr, ""),
    }
    in_each = scales.band_columns(rows["band_fluxes"]) if scales.bands else {}
    columns |= {
        name: (np.array(column), "mJy") for name, column in in_each.items() if name != "bands"
    }
    if not plan.recipe.points:
        columns["radius"] = (radius, "arcmin")
    if scales.compton is not None:
        to_y = scales.compton.per_unit / ARCMIN**2
        columns |= {"Y": (flux * to_y, "arcmin2"), "Y_err": (error * abs(to_y), "arcmin2")}
        y0, y0_err = scales.compton.central(np.array([flux, error]), radius)
        central = {"y0": y0, "y0_err": abs(y0_err)} | fixed_values(
            rows["reference_flux"], rows["reference_error"], scales.compton
        )
        columns |= {name: (data, "") for name, data in central.items()}
    for name, (data, unit) in columns.items():
        table[name] = masked(data, unit)
    table.update(scales.polarisation_columns(rows["stokes"]))
    table["flags"] = Column(flags, dtype=np.int32, description="As in the catalogue")
    table["patch"] = owner
    if in_each:
        table["bands"] = in_each["bands"]
        table.update(spectrum_columns(rows, scales, None))
    add_user_columns(table, positions)
    return table


@one_blas_thread()
def measure_patch(
    shared: tuple[Plan, Store], index: int, vectors: np.ndarray, radii_arcmin: np.ndarray
) -> np.ndarray:
    """A record for each of these directions in one patch. It is NaN where there are no data."""
    plan, store = shared
    site, observation, seed = Site(plan.layout, index), plan.observation, plan.recipe.seed
    rows, pixel = np.full(len(vectors), np.nan, _dtype(observation)), site.grid.pixel
    layers = None if store.manifest.other_detector else store.image("patches", index)
    if layers is None and (layers := cut_patch(site, observation).layers) is None:
        return rows
    x, y = map(site.grid.to_pixels, site.plane.project(vectors))
    sets = set_at(band_sets(observation, site.grid, layers[1] > VALID_COVERAGE)[0], x, y)
    polarimeter, (model, method) = Polarimeter(site, observation.bands), plan.detectors[0]
    for bits in np.unique(sets).tolist():
        if not observation.can_search(used := members(bits)):
            continue
        patch = as_patch(site, observation, layers, used)
        rng = np.random.default_rng([seed, index, 0])
        findings = detect_patch(patch, model, replace(method, large_sources=False), rng)
        if findings is None:
            continue
        forced = findings.forced(x, y, radii_arcmin * ARCMIN / pixel)
        own = (sets == bits) & (forced.support > LEAST_SUPPORT)
        rows["radius"][own] = forced.radius[own] * pixel / ARCMIN
        for name in _FLUXES:
            rows[name][own] = getattr(forced, name)[own] * pixel**2
        rows["area"][own] /= observation.bands[0].peak_ratios(site.plane, vectors[own])
        put_bands(
            some := rows[own], forced.band_fluxes[own], forced.band_covariance[own], used, site.grid
        )
        rows[own] = some
        rows["flags"][own] = Flag.BLENDED * (forced.neighbour[own] < BLEND_DISTANCE)
        rows["flags"][own] += Flag.NEAR_EDGE * (forced.surroundings[own] < CLEAR_SURROUNDINGS)
        if observation.polarised:
            shapes = [
                Component(*row) for row in np.c_[x, y, forced.radius, forced.flux][own].tolist()
            ]
            rows["stokes"][own] = polarimeter.at(shapes, findings.components(), model)
    return rows
