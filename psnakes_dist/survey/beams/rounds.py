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
from psnakes_dist.model.psf.drift import Field
from psnakes_dist.model.psf.learnt_beam import LearntBeam
from psnakes_dist.plan.plan import Plan
from psnakes_dist.plan.request import with_learnt
from psnakes_dist.sky.band import Band
from psnakes_dist.sky.geometry.frames import local_axes, rotate, to_angles
from psnakes_dist.survey.beams.probing import bands_to_learn

ROUNDS, MOST_TASKS = 3, 128  # of each; a round that is not needed still has its tasks
# The first round may probe so many patches, shared among the bands, and this share of all. That
# costs about a twentieth of a run. The others probe more, up to where that adds few bright probes.
FIRST, FIRST_SHARE, FEWEST_FIRST, MOST_FIRST = 10, 0.06, 4, 200
LATER, LATER_SHARE, MOST_LATER = 80, 0.35, 1000
FIRST_EACH, ENOUGH = 4, 10  # patches of a task in the first round; and probes, at which it stops
WANTED = 16  # probes; if the first round has too few to tell, the second looks for so many
SETTLED = 0.01  # a smaller change of the fluxes, from one round to the next, needs no other
MARGIN = 0.1  # of a field's half width, by which a drift goes on beyond the probes


Probes = dict[int, np.ndarray]  # the PROBE rows of a patch, by band


@dataclass(frozen=True)
class Probed:
    """What a task has found."""

    patches: list[Probes]


@dataclass(frozen=True)
class Learning:
    """The bands' beams after some `rounds`, and the numbers of those that need another."""

    beams: tuple[LearntBeam, ...]
    doubted: tuple[int, ...]
    rounds: int = 0
    shares: dict[int, float] = field(default_factory=dict)  # of the sky, if that is enough
    first_fluxes: dict[int, np.ndarray] = field(default_factory=dict)  # with the stated beams

    @property
    def key(self) -> str:
        """The same wherever the beams are."""
        return repr([own.record() for own in self.beams])

    def applied_to(self, plan: Plan) -> Plan:
        """With these beams. It is made once in each process, since it keeps what it works out."""
        if plan.learnt is None and self.key not in plan.with_beams:
            plan.with_beams[self.key] = with_learnt(plan, self.beams)
        return plan.with_beams.get(self.key, plan)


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
        before = FanOut(
            probe, shared, _batches(len(plan.layout), len(plan.bands), number), end, before
        )
    return before


def _turn(patch: int) -> float:
    """From 0 to 1. The golden ratio spreads the earliest patches over any tiling."""
    return patch * (math.sqrt(5) - 1) / 2 % 1


def _batches(count: int, bands: int, number: int) -> list[tuple[int, ...]]:
    """The patches of each task of a round."""
    order = sorted(range(count), key=_turn)
    if number:
        patches, tasks = order[: min(LATER + int(LATER_SHARE * count), MOST_LATER)], MOST_TASKS
    else:
        most = min(max(FIRST // bands, FEWEST_FIRST) + int(FIRST_SHARE * count), MOST_FIRST)
        patches, tasks = order[:most], max(most // FIRST_EACH, FEWEST_FIRST)
    tasks = min(tasks, len(patches))
    return [tuple(patches[at::tasks]) for at in range(tasks)]


def probed(
    learning: Learning, patches: Sequence[int], probe: Callable[[int, list[int]], Probes]
) -> Probed:
    """One task's work. `probe` takes a patch and some bands."""
    found, counts = list[Probes](), dict.fromkeys(learning.doubted, 0)
    for index in patches:
        wanting = (at for at, count in counts.items() if learning.rounds or count < ENOUGH)
        if bands := [at for at in wanting if _turn(index) < learning.shares.get(at, 1.0)]:
            found.append(probe(index, bands))
            counts |= {at: counts[at] + len(own) for at, own in found[-1].items()}
    return Probed(found)


def after_round(plan: Plan, before: Learning, batches: Sequence[Probed]) -> Learning:
    """`plan` has the stated beams."""
    found = [own for batch in batches for own in batch.patches]
    proof = CLEAR if before.rounds else SUSPECT
    beams, first_fluxes, doubted = list(before.beams), dict(before.first_fluxes), []
    shares, seen = {}, len(found) / len(plan.layout)
    for at in before.doubted:
        band, used, beams[at] = plan.bands[at], before.beams[at].change, LearntBeam()
        probes = np.concatenate([np.zeros(0, PROBE), *(own[at] for own in found if at in own)])
        if not len(probes):
            continue
        stated = Stated(band.beam, band.restoring_area is not None, band.flux_is_peak)
        beams[at] = now = learn_beam(probes, _field(band, probes["vector"]), stated, used, proof)
        if now.change is None:
            if not before.rounds and len(probes) < CLEAR.points and seen < 1:
                shares[at] = seen * WANTED / len(probes)
                doubted.append(at)
            continue
        fluxes = np.c_[probes["vector"], probes["flux"]]
        moved = _flux_ratio(fluxes, first_fluxes.setdefault(at, fluxes), band.beam.sigma)
        beams[at] = now._replace(flux_ratio=now.flux_ratio * moved)
        if before.rounds + 1 < ROUNDS and (used is None or abs(now.flux_ratio - 1) > SETTLED):
            doubted.append(at)
    return Learning(
        tuple(beams), tuple(doubted), before.rounds + 1, shares, first_fluxes if doubted else {}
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
