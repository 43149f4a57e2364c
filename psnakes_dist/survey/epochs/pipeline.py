"""What a task does to one patch of epochs: their mean, each one's changes, and the light curves."""

import numpy as np

from psnakes_dist.catalogue.flags import Flag
from psnakes_dist.compute.blas import one_blas_thread
from psnakes_dist.sky.geometry.frames import directions_of
from psnakes_dist.store.epochs import POINT, Curves
from psnakes_dist.store.results import COVERAGE, Found
from psnakes_dist.survey.epochs import flares
from psnakes_dist.survey.epochs.changes import changes_of
from psnakes_dist.survey.epochs.mean import Epochs
from psnakes_dist.survey.epochs.photometry import read_changes
from psnakes_dist.survey.patch.forced import forced_at
from psnakes_dist.survey.patch.pipeline import process_patch, timed

SUMMED = ("counted", "detectable", "cirrus_beams")  # of the epochs' coverage


@one_blas_thread()
def process_epochs(epochs: Epochs, seconds: dict[str, float]) -> Found:
    """The candidates of the mean, with the flares; and their light curves."""
    plan, index = epochs.plan, epochs.site.number
    with timed(seconds, "tiling"):
        cut = epochs.mean(sums := epochs.sums())
    found = process_patch(plan, epochs.stored.store.manifest, index, seconds, cut)
    curves = Curves(np.zeros(0, POINT), np.zeros(len(plan.detectors), COVERAGE))
    if found.layers is not None:
        with timed(seconds, "detection"):
            try:
                found, curves = _with_curves(epochs, sums, found)
            finally:
                epochs.store_changes()
    if epochs.job.may_work():
        epochs.stored.write_faults(index, epochs.faults)
    return found._replace(curves=curves.as_stored(found.result.candidates))


def _with_curves(epochs: Epochs, sums: np.ndarray, found: Found) -> tuple[Found, Curves]:
    plan, steady, pictures = epochs.plan, found.result.candidates, found.pictures
    assert pictures is not None and found.layers is not None
    peaks, stamps, when, coverage = _peaks(epochs, sums)
    chosen, causes = flares.flares_among(peaks, steady)
    # A flare takes the place of the candidate that it has caused in the mean, or else a new one.
    serials = np.where(causes < 0, len(steady) + np.cumsum(causes < 0) - 1, causes)
    rows = np.concatenate([steady, peaks[chosen][causes < 0]])
    all_stamps = np.concatenate([pictures.stamps, stamps[chosen][causes < 0]])
    vectors, means = directions_of(rows), _in_bands(epochs, rows)
    if len(chosen):
        vectors[serials] = directions_of(peaks[chosen])
        radii = np.full(len(chosen), np.nan)
        forced = forced_at(plan, epochs.site.number, found.layers, vectors[serials], radii)
        means[serials] = _in_bands(epochs, forced)
    points = _points(epochs, sums, vectors, means)
    points["flags"] += rows["flags"][points["serial"].astype(int)].astype(int) & Flag.BLENDED

    bands = np.array([own.band for own in plan.epochs])[points["epoch"].astype(int)]
    units = np.abs([own.intensity or 1.0 for own in plan.bands])[bands]
    for serial, peak, cause in zip(serials, chosen, causes, strict=True):
        own = points["serial"] == serial
        support = flares.ln_support(points[own], bands[own], units[own], when[peak])
        if cause < 0 or not (np.isinf(support) or flares.is_steady(points[own], bands[own])):
            rows[[serial]] = flares.with_whole_fluxes(
                peaks[[peak]], points[own], bands[own], when[peak]
            )
            all_stamps[serial] = stamps[peak]
            rows["flags"][serial] += Flag.TRANSIENT
            rows["ln_evidence"][serial] += max(support, -1e3)
    result, pictures = found.result._replace(candidates=rows), pictures._replace(stamps=all_stamps)
    return Found(result, found.layers, pictures), Curves(points, coverage)


def _peaks(epochs: Epochs, sums: np.ndarray) -> tuple[np.ndarray, ...]:
    """Those of all the epochs, their stamps, and the epoch of each; and all that was searched."""
    blank = np.zeros((), epochs.stored.changes_dtype)
    parts = [(blank["peaks"][:0], blank["stamps"][:0], np.zeros(0, int))]
    coverage = blank["coverage"].copy()
    for number in range(len(epochs.plan.epochs)):
        if (record := changes_of(epochs, sums, number)) is not None:
            count, own = int(record["count"]), record["coverage"]
            peaks, stamps = (record[name][:count].copy() for name in ("peaks", "stamps"))
            parts.append((peaks, stamps, np.full(count, number)))
            own["detectable"] *= own["counted"][:, None]
            for name in SUMMED:
                coverage[name] += own[name]
    epochs.store_changes()
    coverage["detectable"] /= coverage["counted"][:, None].clip(1e-300)
    return *map(np.concatenate, zip(*parts, strict=True)), coverage


def _in_bands(epochs: Epochs, rows: np.ndarray) -> np.ndarray:
    """(row, band, 3): the total flux in the mean, that of a point, and the error of the first."""
    fluxes = np.transpose([[rows["flux"], rows["flux_err"]]], (2, 1, 0))
    fluxes = rows["band_fluxes"] if len(epochs.plan.bands) > 1 else fluxes
    as_point = (
        rows["point_flux"] / rows["flux"] if "point_flux" in (rows.dtype.names or ()) else 1.0
    )
    return np.stack([fluxes[:, 0], (fluxes[:, 0].T * as_point).T, fluxes[:, 1]], axis=-1)


def _points(epochs: Epochs, sums: np.ndarray, vectors: np.ndarray, means: np.ndarray) -> np.ndarray:
    """The POINTs of the sources in these directions, which have those `means`."""
    site, plan, found = epochs.site, epochs.plan, [np.zeros(0, POINT)]
    places = site.grid.to_pixels(np.column_stack(site.plane.project(vectors)))
    # (Σ weight × change, Σ weight; row, band), which give the mean's own change from the reference
    totals = np.zeros((2, *means.shape[:2]))
    for number, epoch in enumerate(plan.epochs):
        if str(number) in epochs.faults or (record := changes_of(epochs, sums, number)) is None:
            continue
        mean, reference = means[:, epoch.band], sums["reference"][1, epoch.band]
        readings = read_changes(
            record, reference, number < int(sums["in_reference"]), places, mean[:, 1]
        )
        used = np.flatnonzero(~np.isnan(readings["change"] + mean[:, 0]))
        readings, points = readings[used], np.zeros(len(used), POINT)
        totals[:, used, epoch.band] += readings["weight"] * [readings["change"], np.ones(len(used))]
        points["serial"], points["epoch"], points["mjd"] = used, number, epoch.mjd
        if isinstance(epoch.settings.get("time"), dict):
            times = epochs.inputs.of(epoch.files).reading(lambda: epoch.times.at(vectors[used]))  # noqa: B023
            points["mjd"] = np.nan_to_num(times, nan=epoch.mjd)
        points["flux"], points["point_flux"], points["flux_err"] = mean[used].T
        points["change"], points["change_err"] = readings["change"], readings["error"]
        points["flags"] = readings["flags"]
        found.append(points)
    points = np.concatenate(found)
    bands = np.array([own.band for own in plan.epochs])[points["epoch"].astype(int)]
    points["change"] -= (totals[0] / totals[1].clip(1e-300))[points["serial"].astype(int), bands]
    return points
