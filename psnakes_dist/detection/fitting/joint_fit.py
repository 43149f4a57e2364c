"""Sources subtracted from one model of the background, and fitted again until they agree."""

import math
from collections.abc import Iterator

from psnakes_dist.detection.background.interface import Known
from psnakes_dist.detection.fitting.blends import as_pair
from psnakes_dist.detection.fitting.dips import CLEAR_DIP, dips_in, fit_dip
from psnakes_dist.detection.fitting.residual import Residual
from psnakes_dist.detection.fitting.roster import Roster
from psnakes_dist.detection.fitting.sources import Source, refine_start, validate
from psnakes_dist.detection.patch.blobs import Blob
from psnakes_dist.detection.patch.likelihood import snr_at
from psnakes_dist.detection.search.prefilter import Heights
from psnakes_dist.detection.search.sweeps import Start
from psnakes_dist.detection.validation.validator import Validator

SETTLED = 0.1  # standard errors; a smaller change by a neighbour does not call for a refit
ABOVE_EMISSION = 10.0  # S/N
MAX_REFITS = 20


class JointFit:
    """The accepted sources, the map without them, and the peaks that were turned down."""

    def __init__(self, residual: Residual, validator: Validator):
        self.residual, self.validator = residual, validator
        self.frame, self.optics, self.background = (
            residual.frame,
            residual.optics,
            residual.background,
        )
        self.accepted, self.rejected = Roster[Source](), Roster[Source]()
        self.dips: list[Blob] = []
        self.brightest_new = 0.0  # the highest S/N accepted in the latest sweep
        self.change_at_holes = 0.0  # the most S/N that a source has moved into a hole
        self._unexplained = 0.0  # Σ (S/N)² of what has changed since the background was measured
        self._disturbed: set[Source] = set()
        self._appeals: list[Start] = []

    def refit_known(self) -> None:
        """Fit the sources that the background was measured without, in that background."""
        for blob in self.background.without:
            self.residual.restore(blob)
            if blob.flux < 0:
                self._take_dip(*blob[:3], replaces=blob)
            else:
                self._consider(self._fit(*blob[:3]), replaces=blob, may_split=True)
        self._settle()

    def subtract_dips(self, heights: Heights) -> bool:
        """Take out what is of the other sign. Returns whether that has outdated the `heights`."""
        before = len(self.dips)
        for x, y in dips_in(heights, self.accepted):
            self._take_dip(x, y, self.optics.typical_radius)
        if len(self.dips) > before:
            self._settle()
        return len(self.dips) > before

    def worth_fitting(self, starts: list[Start]) -> Iterator[Start]:
        """Those of the starts that still stand when their turn comes, for `subtract_if_real`."""
        self.brightest_new, before = 0.0, set(self.accepted)
        for _ in range(2):
            yield from filter(self._still_stands, starts)
            new = (source.peak.snr for source in self.accepted if source not in before)
            self.brightest_new = max([self.brightest_new, *new])
            self._settle()
            # Rejected peaks that a subtraction has since disturbed get another hearing.
            starts, self._appeals, before = self._appeals, [], set(self.accepted)

    def subtract_if_real(self, source: Source) -> None:
        """Subtract a source, or the pair that it is, if its odds are better than even."""
        self._consider(source, may_split=True)

    def candidates(self) -> list[Source]:
        """The accepted sources, then the rejected peaks that stand clear of all before them."""
        clear, lowest = Roster[Source](), self.validator.lowest_reported
        for source in sorted(self.rejected, key=lambda source: -source.ln_odds):
            x, y = source.blob[:2]
            if source.ln_odds > lowest and not (self.accepted.covers(x, y) or clear.covers(x, y)):
                clear.add(source, x, y, source.core)
        return [*self.accepted, *clear]

    def blobs(self) -> list[Blob]:
        """All that has been subtracted."""
        return [*(source.blob for source in self.accepted), *self.dips]

    def known(self) -> Known:
        """What to take out before the background is measured again, brightest first."""
        ranked = sorted(self.accepted, key=lambda source: -source.peak.snr)
        ranked = [source for source in ranked if self._stands_out(source.blob)]
        prior = self.optics.radius
        # A real source takes one sample for each parameter. A false one takes its whole peak.
        spent = sum(
            4 - prior.fixed + source.peak.snr**2 / (1 + math.exp(min(source.ln_odds, 99)))
            for source in ranked
            if self.frame.is_usable(*source.blob[:2])
        )
        bands = self.background.bands if self.unexplained_share() < 1 else None
        blobs = [*self.dips, *(source.blob for source in ranked)]
        return Known(blobs, spent, bands, self.background.variance, self.background.contaminants)

    def unexplained_share(self) -> float:
        """How much of the filtered map's variance has gone since the background was measured."""
        width = self.background.peak_width
        return float(self._unexplained * math.pi * width**2 / (self.frame.usable_area + 1))

    def _still_stands(self, start: Start) -> bool:
        x, y, radius, floor = start
        if self.accepted.covers(x, y) or self.rejected.covers(x, y, 0.4):
            return False
        # Sidelobes of a brighter source are gone by the time that their turn comes.
        return snr_at(self.residual.at(x, y), x, y, radius) > 0.97 * floor

    def _settle(self) -> None:
        """Fit each source that a neighbour has disturbed, until they agree."""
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

    def _stands_out(self, blob: Blob) -> bool:
        """Modest peaks in rough emission are part of it. Without them it seems too quiet."""
        snr = self.residual.snr_of(blob) / math.sqrt(self.residual.variance_at(blob.x, blob.y))
        return self.residual.is_gaussian_at(blob.x, blob.y) or snr > ABOVE_EMISSION or snr < 0

    def _take_dip(self, x: float, y: float, radius: float, replaces: Blob | None = None) -> None:
        # One that is known may fall a little short, so that it does not come and go.
        dip = fit_dip(self.residual, x, y, radius, CLEAR_DIP - (replaces is not None))
        if dip is not None:
            self.residual.subtract(dip)
            self.dips.append(dip)
        self._note_change(replaces, dip)

    def _fit(self, x: float, y: float, radius: float) -> Source:
        return validate(refine_start(self.residual, x, y, radius), self.validator, self.optics)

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
            moved = math.dist(old[:2], new[:2]) / residual.peak_width
            grown = math.log(new.radius / old.radius)
            change = math.hypot(change - residual.snr_of(old), change * moved, change * grown)
        change = abs(change) / math.sqrt(residual.variance_at(blob.x, blob.y))
        self._unexplained += change**2 * self._stands_out(blob)
        if self.frame.holes is not None:
            missing = 1 - self.frame.support_around(blob.x, blob.y, self.optics.sigma(blob.radius))
            self.change_at_holes = max(self.change_at_holes, change * min(missing, 1 - missing))
        if change < SETTLED:
            return
        reach = residual.reach(SETTLED / change) + 2 * self.optics.sigma(blob.radius)
        self._disturbed.update(self.accepted.within(blob.x, blob.y, reach))
        for source in self.rejected.within(blob.x, blob.y, reach):
            self.rejected.remove(source)
            self._appeals.append(Start(*source.blob[:3], floor=2.0))
