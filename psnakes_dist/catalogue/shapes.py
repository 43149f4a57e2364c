"""The sizes of extended rows, on the sky."""

import numpy as np

from psnakes_dist.catalogue.flags import Flag
from psnakes_dist.model.beams import FWHM_PER_SIGMA
from psnakes_dist.sky.geometry.frames import ARCMIN, directions_of, local_axes, to_angles

SHAPE_COLUMNS = {
    "major": ("arcmin", "FWHM of an EXTENDED source along its major axis, before the beam"),
    "major_err": ("arcmin", "Standard error of major"),
    "minor": ("arcmin", "The same along its minor axis"),
    "minor_err": ("arcmin", "Standard error of minor"),
    "angle": ("deg", "Of the major axis, from ICRS north through east; none if it is round"),
    "angle_err": ("deg", "Standard error of angle"),
}
# A covariance in (x, y) is these times its mean, plus and cross.
_PARTS = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]]], float)
RANDOM_ANGLE_ERR = 180 / 12**0.5  # degrees; the scatter of an angle that is not known at all


def axes_on_sky(
    moments: np.ndarray, covariance: np.ndarray, to_sky: np.ndarray
) -> dict[str, np.ndarray]:
    """SHAPE_COLUMNS: the FWHM √(8 ln 2 (mean ± √(plus² + cross²))), the angle, and errors.

    Args:
        moments: (row, 3): the mean, plus and cross of each row's `Size`, in pixels squared.
        covariance: (row, 3, 3), of those.
        to_sky: (row, 2, 2): d(east, north in arcmin) / d(x, y).
    """
    if np.isnan(moments).all():
        return dict.fromkeys(SHAPE_COLUMNS, moments[:, 0])
    change = np.einsum("aij,njk,bkl,nil->nab", _PARTS, to_sky, _PARTS, to_sky) / 2
    mean, plus, cross = np.einsum("nab,nb->an", change, moments)
    covariance = np.einsum("nab,nbc,ndc->nad", change, covariance, change)
    is_round = ~moments[:, 1:].any(axis=1)
    stretch = np.hypot(plus, cross) * ~is_round
    turn, one = np.arctan2(cross, -plus), np.ones(len(mean))

    def error(*slopes: np.ndarray) -> np.ndarray:
        variance = np.einsum("an,nab,bn->n", np.array(slopes), covariance, np.array(slopes))
        return np.sqrt(np.maximum(variance, 0))

    columns = {}
    for name, sign in (("major", 1), ("minor", -1)):
        variance = mean + sign * stretch
        variance[variance < 1e-9 * stretch] = 0  # where the fit was held at no width
        spread = error(one, -sign * np.cos(turn), sign * np.sin(turn))
        # Half of the interval; or all of it, where that begins at no size.
        ends = np.sqrt(variance + spread) + np.sqrt(np.maximum(variance - spread, 0))
        columns[name] = FWHM_PER_SIGMA * np.sqrt(variance)
        columns[f"{name}_err"] = FWHM_PER_SIGMA * spread / ends
    stretch[is_round] = np.nan
    angle_err = np.degrees(error(0 * one, np.sin(turn), np.cos(turn)) / (2 * stretch))
    return columns | {
        "angle": np.where(is_round, np.nan, np.degrees(turn / 2) % 180),
        "angle_err": np.minimum(angle_err, RANDOM_ANGLE_ERR),
    }


def is_extended(rows: np.ndarray) -> np.ndarray:
    """Whether each CANDIDATE record has the flag EXTENDED."""
    return rows["flags"].astype(int) & Flag.EXTENDED > 0


def total_fluxes(rows: np.ndarray) -> np.ndarray:
    """Of each CANDIDATE record: its extended flux if it is extended, and else its flux."""
    return np.where(is_extended(rows), rows["extended_flux"], rows["flux"])


def spreads_of(rows: np.ndarray, beam_sigma: float) -> np.ndarray:
    """Of a search for points: each row's covariance in (east, north), before the beam, in radians.

    A run that is older than ellipses has only the radius.
    """
    excess = (rows["radius"] * ARCMIN) ** 2 - beam_sigma**2
    major, minor = (
        np.where(np.isnan(axis), excess, (axis * ARCMIN / FWHM_PER_SIGMA) ** 2) * is_extended(rows)
        for axis in (rows["major"], rows["minor"])
    )
    return _spreads(major, minor, np.nan_to_num(rows["angle"]))


def spreads_of_axes(major: np.ndarray, minor: np.ndarray, angle: np.ndarray) -> np.ndarray:
    """The same from SHAPE_COLUMNS: two FWHM in arcmin, and an angle in degrees."""
    major, minor = (np.array([major, minor]) * ARCMIN / FWHM_PER_SIGMA) ** 2
    return _spreads(major, minor, angle)


def _spreads(major: np.ndarray, minor: np.ndarray, angle: np.ndarray) -> np.ndarray:
    turn, stretch = 2 * np.radians(angle), (major - minor) / 2
    parts = (major + minor) / 2, -stretch * np.cos(turn), stretch * np.sin(turn)
    return np.einsum("an,aij->nij", np.array(parts), _PARTS)


def parts_of(rows: np.ndarray, beam_sigma: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The directions, the fluxes and the `spreads_of` of the rows' cores, and then of their halos.

    A row's own shape is the mean of those two by flux.
    """
    vectors, fluxes, spreads = directions_of(rows), total_fluxes(rows), spreads_of(rows, beam_sigma)
    halo = rows["halo"][has := rows["halo"][:, 0] != 0]
    own, share = halo[:, [[3, 4], [4, 5]]] * ARCMIN**2, (halo[:, 0] / fluxes[has])[:, None, None]
    spreads[has] = (spreads[has] - share * own) / (1 - share)
    fluxes[has] -= halo[:, 0]
    axes = local_axes(*to_angles(vectors[has]))[:, :2]
    moved = vectors[has] + np.einsum("ni,nij->nj", halo[:, 1:3] * ARCMIN, axes)
    moved /= np.linalg.norm(moved, axis=1, keepdims=True)
    return np.r_[vectors, moved], np.r_[fluxes, halo[:, 0]], np.r_[spreads, own]
