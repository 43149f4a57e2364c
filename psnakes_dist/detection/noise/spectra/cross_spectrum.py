"""The covariance between bands, estimated from the patch as the matrix that whitens them.

Bands are taken from the sharpest beam to the widest. Each is regressed on those before it, with
coefficients that are smooth in |eta|, and what is left has a spectrum of its own. That is a
Cholesky factor found directly: no nearly singular matrix is inverted, however alike the bands are.
Each of those spectra may also depend on direction.
"""

import math

import numpy as np

from psnakes_dist.detection.noise.spectra.anisotropy import Anisotropy, fit_anisotropy
from psnakes_dist.detection.noise.spectra.beam_uncertainty import beam_uncertainty
from psnakes_dist.detection.noise.spectra.curves import (
    FINE,
    Rings,
    held_flat,
    power_at_rings,
    power_curve,
    rings_of,
)
from psnakes_dist.detection.noise.spectra.mixing import Mix
from psnakes_dist.detection.noise.spectra.spectrum import Whitening, spline_count
from psnakes_dist.detection.noise.spectra.windows import leftover_of, quiet_window
from psnakes_dist.detection.observation.apodisation import ApodisedPatch
from psnakes_dist.detection.observation.psf import MEASURED, MEASURED_TRANSFER, Transfers
from psnakes_dist.kernels import fourier
from psnakes_dist.kernels.compiled import compiled

RIDGE = 1e-10  # of each regressor's own power: keeps identical bands from being a singular fit
LEAST_NEW = 1e-10  # share of a band's power that is taken as its own, whatever the others explain
COPY = 1e-6  # a band with less than this share of its own, at every scale, has only rounding noise
MODES_PER_BAND = 3
ROUNDS = 2


def estimate_whitening(
    modes: np.ndarray, apodised: ApodisedPatch, transfers: Transfers
) -> Whitening:
    order = np.argsort(-transfers.passband.sum(axis=(1, 2)), kind="stable")
    passband, shape = transfers.passband[order], apodised.shape
    # With the beams undone, the sky has the same mixing at every scale.
    beams = np.copysign(np.maximum(np.abs(transfers.beam), MEASURED_TRANSFER / 10), transfers.beam)
    undo = 1 / (beams * transfers.smoothing)[order]
    sky = modes[order] * undo
    # The ring within which the usable area has just enough modes to fit the bands' mixing.
    sparse = round(math.sqrt(MODES_PER_BAND * len(modes) / (math.pi * apodised.usable_share)), 1)
    powers = rings_of(shape, spline_count(apodised), 2 * sparse)
    mixing = rings_of(shape, max(spline_count(apodised) // 2, 4), 4 * sparse)
    anisotropies: list[Anisotropy | None] = [None] * len(modes)
    curves = _factor(
        sky * apodised.support_power**-0.5, passband, anisotropies, apodised, powers, mixing
    )
    passed = np.maximum(passband, MEASURED)
    # As for one band: whiten, cut out the edges and loud spots, and correct.
    for _ in range(ROUNDS):
        pairs = zip(_apply(curves, powers.fine, sky), passband, strict=True)
        whitened = np.array([fourier.normalised(*pair, shape) for pair in pairs])
        loudness = np.sqrt(np.einsum("byx,byx->yx", whitened, whitened) / len(whitened))
        window = quiet_window(loudness, apodised.usable)
        before, left = curves, [leftover_of(image, window) for image in whitened]
        channels = np.array([one.modes for one in left])
        channels *= np.divide(left[0].window_power ** -0.5, passed, dtype=np.float32)
        curves = _factor(channels, passband, anisotropies, apodised, powers, mixing) @ before

    def own_power(channel: int) -> np.ndarray:
        root = curves[:, channel, channel].take(powers.fine) * undo[channel]
        return 1 / np.maximum(root * root, 1e-200)

    # Of each band, before the others explain any. It is smooth, and need not be known as finely.
    some = curves[:: FINE // 4] + 1e-100 * np.eye(len(order))
    whole = np.sum(np.linalg.inv(some) ** 2, axis=2).T
    is_copy = np.max(1 / (np.einsum("saa->as", some) ** 2 * whole), axis=1) < COPY
    own_powers, uncertainties = [own_power(channel) for channel in range(len(order))], []
    for channel, band in enumerate(order.tolist()):
        seen = whole[channel].repeat(FINE // 4).take(powers.fine) / undo[channel] ** 2
        uncertainties.append(
            uncertainty := beam_uncertainty(own_powers[channel], transfers, band, seen)
        )
        if not (uncertainty.strong or is_copy[channel]) and (
            found := fit_anisotropy(left[channel], passband[channel], apodised.usable)
        ):
            anisotropies[channel], channels[channel] = found, found.modes / passed[channel]
    if any(anisotropies):
        curves = _factor(channels, passband, anisotropies, apodised, powers, mixing) @ before
        own_powers = [own_power(channel) for channel in range(len(order))]

    # On larger scales the fit would cancel any data, sources too, and then take them for exact.
    rings = np.square(fourier.frequencies(shape)[2] ** 2 * apodised.usable.size)
    trust = transfers.trust[order] * (rings / (rings + sparse**4))
    coefficients = _crowding(mixing, apodised, passband[0]) * (len(order) - 1)
    for channel, (band, found) in enumerate(zip(order.tolist(), anisotropies, strict=True)):
        power = own_powers[channel]
        trust[channel] *= power / uncertainties[channel].added_to(
            power * (found.factor if found else 1), transfers, band
        )
        coefficients += 0.0 if found is None else found.coefficients / len(order)
    mix = _at_modes(curves, powers.fine, undo, np.sqrt(trust))
    gain = passband[0] / np.sqrt(own_powers[0] * (anisotropies[0].factor if anisotropies[0] else 1))
    made = None if anisotropies[0] else whitened[0]
    uncertain_beam = any(uncertainty.counts for uncertainty in uncertainties)
    return Whitening(Mix(mix, order), coefficients, gain, passband[0], made, uncertain_beam)


def _factor(
    modes: np.ndarray,
    passband: np.ndarray,
    anisotropies: list[Anisotropy | None],
    apodised: ApodisedPatch,
    powers: Rings,
    mixing: Rings,
) -> np.ndarray:
    """(sample, channel, band): the lower-triangular matrix that whitens the modes, in the round."""
    counts, cross = _ring_products(modes, passband, powers.ring)
    curves = np.zeros((len(powers.basis), len(modes), len(modes)))
    for band, found in enumerate(anisotropies):
        if found is not None:  # the stripes' modes must not set the mixing for all the others
            own = slice(band + 1)
            levelled = modes[own] / np.sqrt(found.factor)
            cross[band, :, own, own] = _ring_products(levelled, passband[own], powers.ring)[1][band]
        used = np.flatnonzero(counts[band])
        if len(used) < 2:
            continue  # its beam is as wide as the patch
        count = counts[band, used] * apodised.usable_share
        mean = cross[band, used, : band + 1, : band + 1] / counts[band, used, None, None]
        at_rings, row = np.zeros((len(used), band + 1)), np.ones((len(powers.basis), band + 1))
        at_rings[:, band] = 1
        for _ in range(3 if band else 0):
            power = power_at_rings(used, _unexplained(at_rings, mean), count, powers)
            splines = -_regress(mean, count / power, mixing.basis[used * FINE])
            at_rings[:, :band] = mixing.basis[used * FINE] @ splines
        if band:
            row[:, :band] = held_flat(mixing.basis @ splines, used)
        power = power_curve(used, _unexplained(at_rings, mean), count, powers)
        curves[:, band, : band + 1] = row / np.sqrt(power)[:, None]
    return curves


def _unexplained(rows: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """The power, in each ring, of its combination of the bands."""
    return np.maximum(np.einsum("ri,rij,rj->r", rows, mean, rows), LEAST_NEW * mean[:, -1, -1])


def _regress(mean: np.ndarray, weight: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """The splines that best predict the last band from the others, by weighted least squares."""
    others = mean.shape[1] - 1
    pairs = (basis[:, :, None] * basis[:, None, :] * weight[:, None, None]).reshape(len(mean), -1)
    size = basis.shape[1]
    normal = (pairs.T @ mean[:, :-1, :-1].reshape(len(mean), -1)).reshape(
        size, size, others, others
    )
    normal = normal.transpose(0, 2, 1, 3).reshape(size * others, -1)
    target = ((basis.T * weight) @ mean[:, :-1, -1]).ravel()
    scale = np.sqrt(np.maximum(np.diag(normal), 1e-300))
    solution = np.linalg.solve(
        normal / np.outer(scale, scale) + RIDGE * np.eye(len(scale)), target / scale
    )
    return (solution / scale).reshape(size, others)


def _crowding(rings: Rings, apodised: ApodisedPatch, passband: np.ndarray) -> np.ndarray:
    """At each mode, the coefficients of one regression curve for each measured mode there."""
    counts = np.bincount(rings.ring, (passband > MEASURED).ravel()) * 2 * apodised.usable_share
    behind = counts @ rings.basis[: len(counts) * FINE : FINE]
    return (rings.basis @ (1 / np.maximum(behind, 1)))[rings.fine]


@compiled
def _ring_products(
    modes: np.ndarray, passband: np.ndarray, ring: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each band, over the modes that measure it: each ring's count, and its cross-powers."""
    bands, rows, columns = modes.shape
    counts = np.zeros((bands, 2 * max(rows, columns)))
    cross = np.zeros((bands, counts.shape[1], bands, bands))
    for y in range(rows):
        for x in range(1 if y == 0 else 0, columns):
            last = -1  # the widest band that measures this mode; all sharper ones do too
            while last + 1 < bands and passband[last + 1, y, x] > MEASURED:
                last += 1
            at, copies = ring[y * columns + x], 2.0 if x else 1.0
            for i in range(last + 1):
                counts[i, at] += copies
                one = modes[i, y, x]
                for j in range(i + 1):
                    other = modes[j, y, x]
                    cross[last, at, i, j] += copies * (
                        one.real * other.real + one.imag * other.imag
                    )
    for band in range(bands - 1, -1, -1):
        for at in range(counts.shape[1]):
            for i in range(band + 1):
                for j in range(i + 1):
                    if band + 1 < bands:
                        cross[band, at, i, j] += cross[band + 1, at, i, j]
                    cross[band, at, j, i] = cross[band, at, i, j]
    return counts, cross


@compiled
def _apply(curves: np.ndarray, fine: np.ndarray, modes: np.ndarray) -> np.ndarray:
    result = np.empty(modes.shape, np.complex64)  # of order 1
    for y in range(modes.shape[1]):
        for x in range(modes.shape[2]):
            matrix = curves[fine[y, x]]
            for channel in range(len(modes)):
                real = imaginary = 0.0
                for band in range(channel + 1):
                    real += matrix[channel, band] * modes[band, y, x].real
                    imaginary += matrix[channel, band] * modes[band, y, x].imag
                result[channel, y, x] = complex(real, imaginary)
    return result


@compiled
def _at_modes(
    curves: np.ndarray, fine: np.ndarray, before: np.ndarray, after: np.ndarray
) -> np.ndarray:
    """The triangle of the curves' matrix between two diagonal ones."""
    bands = len(before)
    mix = np.empty((bands * (bands + 1) // 2, fine.shape[0], fine.shape[1]))
    for channel in range(bands):
        for band in range(channel + 1):
            plane, curve = mix[channel * (channel + 1) // 2 + band], curves[:, channel, band].copy()
            for y in range(len(fine)):
                for x in range(fine.shape[1]):
                    own = curve[np.uint64(fine[y, x])]
                    plane[y, x] = own * before[band, y, x] * after[channel, y, x]
    return mix
