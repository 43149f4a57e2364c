"""From every patch's candidates to one row for each source, with its odds."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from psnakes_dist.catalogue.columns import Scales
from psnakes_dist.catalogue.flags import Flag
from psnakes_dist.catalogue.groups import groups_of
from psnakes_dist.catalogue.merge import merge
from psnakes_dist.catalogue.spectra import Bands
from psnakes_dist.detection.population.cirrus import CUT, maybe_emission
from psnakes_dist.detection.population.mixture import LEVELS, Exposure, Peaks, Population, learn
from psnakes_dist.detection.population.spectral_mixture import Spectra
from psnakes_dist.model.priors import SNR_PRIOR
from psnakes_dist.plan.recipe import Acceptance
from psnakes_dist.sky.geometry.frames import ARCMIN, directions_of, square_degrees
from psnakes_dist.store.catalogue import scales_of
from psnakes_dist.store.odds import ODDS, Odds
from psnakes_dist.store.store import Store
from psnakes_dist.store.upgrade import counted_in_population
from psnakes_dist.version import DETECTOR

IN_EMISSION = Flag.MAYBE_EMISSION | Flag.NON_GAUSSIAN


def weigh(
    store: Store,
    candidates: np.ndarray,
    coverage: np.ndarray,
    checksum: int,
    known: list[Population] | None,
    of_epochs: np.ndarray,
) -> Odds:
    """Merge the candidates, learn each zone's population from them, and give each its odds.

    Args:
        candidates: Of all the patches, in the patches' order.
        coverage: COVERAGE records, as (patch, zone).
        checksum: Of the candidates.
        known: A population for each zone, to be used in place of a learnt one.
        of_epochs: As `coverage`, but summed over the epochs that were searched for flares.
    """
    rows = candidates[merged := merge(candidates)]
    odds, populations, cirrus = np.zeros(len(rows), ODDS), [], 0.0
    odds["patch"] = rows["patch"]
    odds["serial"] = merged - np.searchsorted(candidates["patch"], rows["patch"])
    is_flare = rows["flags"].astype(int) & Flag.TRANSIENT > 0
    for zone, rule in enumerate(store.recipe.zones):
        if (here := is_flare & (rows["zone"] == zone)).any():
            odds["ln_odds"][here] = _flare_odds(rows[here], of_epochs[:, zone], rule)
            odds["mean_flux"][here] = rows["mean_flux"][here]
        own = rows[here := ~is_flare & (rows["zone"] == zone)]
        peaks, spectra = peaks_of(own), spectra_of(own, scales_of(store.manifest))
        learn_from = partial(_population, own, coverage[:, zone], rule, store.manifest.detector)
        found = known[zone] if known else learn_from(peaks)
        if spectra is not None:
            if not known:
                found = spectra.learn(peaks, found)
                found = replace(
                    learn_from(spectra.reweighed(peaks, found)),
                    spectra=found.spectra,
                    cirrus_spectra=found.cirrus_spectra,
                )
            peaks = spectra.reweighed(peaks, found)
        peaks = found.with_nearby_cirrus(peaks)
        odds["ln_odds"][here], as_cirrus = found.ln_odds(peaks), found.cirrus_probability(peaks)
        odds["mean_flux"][here] = own["mean_flux"] * found.deboosting(own["snr"])
        odds["flags"][here] = IN_EMISSION * maybe_emission(own["quiet_snr"], as_cirrus)
        cirrus += as_cirrus[own["snr"] > CUT].sum()
        populations.append(found)
    odds = odds[order := np.lexsort((rows["dec"], rows["ra"], -odds["ln_odds"]))]
    beam_sigma = store.manifest.beam_pixels * store.grid.pixel
    odds["group"] = groups_of(rows[order], odds["ln_odds"] > 0, beam_sigma)
    return Odds(odds, populations, float(cirrus), checksum)


def _flare_odds(rows: np.ndarray, coverage: np.ndarray, rule: Acceptance) -> np.ndarray:
    """Flares are a population of their own, whose density is per epoch, and in terms of S/N."""
    peaks, coverage = peaks_of(rows)._replace(noise=np.ones(len(rows))), coverage.copy()
    coverage["noise"] = 1.0
    found = _population(rows, coverage, replace(rule, density=None), DETECTOR, peaks)
    return found.ln_odds(found.with_nearby_cirrus(peaks))


def peaks_of(rows: np.ndarray) -> Peaks:
    """What the odds of these candidates depend on."""
    return Peaks.of(rows, directions_of(rows), rows["match_radius"] * ARCMIN)


def spectra_of(rows: np.ndarray, scales: Scales) -> Spectra | None:
    """What their odds owe to their spectra; None unless each has its own."""
    if (own := scales.spectra) is None:
        return None
    return Spectra(Bands.of(rows, scales).ln_evidences(own), own.prior.weights, own.is_free)


def _population(
    rows: np.ndarray, coverage: np.ndarray, rules: Acceptance, detector: int, peaks: Peaks
) -> Population:
    density = None if rules.density is None else rules.density * square_degrees(1.0)
    coverage, cirrus_beams = coverage[coverage["counted"] > 0], coverage["cirrus_beams"].sum(axis=0)
    if not len(coverage):
        return Population(density or 1 / (4 * math.pi))
    exposure = Exposure(
        np.repeat(coverage["counted"] / LEVELS, LEVELS),
        coverage["noise"].ravel(),
        coverage["detectable"].ravel(),
        cirrus_beams,
    )
    counted, start = counted_in_population(rows, detector)
    peaks = peaks.where(counted & (rows["snr"] < SNR_PRIOR.upper))
    return learn(peaks, exposure, rules.default_amplitudes, density, start)
