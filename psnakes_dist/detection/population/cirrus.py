"""The third thing that a peak can be, beside a source and Gaussian noise: a peak of cirrus.

Cirrus peaks are the background's tail. Their counts fall as a power of S/N, they gather where the
residual is rough and around each other, and most are wider than the beam. Sources do none of that,
so a run can count them. The law's shape is fixed here, from simulated dust. Its heights are learnt.
"""

import math
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Values = np.ndarray | float

CUT = 4.5  # S/N; every peak above it is among the candidates, and populations are counted from it
CLEAR = 7.0  # S/N; Gaussian noise reaches it in none of 10¹⁰ beams
TAIL = 5.5  # counts above an S/N fall as this power of it
GATHERING = 2.5  # and rise as this power of the roughness
ROUGHEST = 8.0  # a bright source that is not round makes its own roughness, without bound
# A peak's excess of size, in errors at unit S/N: the mean and the scatter for cirrus peaks, and the
# scatter that an imperfect beam gives to points.
CIRRUS_SIZE, CIRRUS_SCATTER, POINT_SCATTER = 0.45, 0.22, 0.04
CLUSTERING = 3.0  # FWHM; the sigma of the Gaussian in which a cirrus peak has others around it

# The heights are learnt at each whole intensity of the foreground, and are linear in between.
# At LOUD, sources gather, against the law that they are spread evenly: they are not counted there.
LOUD = 4
USUAL_CIRRUS = np.array([0.0, 5e-4, 2e-3, 4e-3, 2e-3])  # above CUT in a beam area, before the data


def shares_of(intensity: np.ndarray) -> np.ndarray:
    """(..., whole intensity): the share of each one's height that holds at these."""
    return np.maximum(1 - np.abs(intensity[..., None] - np.arange(LOUD + 1)), 0)


def maybe_emission(quiet_snr: np.ndarray, probability: np.ndarray) -> np.ndarray:
    """Whether each peak is clearly not noise, and has a fair `probability` of being cirrus."""
    return (quiet_snr > CLEAR) & (probability > 0.2)


def cirrus_weight(roughness: np.ndarray | float) -> np.ndarray:
    """Cirrus peaks in a beam area of this roughness, over those where it is 1."""
    return np.minimum(roughness, ROUGHEST, dtype=float) ** GATHERING


def ln_cirrus_density(snr: Values, roughness: Values) -> Values:
    """Per unit S/N and beam area, for a height of 1."""
    snr = np.maximum(snr, 2.0)
    return np.log(cirrus_weight(roughness) * TAIL / snr) - TAIL * np.log(snr / CUT)


def size_error(roughness: Values) -> Values:
    """The scatter of a point's excess of size, in its errors."""
    return 1.05 * np.sqrt(np.minimum(np.maximum(roughness, 1.0), ROUGHEST))


def ln_wide_ratio(snr: Values, roughness: Values, size_excess: Values) -> Values:
    """How much likelier this excess of size, in its errors, is for cirrus than for a point."""
    snr, error = np.maximum(snr, 2.0), size_error(roughness)
    wide = _ln_normal(size_excess - CIRRUS_SIZE * snr, np.hypot(error, CIRRUS_SCATTER * snr))
    return wide - _ln_normal(np.maximum(size_excess, -5.0), np.hypot(error, POINT_SCATTER * snr))


def clustering_kernel(places: np.ndarray, cirrus: np.ndarray) -> "csr_array":
    """(place, cirrus peak): the share of each one's companions in a beam area at each place.

    Places are in FWHM. Within one FWHM there is no second peak, but only the cirrus peak itself.
    """
    from scipy.sparse import csr_array  # slow to import, and of no use to a worker
    from scipy.spatial import KDTree

    pairs = KDTree(places).sparse_distance_matrix(
        KDTree(cirrus), 4 * CLUSTERING, output_type="ndarray"
    )
    beam_area = math.pi / (4 * math.log(2))
    share = (
        np.exp(-0.5 * (pairs["v"] ** 2 - 1) / CLUSTERING**2)
        * beam_area
        / (2 * math.pi * CLUSTERING**2)
    )
    return csr_array(
        (share * (pairs["v"] > 0.9), (pairs["i"], pairs["j"])), (len(places), len(cirrus))
    )


def _ln_normal(offset: Values, sigma: Values) -> Values:
    return -0.5 * (offset / sigma) ** 2 - np.log(sigma)
