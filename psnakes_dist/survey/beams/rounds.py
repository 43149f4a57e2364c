"""Which patches are probed, and when a beam is settled.

The first round looks at a few patches, which is all that a right beam costs. A beam that seems
wrong is probed again in more of them, with what has been learnt, until that no longer moves.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial import KDTree

from psnakes_dist.compute.fan_out import FanOut
from psnakes_dist.detection.beam.fit import CLEAR, SUSPECT, learn_beam
from psnakes_dist.detection.beam.probes import PROBE
from psnakes_dist.detection.beam.stack import Stated
from psnakes_dist.model.drift import Field
from psnakes_dist.model.learnt_beam import LearntBeam
from psnakes_dist.plan.plan import Plan
from psnakes_dist.sky.band import Band
from psnakes_dist.sky.geometry.frames import local_axes, rotate, to_angles
from psnakes_dist.survey.beams.probing import bands_to_learn

ROUNDS, MOST_TASKS = 3, 128  # of each; a round that is not needed still has its tasks
# The first round probes so many patches and this share of the rest, which costs about a twentieth
# of the search; and the others so many times that. More would hardly add to the brightest probes.
FIRST, FIRST_SHARE, MOST_FIRST, GROWTH = 16, 0.07, 200, 5
SETTLED = 0.01  # a smaller change of the fluxes, from one round to the next, needs no other
MARGIN = 0.1  # of a field's half width, by which a drift goes on beyond the probes


@dataclass(frozen=True)
class Probed:
    """What a task has found: the PROBE rows of each of its patches, by band."""

    patches: list[dict[int, np.ndarray]]


@dataclass(frozen=True)
class Learning:
    """The bands' beams after some `rounds`, and the numbers of those that need another."""

    beams: tuple[LearntBeam, ...]
    doubted: tuple[int, ...]
    rounds: int = 0
    first_fluxes: dict[int, np.ndarray] = field(
        default_factory=dict
    )  # of the probes, with the stated beams

    @property
    def key(self) -> str:
        """The same wherever the beams are."""
        return repr([own.record() for own in self.beams])


def first_learning(plan: Plan) -> Learning:
    """Nothing is doubted once the run has its beams."""
    if plan.learnt is not None:
        return Learning(plan.learnt, ())
    return Learning((LearntBeam(),) * len(plan.bands), tuple(bands_to_learn(plan)))


def after_learning(
    plan: Plan, shared: object, probe: Callable[..., Probed], end: Callable[..., Learning]
) -> object:
    """What a graph comes `after`: the rounds, each of tasks that `probe` and one to `end` it."""
    learning = first_learning(plan)
    before: object = learning
    for number in range(ROUNDS if learning.doubted else 0):
        before = FanOut(probe, shared, _batches(len(plan.layout), number), end, before)
    return before


def _batches(count: int, number: int) -> list[tuple[int, ...]]:
    """The `probed_patches` of each of a round's tasks."""
    patches = probed_patches(count, number)
    size = math.ceil(len(patches) / MOST_TASKS)
    return [tuple(patches[at : at + size]) for at in range(0, len(patches), size)]


def probed_patches(count: int, number: int) -> list[int]:
    """Of a round with this `number` from 0. The golden ratio spreads them over any tiling."""
    first = min(FIRST + int(FIRST_SHARE * count), MOST_FIRST)
    order = np.argsort(np.arange(count) * (math.sqrt(5) - 1) / 2 % 1, kind="stable")
    return sorted(order[: first * (GROWTH if number else 1)].tolist())


def after_round(plan: Plan, before: Learning, batches: Sequence[Probed]) -> Learning:
    """`plan` has the stated beams."""
    found, count = [own for batch in batches for own in batch.patches], len(plan.layout)
    beams, first_fluxes, doubted = list(before.beams), dict(before.first_fluxes), []
    is_final = probed_patches(count, before.rounds) == probed_patches(count, ROUNDS)
    for at in before.doubted:
        band, used, beams[at] = plan.bands[at], before.beams[at].change, LearntBeam()
        probes = np.concatenate([np.zeros(0, PROBE), *(own[at] for own in found if at in own)])
        if not len(probes):
            continue
        stated = Stated(band.beam, band.restoring_area is not None, band.flux_is_peak)
        places, proof = _field(band, probes["vector"]), CLEAR if is_final else SUSPECT
        beams[at] = now = learn_beam(probes, places, stated, used, proof)
        if now.change is None:
            continue
        fluxes = np.c_[probes["vector"], probes["flux"]]
        moved = _flux_ratio(fluxes, first_fluxes.setdefault(at, fluxes), band.beam.sigma)
        beams[at] = now._replace(flux_ratio=now.flux_ratio * moved)
        if before.rounds + 1 < ROUNDS and (used is None or abs(now.flux_ratio - 1) > SETTLED):
            doubted.append(at)
    return Learning(
        tuple(beams), tuple(doubted), before.rounds + 1, first_fluxes if doubted else {}
    )


def _flux_ratio(now: np.ndarray, first: np.ndarray, distance: float) -> float:
    """The median for the sources that two rounds share. Each has rows of a direction and a flux."""
    apart, nearest = KDTree(first[:, :3]).query(now[:, :3])
    ratios = (now[:, 3] / first[nearest, 3])[apart < distance]
    return float(np.median(ratios)) if len(ratios) else 1.0


def _field(band: Band, vectors: np.ndarray) -> Field:
    """About an interferometer's phase centre, or else the middle of these directions."""
    frame, image, mean = band.map.to_icrs, band.flat_image, vectors.mean(axis=0)
    if np.linalg.norm(mean) < 0.5:  # they are all round the sky
        axes, origin = frame.T, np.zeros(3)
    else:
        if image and image.grid.holds_its_reference:
            mean = image.grid.directions(*image.grid.unflat(np.zeros(1), np.zeros(1)))[0]
        axes = local_axes(*to_angles(rotate(frame.T, mean))) @ frame.T
        half_width = max(np.abs(vectors @ axes[:2].T).max(), 20 * band.beam.sigma)
        axes, origin = axes / half_width, np.array([0, 0, 1 / half_width])
    places = vectors @ axes.T - origin
    return Field(axes, origin, np.array([places.min(axis=0) - MARGIN, places.max(axis=0) + MARGIN]))
