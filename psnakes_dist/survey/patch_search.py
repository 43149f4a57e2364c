"""One patch of a survey, from the maps to its candidates on the sky."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from psnakes_dist.catalogue.candidates import on_the_sky
from psnakes_dist.detection.measure.beam_probes import PROBE
from psnakes_dist.detection.measure.findings import Findings
from psnakes_dist.detection.patch.inputs import Patch
from psnakes_dist.detection.patch.interpolation import bilinear
from psnakes_dist.detection.pipeline import detect_patch
from psnakes_dist.detection.single_bands import refit_each_band, search_each_band
from psnakes_dist.plan.plan import Plan
from psnakes_dist.plan.regions import zone_of
from psnakes_dist.sky.frames import to_angles
from psnakes_dist.sky.projection import Grid
from psnakes_dist.store.results import COVERAGE, PROBES, SKY_PROBE, PatchResult
from psnakes_dist.survey.contamination import distinct

VALID_COVERAGE = 0.7  # one missing pixel leaves 0.75, and is bridged
# A source is reported only if its own pixel is there, and most of its information.
CENTRE_COVERAGE, LEAST_SUPPORT = 0.88, 0.75
SAMPLED = slice(2, None, 4)  # the pixels that areas are measured on


class CutPatch(NamedTuple):
    layers: np.ndarray | None  # (layer, band, y, x); None if the patch has no data
    spikes: np.ndarray  # of all the bands, as in `Cut`


def cut_patch(plan: Plan, index: int) -> CutPatch:
    layers, spikes, emission = np.zeros(plan.patch_shape, np.float32), [], plan.emission
    for number, (band, factor) in enumerate(zip(plan.bands, emission.spectrum, strict=True)):
        cut = band.cut_out(plan.layout.plane(index), plan.grid, emission.sign * factor < 0)
        layers[: len(cut.layers), number] = cut.layers
        spikes.append(cut.spikes)
    has_data = (layers[1] > VALID_COVERAGE).all(axis=0).any()
    return CutPatch(layers if has_data else None, np.concatenate(spikes))


def as_patch(plan: Plan, index: int, layers: np.ndarray) -> tuple[Patch, list[np.ndarray]]:
    """What the detector needs, and each band's beam probes if that took a search of it.

    Sources are wanted from the core, and a margin around it.
    """
    grid, border, plane, emission = (
        plan.grid,
        plan.layout.border,
        plan.layout.plane(index),
        plan.emission,
    )
    inset, first = 0.6 * border, plan.bands[0]
    patch = Patch(
        data=layers[0] if emission.sign > 0 else -layers[0],
        valid=layers[1] > VALID_COVERAGE,
        wanted=(inset, grid.size - 1 - inset, inset, grid.size - 1 - inset),
        taper=border // 2,
        beams=tuple(band.beam_on(plane, grid) for band in plan.bands),
        filters=tuple(band.filter_on(plane, grid) for band in plan.bands),
        smoothings=tuple(band.smoothing(grid) for band in plan.bands),
        spectrum=emission.spectrum,
        nulled=emission.nulled,
        pixel_area=first.map.pixel_area / grid.pixel**2,
        noise=plan.noise,
        variance=layers[2] if len(layers) > 2 and np.ptp(layers[2]) > 0 else None,
    )
    places = grid.to_pixels(np.column_stack(plane.project(plan.contaminants)))
    probes, found = [], list[tuple[float, float, float]]()
    # In one band, nothing tells a bright point from a small cluster of the same sign.
    if plan.finds_contaminants and (len(plan.bands) > 1 or emission.sign < 0):
        rng = np.random.default_rng([plan.recipe.seed, index])
        for findings in search_each_band(patch, emission.sign, rng):
            probes.append(_probes_of(findings))
            found += findings.places() if findings else []
    places = np.concatenate([np.reshape(sorted(found), (-1, 3))[:, 1:], places])
    return replace(patch, contaminants=distinct(places, patch)), probes


def search_patch(plan: Plan, index: int, cut: CutPatch) -> PatchResult:
    """Search the patch once for each zone that its core touches."""
    coverage, found = np.zeros(len(plan.detectors), COVERAGE), [np.zeros(0, plan.candidate_dtype)]
    if (layers := cut.layers) is None:
        return PatchResult(found[0], coverage, 0, _sky_probes(plan, index, []))
    (patch, probes), (zones, cells) = (
        as_patch(plan, index, layers),
        _core_zones(plan, index, layers),
    )
    waiting, done, maps = set(np.unique(zones[zones >= 0]).tolist()), set[int](), None
    while waiting:
        done.add(zone := min(waiting))
        rng = np.random.default_rng([plan.recipe.seed, index, zone])
        model, method = plan.detectors[zone]
        findings, here = detect_patch(patch, model, method, rng), zones == zone
        coverage["searched" if findings else "unsearched"][zone] = cells[here].sum()
        if findings is not None:
            stretch = plan.layout.plane(index).stretch(
                *(axis[here] for axis in _samples(plan.grid))
            )
            _record_coverage(coverage[zone], findings, here, plan.grid, stretch)
            dips = _directions(plan, index, *findings.dips().T)
            coverage["dips"][zone] = np.sum(
                (plan.layout.owner(dips) == index) & (zone_of(plan.regions, dips) == zone)
            )
            found.append(rows := _candidates(plan, index, zone, findings, layers))
            # A zone too small to have been sampled may still hold a source.
            waiting |= set(rows["owner_zone"][rows["owner"] == index].astype(int).tolist())
            if plan.recipe.points and not probes:
                alone = (
                    [findings]
                    if len(plan.bands) == 1
                    else refit_each_band(patch, findings.candidates)
                )
                probes = list(map(_probes_of, alone))
            if maps is None and plan.outputs.keeps_filtered_maps:
                maps = np.array(findings.filtered_maps(), np.float32)
        waiting -= done
    spikes = int(np.sum(plan.layout.owner(cut.spikes) == index))
    return PatchResult(
        np.concatenate(found), coverage, spikes, _sky_probes(plan, index, probes), maps
    )


def _probes_of(findings: Findings | None) -> np.ndarray:
    return np.zeros(0, PROBE) if findings is None else findings.beam_probes()


def _sky_probes(plan: Plan, index: int, probes: list[np.ndarray]) -> np.ndarray:
    """Of each band's probes, the brightest in the core."""
    result = np.zeros((len(plan.bands), PROBES), SKY_PROBE)
    for own, rows in zip(result, probes, strict=False):
        vectors = _directions(plan, index, rows["x"], rows["y"])
        kept = np.flatnonzero(plan.layout.owner(vectors) == index)[:PROBES]
        own["ra"][: len(kept)], own["dec"][: len(kept)] = np.degrees(to_angles(vectors[kept]))
        for name, *_ in PROBE.descr[2:]:
            own[name][: len(kept)] = rows[name][kept]
    return result


def _directions(plan: Plan, index: int, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return plan.layout.plane(index).deproject(plan.grid.to_offsets(x), plan.grid.to_offsets(y))


def _samples(grid: Grid, which: slice = SAMPLED) -> tuple[np.ndarray, ...]:
    offsets = grid.to_offsets(np.arange(grid.size)[which])
    return np.meshgrid(offsets, offsets)


def _core_zones(plan: Plan, index: int, layers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The zone of sampled pixels, −1 off the core or the data, and the area of each."""
    layout, samples = plan.layout, _samples(plan.grid)
    plane, valid = layout.plane(index), (layers[1] > VALID_COVERAGE).all(axis=0)
    vectors, stretch = plane.deproject(*samples), plane.stretch(*samples)
    counted = (layout.owner(vectors) == index) & valid[SAMPLED, SAMPLED]
    zones = np.where(counted, zone_of(plan.regions, vectors), -1)
    return zones, stretch * _valid_area(plan, index, valid) / max(stretch[counted].sum(), 1e-300)


def _valid_area(plan: Plan, index: int, valid: np.ndarray) -> float:
    """Of the core. Every pixel of the rarer kind is counted, for a sample would miss by 5%."""
    layout, grid, holed = plan.layout, plan.grid, valid.mean() > 0.5
    x, y = (axis[valid != holed] for axis in _samples(grid, slice(None)))
    near = np.maximum(np.abs(x), np.abs(y)) < grid.half_width - (layout.border - 1) * grid.pixel
    if not near.any():
        return layout.core_area(index) * holed
    plane, x, y = layout.plane(index), x[near], y[near]
    area = plane.stretch(x, y)[layout.owner(plane.deproject(x, y)) == index].sum() * grid.pixel**2
    return float(max(layout.core_area(index) - area, 0.0) if holed else area)


def _record_coverage(
    coverage: np.void, findings: Findings, here: np.ndarray, grid: Grid, stretch: np.ndarray
) -> None:
    """`here` marks the zone's sampled pixels, and `stretch` is the plane's at each of those."""
    pixel_area = grid.pixel**2 * (stretch.mean() if stretch.any() else 1.0)
    sampled = np.zeros((grid.size, grid.size), bool)
    sampled[SAMPLED, SAMPLED] = here
    exposure = findings.exposure(sampled, coverage["searched"] / pixel_area)
    coverage["counted"] = exposure.area.sum() * pixel_area
    coverage["rough"] = exposure.rough_area * pixel_area
    coverage["noise"], coverage["detectable"] = exposure.noise, exposure.detectable
    coverage["lump_beams"] = exposure.lump_beams
    # Each sample stands for the pixels around it.
    nearest = np.minimum(np.arange(grid.size) // SAMPLED.step, len(here) - 1)
    coverage["scatter"] = findings.scatter(here[np.ix_(nearest, nearest)])


def _candidates(
    plan: Plan, index: int, zone: int, findings: Findings, layers: np.ndarray
) -> np.ndarray:
    measured = findings.candidates
    centre = bilinear(layers[1].min(axis=0), measured["x"], measured["y"])
    plane, grid = plan.layout.plane(index), plan.grid
    on_sky = plane.stretch(grid.to_offsets(measured["x"]), grid.to_offsets(measured["y"])) > 0
    measured = measured[(centre > CENTRE_COVERAGE) & (measured["support"] > LEAST_SUPPORT) & on_sky]
    rows, vectors = on_the_sky(
        measured, plane, grid, plan.bands[0].position_variance, plan.candidate_dtype
    )
    rows["patch"], rows["zone"] = index, zone
    rows["owner"], rows["owner_zone"] = plan.layout.owner(vectors), zone_of(plan.regions, vectors)
    return rows
