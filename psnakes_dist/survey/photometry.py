"""`psnakes measure`: forced photometry in the patches of a run."""

from dataclasses import replace

import numpy as np
from astropy.table import Column, MaskedColumn, Table

from psnakes_dist.catalogue.candidates import BLEND_DISTANCE, CLEAR_SURROUNDINGS, STOKES_VALUES
from psnakes_dist.catalogue.flags import Flag
from psnakes_dist.catalogue.other_columns import add_carried
from psnakes_dist.catalogue.sz_columns import fixed_values
from psnakes_dist.compute.blas import one_blas_thread
from psnakes_dist.compute.choice import Shared, executor_for
from psnakes_dist.compute.fan_out import FanOut
from psnakes_dist.detection.patch.blobs import Blob
from psnakes_dist.detection.pipeline import detect_patch
from psnakes_dist.errors import InputError
from psnakes_dist.plan.compute import Compute
from psnakes_dist.plan.plan import Plan
from psnakes_dist.sky.frames import ARCMIN, directions_of
from psnakes_dist.store.outputs import log_folder
from psnakes_dist.store.scales import scales_of
from psnakes_dist.store.store import Store
from psnakes_dist.survey.band_sets import band_sets, members, set_at
from psnakes_dist.survey.patches import LEAST_SUPPORT, VALID_COVERAGE, as_patch, cut_patch
from psnakes_dist.survey.polarimetry import Polarimeter
from psnakes_dist.survey.preparation import Reopened

FEW_PATCHES = 50  # not worth starting a cluster for
VALUES = 6  # the fields of `Forced` that are kept of each place


def measure(run: Reopened, positions: Table, compute: Compute, client: Shared = None) -> Table:
    """The amplitude and flux at each position. They are masked where the map has no data."""
    if "ra" not in positions.colnames:
        raise InputError("Forced photometry needs sky positions: ra and dec, or glon and glat.")
    store, plan, vectors = run.store, run.plan, directions_of(positions)
    radii = (
        np.array(positions["radius"])
        if "radius" in positions.colnames
        else np.full(len(vectors), np.nan)
    )
    owner = plan.layout.owner(vectors)
    patches = np.unique(owner[owner >= 0]).tolist()
    values, in_bands = (
        np.full((len(vectors), VALUES), np.nan),
        np.full((len(vectors), 2, len(plan.bands)), np.nan),
    )
    stokes = np.full((len(vectors), len(plan.polarised), STOKES_VALUES), np.nan)
    flags = Flag.IN_FLAG_MASK * np.any([band.is_flagged(vectors) for band in plan.bands], axis=0)
    if patches:
        pieces = [(patch, vectors[owner == patch], radii[owner == patch]) for patch in patches]
        graph = FanOut(measure_patch, (plan, store), pieces)
        if len(patches) <= FEW_PATCHES and compute.kind == "local" and client is None:
            results = run.inputs.reading(graph.compute_here)
        else:
            with executor_for(compute, client, len(patches), log_folder(store.folder)) as executor:
                results = run.inputs.reading(lambda: executor.compute(graph, lambda _: None))
        for patch, result in zip(patches, results, strict=True):
            if result is not None:
                own = owner == patch
                values[own], in_bands[own], stokes[own], raised = result
                flags[own] |= raised

    (radius, flux, error, *reference, area), scales = values.T, scales_of(store.manifest)
    intensity, sign = scales.intensity or np.nan, scales.sign
    table = positions[[name for name in ("name", "ra", "dec") if name in positions.colnames]]
    table.meta = {"CREATOR": "psnakes-dist", "RUN": store.folder.name}
    table["ra"].unit = table["dec"].unit = "deg"
    columns = {
        "amplitude": (sign * flux / area, scales.unit),
        "amplitude_err": (error / area, scales.unit),
        "flux": (sign * flux * intensity, "mJy"),
        "flux_err": (error * abs(intensity), "mJy"),
        "snr": (flux / error, ""),
    }
    in_each = scales.band_columns(in_bands) if scales.bands else {}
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
            reference[0], reference[1], scales.compton
        )
        columns |= {name: (data, "") for name, data in central.items()}
    for name, (data, unit) in columns.items():
        table[name] = MaskedColumn(data, mask=np.isnan(data), unit=unit or None, fill_value=np.nan)
    table.update(scales.polarisation_columns(stokes))
    table["flags"] = Column(flags, dtype=np.int32, description="As in the catalogue")
    table["patch"] = owner
    if in_each:
        table["bands"] = in_each["bands"]
    add_carried(table, positions)
    return table


@one_blas_thread()
def measure_patch(
    shared: tuple[Plan, Store], index: int, vectors: np.ndarray, radii_arcmin: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray] | None:
    """VALUES, the bands' own fluxes, Q and U, and flags: in arcmin, and units times steradians."""
    plan, store = shared
    layers = None if store.manifest.other_detector else store.image("patches", index)
    pixel, layers = plan.grid.pixel, cut_patch(plan, index).layers if layers is None else layers
    if layers is None:
        return None
    x, y = map(plan.grid.to_pixels, plan.layout.plane(index).project(vectors))
    sets = set_at(band_sets(plan, layers[1] > VALID_COVERAGE)[0], x, y)
    values, in_bands = (
        np.full((len(x), VALUES), np.nan),
        np.full((len(x), 2, len(plan.bands)), np.nan),
    )
    stokes = np.full((len(x), len(plan.polarised), STOKES_VALUES), np.nan)
    polarimeter, flags = Polarimeter(plan, index), np.zeros(len(x), int)
    for bits in np.unique(sets).tolist():
        if not plan.can_search(used := members(bits)):
            continue
        rng = np.random.default_rng([plan.recipe.seed, index, 0])
        patch, (model, method) = as_patch(plan, index, layers, used)[0], plan.detectors[0]
        findings = detect_patch(patch, model, replace(method, hosts=False), rng)
        if findings is not None:
            forced = findings.forced(x, y, radii_arcmin * ARCMIN / pixel)
            own = (sets == bits) & (forced.support > LEAST_SUPPORT)
            values[own] = np.transpose(forced[:VALUES])[own]
            in_bands[np.ix_(own, range(2), used)] = forced.band_fluxes[own]
            flags[own] |= Flag.BLENDED * (forced.neighbour[own] < BLEND_DISTANCE)
            flags[own] |= Flag.NEAR_EDGE * (forced.surroundings[own] < CLEAR_SURROUNDINGS)
            if plan.polarised:
                shapes = [
                    Blob(*row) for row in np.c_[x, y, forced.radius, forced.flux][own].tolist()
                ]
                stokes[own] = polarimeter.at(shapes, findings.blobs(), model)
    return (
        values * np.r_[pixel / ARCMIN, np.full(VALUES - 1, pixel**2)],
        in_bands * pixel**2,
        stokes,
        flags,
    )
