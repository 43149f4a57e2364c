"""Q and U at the sources of one patch."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from psnakes_dist.catalogue.candidates import ACCURACY, STOKES_VALUES
from psnakes_dist.detection.known_shapes import fluxes_of
from psnakes_dist.detection.patch.blobs import Blob
from psnakes_dist.detection.patch.inputs import Patch, SourceModel
from psnakes_dist.plan.plan import Plan
from psnakes_dist.sky.polarisation import turn_to_north
from psnakes_dist.survey.patches import VALID_COVERAGE, directions_at

ICRS_POLE = np.array([0.0, 0.0, 1.0])


class Polarimeter:
    """Each polarised band is measured on its own, since its angles may differ from the next's."""

    def __init__(self, plan: Plan, index: int):
        self._plan, self._index, self._plane = plan, index, plan.layout.plane(index)

    def at(self, targets: Sequence[Blob], others: Sequence[Blob], model: SourceModel) -> np.ndarray:
        """The `stokes` of candidates, with fluxes in each band's unit times steradians."""
        plan = self._plan
        stokes = np.zeros((len(targets), len(plan.polarised), STOKES_VALUES))
        if not targets:
            return stokes
        vectors = directions_at(plan, self._index, *np.transpose([blob[:2] for blob in targets]))
        turn = turn_to_north(self._plane, vectors, ICRS_POLE)
        for own, patches in zip(stokes.transpose(1, 2, 0), self._patches, strict=True):
            (q, q_err), (u, u_err) = (
                fluxes_of(targets, others, patch, model) * plan.grid.pixel**2 for patch in patches
            )
            both, floor = (q + 1j * u) * turn, ACCURACY**2 * (q * q + u * u)
            mean, difference = (
                (q_err**2 + u_err**2) / 2 + floor,
                (q_err**2 - u_err**2) / 2 * turn**2,
            )
            own[:] = (
                both.real,
                both.imag,
                mean + difference.real,
                mean - difference.real,
                difference.imag,
            )
        return stokes

    @cached_property
    def _patches(self) -> list[list[Patch]]:
        """Of Q and of U, for each polarised band."""
        plan, plane, grid, patches = self._plan, self._plane, self._plan.grid, []
        for band in (plan.bands[at] for at in plan.polarised):
            patches.append(
                [
                    Patch(
                        data=layers[:1],
                        valid=layers[1:2] > VALID_COVERAGE,
                        taper=plan.layout.border // 2,
                        beams=(band.beam_on(plane, grid),),
                        first_beam=plan.bands[0].beam_on(plane, grid),
                        filters=(band.filter_on(plane, grid),),
                        smoothings=(band.smoothing(grid),),
                        variance=layers[2:] if len(layers) > 2 and np.ptp(layers[2]) else None,
                    )
                    for layers in band.cut_out_polarised(plane, grid)
                ]
            )
        return patches
