"""The few matched filters that find a point of any spectrum."""

from typing import NamedTuple

import numpy as np

from psnakes_dist.model.spectrum_prior import Kind, SpectrumPrior

# The share of (S/N)² that a spectrum may lose in its nearest filter: a common one, and one that is
# rare, which must be brighter to be believed. A spectrum is common from this share of the prior.
COMMON_LOSS, RARE_LOSS, COMMON = 0.14, 0.45, 0.03


class FilterBank(NamedTuple):
    spectra: np.ndarray  # (filter, band); each gives a point the error that the one sought does
    nearest: np.ndarray  # the filter of each entry of the prior
    shares: np.ndarray  # of the prior, that is nearest to each


def filter_bank(
    prior: SpectrumPrior, normal: np.ndarray, sought: np.ndarray, for_sources: bool
) -> FilterBank:
    """Each next filter serves most of the prior that is left. `normal` is a point's F.

    A bank `for_sources` begins with the spectrum that is sought. One for contaminants is smaller:
    those that it misses matter only where they pass for a source, and there they are weighed.
    """
    spectra = np.vstack([sought, prior.spectra])
    products = spectra @ normal @ spectra.T
    is_seen = products.diagonal() > 1e-9 * (spectra**2 @ normal.diagonal())
    norms = np.sqrt(np.where(is_seen, products.diagonal(), np.inf))
    cosines = (products / np.outer(norms, norms))[:, 1:]
    common = ((cosines[1:] > 0.99) @ prior.weights > COMMON) & for_sources
    wanted = is_seen[1:] & ((prior.kinds <= Kind.DUSTY) | for_sources)
    serves = cosines > np.sqrt(1 - np.where(common, COMMON_LOSS, RARE_LOSS))
    chosen = [0] * for_sources
    while (left := wanted & ~serves[chosen].any(axis=0)).any():
        chosen.append(1 + int(np.argmax((serves * cosines)[1:] @ (left * prior.weights))))
    chosen = chosen or [0]
    nearest = cosines[chosen].argmax(axis=0)
    scaled = spectra[chosen] * (norms[0] / norms[chosen, None])
    return FilterBank(scaled, nearest, np.bincount(nearest, prior.weights, len(chosen)))
