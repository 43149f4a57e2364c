"""Which sources vary, and the gain that is common to all the sources of an epoch.

A source of mean flux f changes by x = m + g f + s + noise. Here m is free, g is the epoch's error
of gain, and s is Gaussian with a scatter that is 0 for a steady source. An error of the beam
changes all of an epoch's fluxes alike, and so is one of gain. Each source is weighed with the
gains that the other sources give, so that none can explain itself away.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, logsumexp, softmax

SCATTERS = np.r_[0.0, np.geomspace(0.05, 3.0, 9)]  # over the flux; a variable's are equally likely
FLOOR = 0.01  # of a flux: the errors of calibration that differ from source to source
ERROR_SCALES = np.array([0.93, 1.0, 1.07])  # by which all of one source's errors may be off
USUAL_SHARE, MOST_SHARE = (1.0, 5.0), 0.5  # of variables: as (count, among so many); and at most
GAIN_SCATTERS = np.geomspace(0.001, 1.0, 13)  # each epoch has one, with shares that are learnt
GAIN_PRIOR = 0.3 / (1 + (GAIN_SCATTERS / 0.1) ** 2)  # epochs that each of those has before the data
SOUND = 0.7  # an epoch whose gain is farther from the others' is damaged
FIRST_SCATTER, ROUNDS = 0.3, 15
TELLING = 1.5  # the S/N in one epoch, below which a source says nothing of its gain


class Variability(NamedTuple):
    probability: np.ndarray  # of each source
    gains: np.ndarray  # (gain or its error, epoch)
    own_gains: np.ndarray  # the same for each point, from the other sources


class Series(NamedTuple):
    """Points of light curves. A `curve` is one source in one band."""

    source: np.ndarray
    curve: np.ndarray
    epoch: np.ndarray
    flux: np.ndarray  # in the mean
    change: np.ndarray
    error: np.ndarray  # which is infinite where nothing can be compared


def variability_of(series: Series, is_real: np.ndarray, epochs: int) -> Variability:
    """`is_real` says of each source whether anything is to be learnt from it."""
    sources, gains = len(is_real), np.array([np.zeros(epochs), np.full(epochs, 1e-6)])
    telling = is_real[series.source] & (series.flux > TELLING * series.error)
    is_telling = np.bincount(series.curve, telling)[series.curve] > 0
    is_telling &= np.isfinite(series.error) & (series.flux > 0)
    some, own = Series._make(own[is_telling] for own in series), gains[:, series.epoch[is_telling]]
    scatters, share = np.full(sources, FIRST_SCATTER**2), np.divide(*USUAL_SHARE)
    for _ in range(ROUNDS * bool(len(some.source))):
        gains, own = _gains(some, scatters, own[0], epochs)
        ln_likelihoods = _ln_likelihoods(some, own, sources)
        share = _share(ln_likelihoods[np.unique(some.source)])
        scatters = softmax(ln_likelihoods + _ln_priors(share), axis=1) @ SCATTERS**2
    own_gains = gains[:, series.epoch]
    own_gains[:, is_telling] = own
    compared = np.isfinite(series.error)
    ln_likelihoods = _ln_likelihoods(
        Series._make(own[compared] for own in series), own_gains[:, compared], sources
    )
    probability = 1 - softmax(ln_likelihoods + _ln_priors(share), axis=1)[:, 0]
    # An epoch that has lost its sources has lowered their mean, and so raised the others' gains.
    scale = (
        1 + gains[0, np.abs(gains[0] - np.quantile(gains[0], 0.5, method="lower")) < SOUND].mean()
    )
    return Variability(
        probability, *(np.array([1 + g, v**0.5]) / scale for g, v in (gains, own_gains))
    )


def _ln_priors(share: float) -> np.ndarray:
    return np.log(np.where(SCATTERS > 0, share / (len(SCATTERS) - 1), 1 - share))


def _share(ln_likelihoods: np.ndarray) -> float:
    """Of the sources that vary."""
    ln_ratios = logsumexp(ln_likelihoods[:, 1:], axis=1, b=1 / (len(SCATTERS) - 1))
    ln_ratios, share = ln_ratios - ln_likelihoods[:, 0], np.divide(*USUAL_SHARE)
    for _ in range(ROUNDS):
        count = expit(ln_ratios + np.log(share / (1 - share))).sum()
        share = min((count + USUAL_SHARE[0]) / (len(ln_ratios) + USUAL_SHARE[1]), MOST_SHARE)
    return float(share)


def _centred(series: Series, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Less each curve's weighted mean."""
    total, weight = (np.bincount(series.curve, own) for own in (weights * values, weights))
    return values - (total / weight.clip(1e-300))[series.curve]


def _ln_likelihoods(series: Series, gains: np.ndarray, sources: int) -> np.ndarray:
    """(source, SCATTERS), with each curve's mean integrated out. `gains` are g and its variance."""
    result, flux = np.zeros((len(ERROR_SCALES), sources, len(SCATTERS))), series.flux
    left, counts = series.change - gains[0] * flux, np.bincount(series.curve)[series.curve]
    # A flare's mean flux is next to nothing, so its scatter is in terms of the noise.
    noise = (np.bincount(series.curve, series.error**-2)[series.curve] / counts) ** -0.5
    size = np.maximum(flux, noise / 3)
    for scale, scatter in np.ndindex(len(ERROR_SCALES), len(SCATTERS)):
        variance = (ERROR_SCALES[scale] * series.error) ** 2
        variance += (FLOOR**2 + gains[1]) * flux**2 + (SCATTERS[scatter] * size) ** 2
        terms = _centred(series, left, 1 / variance) ** 2 / variance + np.log(variance)
        terms += np.log(np.bincount(series.curve, 1 / variance)[series.curve]) / counts
        result[scale, :, scatter] = -np.bincount(series.source, terms, sources) / 2
    return logsumexp(result, axis=0)


def _gains(
    series: Series, scatters: np.ndarray, before: np.ndarray, epochs: int
) -> tuple[np.ndarray, np.ndarray]:
    """(g or its variance): of each epoch; and of each point, without that point's own say.

    Args:
        scatters: Each source's squared, over its flux's.
        before: The g of each point, from the round before.
    """
    weights = 1 / ((series.error / series.flux) ** 2 + FLOOR**2 + scatters[series.source])
    said = weights * (_centred(series, series.change / series.flux - before, weights) + before)
    total, weight = (np.bincount(series.epoch, own, epochs) for own in (said, weights))
    variances = GAIN_SCATTERS**2 + 1 / weight.clip(1e-6)[:, None]
    ln_likelihoods = (
        -((total / weight.clip(1e-6))[:, None] ** 2 / variances + np.log(variances)) / 2
    )
    shares = GAIN_PRIOR
    for _ in range(ROUNDS):
        each = softmax(ln_likelihoods + np.log(shares), axis=1)
        shares = each.sum(axis=0) + GAIN_PRIOR
    # The Gaussian prior that would shrink each epoch's gain as much as that mixture does.
    shrunk = np.sum(each * GAIN_SCATTERS**2 / variances, axis=1)
    weight = np.maximum(weight, 1e-6) / shrunk
    others = weight[series.epoch] - weights
    own = np.array([(total[series.epoch] - said) / others, 1 / others])
    return np.array([total / weight, 1 / weight]), own
