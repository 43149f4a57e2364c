"""One patch of a survey, from the maps to what the detector is given."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from psnakes_dist.detection.observation.inputs import Contamination, Patch
from psnakes_dist.plan.observation import Observation
from psnakes_dist.sky.band import Band
from psnakes_dist.survey.patch.site import Site

VALID_COVERAGE = 0.7  # one missing pixel leaves 0.75, and is bridged
# A source is reported only if its own pixel is there, and most of its information.
CENTRE_COVERAGE, LEAST_SUPPORT = 0.88, 0.75


class CutPatch(NamedTuple):
    layers: np.ndarray | None  # (layer, band, y, x); None if the patch has no data
    spikes: np.ndarray  # of all the bands, as in `Cut`
    level: float  # of the first band, as there


def cut_patch(site: Site, observation: Observation) -> CutPatch:
    """Resample every band onto the patch's grid."""
    plane, grid, bands, emission = site.plane, site.grid, observation.bands, observation.emission
    layers, cuts = np.zeros((observation.layers, len(bands), grid.size, grid.size), "f4"), []
    for number, (band, factor) in enumerate(zip(bands, emission.spectrum, strict=True)):
        if not (number and band.map.same_pixels(bands[number - 1].map)):
            pixels = band.pixels_for(plane, grid)
        cut = band.cut_out(pixels, plane, grid, emission.sign * factor < 0)
        layers[: len(cut.layers), number] = cut.layers
        cuts.append(cut)
    spikes = np.concatenate([cut.spikes for cut in cuts])
    return CutPatch(layers if (layers[1] > VALID_COVERAGE).any() else None, spikes, cuts[0].level)


def as_patch(
    site: Site,
    observation: Observation,
    layers: np.ndarray,
    used: list[int],
    spikes: np.ndarray | None = None,
) -> Patch:
    """What the detector needs of the bands `used`.

    Sources are wanted from the core, and a margin around it. `spikes` are as in `CutPatch`.
    """
    grid, border, emission = site.grid, site.layout.border, observation.emission
    plane, bands = site.plane, [observation.bands[at] for at in used]
    inset, first = 0.6 * border, observation.bands[0]
    layers = layers if len(used) == len(observation.bands) else layers[:, used]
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
        follows=emission.follows,
        spectrum_prior=emission.of_points.in_bands(used),
        nulled=tuple(tuple(other[at] for at in used) for other in emission.nulled),
        pixel_area=first.map.pixel_area / grid.pixel**2,
        noise=observation.noise,
        variance=layers[2] if len(layers) > 2 and np.ptp(layers[2]) > 0 else None,
        spikes=None
        if spikes is None or not len(spikes)
        else grid.to_pixels(np.column_stack(plane.project(spikes))),
    )
    listed = grid.to_pixels(np.column_stack(plane.project(observation.contaminants)))
    listed = listed[((listed >= 0) & (listed <= grid.size - 1)).all(axis=1)]
    sought = observation.finds_contaminants and emission.can_tell_points(used)
    return replace(patch, contamination=Contamination(tuple(map(tuple, listed.tolist())), sought))


def band_alone(site: Site, band: Band, layers: np.ndarray, sign: float = 1.0) -> Patch:
    """The same for one band's `layers`, as in `Cut`, whose sources have this `sign`."""
    plane, grid = site.plane, site.grid
    return Patch(
        data=sign * layers[:1],
        valid=layers[1:2] > VALID_COVERAGE,
        taper=site.layout.border // 2,
        beams=(band.beam_on(plane, grid),),
        filters=(band.filter_on(plane, grid),),
        smoothings=(band.smoothing(grid),),
        variance=layers[2:] if len(layers) > 2 and np.ptp(layers[2]) else None,
    )
