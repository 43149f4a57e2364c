"""One epoch less the reference: the sky that they share is gone, and the rest is searched."""

import logging
from collections.abc import Iterator

import numpy as np

from psnakes_dist.detection.population.cirrus import CUT
from psnakes_dist.errors import describe_error
from psnakes_dist.plan.observation import Observation
from psnakes_dist.store.epochs import MOST_PEAKS, RESPONSE
from psnakes_dist.survey.epochs.mean import Epochs, Seen
from psnakes_dist.survey.epochs.pointing import aligned
from psnakes_dist.survey.patch.band_sets import band_sets
from psnakes_dist.survey.patch.coverage import CoreCoverage
from psnakes_dist.survey.patch.cutting import CENTRE_COVERAGE, VALID_COVERAGE, CutPatch
from psnakes_dist.survey.patch.placing import put_on_sky
from psnakes_dist.survey.patch.search import Search, search_patch
from psnakes_dist.survey.patch.thumbnails import images_of, pictures_of

logger = logging.getLogger(__name__)

ALONE = 0.01  # where the others have less than this share of an epoch's weight, it is the mean


def changes_of(epochs: Epochs, sums: np.ndarray, number: int) -> np.ndarray | None:
    """The record of one epoch. It is searched only if that is not stored. None without data."""
    if np.isnan(sums["levels"][number]):
        return None
    record = epochs.stored.read("changes", epochs.site.number, number)
    if record is not None and record["in_reference"] == sums["in_reference"]:
        return record
    if (seen := epochs.seen(number)) is None:
        return None
    record = np.zeros((), epochs.stored.changes_dtype)
    record["in_reference"], record["error"] = sums["in_reference"], np.nan
    try:
        observation, cut, seen = _difference(epochs, sums, number, seen)
        _search(epochs, observation, cut, number, record)
    except (ArithmeticError, ValueError) as error:
        logger.info("Epoch %d failed in patch %d", number, epochs.site.number, exc_info=True)
        epochs.faults[str(number)] = describe_error(error)
        return None
    # A sign marks the weights of an epoch that is not in the mean.
    record["weight"] = seen.weight * (seen.coverage > CENTRE_COVERAGE) * (2 * seen.is_in_mean - 1)
    epochs.keep_changes(number, record)
    return record


def _difference(
    epochs: Epochs, sums: np.ndarray, number: int, seen: Seen
) -> tuple[Observation, CutPatch, Seen]:
    """In the epoch's own band, where the other bands have no data; and the epoch, aligned."""
    plan, epoch = epochs.plan, epochs.plan.epochs[number]
    (total, weight), bands = sums["reference"][:, epoch.band], list(plan.bands)
    seen = seen._replace(data=seen.data + sums["levels"][number])
    if number < sums["in_reference"] and seen.is_in_mean:
        total, weight = total - seen.weight * seen.data, weight - seen.weight
    has_others = weight > np.maximum(ALONE * seen.weight, 1e-9 * weight.max())
    others = np.divide(total, weight, out=np.zeros_like(total), where=has_others)

    def variance(own: Seen) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.where(has_others, 1 / own.weight + 1 / weight, np.inf)

    if not seen.is_in_mean and has_others.any():
        others = epochs.filtered(others, has_others, bands[epoch.band], epoch.map)
        bands[epoch.band] = epoch.map
    seen = aligned(seen, others, variance(seen), epochs.width(bands[epoch.band]))
    layers = np.zeros(plan.patch_shape, np.float32)
    layers[:, epoch.band] = epochs.layers(bands[epoch.band], seen.data - others, variance(seen))
    layers[1, epoch.band] *= seen.coverage
    return plan.observation._replace(bands=tuple(bands)), CutPatch(layers, seen.spikes, 0.0), seen


def _search(
    epochs: Epochs, observation: Observation, cut: CutPatch, number: int, record: np.ndarray
) -> None:
    plan, site, layers, band = epochs.plan, epochs.site, cut.layers, epochs.plan.epochs[number].band
    assert layers is not None
    if not layers[1].any():
        return

    def keeping_fluxes(searches: Iterator[Search]) -> Iterator[Search]:
        for search in searches:
            if search.findings is not None and search.part.bands == 1 << band:
                to_band = observation.emission.spectrum[band] * site.grid.pixel**2
                flux, error, response = search.findings.fluxes_of_points()
                record["flux"], record["error"] = flux * to_band, error * abs(to_band)
                record["error"][layers[1, band] == 0] = np.nan
                around = np.arange(RESPONSE) - RESPONSE // 2
                record["response"] = response.take(around, 0, mode="wrap").take(
                    around, 1, mode="wrap"
                )
            yield search

    sets, searchable = band_sets(observation, site.grid, layers[1] > VALID_COVERAGE)
    core = CoreCoverage(site, plan.regions, sets, searchable)
    searches = search_patch(site, observation, plan.detectors, cut, core, plan.recipe.seed)
    result = put_on_sky(
        site, observation, keeping_fluxes(searches), core, cut.spikes, plan.candidate_dtype
    )
    peaks = result.candidates[np.argsort(-result.candidates["snr"], kind="stable")[:MOST_PEAKS]]
    peaks = peaks[peaks["snr"] > CUT]
    record["coverage"], record["count"] = result.coverage, len(peaks)
    if len(peaks):
        images, manifest = images_of(layers, 0.0, result.maps), epochs.stored.store.manifest
        record["peaks"][: len(peaks)] = peaks
        pictures = pictures_of(site, layers, images, peaks, plan.recipe, manifest)
        record["stamps"][: len(peaks)] = pictures.stamps
