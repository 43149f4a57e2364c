"""Finding and subtracting sources in one model of the background."""

import math
from typing import NamedTuple

import numpy as np

from psnakes_dist.detection import snakes
from psnakes_dist.detection.background import Blob, Known, fit_background
from psnakes_dist.detection.blends import as_pair
from psnakes_dist.detection.frame import Frame
from psnakes_dist.detection.inputs import Method
from psnakes_dist.detection.likelihood import information, peak_width, snr_at
from psnakes_dist.detection.local_noise import GAUSSIAN_EXCESS
from psnakes_dist.detection.optics import Optics
from psnakes_dist.detection.prefilter import ladder, prefilter
from psnakes_dist.detection.residual import Residual
from psnakes_dist.detection.roster import Roster
from psnakes_dist.detection.sources import Source, fit_source
from psnakes_dist.detection.validation import validator_for

JUMP_WIDTHS = 3.0  # the default mean jump, in peak widths
SETTLED = 0.1  # standard errors; a smaller change by a neighbour does not call for a refit
ABOVE_EMISSION = 10.0  # S/N
MAX_REFITS = 20


class Start(NamedTuple):
    """Where a snake ended, and the S/N below which that is not worth a fit."""

    x: float
    y: float
    radius: float
    floor: float


class Finder:
    """The accepted sources, the map without them, and the peaks that were turned down."""

    def __init__(self, frame: Frame, optics: Optics, method: Method, known: Known):
        """Measure the background without the `known` sources, then fit those again in it."""
        background = fit_background(frame, optics, known)
        self.residual = Residual(frame, optics, background)
        self.validator = validator_for(optics, background, method)
        self.accepted, self.rejected = Roster[Source](), Roster[Source]()
        self.unexplained = 0.0  # Σ (S/N)² of what has changed since the background was measured
        self.change_at_holes = 0.0
        self._rungs = ladder(self.residual, self.validator)
        self._disturbed: set[Source] = set()
        self._appeals: list[Start] = []
        for blob in known.blobs:
            self.residual.restore(blob)
            self._consider(self._fit(*blob[:3]), replaces=blob, may_split=True)
        self.settle()

    def search(self, rng: np.random.Generator, final: bool = False) -> list[Start]:
        """Prefilter and climb. Returns starts for the 4-D fit, highest first.

        The final sweep starts each snake at the top of its cell, without jumps, to miss nothing.
        """
        method, residual = self.validator.method, self.residual
        rungs = self._rungs
        if final:
            rungs = [rung._replace(floor=min(rung.floor, rung.kept_floor)) for rung in rungs]
        height, rung = prefilter(residual, rungs)
        width = peak_width(information(residual.likelihood, residual.optics.radius.lower))
        if final:
            tails, jump = snakes.highest_tails(height, 1.5 * width), 0.0
        else:
            count = method.snakes or method.snakes_per_beam * height.size / (2 * np.pi * width**2)
            # Rounded, so that the same map in other units gets the same snakes.
            spacing = float(f"{math.sqrt(height.size / count):.2g}")
            tails = snakes.jittered_tails(height, spacing, rng)
            jump = JUMP_WIDTHS * width if method.jump_length is None else method.jump_length
        peaks = snakes.find_peaks(height, tails, width, jump)
        starts = []
        for x, y, above in peaks.tolist():
            radius, floor, slack, _ = rungs[rung[residual.pixel(x, y)]]
            # The snake has made up most of what the pixels lose.
            if above > 0.6 * slack * floor:
                starts.append(Start(x, y, radius, floor))
        return starts

    def take(self, starts: list[Start]) -> float:
        """Refine, validate and subtract each in turn. Returns the highest S/N that was accepted."""
        highest, before = 0.0, set(self.accepted)
        for _ in range(2):
            for x, y, radius, floor in starts:
                if self.accepted.covers(x, y) or self.rejected.covers(x, y, 0.4):
                    continue
                # Sidelobes of a brighter source are gone by the time that their turn comes.
                if snr_at(self.residual.at(x, y), x, y, radius) > 0.97 * floor:
                    self._consider(self._fit(x, y, radius), may_split=True)
            highest = max([highest, *(s.peak.snr for s in self.accepted if s not in before)])
            self.settle()
            # Rejected peaks that a subtraction has since disturbed get another hearing.
            starts, self._appeals, before = self._appeals, [], set(self.accepted)
        return highest

    def settle(self) -> None:
        """Fit each source that a neighbour has disturbed, until they agree: a joint fit."""
        for _ in range(MAX_REFITS):
            waiting = [source for source in self.accepted if source in self._disturbed]
            for source in sorted(waiting, key=lambda source: -source.peak.snr):
                self._disturbed.discard(source)
                self.accepted.remove(source)
                self.residual.restore(source.blob)
                self._consider(self._fit(*source.blob[:3]), replaces=source.blob)
            if not waiting:
                break
        self._disturbed.clear()

    def candidates(self) -> list[Source]:
        """The accepted sources, then the rejected peaks that stand clear of all before them."""
        clear, method = Roster[Source](), self.validator.method
        # Where the density is still to be learnt, any peak may turn out to pass.
        settled = self.residual.optics.model.density is not None and method.keep_snr == math.inf
        lowest = math.log(method.threshold) if settled else -math.inf
        for source in sorted(self.rejected, key=lambda source: -source.ln_odds):
            x, y = source.blob[:2]
            if source.ln_odds > lowest and not (self.accepted.covers(x, y) or clear.covers(x, y)):
                clear.add(source, x, y, source.core)
        return [*self.accepted, *clear]

    def known(self) -> Known:
        """What to take out before the background is measured again, brightest first."""
        residual, background = self.residual, self.residual.background
        ranked = sorted(self.accepted, key=lambda source: -source.peak.snr)
        ranked = [source for source in ranked if self._stands_out(source.blob)]
        # A real source takes one sample for each parameter. A false one takes its whole peak.
        spent = sum(
            4
            - residual.optics.radius.fixed
            + source.peak.snr**2 / (1 + math.exp(min(source.ln_odds, 99)))
            for source in ranked
            if residual.frame.usable[residual.pixel(source.blob.x, source.blob.y)]
        )
        filled = (background.modes, background.mix) if self.unexplained_share() < 1 else None
        return Known([source.blob for source in ranked], spent, filled)

    def unexplained_share(self) -> float:
        """How much of the filtered map's variance has gone since the background was measured."""
        frame, width = self.residual.frame, self.residual.background.peak_width
        return float(
            self.unexplained * math.pi * width**2 / (frame.usable_share * frame.usable.size + 1)
        )

    def _stands_out(self, blob: Blob) -> bool:
        """Modest peaks in rough emission are part of it. Without them it seems too quiet."""
        noise, pixel = self.residual.background.noise, self.residual.pixel(blob.x, blob.y)
        snr = self.residual.snr_of(blob) / math.sqrt(noise.variance[pixel])
        return bool(noise.excess[pixel] <= GAUSSIAN_EXCESS or snr > ABOVE_EMISSION)

    def _fit(self, x: float, y: float, radius: float) -> Source:
        return fit_source(self.residual, self.validator, x, y, radius)

    def _consider(
        self, source: Source, replaces: Blob | None = None, may_split: bool = False
    ) -> None:
        """Subtract a source if its odds are better than even, and note who is affected."""
        blob = source.blob
        if self.accepted.covers(blob.x, blob.y):
            self._note_change(replaces, None)
        elif source.ln_odds <= 0 or blob.flux <= 0:
            self._note_change(replaces, None)
            self.rejected.add(source, blob.x, blob.y, source.core)
        elif may_split and (pair := as_pair(self.residual, source)):
            self.residual.subtract(pair[1])
            self._consider(self._fit(*pair[0][:3]), replaces)
            self.residual.restore(pair[1])
            self._consider(self._fit(*pair[1][:3]))
            self._note_change(pair[1], None)
        else:
            self.residual.subtract(blob)
            self._note_change(replaces, blob)
            self.accepted.add(source, blob.x, blob.y, source.core)

    def _note_change(self, old: Blob | None, new: Blob | None) -> None:
        blob, residual = new or old, self.residual
        if blob is None:
            return
        change = residual.snr_of(blob)
        if old and new:
            moved = math.dist(old[:2], new[:2]) / residual.background.peak_width
            grown = math.log(new.radius / old.radius)
            change = math.hypot(change - residual.snr_of(old), change * moved, change * grown)
        change /= math.sqrt(residual.background.noise.variance[residual.pixel(blob.x, blob.y)])
        self.unexplained += change**2 * self._stands_out(blob)
        if residual.frame.holes is not None:
            missing = 1 - residual.support(blob.x, blob.y, residual.optics.sigma(blob.radius))
            self.change_at_holes = max(self.change_at_holes, change * min(missing, 1 - missing))
        if change < SETTLED:
            return
        reach = residual.reach(SETTLED / change) + 2 * residual.optics.sigma(blob.radius)
        self._disturbed.update(self.accepted.within(blob.x, blob.y, reach))
        for source in self.rejected.within(blob.x, blob.y, reach):
            self.rejected.remove(source)
            self._appeals.append(Start(*source.blob[:3], floor=2.0))
