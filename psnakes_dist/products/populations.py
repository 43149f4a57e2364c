"""A run's synchrotron sources and its dusty ones: their spectra, and how well those are seen."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import make_interp_spline

from psnakes_dist.catalogue.columns import Scales
from psnakes_dist.catalogue.spectra import Bands, at_reference, posteriors_of
from psnakes_dist.model.spectrum_prior import Kind
from psnakes_dist.store.catalogue import scales_of
from psnakes_dist.survey.reduce.reduction import Reduction

MOST_ROWS = 300  # whose errors stand for a patch's, or a run's


@dataclass(frozen=True)
class SourcePopulation:
    """Its fluxes are at the run's own frequency, or for dusty sources at their best band's."""

    kind: Kind
    scales: Scales  # with that as the reference
    spectra: np.ndarray  # (entry, band): the flux density in each, over that at the reference
    weights: np.ndarray
    _reduction: Reduction

    @property
    def name(self) -> str:
        return self.kind.name.lower()

    @property
    def ghz(self) -> float:
        assert self.scales.spectra is not None
        return self.scales.spectra.reference_ghz

    def errors(self, rows: np.ndarray) -> np.ndarray:
        """Of each spectrum's flux, over a flat one's, in the noise of some candidates."""
        if not len(rows):
            return 1 / np.abs(self.spectra).max(axis=1)
        normal = _usual_normal(rows, self.scales)
        return np.maximum(np.sum(self.spectra @ normal * self.spectra, axis=1), 1e-300) ** -0.5

    def members(self, rows: np.ndarray) -> np.ndarray:
        """The probability that each candidate is of this population, if it is a source."""
        dusty = posteriors_of(rows, self.scales, self._reduction.populations).dusty
        return dusty if self.kind == Kind.DUSTY else 1 - dusty

    def smooth_fluxes(self, rows: np.ndarray) -> np.ndarray:
        """Those that the rows' own S/N stand for, in the unit of their `flux`."""
        posteriors = posteriors_of(rows, self.scales, self._reduction.populations)
        return (
            at_reference(rows, self.scales, posteriors.fluxes)[0] * rows["flux"] / rows["mean_flux"]
        )


def populations_of(reduction: Reduction) -> list[SourcePopulation]:
    """Both, as the zone that covers most of the sky has them. None unless spectra were free."""
    scales, populations = scales_of(reduction.store.manifest), []
    if (spectra := scales.spectra) is None or not spectra.is_free:
        return []
    learnt = reduction.populations[reduction.coverage["searched"].sum(axis=0).argmax()].spectra
    prior, centres = spectra.prior, np.array([own.centre for own in spectra.passes])
    for kind in (Kind.SYNCHROTRON, Kind.DUSTY):
        laws, weights = (
            own[prior.kinds == kind] for own in (prior.spectra, np.array(learnt or prior.weights))
        )
        ghz = spectra.reference_ghz
        if kind == Kind.DUSTY:
            depths = (
                _usual_normal(reduction.rows, scales).diagonal() if len(reduction.rows) else 1.0
            )
            ghz = float(centres[np.argmax((weights @ laws) ** 2 * depths)])
        own = scales._replace(spectra=spectra._replace(reference_ghz=ghz))
        laws = laws / _at(ghz, centres, laws)[:, None]
        populations.append(SourcePopulation(kind, own, laws, weights / weights.sum(), reduction))
    return populations


def _usual_normal(rows: np.ndarray, scales: Scales) -> np.ndarray:
    """F for fluxes in mJy, scaled so that a flat spectrum has an error of 1."""
    normals = Bands.of(rows[:: len(rows) // MOST_ROWS + 1], scales).seen().normal
    return np.asarray(np.mean(normals / normals.sum(axis=(1, 2), keepdims=True), axis=0))


def _at(ghz: float, centres: np.ndarray, laws: np.ndarray) -> np.ndarray:
    """Each (entry, band) spectrum at a frequency, along power laws between the bands."""
    known, first = np.unique(np.log(centres), return_index=True)
    if len(known) == 1:
        return laws[:, 0]
    return np.exp(make_interp_spline(known, np.log(laws[:, first].T), 1)(np.log(ghz)))
