"""The S/N that a source must reach to become a row, at sampled places of a run.

Its evidence there is the integral over the amplitude, times what the run's own faint candidates
show of the rest. The run's population then weighs it as it did those.
"""

import math

import numpy as np
from scipy.special import expit, ndtri

from psnakes_dist.catalogue.shapes import is_extended
from psnakes_dist.detection.population import cirrus
from psnakes_dist.detection.population.amplitude_integral import ln_amplitude_integrals
from psnakes_dist.detection.population.mixture import Peaks
from psnakes_dist.detection.population.validator import SNR_TABLE
from psnakes_dist.model.prior_table import PriorTable
from psnakes_dist.plan.detectors import KEPT_SNR
from psnakes_dist.products.populations import SourcePopulation
from psnakes_dist.survey.reduce.reduction import Reduction
from psnakes_dist.survey.reduce.weighing import peaks_of, spectra_of

SNRS = np.r_[np.arange(2.0, 8.0, 0.25), np.geomspace(8, 200, 20)]
FAINT, FAINT_CLUSTERS = 9.0, 6.0  # the S/N up to which candidates are fitted
MOST_FITTED = 2000
LOOSENESS = np.array([1e-4, 0.5, 0.5, 0.1, 0.3])  # the weight that holds each term of the fit at 0
EXCESSES = ndtri((np.arange(7) + 0.5) / 7)  # of a point's size, equally likely


def thresholds(
    reduction: Reduction,
    samples: np.ndarray,
    radii: np.ndarray | None,
    population: SourcePopulation | None = None,
) -> np.ndarray:
    """The measured S/N at which a source's odds would pass the run's cut.

    Args:
        samples: SAMPLE records.
        radii: In arcmin; None for sources of one size.
        population: Of the source, where spectra are free.

    Returns:
        (sample, radius, equally likely draw of a point's apparent size). It is infinite where
        nothing passes.
    """
    draws = len(EXCESSES) if reduction.recipe.points and reduction.checks.cirrus > 0.1 else 1
    result = np.full((len(samples), 1 if radii is None else len(radii), draws), np.inf)
    for zone in range(len(reduction.populations)):
        if (here := (samples["zone"] == zone) & np.isfinite(samples["noise"])).any():
            ln_odds = _ln_odds(reduction, zone, samples[here], radii, draws, population)
            cut = min(np.max(reduction.lowest_ln_odds(samples[here])), 1e9)
            needed = _crossing(ln_odds - cut)
            if cut <= 0 and not reduction.cut.purity and reduction.checks.cirrus > 0.1:
                needed = np.minimum(needed, _clear_snr(samples[here])[:, None, None])
            result[here] = np.maximum(needed, _floor(reduction.rows, zone))
    return result


def _clear_snr(samples: np.ndarray) -> np.ndarray:
    """From which a peak is a row, with the flag MAYBE_EMISSION if its odds are low."""
    with np.errstate(divide="ignore"):
        free = np.maximum(cirrus.CLEAR / np.sqrt(samples["loudness"]), cirrus.CUT)
    return np.sqrt(free**2 - 1)  # a free size adds 1 to the square


def _floor(rows: np.ndarray, zone: int) -> float:
    """The S/N below which peaks were not stored. A low threshold in the settings lowers it."""
    snr = rows["snr"][rows["zone"] == zone]
    return min(float(np.quantile(snr, 0.05)), KEPT_SNR) if len(snr) else KEPT_SNR


def _ln_odds(
    reduction: Reduction,
    zone: int,
    samples: np.ndarray,
    radii: np.ndarray | None,
    draws: int,
    population: SourcePopulation | None,
) -> np.ndarray:
    """(sample, radius, draw, SNRS)."""
    rows, manifest = reduction.rows[reduction.rows["zone"] == zone], reduction.store.manifest
    table = manifest.amplitude_priors[zone]
    prior = None if table is None else PriorTable(*map(np.array, table))
    order = np.argsort(rows["snr"], kind="stable")
    # Brighter clusters would mislead the fit: their odds are set by their not being points.
    highest = FAINT if radii is None else FAINT_CLUSTERS
    faint = rows[order[: max(np.sum(rows["snr"] < highest), 3)]]
    faint = faint[~is_extended(faint)]  # whose evidence has a shape's too
    faint = faint[:: len(faint) // MOST_FITTED + 1]
    stored, members = peaks_of(faint), np.ones(len(faint))
    if population and (spectra := spectra_of(faint, population.scales)):
        stored = spectra.reweighed(stored, reduction.populations[zone])
        # Noise has any spectrum. The candidates that are likeliest real have the population's.
        members = population.members(faint) * expit(reduction.populations[zone].ln_odds(stored))
        members /= max(members.max(initial=0), 1e-9)
    noise, weight, foreground, nearby_cirrus = (
        values[:, None, None, None]
        for values in (
            samples["noise"],
            samples["cirrus_weight"],
            samples["foreground"],
            _nearby_cirrus(reduction, zone, rows, samples),
        )
    )
    usual_noise = np.median(samples["noise"])
    usual_radius = 1.0 if radii is None else np.median(radii)
    if radii is not None and len(faint):
        # A faint peak's radius is a posterior mean, which keeps well inside the prior's range.
        radii = radii.clip(*np.quantile(faint["radius"], [0.02, 0.98]))

    def terms(snr: np.ndarray, noise: np.ndarray, radius: np.ndarray) -> list[np.ndarray]:
        size = np.log(radius / usual_radius) * (radii is not None)
        return [np.ones(1), np.log(snr / cirrus.CUT), np.log(noise / usual_noise), size, size**2]

    def fitted(values: np.ndarray) -> np.ndarray:
        design = np.array(
            np.broadcast_arrays(*terms(faint["snr"], faint["noise"], faint["radius"]))
        )
        factors = np.linalg.solve(
            design * members @ design.T + np.diag(LOOSENESS), design * members @ values
        )
        sizes = np.ones(1) if radii is None else radii[:, None, None]
        return sum(map(np.multiply, factors, terms(SNRS, noise, sizes)), np.zeros(1))

    seen = np.array([_ln_integrals(prior, row["noise"], row["snr"][None])[0] for row in faint])
    integrals = np.array(
        [_ln_integrals(prior, own, SNRS) for own in samples["noise"][: None if prior else 1]]
    )
    integrals = integrals[:, None, None]
    width = math.hypot(manifest.beam_pixels, manifest.smoothing_pixels) * reduction.store.grid.pixel
    ln_beam = math.log(2 * math.pi * width**2)

    def evidence(ln_integral: np.ndarray, snr: np.ndarray) -> np.ndarray:
        return ln_integral + ln_beam - 2 * np.log(snr)

    def cirrus_ratio(ln_integral: np.ndarray, snr: np.ndarray, weight: np.ndarray) -> np.ndarray:
        steepness = (cirrus.TAIL + 1) * np.log(snr / cirrus.CUT)
        return np.log(np.maximum(weight, 1e-9)) - steepness - ln_integral + snr**2 / 2 - ln_beam

    ln_evidence = evidence(integrals, SNRS) + fitted(
        stored.ln_evidence - evidence(seen, faint["snr"])
    )
    left = stored.ln_cirrus_ratio - cirrus_ratio(seen, faint["snr"], faint["cirrus_weight"])
    ln_ratio = cirrus_ratio(integrals, SNRS, weight) + fitted(left)
    ln_wide, roughness = np.zeros(1), weight ** (1 / cirrus.GATHERING)
    if draws > 1:
        excess = EXCESSES[:, None] * cirrus.size_error(roughness)
        ln_wide = np.asarray(cirrus.ln_wide_ratio(SNRS, roughness, excess))
    peaks = Peaks(
        SNRS,
        ln_evidence,
        noise,
        np.zeros(1),
        foreground,
        ln_ratio,
        ln_wide,
        weight,
        np.zeros(0),
        nearby_cirrus,
    )
    return reduction.populations[zone].ln_odds(peaks)


def _ln_integrals(prior: PriorTable | None, noise: float, snrs: np.ndarray) -> np.ndarray:
    return ln_amplitude_integrals(prior or SNR_TABLE, 1.0 if prior is None else 1 / noise, snrs)


def _nearby_cirrus(
    reduction: Reduction, zone: int, rows: np.ndarray, samples: np.ndarray
) -> np.ndarray:
    """Of the run's cirrus peaks, at the sampled places."""
    rows = rows[rows["snr"] > cirrus.CUT]
    if not len(rows):
        return np.zeros(len(samples))
    places = np.zeros(len(samples), rows.dtype)
    places["ra"], places["dec"] = samples["ra"], samples["dec"]
    places["match_radius"] = np.median(rows["match_radius"])
    peaks = reduction.populations[zone].with_nearby_cirrus(peaks_of(np.concatenate([places, rows])))
    return peaks.nearby_cirrus[: len(samples)]


def _crossing(excess: np.ndarray) -> np.ndarray:
    """The S/N at which the last axis first rises above 0."""
    passes = excess > 0
    after = np.maximum(passes.argmax(axis=-1), 1)
    low, high = (np.take_along_axis(excess, at[..., None], -1)[..., 0] for at in (after - 1, after))
    share = np.clip(-low / np.maximum(high - low, 1e-9), 0, 1)
    return np.where(passes.any(axis=-1), SNRS[after - 1] + share * np.diff(SNRS)[after - 1], np.inf)
