"""Point sources of any spectrum, which are subtracted while something else is sought."""

import math
from collections.abc import Container
from functools import cached_property
from typing import NamedTuple

import numpy as np

from psnakes_dist.detection.likelihood.matched_filter import sums
from psnakes_dist.detection.observation.component import Component
from psnakes_dist.detection.observation.profiles import correlate_grid
from psnakes_dist.detection.population.spectra import Seen, weigh_spectra
from psnakes_dist.detection.population.validator import PROVISIONAL_BEAMS
from psnakes_dist.detection.scene.contaminants.rivalry import INSIDE, Odds, Rivalry, ln_cost
from psnakes_dist.detection.scene.deblending import CLOSE
from psnakes_dist.detection.scene.own_spectra import in_local_noise, seen_at
from psnakes_dist.detection.scene.residual import Residual
from psnakes_dist.detection.scene.sources import Source
from psnakes_dist.detection.search.sweeps import Start
from psnakes_dist.kernels.spatial_index import SpatialIndex

BESIDE = 4.0  # of a source's sigmas; it is the host of a point within that
HINT = 2.5  # S/N of a point, new or hidden in a source, that is worth weighing
WELL_PLACED = 10.0  # S/N above which a listed point is placed by the data
CLEAR = 3.7  # S/N below which neither a point nor a source can be likelier than noise
# In standard errors, the change that a point is subtracted again for: on a host, and on its own.
# Sources are measured with the points' fluxes free again.
SETTLED, LOOSELY = 0.4, 1.5
SURE = 20.0  # ln odds against points and noise; above it, a source keeps its odds against noise
SUSPICION = 2.0  # in ln odds; a point that falls short by less is not subtracted, but is told of
CROSS = np.array([[0, 0, 0], [1, 0, 0], [-1, 0, 0], [0, 1, 0], [0, -1, 0]], float)


class Change(NamedTuple):
    point: Component
    size: float  # in standard errors
    is_new: bool


class Doubt(NamedTuple):
    """What the points that may be at a source's place do to it."""

    ln_odds: float = 0.0
    is_suspect: bool = False  # whether there may be one that was not subtracted


class Contaminants:
    """Each is a component whose flux is its S/N."""

    def __init__(self, residual: Residual, sources: SpatialIndex[Source]):
        self._residual, self._sources = residual, sources
        self.changes = list[Change]()  # that the scene has yet to take note of
        self._psf, self._weights = residual.psf, residual.weights
        self._listed = np.reshape(residual.apodised.contamination.places, (-1, 2))
        self.points, self._searched = SpatialIndex[Component](), set[Component]()
        for own in residual.noise.without:
            if own.is_contaminant:
                self.points.add(own, *own.place, self._fwhm)
        self.disturbed = dict.fromkeys(self.points)

    def fit_listed(self) -> list[Start]:
        """Subtract those that were listed. Returns where a source may be."""
        return [start for x, y in self._listed.tolist() for start in self._fit_new(x, y)]

    def fit_peak(self, start: Start) -> list[Start]:
        """Subtract a point at a filter's peak if there is one. Returns where a source may be."""
        (x, y, _, floor, spectrum), view = start, self._residual.through(start.spectrum)
        seen = seen_at(self._residual, (Component(x, y, 0.0, 0.0),))
        snr = seen.snr_of(np.array(spectrum)) / math.sqrt(view.variance_of_fit(x, y))
        # Sidelobes of a brighter source are gone by the time that their turn comes.
        return self._fit_new(x, y) if snr > 0.97 * floor else []

    def _fit_new(self, x: float, y: float) -> list[Start]:
        return [] if self.points.covers(x, y) else self._fit(Component(x, y, 0.0, 0.0))

    def disturb(self, component: Component, change: float) -> None:
        """Something has changed by so many standard errors."""
        if len(self.points) and change > SETTLED:
            reach = max(own.response.reach(SETTLED / change) for own in self._residual.filters[:2])
            near = self.points.within(
                *component.place, reach + 2 * self._psf.sigma(component.radius)
            )
            self.disturbed |= {own: None for own in near if own is not component}

    def settle(self, unsettled: Container[Source]) -> list[Start]:
        """Fit those that were disturbed, and look inside each new source that is not `unsettled`.

        Returns where a source may be.
        """
        starts, waiting, self.disturbed = [], sorted(self.disturbed, key=lambda own: -own.flux), {}
        for point in waiting:
            starts += self._fit(point) if point in self.points else []
        for source in list(self._sources) if self._psf.of_contaminants else ():
            if source.component not in self._searched and source not in unsettled:
                self._searched.add(source.component)
                if place := self._hidden_in(source.component):
                    self._fit_new(*place)
        return starts

    def doubt(self, source: Source, subtracted: Component) -> Doubt:
        """Of a candidate, with the flux that has been `subtracted` of it."""
        if self._psf.of_contaminants is None:
            return Doubt()
        inside = self.points.within(*subtracted.place, INSIDE * self._psf.sigma(subtracted.radius))
        place = (subtracted.flux and self._hidden_in(subtracted)) or subtracted.place
        ln_odds, is_suspect = 0.0, False
        for point in [*inside, Component(*place, 0.0, 0.0)]:
            if not point.flux and self.points.covers(*place):
                continue
            odds = self._odds(point, self._psf.fluxes_of(point), subtracted, point)
            real = np.logaddexp(odds.source, odds.both) - np.logaddexp(0, odds.point)
            snr = (
                odds.snr if point.flux else math.sqrt(2 * max(odds.source - ln_cost(source.snr), 0))
            )
            ln_odds = min(ln_odds, (real - snr**2 / 2 - ln_cost(snr)) * (real < SURE))
            is_suspect |= not point.flux and odds.both > odds.source - SUSPICION
        return Doubt(ln_odds, is_suspect)

    def _fit(self, old: Component) -> list[Start]:
        """A point that is not yet subtracted has no flux."""
        prior, normal, host = (
            self._psf.spectrum_prior,
            self._weights.point_normal,
            self._host_of(old),
        )
        taken, variance, is_listed = (
            self._psf.fluxes_of(old),
            self._variance_at(old, host),
            self._is_listed(old),
        )
        seen = Seen(self._weights.seen(self._residual.maps, (old,)) + normal @ taken, normal)
        seen = in_local_noise(seen, self._residual, *old.place, variance)
        weighed = weigh_spectra(seen, prior)
        fluxes, enough = weighed.mean_fluxes(prior.weights), SETTLED if host else LOOSELY
        is_clear = weighed.ln_total(prior.weights) > math.log(CLEAR * PROVISIONAL_BEAMS)
        if not (is_clear or host or is_listed or old.flux):
            return [Start(*old.place, self._psf.typical_radius, CLEAR)]
        point, moved = old, 0.0
        if seen.snr_of(fluxes) > (WELL_PLACED if is_listed else HINT):
            point, moved = self._placed(old, taken if old.flux else fluxes)

        def change_to(fluxes: np.ndarray) -> float:
            change = (fluxes - taken) @ normal @ (fluxes - taken) + (old.flux * moved) ** 2
            return math.sqrt(max(change, 0) / variance)

        if is_clear and not host and change_to(fluxes) < enough:
            return []
        odds = self._odds(point, taken * math.exp(-(moved**2) / 2), host, old)
        # One that is known may fall a little short, so that it does not come and go.
        is_there = max(odds.point, odds.both) + bool(old.flux) > max(odds.source, 0)
        is_there &= bool(old.flux) or not self.points.covers(*point.place)
        fluxes = (odds.joint_fluxes if odds.both > odds.point else odds.point_fluxes) * is_there
        if (change := change_to(fluxes)) > enough:
            snr = math.sqrt(fluxes @ normal @ fluxes)
            new = point._replace(flux=snr, spectrum=tuple((fluxes / snr).tolist())) if snr else None
            self._replace(old, new, change)
        has_source = max(odds.source, odds.both) > max(odds.point, 0)
        return [Start(*point.place, odds.radius, HINT)] * bool(has_source and not host)

    def _replace(self, old: Component, new: Component | None, change: float) -> None:
        if old.flux:
            self._residual.restore(old)
            self._weights.lights.forget(old)
            self.points.remove(old)
        if new:
            self._residual.subtract(new)
            self.points.add(new, *new.place, self._fwhm)
        self.changes.append(Change(new or old, change, not old.flux))
        if new and change > WELL_PLACED:  # its fit leant on couplings that are not exact
            self.disturbed[new] = None

    def _odds(
        self, point: Component, taken: np.ndarray, host: Component | None, old: Component
    ) -> Odds:
        odds = self._rivalry.odds(
            point, taken, host, self._variance_at(old, host), self._is_listed(old)
        )
        # Among point sources, one that was listed has no rival.
        is_alone = self._psf.points and self._psf.of_contaminants is None
        return odds._replace(source=-math.inf, both=-math.inf) if is_alone else odds

    def _placed(self, old: Component, fluxes: np.ndarray) -> tuple[Component, float]:
        """At the peak of the filter for these fluxes; and how far that is, in the peak's widths.

        They are Newton's steps, with what was subtracted put back as a Gaussian.
        """
        weight = fluxes @ self._weights.point_normal @ fluxes
        width = math.sqrt(weight / (fluxes @ self._weights.couplings.point_shift @ fluxes))
        place, step, height = np.array(old.disc), width / 2, weight * bool(old.flux)
        for _ in range(4):
            around = place + step * CROSS
            seen = sums(self._residual.maps, self._psf.point, around) @ fluxes
            seen += height * np.exp(-np.sum((around - old.disc) ** 2, axis=1) / (2 * width**2))
            bend = np.maximum(2 * seen[0] - seen[1::2] - seen[2::2], abs(seen[0]) / 8)
            move = np.clip((seen[1::2] - seen[2::2]) / (2 * bend), -1, 1) * step
            place[:2] += move
            if np.abs(move).max() * math.sqrt(weight) < SETTLED / 4 * width:
                break
        return old._replace(x=place.item(0), y=place.item(1)), math.dist(place, old.disc) / width

    def _hidden_in(self, host: Component) -> tuple[float, float] | None:
        """The place of the best point inside a source, whose own fit has taken up most of it."""
        residual, couplings = self._residual, self._weights.couplings
        reach, radius = INSIDE * self._psf.sigma(host.radius), np.array([host.radius])
        spectra = np.array([own.spectrum for own in residual.filters[1:]])
        spectra /= np.sqrt(np.sum(spectra @ self._weights.point_normal * spectra, axis=1))[:, None]
        distances, point = np.linspace(0, 1.5 * reach, 10), Component(0, 0, 0.0, 0.0)
        overlaps = np.array([couplings.with_sought(radius, point, own)[0] for own in distances])
        left = 1 - (spectra @ overlaps.T) ** 2 / couplings.among_sought(radius, radius)
        left = np.maximum(left, 0.05) * [
            [own.variance_at(*host.place)] for own in residual.filters[1:]
        ]
        offsets = np.linspace(-reach, reach, 2 * math.ceil(1.5 * reach) + 1)
        xs, ys, apart = host.x + offsets, host.y + offsets, np.hypot(offsets, offsets[:, None])
        grids = [correlate_grid(band, self._psf.point, xs, ys, 0.0) for band in residual.maps]
        errors = [np.interp(apart, distances, np.sqrt(own)) for own in left]
        snr = np.max(np.tensordot(spectra, grids, 1) / errors, axis=0)
        for other in self.points.within(*host.place, 1.5 * reach + CLOSE * self._fwhm):
            snr[np.hypot(xs - other.x, ys[:, None] - other.y) < self._fwhm] = 0
        row, column = divmod(int(snr.argmax()), len(xs))
        is_inside = min(row, column) > 0 and max(row, column) < len(xs) - 1
        return (xs.item(column), ys.item(row)) if is_inside and snr[row, column] > HINT else None

    def _host_of(self, point: Component) -> Component | None:
        reach = BESIDE * self._psf.sigma(self._psf.radius.upper)
        near = [own.component for own in self._sources.within(*point.place, reach)]
        shares = [math.dist(own.place, point.place) / self._psf.sigma(own.radius) for own in near]
        is_host = bool(near) and min(shares) < BESIDE and self._psf.follows == "exactly"
        return near[int(np.argmin(shares))] if is_host else None

    def _variance_at(self, point: Component, host: Component | None) -> float:
        """In the filter sought. The rivalry has its own allowance for the errors of these two."""
        residual, (x, y) = self._residual, point.place
        total = residual.total_variance(x, y)
        rest = total - sum(residual.leak_of(own, x, y) for own in (point, host) if own and own.flux)
        return max(rest, residual.variance_at(x, y)) * residual.variance_of_fit(x, y) / total

    def _is_listed(self, point: Component) -> bool:
        return bool(np.any(np.hypot(*(self._listed - point.place).T) < self._fwhm))

    @cached_property
    def _fwhm(self) -> float:
        return self._psf.resolution(self._psf.radius.lower if self._psf.points else 0.0)

    @cached_property
    def _rivalry(self) -> Rivalry:
        return Rivalry(self._residual)
