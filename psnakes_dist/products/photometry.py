"""`psnakes measure`: forced photometry in the patches of a run, or of any maps."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from astropy.table import Column, Table

from psnakes_dist.catalogue.candidates import add_beam_errors
from psnakes_dist.catalogue.columns import Scales, masked
from psnakes_dist.catalogue.flags import Flag
from psnakes_dist.catalogue.other_columns import add_user_columns
from psnakes_dist.catalogue.spectra import at_reference, spectrum_columns
from psnakes_dist.catalogue.stacks import stack_cards
from psnakes_dist.catalogue.sz_columns import fixed_values
from psnakes_dist.compute.blas import one_blas_thread
from psnakes_dist.compute.choice import Shared, computed
from psnakes_dist.compute.fan_out import FanOut
from psnakes_dist.errors import InputError
from psnakes_dist.kernels.grouping import indices_by_value
from psnakes_dist.plan.compute import Compute
from psnakes_dist.plan.plan import Plan
from psnakes_dist.plan.request import Request
from psnakes_dist.sky.geometry.frames import ARCMIN, directions_of
from psnakes_dist.store.catalogue import scales_of
from psnakes_dist.store.inputs import Inputs, inputs_at, versions_of
from psnakes_dist.store.manifest import manifest_of
from psnakes_dist.store.outputs import log_folder
from psnakes_dist.store.store import Store
from psnakes_dist.survey.beams.probing import probe_patch
from psnakes_dist.survey.beams.rounds import Learning, Probed, after_learning, after_round, probed
from psnakes_dist.survey.patch.cutting import cut_patch
from psnakes_dist.survey.patch.forced import forced_at, unmeasured
from psnakes_dist.survey.patch.site import Site

FEW_PATCHES = 50  # not worth starting a cluster for


@dataclass(frozen=True)
class Maps:
    """What is measured. Without a run's `store`, the beams are learnt first, as a run would."""

    plan: Plan
    inputs: Inputs
    store: Store | None = None

    @classmethod
    def of(cls, request: Request) -> "Maps":
        if request.is_of_epochs:
            raise InputError("These settings are of epochs. Give one map, or their run.")
        versions = versions_of(request.inputs)
        return cls(request.plan(), inputs_at(versions))


class _Measured(NamedTuple):
    learning: Learning
    patches: list[np.ndarray]


def measure(maps: Maps, positions: Table, compute: Compute, client: Shared = None) -> Table:
    """The amplitude and flux at each position. They are masked where the map has no data.

    Args:
        positions: With `ra` and `dec` in degrees, and perhaps `radius` in arcmin.
        compute, client: Where to work, if there are more than a few patches.
    """
    if "ra" not in positions.colnames:
        raise InputError("Forced photometry needs sky positions: ra and dec, or glon and glat.")
    store, plan, vectors = maps.store, maps.plan, directions_of(positions)
    radii = np.array(positions.columns.get("radius", np.full(len(vectors), np.nan)))
    owner, rows = plan.layout.owner(vectors), unmeasured(plan.observation, len(vectors))
    if places := {patch: own for patch, own in indices_by_value(owner) if patch >= 0}:
        pieces = [(patch, vectors[own], radii[own]) for patch, own in places.items()]
        rounds = after_learning(plan, maps, _probe_patches, _end_round)
        graph = FanOut(measure_patch, maps, pieces, _gathered, rounds)
        logs = log_folder(store.folder) if store else None
        found = maps.inputs.reading(lambda: computed(graph, compute, client, FEW_PATCHES, logs))
        plan = found.learning.applied_to(plan)
        for own, result in zip(places.values(), found.patches, strict=True):
            rows[own] = result
    manifest = store.manifest if store else manifest_of(plan, maps.inputs.fingerprints, [])
    table = _table(plan, scales_of(manifest), positions, rows, owner)
    table.meta |= {"RUN": store.folder.name} if store else {}
    return table


def _probe_patches(maps: Maps, learning: Learning, *patches: int) -> Probed:
    plan, sigmas = learning.applied_to(maps.plan), maps.plan.sigmas
    return probed(learning, patches, lambda index, bands: probe_patch(plan, sigmas, index, bands))


@one_blas_thread()
def _end_round(maps: Maps, learning: Learning, batches: list[Probed]) -> Learning:
    return after_round(maps.plan, learning, batches) if learning.doubted else learning


@one_blas_thread()
def measure_patch(
    maps: Maps, learning: Learning, index: int, vectors: np.ndarray, radii_arcmin: np.ndarray
) -> np.ndarray:
    """A record for each of these directions in one patch. It is NaN where there are no data."""
    plan, store = learning.applied_to(maps.plan), maps.store
    layers = store.image("patches", index) if store and not store.manifest.other_detector else None
    if layers is None and not plan.epochs:
        layers = cut_patch(Site(plan.layout, index), plan.observation).layers
    if layers is None:
        return unmeasured(plan.observation, len(vectors))
    return forced_at(plan, index, layers, vectors, radii_arcmin)


def _gathered(_: Maps, learning: Learning, patches: list[np.ndarray]) -> _Measured:
    return _Measured(learning, patches)


def _table(
    plan: Plan, scales: Scales, positions: Table, rows: np.ndarray, owner: np.ndarray
) -> Table:
    flags = np.nan_to_num(rows["flags"]) + Flag.IN_FLAG_MASK * plan.observation.is_flagged(
        directions_of(positions)
    )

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
    table.meta = {"CREATOR": "psnakes-dist"}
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
    table.meta |= stack_cards(table)
    add_user_columns(table, positions)
    return table
