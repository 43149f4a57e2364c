"""Polarised flux and angle, from Q and U and their covariance."""

from functools import cache

import numpy as np
from scipy.special import chdtri, i0e

from psnakes_dist.catalogue.shapes import RANDOM_ANGLE_ERR

POLARISATION_COLUMNS = {
    "flux_q": ("mJy", "Stokes Q, from ICRS north"),
    "flux_q_err": ("mJy", "Standard error of flux_q"),
    "flux_u": ("mJy", "Stokes U, with the IAU's sign"),
    "flux_u_err": ("mJy", "Standard error of flux_u"),
    "flux_p": ("mJy", "Polarised flux density, less the bias that noise gives it"),
    "flux_p_err": ("mJy", "Standard error of flux_p"),
    "flux_p_upper": ("mJy", "95% upper limit on it, where it is not significant"),
    "pol_angle": ("deg", "Of the electric vector, from ICRS north through east"),
    "pol_angle_err": ("deg", "Standard error of pol_angle"),
}
SIGNIFICANT = float(chdtri(2, 0.0027))  # the χ² of Q and U that noise reaches as seldom as 3σ
CREDIBLE = 0.95


def polarisation_values(stokes: np.ndarray, intensity: float | None) -> dict[str, np.ndarray]:
    """POLARISATION_COLUMNS, from Q and U and their covariance.

    With P² = Q² + U², and b the error across the direction of (Q, U):

        flux_p = P − b² (1 − exp(−P²/b²)) / 2P,  pol_angle = atan2(U, Q) / 2 ± b / 2P

    Args:
        stokes: (row, 5): Q, U, their two variances, and their covariance.
        intensity: The mJy in one unit of those. Without it, only the angle is known.
    """
    q, u, qq, uu, qu = stokes.T
    p, turn = np.maximum(np.hypot(q, u), 1e-300), np.arctan2(u, q)
    swing = (qq - uu) / 2 * np.cos(2 * turn) + qu * np.sin(2 * turn)
    along, across = (qq + uu) / 2 + swing, (qq + uu) / 2 - swing
    chi2 = (q * q * uu - 2 * q * u * qu + u * u * qq) / (qq * uu - qu * qu)
    worst = np.sqrt((qq + uu) / 2 + np.hypot((qq - uu) / 2, qu))
    fluxes = {
        "flux_q": q,
        "flux_q_err": np.sqrt(qq),
        "flux_u": u,
        "flux_u_err": np.sqrt(uu),
        # The modified asymptotic estimator, which is smooth and never negative.
        "flux_p": p + across * np.expm1(-p * p / across) / (2 * p),
        "flux_p_err": np.sqrt(along),
        "flux_p_upper": np.where(
            chi2 < SIGNIFICANT, worst * np.interp(p / worst, *_limits()), np.nan
        ),
    }
    return {name: values * (intensity or np.nan) for name, values in fluxes.items()} | {
        "pol_angle": np.degrees(turn / 2) % 180,
        "pol_angle_err": np.minimum(np.degrees(np.sqrt(across) / (2 * p)), RANDOM_ANGLE_ERR),
    }


@cache
def _limits() -> tuple[np.ndarray, np.ndarray]:
    """Measured values, and the limit at each: Rice's likelihood, with a flat prior on the truth."""
    measured, edges = np.linspace(0, 4, 81), np.linspace(0, 10, 1001)
    true = (edges[1:] + edges[:-1]) / 2
    below = np.cumsum(
        np.exp(-0.5 * (true - measured[:, None]) ** 2) * i0e(np.outer(measured, true)), axis=1
    )
    return measured, np.array([np.interp(CREDIBLE * own[-1], own, edges[1:]) for own in below])
