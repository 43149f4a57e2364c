"""One patch of a survey, from the maps to what the detector is given."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from psnakes_dist.detection.measure.beam_probes import PROBE
from psnakes_dist.detection.measure.findings import Findings
from psnakes_dist.detection.patch.inputs import Contamination, Patch
from psnakes_dist.detection.single_bands import search_each_band
from psnakes_dist.plan.plan import Plan
from psnakes_dist.survey.contamination import distinct

VALID_COVERAGE = 0.7  # one missing pixel leaves 0.75, and is bridged
# A source is reported only if its own pixel is there, and most of its information.
CENTRE_COVERAGE, LEAST_SUPPORT = 0.88, 0.75


class CutPatch(NamedTuple):
    layers: np.ndarray | None  # (layer, band, y, x); None if the patch has no data
    spikes: np.ndarray  # of all the bands, as in `Cut`
    level: float  # of the first band, as there


def cut_patch(plan: Plan, index: int) -> CutPatch:
    layers, cuts, emission = np.zeros(plan.patch_shape, np.float32), [], plan.emission
    plane, grid = plan.layout.plane(index), plan.grid
    for number, (band, factor) in enumerate(zip(plan.bands, emission.spectrum, strict=True)):
        if not (number and band.map.same_pixels(plan.bands[number - 1].map)):
            pixels = band.pixels_for(plane, grid)
        cut = band.cut_out(pixels, plane, grid, emission.sign * factor < 0)
        layers[: len(cut.layers), number] = cut.layers
        cuts.append(cut)
    spikes = np.concatenate([cut.spikes for cut in cuts])
    return CutPatch(layers if (layers[1] > VALID_COVERAGE).any() else None, spikes, cuts[0].level)


def as_patch(
    plan: Plan, index: int, layers: np.ndarray, used: list[int]
) -> tuple[Patch, list[np.ndarray]]:
    """What the detector needs of the bands `used`; and their beam probes, if that took a search.

    Sources are wanted from the core, and a margin around it.
    """
    grid, border, emission = plan.grid, plan.layout.border, plan.emission
    plane, bands = plan.layout.plane(index), [plan.bands[at] for at in used]
    inset, first = 0.6 * border, plan.bands[0]
    layers = layers if len(used) == len(plan.bands) else layers[:, used]
    patch = Patch(
        data=layers[0] if emission.sign > 0 else -layers[0],
        valid=layers[1] > VALID_COVERAGE,
        wanted=(inset, grid.size - 1 - inset, inset, grid.size - 1 - inset),
        taper=border // 2,
        beams=tuple(band.beam_on(plane, grid) for band in bands),
        first_beam=None if 0 in used else first.beam_on(plane, grid),
        filters=tuple(band.filter_on(plane, grid) for band in bands),
        smoothings=tuple(band.smoothing(grid) for band in bands),
        spectrum=tuple(emission.spectrum[at] for at in used),
        nulled=tuple(tuple(other[at] for at in used) for other in emission.nulled),
        pixel_area=first.map.pixel_area / grid.pixel**2,
        noise=plan.noise,
        variance=layers[2] if len(layers) > 2 and np.ptp(layers[2]) > 0 else None,
    )
    probes, found = [], list[tuple[float, float, float]]()
    if sought := plan.finds_contaminants and emission.can_tell_points(used):
        rng = np.random.default_rng([plan.recipe.seed, index])
        for findings in search_each_band(patch, emission.sign, rng):
            probes.append(probes_of(findings))
            found += findings.places() if findings else []
    listed = grid.to_pixels(np.column_stack(plane.project(plan.contaminants)))
    places = distinct(np.concatenate([np.reshape(sorted(found), (-1, 3))[:, 1:], listed]), patch)
    spectra = emission.sign * emission.of_points[..., used]
    return replace(patch, contamination=Contamination(places, spectra, sought)), probes


def probes_of(findings: Findings | None) -> np.ndarray:
    return np.zeros(0, PROBE) if findings is None else findings.beam_probes()


def directions_at(plan: Plan, index: int, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Of a patch's pixels."""
    return plan.layout.plane(index).deproject(plan.grid.to_offsets(x), plan.grid.to_offsets(y))
