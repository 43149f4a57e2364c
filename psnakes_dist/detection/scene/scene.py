"""All that is subtracted from one model of the background, and fitted again until it agrees."""

import math
from collections.abc import Callable, Iterator
from itertools import chain, zip_longest

import numpy as np
from scipy.special import expit

from psnakes_dist.detection.likelihood.matched_filter import snr_at
from psnakes_dist.detection.noise.interface import Known
from psnakes_dist.detection.observation.component import Component, Parts
from psnakes_dist.detection.population.cirrus import CUT
from psnakes_dist.detection.population.validator import Validator
from psnakes_dist.detection.scene.artefacts import continues
from psnakes_dist.detection.scene.contaminants.points import Contaminants
from psnakes_dist.detection.scene.deblending import CLOSE, is_resolved
from psnakes_dist.detection.scene.hypotheses import Choice, select
from psnakes_dist.detection.scene.negative_sources import fit_hollow, negatives_in
from psnakes_dist.detection.scene.own_spectra import (
    reversed_spectrum,
    with_own_spectra,
)
from psnakes_dist.detection.scene.peaks import Validated, weigh_at
from psnakes_dist.detection.scene.residual import Residual
from psnakes_dist.detection.scene.sources import Source
from psnakes_dist.detection.scene.trial import Kind, Outcome, Trial
from psnakes_dist.detection.search.prefilter import Heights
from psnakes_dist.detection.search.sweeps import Start
from psnakes_dist.kernels.spatial_index import SpatialIndex

SETTLED = 0.1  # standard errors; a smaller change by a neighbour does not call for a refit
SAME_NOISE = 0.02  # nor does a smaller change in the noise
LOOSELY = 10.0  # on both, while all will be fitted again anyway
MAX_REFITS = 10


class Scene:
    """The accepted sources, the map without them, and the peaks that were turned down."""

    def __init__(self, residual: Residual, validator: Validator):
        self.residual, self.validator, self.background = residual, validator, residual.background
        self.apodised, self.psf = residual.apodised, residual.psf
        self.accepted, self.rejected = SpatialIndex[Source](), SpatialIndex[Source]()
        self.negatives, self.artefacts = list[Component](), list[Component]()
        self.contaminants = Contaminants(residual, self.accepted)
        self.partners: dict[Source, Source] = {}  # the other of each close pair, both ways
        self.brightest_new = 0.0  # the highest S/N accepted in the latest sweep
        self.change_at_holes = 0.0  # the most S/N that a source has moved into a hole
        self._unexplained = 0.0  # Σ (S/N)² of what has changed since the background was measured
        self._loudest = 0.0  # the most that one change has been, before the local noise
        self._disturbed, self._put_off = set[Source](), set[Source]()
        self._carried = set[Source]()  # that were fitted in an earlier background
        self._appeals: list[Start] = []
        self._as_fitted: dict[Source, tuple[np.ndarray, float]] = {}

    def refit_known(self, earlier: "Scene | None") -> None:
        """Fit what the background was measured without, as an `earlier` scene has left it.

        Where the weights are the same, a source that stands alone can wait for the last pass.
        """
        groups = {own: parts for parts in (earlier.together() if earlier else ()) for own in parts}
        done = set[Component]()
        if earlier and earlier.residual.weights is self.residual.weights:
            for source, as_fitted in earlier._as_fitted.items():
                if source in earlier.accepted and groups[source.parts[0]] == source.parts:
                    self.accepted.add(source, *source.parts[0].place, source.resolution)
                    self._as_fitted[source] = as_fitted
                    done.update(source.parts)
            self._carried = set(self.accepted)
            self._disturbed |= self._carried
        for component in self.residual.noise.without:
            if component.flux < 0:
                self.residual.restore(component)
                self._take_negative(component, replaces=component)
            elif component not in done and not component.is_contaminant:
                done.update(parts := groups.get(component, (component,)))
                self._refit(parts)
        self._heed_contaminants(self.contaminants.fit_listed())
        self.settle(LOOSELY)

    def subtract_negatives(self, heights: Heights) -> bool:
        """Take out what is of the other sign. Returns whether that has outdated the `heights`."""
        before, radius = len(self.negatives) + len(self.accepted), self.psf.typical_radius
        filters = [own for own in self.residual.filters if own.psf is self.psf]
        for x, y in negatives_in(heights, self.accepted):
            snrs = {own.spectrum: snr_at(own.at(x, y), x, y, radius) for own in filters}
            spectrum = min(snrs, key=snrs.__getitem__)
            self._take_negative(Component(x, y, radius, 0.0, spectrum=spectrum))
        if has_changed := len(self.negatives) + len(self.accepted) > before:
            self.settle(LOOSELY)
        return has_changed

    def worth_fitting(
        self, starts: list[Start], may_be_last: Callable[[], bool]
    ) -> Iterator[Start]:
        """Those of the starts that still stand when their turn comes, for `subtract_if_real`."""
        self.brightest_new = 0.0
        for _ in range(2):
            for start in starts:
                if self.residual.through(start.spectrum).psf is not self.psf:
                    self._heed_contaminants(self.contaminants.fit_peak(start))
                elif self._still_stands(start):
                    yield start
            self.settle(1.0 if may_be_last() else LOOSELY)
            # Rejected peaks that a subtraction has since disturbed get another hearing.
            starts, self._appeals = self._appeals, []

    def subtract_if_real(self, seen: Validated, replaces: Parts = ()) -> None:
        """Subtract what a peak most likely is, unless that is noise."""
        new: Parts = ()
        if spectrum := reversed_spectrum(seen.residual):
            start = Component(*seen.peak.disc, 0.0, spectrum=spectrum)
            self._take_negative(start, may_be_positive=False)
        elif not self.accepted.covers(seen.posterior.x, seen.posterior.y):
            _, best, is_real, _ = choice = select(
                seen, self.validator, self.accepted, self.artefacts
            )
            if is_real and best.kind is Kind.ARTEFACT:
                self.artefacts.extend(new := best.objects[0])
                self.residual.subtract(*new)
            elif is_real:
                new = self._accept(self._sources_of(choice), replaces)
            elif best.kind is Kind.SOURCE:
                source = choice.as_source()
                self.rejected.add(source, *source.component.place, source.resolution)
                self._as_fitted[source] = self._surroundings(source)
        if new and not replaces:
            self.brightest_new = max(self.brightest_new, seen.peak.snr)
        if len(new) > 1 and replaces:
            new = tuple(sorted(new, key=lambda own: math.dist(own.disc, replaces[0].disc)))
        for old, own in zip_longest(replaces, new):
            self._note_change(old, own)
            if old and old is not own:
                self.residual.weights.lights.forget(old)

    def settle(self, slack: float = 1.0) -> None:
        """Fit each source that a neighbour has disturbed, until they agree."""
        if slack == 1:
            self._disturbed |= self._put_off
            self._put_off.clear()
        for _ in range(MAX_REFITS):
            self._heed_contaminants(self.contaminants.settle(self._disturbed))
            waiting = [source for source in self.accepted if source in self._disturbed]
            for source in sorted(waiting, key=lambda source: -source.peak.snr):
                self._disturbed.discard(source)
                if source in self.accepted and self._is_outdated(source, slack):
                    self._refit(self._withdraw(source))
                elif slack > 1:
                    self._put_off.add(source)
            if not (waiting or self.contaminants.disturbed):
                break
        self._disturbed.clear()

    def candidates(self) -> list[Source]:
        """The accepted sources, then the rejected peaks that stand clear of all before them."""
        clear = SpatialIndex[Source]()
        lowest = self.validator.lowest_reported - self.validator.ln_density
        for source in sorted(self.rejected, key=lambda source: -source.ln_evidence):
            x, y = source.component.place
            if source.ln_evidence > lowest and not (
                self.accepted.covers(x, y) or clear.covers(x, y)
            ):
                clear.add(source, x, y, source.resolution)
        return [*self.accepted, *clear]

    def rejected_components(self) -> list[Component]:
        """Of the candidates that were not subtracted."""
        return [source.component for source in self.candidates()[len(self.accepted) :]]

    def components(self) -> list[Component]:
        """All that has been subtracted: the sources after the negative ones, brightest first."""
        ranked = sorted(self.accepted, key=lambda source: -source.peak.snr)
        parts = chain(*(source.parts for source in ranked))
        return [*self.negatives, *parts, *self.artefacts, *self.contaminants.points]

    def together(self) -> list[Parts]:
        """The components that are to be fitted as one: each source's, with those of its partner.

        A line takes those at its ends, which may be pieces of it. If not, a sweep finds them again.
        """
        groups, fwhm = [], self.psf.resolution(self.psf.typical_radius)
        waiting = {frozenset(parts): parts for parts in map(self._with_partner, self.accepted)}
        for line in (own for own in self.artefacts if own.is_line):
            ends = [key for key, parts in waiting.items() if continues(line, parts[0].place, fwhm)]
            groups.append((line, *chain(*map(waiting.pop, ends))))
        return [*groups, *waiting.values()]

    def clear_points(self) -> int:
        """The number of accepted points that are neither noise, nor likely to be emission."""
        return self.psf.points * sum(
            own.peak.snr > CUT
            and not own.extended
            and bool(self.background.gaussian[self.apodised.pixel(*own.peak.place)])
            for own in self.accepted
        )

    def known(self) -> Known:
        """What to take out before the background is measured again."""
        # A real source takes one sample for each parameter. A false one takes its whole peak.
        spent = sum(
            4
            - self.psf.radius.fixed
            + source.snr**2 * expit(-source.ln_evidence - self.validator.ln_density)
            for source in self.accepted
            if self.apodised.is_usable(*source.peak.place)
        )
        spent += len(self.contaminants.points)
        return Known(
            self.components(), spent, self.residual.noise, self.unexplained_share(), self._loudest
        )

    def unexplained_share(self) -> float:
        """How much of the filtered map's variance has gone since the background was measured."""
        width = self.residual.peak_width
        return float(self._unexplained * math.pi * width**2 / (self.apodised.usable_area + 1))

    def _sources_of(self, choice: Choice) -> list[Source]:
        """Each of two is weighed with the other taken out."""
        if len(choice.best.objects) == 1:
            return [choice.as_source()]
        sources, two = [], with_own_spectra(choice.trial.residual, *chain(*choice.best.objects))
        for own, other in (two, two[::-1]):
            with self.residual.trying(other._replace(flux=-other.flux)):
                alone = Trial(weigh_at(self.residual, self.validator, own), self.accepted, ())
            member = Outcome(Kind.SOURCE, ((own,),), extended=is_resolved(choice.trial, own))
            sources.append(Choice(alone, member, True, False).as_source())
        return sources

    def _accept(self, sources: list[Source], replaces: Parts) -> Parts:
        first, last = sources[0], sources[-1]
        if len(sources) == len(first.parts) == len(replaces) == 1:
            # A component that has hardly changed stays as it was, since its light is known.
            (own,), (old,) = first.parts, replaces
            if (
                own.is_round == old.is_round
                and not old.is_line
                and self._change(own, old) < SETTLED / 2
            ):
                first.parts = replaces
        for source in sources:
            self.residual.subtract(*source.parts)
            self.accepted.add(source, *source.parts[0].place, source.resolution)
        if first is last:
            pass
        elif math.dist(first.parts[0].place, last.parts[0].place) < CLOSE * first.resolution:
            self.partners |= {first: last, last: first}
        elif first.extended or last.extended:  # each is yet to have its own shape chosen
            self._disturbed.update(sources)
            return first.parts + last.parts
        self._as_fitted |= {source: self._surroundings(source) for source in sources}
        return tuple(chain(*(source.parts for source in sources)))

    def _with_partner(self, source: Source) -> Parts:
        return source.parts + (self.partners[source].parts if source in self.partners else ())

    def _withdraw(self, source: Source) -> Parts:
        """Strike a source off the accepted ones, with its partner. They stay subtracted."""
        parts = self._with_partner(source)
        for own in filter(None, (source, self.partners.get(source))):
            self.accepted.remove(own)
            self.partners.pop(own, None)
            self._as_fitted.pop(own, None)
        return parts

    def _still_stands(self, start: Start) -> bool:
        x, y, radius, floor, spectrum = start
        if self.accepted.covers(x, y) or self.rejected.covers(x, y, 0.4):
            return False
        # Sidelobes of a brighter source are gone by the time that their turn comes.
        return snr_at(self.residual.through(spectrum).at(x, y), x, y, radius) > 0.97 * floor

    def _surroundings(self, source: Source) -> tuple[np.ndarray, float]:
        core, residual = source.parts[0], self.residual.nearest(source.spectrum)
        return residual.reading(core), residual.total_variance(*core.place)

    def _is_outdated(self, source: Source, slack: float = 1.0) -> bool:
        """Whether the map around it, or the noise there, has changed since it was fitted."""
        if source not in self._as_fitted or (slack == 1 and source in self._carried):
            return True
        residual = self.residual.nearest(source.spectrum)
        if not residual.background.gaussian[self.apodised.pixel(*source.peak.place)]:
            slack = LOOSELY  # in loud emission, errors are too rough to be worth more
        elif math.dist(source.parts[0].place, source.peak.place) > residual.peak_width:
            return True  # its shape may have settled on another peak than the one that was weighed
        before, old_variance = self._as_fitted[source]
        now, variance = self._surroundings(source)
        own = source.likelihood.variance
        moved = max(map(abs, (now - before).tolist())) / math.sqrt(own)
        return (
            moved > slack * SETTLED or abs(variance - old_variance) > 2 * slack * SAME_NOISE * own
        )

    def _take_negative(
        self,
        start: Component,
        replaces: Component | None = None,
        may_be_positive: bool = True,
    ) -> None:
        new, positive = fit_hollow(
            self.residual, self.validator, self.accepted, start, is_known=replaces is not None
        )
        for own, old in zip_longest(new, [replaces]):
            if own:
                self.residual.subtract(own)
                self.negatives.append(own)
            self._note_change(old, own)
        if positive and may_be_positive:
            self.subtract_if_real(weigh_at(self.residual, self.validator, positive))

    def _refit(self, parts: Parts) -> None:
        """Fit afresh what these stood for."""
        self.residual.restore(*parts)
        start = parts[0]._replace(radius=parts[0].axes[0]) if parts[0].is_line else parts[0]
        self.subtract_if_real(weigh_at(self.residual, self.validator, start), parts)

    def _change(self, new: Component, before: Component | None) -> float:
        """What it makes to the map, in standard errors."""
        residual = self.residual.nearest(new.spectrum)
        change = residual.snr_of(new)
        if before:
            moved = math.dist(before.place, new.place) / residual.peak_width
            grown = math.log(new.radius / before.radius)
            turned = math.dist(before[4:7], new[4:7]) / (2 * new.radius**2)
            if before.spectrum != new.spectrum:
                turned = math.hypot(turned, residual.weights.angle_between(before, new))
            change = math.hypot(
                change - residual.snr_of(before), change * math.hypot(moved, grown, turned)
            )
        return abs(change) / math.sqrt(residual.variance_at(*new.place))

    def _note_change(self, old: Component | None, new: Component | None) -> None:
        if (component := new or old) is not None and old is not new:
            self._disturb(component, self._change(component, old if new else None))

    def _heed_contaminants(self, starts: list[Start]) -> None:
        """Those that have changed, and the `starts` where they have shown that a source may be."""
        self._appeals += starts
        while self.contaminants.changes:
            point, change, is_new = self.contaminants.changes.pop(0)
            self.brightest_new = max(self.brightest_new, change * is_new)
            self._disturb(point, change)

    def _disturb(self, component: Component, change: float) -> None:
        """All that is near a component which has changed by so many standard errors."""
        residual, (x, y) = self.residual.nearest(component.spectrum), component.place
        self._loudest = max(self._loudest, change * residual.variance_at(x, y) ** 0.5)
        self._unexplained += change**2
        sigma = self.psf.sigma(component.radius)
        if self.apodised.holes is not None:
            missing = 1 - self.apodised.support_around(x, y, sigma)
            self.change_at_holes = max(self.change_at_holes, change * min(missing, 1 - missing))
        if change < SETTLED:
            return
        reach = residual.response.reach(SETTLED / change) + 2 * sigma
        self._disturbed.update(self.accepted.within(x, y, reach))
        self.contaminants.disturb(component, change)
        for source in filter(self._is_outdated, self.rejected.within(x, y, reach)):
            self.rejected.remove(source)
            spectrum = self.residual.nearest(source.spectrum).spectrum
            self._appeals.append(Start(*source.component.disc, 2.0, spectrum))
