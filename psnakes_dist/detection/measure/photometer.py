"""A source's flux in each band, and at each size, with the point sources beside it allowed for."""

import numpy as np
from scipy.special import chdtri

from psnakes_dist.detection.likelihood.matched_filter import Likelihood, snr_at
from psnakes_dist.detection.observation.component import Component
from psnakes_dist.detection.scene.residual import Residual
from psnakes_dist.model.systematics import SYSTEMATICS

NODES = 24  # of a size curve
ODD_SPECTRUM = 1e-3  # the share of clean sources whose spectrum is taken for another
SHIFTED, WIDENED = 1.0, 1.05  # what a point must do to a flux, in errors, or to its error


class Photometer:
    """A component's flux is what has been subtracted of it, which may be 0."""

    def __init__(self, residual: Residual, subtracted: list[Component]):
        self._residual, self._psf = residual, residual.psf
        self._bands = residual.background.without_components(residual.psf, subtracted)

    def in_bands(self, component: Component) -> np.ndarray:
        """(flux or error, band), when every band's flux is free."""
        fluxes, variances, _ = self._bands.free_fluxes(component)
        return np.array(
            [fluxes, np.sqrt(variances * self._residual.variance_at(component.x, component.y))]
        )

    def at_sizes(
        self,
        component: Component,
        likelihood: Likelihood,
        place: tuple[float, float],
        radii: np.ndarray,
    ) -> np.ndarray:
        """(flux or error, radius)."""
        errors = np.array(
            [self._residual.flux_error(r, likelihood.variance) for r in radii.tolist()]
        )
        with self._residual.trying(component):
            snr = np.array([snr_at(likelihood, *place, radius) for radius in radii])
        return np.array(self._bands.allowance(component, radii).applied(snr * errors, errors))

    def contamination(self, component: Component, likelihood: Likelihood) -> tuple[float, bool]:
        """The factor by which points raise a source's variance, and whether it is contaminated."""
        error = self._residual.flux_error(component.radius, likelihood.variance)
        if not self._residual.background.contaminants:
            return 1.0, self._has_odd_spectrum(component, error)
        _, share, removed, suspected = self._bands.allowance(
            component, np.array([component.radius])
        )
        inflation = 1 / float(np.min(share))
        touched = inflation > WIDENED**2 or float(np.max(np.abs(removed))) > SHIFTED * error
        return inflation, touched or suspected or self._has_odd_spectrum(component, error)

    def _has_odd_spectrum(self, component: Component, error: float) -> bool:
        """A point's may be any, since its bands' own fluxes do not depend on it. A size does."""
        psf, freedom = self._psf, self._residual.apodised.bands - 1
        is_wide = psf.extended is not None and component.radius > psf.extended.lower
        if not freedom or (psf.reference_radius is None and not is_wide):
            return False
        misfit = self._bands.free_fluxes(component).misfit / self._residual.variance_at(
            component.x, component.y
        )
        return bool(
            misfit
            > chdtri(freedom, ODD_SPECTRUM) + (SYSTEMATICS.spectrum * component.flux / error) ** 2
        )
