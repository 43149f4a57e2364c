"""The background's power spectrum, estimated from the patch itself."""

from typing import NamedTuple

import numpy as np

from psnakes_dist.detection.noise.spectra.anisotropy import fit_anisotropy
from psnakes_dist.detection.noise.spectra.beam_uncertainty import beam_uncertainty
from psnakes_dist.detection.noise.spectra.curves import power_curve, rings_of
from psnakes_dist.detection.noise.spectra.mixing import Mix
from psnakes_dist.detection.noise.spectra.windows import leftover_of, quiet_window, whiten
from psnakes_dist.detection.observation.apodisation import ApodisedPatch
from psnakes_dist.detection.observation.psf import MEASURED, Transfers
from psnakes_dist.kernels.compiled import compiled

DYNAMIC_RANGE = 1e-13  # a map without noise still needs a spectrum that can be inverted
MAX_ROUNDS = 4
SETTLED = 1.5  # the range of ln correction below which leakage no longer matters


class Whitening(NamedTuple):
    mix: Mix  # the beam's uncertainty counts as noise in it
    coefficients: np.ndarray | float  # fitted for each mode that a channel rests on
    gain: np.ndarray  # that makes the sharpest band's spectrum the passband's
    passband: np.ndarray
    whitened: np.ndarray | None  # the map that this gives, if it has been made
    uncertain_beam: bool = False  # whether the beam's uncertainty has added to any band's power


def estimate_spectrum(
    modes: np.ndarray, apodised: ApodisedPatch, transfers: Transfers
) -> Whitening:
    """The spectrum of one band: round, and then with its anisotropy if the data ask for them.

    The periodogram gives a first curve. Whitening with it makes the map's pixels nearly
    independent, so that edges, holes and loud spots can be cut out without leaking power.
    """
    rings = rings_of(apodised.shape, spline_count(apodised))
    smoothing = transfers.smoothing[0]
    passband = transfers.passband[0]

    def fit(periodogram: np.ndarray, filtered_by: np.ndarray, window_power: float) -> np.ndarray:
        counts, sums = _ring_powers(periodogram, filtered_by, passband, rings.ring)
        used = np.flatnonzero(counts)
        mean = sums[used] / counts[used] / window_power
        return power_curve(used, mean, counts[used] * apodised.usable_share, rings)

    curve = fit(modes, smoothing, apodised.support_power)
    floor = DYNAMIC_RANGE * max(curve.max(), apodised.mean_square)
    for _ in range(MAX_ROUNDS):
        whitened = whiten(
            modes, _power(curve, rings.fine, smoothing, floor), passband, apodised.shape
        )
        before, left = curve, leftover_of(whitened, quiet_window(whitened, apodised.usable))
        curve = before * fit(left.modes, passband, left.window_power)
        if np.ptp(np.log(curve / before)) < SETTLED:
            break
    uncertainty = beam_uncertainty(
        power := _power(curve, rings.fine, smoothing, floor), transfers, 0
    )
    if not uncertainty.strong and (found := fit_anisotropy(left, passband, apodised.usable)):
        curve = before * fit(found.modes, passband * np.sqrt(found.factor), 1.0)
        uncertainty = beam_uncertainty(
            full := _power(curve, rings.fine, smoothing, 0.0) * found.factor + floor, transfers, 0
        )
        if not uncertainty.strong:  # else it is that of an array's baselines
            mix = Mix(np.sqrt(transfers.trust / uncertainty.added_to(full, transfers, 0)))
            return Whitening(
                mix,
                found.coefficients,
                passband / np.sqrt(full),
                passband,
                None,
                uncertainty.counts,
            )
    mix = Mix(np.sqrt(transfers.trust / uncertainty.added_to(power, transfers, 0)))
    return Whitening(mix, 0.0, passband / np.sqrt(power), passband, whitened, uncertainty.counts)


def spline_count(apodised: ApodisedPatch) -> int:
    return int(np.clip(np.sqrt(apodised.usable_area) / 8, 6, 28))


@compiled
def _power(curve: np.ndarray, fine: np.ndarray, smoothing: np.ndarray, floor: float) -> np.ndarray:
    """At each mode of the patch, from a curve for the map before it was smoothed."""
    power = np.empty(fine.shape)
    for y in range(len(fine)):
        for x in range(fine.shape[1]):
            power[y, x] = curve[np.uint64(fine[y, x])] * smoothing[y, x] ** 2 + floor
    return power


@compiled
def _ring_powers(
    modes: np.ndarray, filtered_by: np.ndarray, passband: np.ndarray, ring: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The number of measured modes in each ring, and their power with a known filter undone."""
    rows, columns = modes.shape
    totals, line = np.zeros((2 * max(rows, columns), 2)), np.empty((2, columns))
    for y in range(rows // 2 + 1):  # with its mirror image, which has the same rings
        line[:] = 0.0
        for side in range(1 + (0 < 2 * y < rows)):
            row = rows - y if side else y
            for x in range(columns):
                mode, measured = modes[row, x], passband[row, x] > MEASURED
                power = (mode.real**2 + mode.imag**2) / filtered_by[row, x] ** 2
                line[0, x] += measured
                line[1, x] += power if measured else 0.0
        for x in range(np.uint64(y == 0), np.uint64(columns)):
            at, copies = np.uint64(ring[np.uint64(y * columns) + x]), 2.0 if x else 1.0
            totals[at, 0] += copies * line[0, x]
            totals[at, 1] += copies * line[1, x]
    return totals[:, 0].copy(), totals[:, 1].copy()
