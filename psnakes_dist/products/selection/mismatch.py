"""What a filter for clusters of one size makes of a cluster of another."""

import numpy as np
from scipy.optimize import nnls

from psnakes_dist.model.templates import Mixture

WAVENUMBERS = 60  # at which the filter's weight is sought
# The curves are a few parts in a thousand off any one filter's. A ridge this large keeps the fit
# from following that, and spreads the weight where they leave it open.
RIDGE = 0.03


def correlations(
    template: Mixture, radii: np.ndarray, errors: np.ndarray, reference: float, wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Between the fluxes that are measured at the `reference` radius and at each one `wanted`.

    With w the filter's weight on each wavenumber k, and t(k R) the template's transform, a flux
    has the variance 1 / Σ w t(k R)². So the `errors` at many `radii` tell w, and that gives

        Σ w t(k R) t(k R₀) / √(Σ w t(k R)² · Σ w t(k R₀)²)

    Returns:
        Those; and the error at each wanted radius, over that at the reference.
    """
    k = np.geomspace(0.03 / radii.max(), 30 / radii.min(), WAVENUMBERS)

    def transforms(sizes: np.ndarray) -> np.ndarray:
        squared = np.multiply.outer(sizes, k)[..., None] ** 2
        return np.exp(-squared * template.variances / 2) @ template.shares

    design = (transforms(radii) * errors[:, None]) ** 2
    norms = np.linalg.norm(design, axis=0) + 1e-300
    system = np.vstack([design / norms, RIDGE * np.eye(len(k))])
    weights = nnls(system, np.r_[np.ones(len(radii)), np.zeros(len(k))], maxiter=10_000)[0] / norms
    own, others = transforms(np.array(reference)), transforms(wanted)
    fixed, free = own**2 @ weights, others**2 @ weights
    return others * own @ weights / np.sqrt(fixed * free), np.sqrt(fixed / free)
