"""One patch of a survey, from its pixels to its candidates on the sky."""

from functools import cache, reduce

import numpy as np

from psnakes_dist.catalogue.candidates import on_the_sky
from psnakes_dist.catalogue.flags import Flag
from psnakes_dist.detection.measure.beam_probes import PROBE
from psnakes_dist.detection.measure.findings import Findings
from psnakes_dist.detection.patch.blobs import Blob
from psnakes_dist.detection.patch.interpolation import bilinear
from psnakes_dist.detection.pipeline import detect_patch
from psnakes_dist.detection.single_bands import refit_each_band
from psnakes_dist.plan.plan import Plan
from psnakes_dist.plan.regions import zone_of
from psnakes_dist.sky.frames import to_angles
from psnakes_dist.store.results import COVERAGE, PROBES, SAMPLE, SAMPLES, SKY_PROBE, PatchResult
from psnakes_dist.survey.band_sets import band_sets, members, set_at
from psnakes_dist.survey.coverage import CoreCoverage
from psnakes_dist.survey.patches import (
    CENTRE_COVERAGE,
    LEAST_SUPPORT,
    VALID_COVERAGE,
    CutPatch,
    as_patch,
    directions_at,
    probes_of,
)
from psnakes_dist.survey.polarimetry import Polarimeter


def search_patch(plan: Plan, index: int, cut: CutPatch) -> PatchResult:
    """Search the patch once for each zone, and each set of bands, that its core has."""
    found, probes = [np.zeros(0, plan.candidate_dtype)], dict[int, np.ndarray]()
    if (layers := cut.layers) is None:
        coverage, samples = np.zeros(len(plan.detectors), COVERAGE), np.zeros(SAMPLES, SAMPLE)
        return PatchResult(found[0], coverage, 0, _sky_probes(plan, index, {}), samples)
    sets, valid = band_sets(plan, layers[1] > VALID_COVERAGE)
    core, maps = CoreCoverage(plan, index, sets, valid), None
    waiting, done = core.searches(), set[tuple[int, int]]()
    patch_of = cache(lambda bits: as_patch(plan, index, layers, members(bits)))
    polarimeter = Polarimeter(plan, index)
    while waiting:
        done.add(search := min(waiting, key=lambda search: (search[0], -search[1])))
        (zone, bits), used = search, members(search[1])
        patch, own_probes = patch_of(bits)
        rng = np.random.default_rng([plan.recipe.seed, index, zone])
        findings = detect_patch(patch, *plan.detectors[zone], rng)
        core.add(
            zone, bits, findings, _dips(plan, index, search, findings, sets) if findings else 0
        )
        if findings is not None:
            found.append(
                rows := _candidates(plan, index, search, findings, layers, sets, polarimeter)
            )
            # A part too small to have been sampled may still hold a source.
            owned = rows[["owner_zone", "owner_bands"]][rows["owner"] == index].tolist()
            waiting |= {(int(z), int(b)) for z, b in owned if plan.can_search(members(int(b)))}
            if plan.recipe.points and not own_probes and set(used) - probes.keys():
                alone = len(plan.bands) == 1
                fits = [findings] if alone else refit_each_band(patch, findings.candidates)
                own_probes = list(map(probes_of, fits))
            if maps is None or sum(other == bits for _, other in done) == 1:
                own = findings.maps()
                own[2:] *= plan.emission.sign * (0 in used)
                maps = own if maps is None else np.where(sets == bits, own, maps)
        probes = dict(zip(used, own_probes, strict=False)) | probes
        waiting -= done
    spikes = int(np.sum(plan.layout.owner(cut.spikes) == index))
    sky_probes = _sky_probes(plan, index, probes)
    rows = found[1] if len(found) == 2 else np.concatenate(found)  # joining records is slow
    return PatchResult(rows, core.coverage(), spikes, sky_probes, core.samples(), maps)


def _dips(
    plan: Plan, index: int, search: tuple[int, int], findings: Findings, sets: np.ndarray
) -> int:
    """How many lie in the part of the core that the search is for."""
    x, y = findings.dips().T
    if not len(x):
        return 0
    vectors = directions_at(plan, index, x, y)
    own = (zone_of(plan.regions, vectors) == search[0]) & (set_at(sets, x, y) == search[1])
    return int(np.sum(own & (plan.layout.owner(vectors) == index)))


def _sky_probes(plan: Plan, index: int, probes: dict[int, np.ndarray]) -> np.ndarray:
    """Of each band's probes, the brightest in the core."""
    result = np.zeros((len(plan.bands), PROBES), SKY_PROBE)
    for band, rows in probes.items():
        if not len(rows):
            continue
        own, vectors = result[band], directions_at(plan, index, rows["x"], rows["y"])
        kept = np.flatnonzero(plan.layout.owner(vectors) == index)[:PROBES]
        own["ra"][: len(kept)], own["dec"][: len(kept)] = np.degrees(to_angles(vectors[kept]))
        for name, *_ in PROBE.descr[2:]:
            own[name][: len(kept)] = rows[name][kept]
    return result


def _candidates(
    plan: Plan,
    index: int,
    search: tuple[int, int],
    findings: Findings,
    layers: np.ndarray,
    sets: np.ndarray,
    polarimeter: Polarimeter,
) -> np.ndarray:
    measured, used = findings.candidates, members(search[1])
    centre = bilinear(
        reduce(np.minimum, (layers[1, band] for band in used)), measured["x"], measured["y"]
    )
    plane, grid = plan.layout.plane(index), plan.grid
    on_sky = plane.stretch(grid.to_offsets(measured["x"]), grid.to_offsets(measured["y"])) > 0
    measured = measured[(centre > CENTRE_COVERAGE) & (measured["support"] > LEAST_SUPPORT) & on_sky]
    floor = plan.bands[used[0]].position_variance
    rows, vectors = on_the_sky(measured, plane, grid, floor, plan.candidate_dtype, used)
    rows["patch"], (rows["zone"], rows["bands"]) = index, search
    # A close pair has one owner, since the next patch may take it for a single source.
    middle = directions_at(plan, index, *measured["middle"].T)
    rows["owner"], rows["owner_zone"] = plan.layout.owner(middle), zone_of(plan.regions, middle)
    rows["owner_bands"] = set_at(sets, *measured["middle"].T)
    rows["flags"] += Flag.IN_FLAG_MASK * np.any(
        [band.is_flagged(vectors) for band in plan.bands], axis=0
    )
    if plan.polarised:
        shapes = [Blob(*row) for row in measured["blob"].tolist()]
        rows["stokes"] = polarimeter.at(shapes, findings.blobs(), plan.detectors[search[0]].model)
    return rows
