"""The columns of a catalogue of Sunyaev-Zel'dovich clusters."""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.special import ndtr

from psnakes_dist.catalogue.candidates import Compton
from psnakes_dist.sky.geometry.frames import ARCMIN

GRID = 32  # points on each axis of a posterior
KEPT = 12.0  # e-folds below the posterior's peak that its grid reaches

# name: (unit, description)
CLUSTER_COLUMNS = {
    "y0": ("", "Central Compton parameter, before the beam"),
    "y0_err": ("", "Standard error of y0"),
    "y0_fixed": ("", "y0 if the radius is source.reference_radius"),
    "y0_fixed_err": ("", "Standard error of y0_fixed"),
    "snr_fixed": ("", "Signal-to-noise ratio at that radius"),
    "theta500": ("arcmin", "GNFW only: the same as radius"),
    "theta500_err": ("arcmin", "Standard error of theta500"),
    "Y500": ("arcmin2", "GNFW only: Compton Y within a sphere of R500"),
    "Y500_err": ("arcmin2", "Standard error of Y500"),
    "Y5R500": ("arcmin2", "GNFW only: Compton Y within 5 R500, which is all of it"),
    "Y5R500_err": ("arcmin2", "Standard error of Y5R500"),
    "Y": ("arcmin2", "Total Compton Y, with the size free"),
    "Y_err": ("arcmin2", "Standard error of Y"),
    "sizes": ("arcmin", "Radii across the whole prior"),
    "Y_at_size": ("arcmin2", "Total Y if the radius is each of sizes"),
    "Y_at_size_err": ("arcmin2", "Standard error of Y_at_size"),
    "posterior": ("", "Probability of each (size, Y) cell; flat in Y and in ln size"),
    "posterior_sizes": ("arcmin", "The first axis of posterior"),
    "posterior_Y": ("arcmin2", "The second axis of posterior"),
}


def cluster_values(rows: np.ndarray, compton: Compton) -> dict[str, np.ndarray]:
    """The cluster columns of CANDIDATE rows that have a size curve."""
    to_y = compton.per_unit / ARCMIN**2
    total, error = rows["flux"] * to_y, rows["flux_err"] * abs(to_y)
    radius, radius_err = rows["radius"], np.sqrt(rows["covariance"][:, 3, 3])
    sizes, at_size, errors = np.moveaxis(rows["size_curve"], 1, 0) * np.reshape(
        [1, to_y, abs(to_y)], (3, 1, 1)
    )
    # At a fixed S/N, Y follows its error; what that leaves of the variance is the flux's own.
    known = (
        np.array([_log_interpolate(*row) for row in zip(radius, sizes, errors, strict=True)])
        .reshape(-1, 2)
        .T
    )
    area = compton.area * radius**2
    values = {
        "y0": total / area,
        "y0_err": np.hypot(known[0], total * (known[1] - 2) * radius_err / radius) / area,
    }
    flux, flux_err = at_reference(rows, compton.reference_radius)
    values |= fixed_values(flux, flux_err, compton)
    if compton.share_within_r500 is not None:
        share = compton.share_within_r500
        values |= {
            "theta500": radius,
            "theta500_err": radius_err,
            "Y500": share * total,
            "Y500_err": share * error,
        }
        values |= {"Y5R500": total, "Y5R500_err": error}
    values |= {
        "Y": total,
        "Y_err": error,
        "sizes": sizes,
        "Y_at_size": at_size,
        "Y_at_size_err": errors,
    }
    grids = [_posterior(*curve) for curve in zip(sizes, at_size, errors, strict=True)]
    for at, (name, shape) in enumerate(
        {"posterior": (GRID, GRID), "posterior_sizes": (GRID,), "posterior_Y": (GRID,)}.items()
    ):
        values[name] = np.array([grid[at] for grid in grids], np.float32).reshape(-1, *shape)
    return values


def fixed_values(flux: np.ndarray, error: np.ndarray, compton: Compton) -> dict[str, np.ndarray]:
    """From the detector's flux at the reference radius."""
    y0, y0_err = compton.central(np.array([flux, error]), compton.reference_radius)
    return {"y0_fixed": y0, "y0_fixed_err": np.abs(y0_err), "snr_fixed": flux / error}


def at_reference(rows: np.ndarray, radius: float) -> np.ndarray:
    """The flux and its error. A run that did not store them has them along its size curve."""
    values = rows["at_reference"].copy()
    for at in np.flatnonzero(np.isnan(values[:, 0])):
        sizes, flux, error = rows["size_curve"][at]
        if sizes[0] <= radius <= sizes[-1]:
            snr = np.interp(np.log(radius), np.log(sizes), flux / error)
            values[at] = np.array([snr, 1]) * _log_interpolate(radius, sizes, error)[0]
    return values.T


def _log_interpolate(at: float, sizes: np.ndarray, values: np.ndarray) -> tuple[float, float]:
    """A curve's value, and its logarithmic slope."""
    if sizes[0] == sizes[-1]:
        return values[0], 0.0
    x, y = np.log(sizes), np.log(values)
    return np.exp(np.interp(np.log(at), x, y)), np.interp(np.log(at), x, np.gradient(y, x))


def _posterior(
    sizes: np.ndarray, flux: np.ndarray, error: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The likelihood on a grid that covers it, summing to 1, and the grid's axes."""
    spline, places, weights = _splines(len(sizes))
    curve = np.c_[np.log(sizes), flux / error, np.log(error)]
    height = (weights @ curve[:, 1]) ** 2 / 2
    within = places[height > height.max() - KEPT]
    ln_size, snr, ln_error = (spline(np.linspace(within[0], within[-1], GRID)) @ curve).T
    error = np.exp(ln_error)
    likely = snr**2 / 2 > height.max() - KEPT / 2
    likely |= not likely.any()
    ends = np.r_[((snr - 3.5) * error)[likely], ((snr + 3.5) * error)[likely]]
    edges = np.linspace(ends.min(), ends.max(), GRID + 1)
    # Each cell is integrated in Y, since a row may be narrower than one.
    shares = np.diff(ndtr(edges / error[:, None] - snr[:, None]), axis=1)
    grid = shares * (error * np.exp(snr**2 / 2 - height.max()))[:, None]
    return grid / grid.sum(), np.exp(ln_size), (edges[:-1] + edges[1:]) / 2


@cache
def _splines(nodes: int) -> tuple[Callable[[np.ndarray], np.ndarray], np.ndarray, np.ndarray]:
    """The weights of a curve's nodes, which are even in ln size: anywhere, and at fine places."""
    from scipy.interpolate import CubicSpline

    spline, places = CubicSpline(np.arange(nodes), np.eye(nodes)), np.linspace(0, nodes - 1, 2000)
    return spline, places, spline(places)
