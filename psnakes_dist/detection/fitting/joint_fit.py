"""Sources subtracted from one model of the background, and fitted again until they agree."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import zip_longest

import numpy as np

from psnakes_dist.detection.fitting.deblending import shape_of
from psnakes_dist.detection.fitting.negative_sources import (
    CLEAR_NEGATIVE,
    fit_negative,
    negatives_in,
)
from psnakes_dist.detection.fitting.residual import Residual
from psnakes_dist.detection.fitting.sources import Source, refine_start, validate
from psnakes_dist.detection.fitting.spatial_index import SpatialIndex
from psnakes_dist.detection.noise.interface import Known
from psnakes_dist.detection.patch.blob import Blob
from psnakes_dist.detection.patch.likelihood import snr_at
from psnakes_dist.detection.search.prefilter import Heights
from psnakes_dist.detection.search.sweeps import Start
from psnakes_dist.detection.validation.validator import Validator

SETTLED = 0.1  # standard errors; a smaller change by a neighbour does not call for a refit
SAME_NOISE = 0.02  # nor does a smaller change in the noise
LOOSELY = 10.0  # on both, while all will be fitted again anyway
ABOVE_EMISSION = 10.0  # S/N
# S/N in the quiet parts. While such a source is in the map, its lobes may be all the local noise.
MAKES_ITS_OWN_NOISE = 100.0
MAX_REFITS = 20
CLOSE = 1.5  # FWHM; a pair that is closer is always fitted as one


class JointFit:
    """The accepted sources, the map without them, and the peaks that were turned down."""

    def __init__(self, residual: Residual, validator: Validator):
        self.residual, self.validator, self.background = residual, validator, residual.background
        self.apodised, self.psf = residual.apodised, residual.psf
        self.accepted, self.rejected = SpatialIndex[Source](), SpatialIndex[Source]()
        self.negatives: list[Blob] = []
        self.partners: dict[Blob, Blob] = {}  # the other of each close pair, both ways
        self.brightest_new = 0.0  # the highest S/N accepted in the latest sweep
        self.change_at_holes = 0.0  # the most S/N that a source has moved into a hole
        self._unexplained = 0.0  # Σ (S/N)² of what has changed since the background was measured
        self._loudest = 0.0  # the most that one change has been, before the local noise
        self._disturbed, self._put_off = set[Source](), set[Source]()
        self._appeals: list[Start] = []
        self._as_fitted: dict[Source, tuple[np.ndarray, float]] = {}

    def refit_known(self, partners: Mapping[Blob, Blob]) -> None:
        """Fit the sources that the background was measured without, in that background."""
        waiting = list(self.background.without)
        while waiting:
            blobs = [blob := waiting.pop(0)]
            if partners.get(blob) in waiting:
                blobs.append(waiting.pop(waiting.index(partners[blob])))
            if blob.flux < 0:
                self.residual.restore(blob)
                self._take_negative(*blob.disc, replaces=blob)
            else:
                self._refit(blobs)
        self.settle(LOOSELY)

    def subtract_negatives(self, heights: Heights) -> bool:
        """Take out what is of the other sign. Returns whether that has outdated the `heights`."""
        before = len(self.negatives)
        for x, y in negatives_in(heights, self.accepted):
            self._take_negative(x, y, self.psf.typical_radius)
        if len(self.negatives) > before:
            self.settle(LOOSELY)
        return len(self.negatives) > before

    def worth_fitting(
        self, starts: list[Start], may_be_last: Callable[[], bool]
    ) -> Iterator[Start]:
        """Those of the starts that still stand when their turn comes, for `subtract_if_real`."""
        self.brightest_new, before = 0.0, set(self.accepted)
        for _ in range(2):
            yield from filter(self._still_stands, starts)
            new = (source.peak.snr for source in self.accepted if source not in before)
            self.brightest_new = max([self.brightest_new, *new])
            self.settle(1.0 if may_be_last() else LOOSELY)
            # Rejected peaks that a subtraction has since disturbed get another hearing.
            starts, self._appeals, before = self._appeals, [], set(self.accepted)

    def subtract_if_real(self, source: Source, replaces: Sequence[Blob] = ()) -> None:
        """Subtract a source in its likeliest shape, if its odds are better than even."""
        blob, members = source.blob, []
        if self.accepted.covers(blob.x, blob.y):
            pass
        elif source.ln_odds <= 0 or blob.flux <= 0:
            self.rejected.add(source, blob.x, blob.y, source.resolution)
            self._as_fitted[source] = self._surroundings(source)
        else:
            members = self._in_its_shape(source)
        if len(members) == len(replaces) == 1:
            members = [self._unless_as_before(members[0], replaces[0])]
        for member in members:
            self.residual.subtract(member.blob)
            self.accepted.add(member, *member.blob.place, member.resolution)
        self._as_fitted |= {member: self._surroundings(member) for member in members}
        blobs = [member.blob for member in members]
        if (
            len(blobs) == 2
            and math.dist(blobs[0].place, blobs[1].place) < CLOSE * members[0].resolution
        ):
            self.partners |= dict(zip(blobs, blobs[::-1], strict=True))
        blobs.sort(key=lambda new: math.dist(new.place, replaces[0].place) if replaces else 0.0)
        for old, new in zip_longest(replaces, blobs):
            self._note_change(old, new)
            if old and old is not new:
                self.residual.response.forget(old)

    def settle(self, slack: float = 1.0) -> None:
        """Fit each source that a neighbour has disturbed, until they agree."""
        if slack == 1:
            self._disturbed |= self._put_off
            self._put_off.clear()
        for _ in range(MAX_REFITS):
            waiting = [source for source in self.accepted if source in self._disturbed]
            for source in sorted(waiting, key=lambda source: -source.peak.snr):
                self._disturbed.discard(source)
                if source in self.accepted and self._is_outdated(source, slack):
                    self._refit(self.withdraw(source))
                elif slack > 1:
                    self._put_off.add(source)
            if not waiting:
                break
        self._disturbed.clear()

    def withdraw(self, source: Source) -> list[Blob]:
        """Strike a source off the accepted ones, with its partner. They stay subtracted."""
        partner = self.partners.pop(source.blob, None)
        self.accepted.remove(source)
        del self._as_fitted[source]
        if partner is None:
            return [source.blob]
        del self.partners[partner]
        self.accepted.remove(next(other for other in self.accepted if other.blob is partner))
        return [source.blob, partner]

    def candidates(self) -> list[Source]:
        """The accepted sources, then the rejected peaks that stand clear of all before them."""
        clear, lowest = SpatialIndex[Source](), self.validator.lowest_reported
        for source in sorted(self.rejected, key=lambda source: -source.ln_odds):
            x, y = source.blob.place
            if source.ln_odds > lowest and not (self.accepted.covers(x, y) or clear.covers(x, y)):
                clear.add(source, x, y, source.resolution)
        return [*self.accepted, *clear]

    def blobs(self) -> list[Blob]:
        """All that has been subtracted."""
        return [*(source.blob for source in self.accepted), *self.negatives]

    def known(self) -> Known:
        """What to take out before the background is measured again, brightest first."""
        ranked = sorted(self.accepted, key=lambda source: -source.peak.snr)
        ranked = [source for source in ranked if self._stands_out(source.blob)]
        prior = self.psf.radius
        # A real source takes one sample for each parameter. A false one takes its whole peak.
        spent = sum(
            4 - prior.fixed + source.peak.snr**2 / (1 + math.exp(min(source.ln_odds, 99)))
            for source in ranked
            if self.apodised.is_usable(*source.blob.place)
        )
        blobs = [*self.negatives, *(source.blob for source in ranked)]
        return Known(blobs, spent, self.background, self.unexplained_share(), self._loudest)

    def unexplained_share(self) -> float:
        """How much of the filtered map's variance has gone since the background was measured."""
        width = self.background.peak_width
        return float(self._unexplained * math.pi * width**2 / (self.apodised.usable_area + 1))

    def _still_stands(self, start: Start) -> bool:
        x, y, radius, floor = start
        if self.accepted.covers(x, y) or self.rejected.covers(x, y, 0.4):
            return False
        # Sidelobes of a brighter source are gone by the time that their turn comes.
        return snr_at(self.residual.at(x, y), x, y, radius) > 0.97 * floor

    def _surroundings(self, source: Source) -> tuple[np.ndarray, float]:
        blob = source.blob
        return self.residual.reading(blob), self.residual.total_variance(blob.x, blob.y)

    def _is_outdated(self, source: Source, slack: float = 1.0) -> bool:
        """Whether the map around it, or the noise there, has changed since it was fitted."""
        if math.dist(source.blob.place, source.peak.place) > self.residual.peak_width:
            return True  # its shape may have settled on another peak than the one that was weighed
        before, old_variance = self._as_fitted[source]
        now, variance = self._surroundings(source)
        own = source.likelihood.variance
        moved = max(map(abs, (now - before).tolist())) / math.sqrt(own)
        return (
            moved > slack * SETTLED or abs(variance - old_variance) > 2 * slack * SAME_NOISE * own
        )

    def _stands_out(self, blob: Blob) -> bool:
        """Modest peaks in rough emission are part of it. Without them it seems too quiet."""
        snr, rms = self.residual.snr_of(blob), math.sqrt(self.residual.variance_at(blob.x, blob.y))
        is_modest = 0 <= snr <= min(ABOVE_EMISSION * rms, MAKES_ITS_OWN_NOISE)
        return self.residual.is_gaussian_at(blob.x, blob.y) or not is_modest

    def _take_negative(
        self, x: float, y: float, radius: float, replaces: Blob | None = None
    ) -> None:
        # One that is known may fall a little short, so that it does not come and go.
        negative = fit_negative(
            self.residual, x, y, radius, CLEAR_NEGATIVE - (replaces is not None)
        )
        if negative is not None:
            self.residual.subtract(negative)
            self.negatives.append(negative)
        self._note_change(replaces, negative)

    def _fit(self, x: float, y: float, radius: float) -> Source:
        return validate(refine_start(self.residual, x, y, radius), self.validator, self.psf)

    def _refit(self, blobs: list[Blob]) -> None:
        """Fit afresh what these stood for."""
        for blob in blobs:
            self.residual.restore(blob)
        self.subtract_if_real(self._fit(*blobs[0].disc), blobs)

    def _in_its_shape(self, source: Source) -> list[Source]:
        """The source itself, or the two that it is."""
        blobs, extended, maybe_pair = shape_of(self.residual, source, self.accepted.covers)
        if len(blobs) == 1:
            resolution = self.psf.resolution(min(blobs[0].radius, self.psf.radius_range[1]))
            return [
                source.changed(
                    blob=blobs[0], resolution=resolution, extended=extended, maybe_pair=maybe_pair
                )
            ]
        members, resolution = [], self.psf.resolution(blobs[0].radius)
        for blob, partner in (blobs, blobs[::-1]):
            with self.residual.trying(partner._replace(flux=-partner.flux)):
                members.append(
                    self._fit(*blob.disc).changed(blob=blob, resolution=resolution, extended=False)
                )
        return members

    def _unless_as_before(self, source: Source, old: Blob) -> Source:
        """A blob that has hardly changed stays as it was, since its light is known."""
        same = source.blob.is_round == old.is_round and self._change(source.blob, old) < SETTLED / 2
        return source.changed(blob=old) if same else source

    def _change(self, blob: Blob, before: Blob | None) -> float:
        """What it makes to the map, in standard errors."""
        residual, change = self.residual, self.residual.snr_of(blob)
        if before:
            moved = math.dist(before.place, blob.place) / residual.peak_width
            grown = math.log(blob.radius / before.radius)
            turned = math.dist(before[4:], blob[4:]) / (2 * blob.radius**2)
            change = math.hypot(
                change - residual.snr_of(before), change * math.hypot(moved, grown, turned)
            )
        return abs(change) / math.sqrt(residual.variance_at(blob.x, blob.y))

    def _note_change(self, old: Blob | None, new: Blob | None) -> None:
        blob, residual = new or old, self.residual
        if blob is None or old is new:
            return
        change = self._change(blob, old if new else None)
        self._loudest = max(self._loudest, change * residual.variance_at(blob.x, blob.y) ** 0.5)
        self._unexplained += change**2 * self._stands_out(blob)
        if self.apodised.holes is not None:
            missing = 1 - self.apodised.support_around(blob.x, blob.y, self.psf.sigma(blob.radius))
            self.change_at_holes = max(self.change_at_holes, change * min(missing, 1 - missing))
        if change < SETTLED:
            return
        reach = residual.response.reach(SETTLED / change) + 2 * self.psf.sigma(blob.radius)
        self._disturbed.update(self.accepted.within(blob.x, blob.y, reach))
        for source in filter(self._is_outdated, self.rejected.within(blob.x, blob.y, reach)):
            self.rejected.remove(source)
            self._appeals.append(Start(*source.blob.disc, floor=2.0))
