"""How many sources there are, how sure they are, and what injection recovered."""

from collections.abc import Iterator

import numpy as np
from scipy.special import expit

from psnakes_dist.model.priors import SNR_PRIOR
from psnakes_dist.report.charts.chart import Axis, Chart, Series, level_line
from psnakes_dist.sky.geometry.frames import square_degrees
from psnakes_dist.store.catalogue import scales_of
from psnakes_dist.store.folder import Record
from psnakes_dist.survey.reduce.reduction import Reduction

BINS = 18


def statistics(reduction: Reduction, unit: str, scale: float) -> Iterator[Chart]:
    """Counts, S/N and purity, if there are rows. `scale` turns an amplitude into `unit`."""
    if scales_of(reduction.store.manifest).has_free_spectra:
        unit += ", of a flat spectrum with that S/N"
    levels = reduction.rows["amplitude"][reduction.kept()] * scale
    if (levels > 0).any():
        yield _counts(reduction, levels[levels > 0], unit, scale)
    if len(levels):
        yield from (_snr(reduction), _purity(reduction))


def _counts(reduction: Reduction, levels: np.ndarray, unit: str, scale: float) -> Chart:
    edges = np.geomspace(levels.min() / 1.2, levels.max() * 1.2, BINS + 1)
    counts, middles = np.histogram(levels, edges)[0], np.sqrt(edges[:-1] * edges[1:])
    area = square_degrees(reduction.coverage["searched"].sum())
    each = 1 / (area * np.log10(edges[1] / edges[0]))
    series = [Series("points", middles, each * counts, "blue", "found", each * np.sqrt(counts))]
    if (prior := _prior_counts(reduction, middles / scale)) is not None:
        series.append(Series("line", middles, prior, "orange", "prior"))
    return Chart(
        "Source counts",
        Axis(unit, edges[0], edges[-1], log=True),
        Axis("per deg² and per decade", each / 3, each * counts.max() * 4, log=True),
        series,
    )


def _prior_counts(reduction: Reduction, amplitudes: np.ndarray) -> np.ndarray | None:
    """Sources per deg² and per decade, in the zone that covers most of the sky."""
    zone = int(reduction.coverage["searched"].sum(axis=0).argmax())
    population, manifest = reduction.populations[zone], reduction.store.manifest
    table = manifest.amplitude_priors[zone]
    density = population.density / square_degrees(1.0) * np.log(10)
    if table is not None:
        shape = np.exp(np.interp(amplitudes, table[0], table[1], left=-np.inf, right=-np.inf))
        return density * amplitudes * shape if len(table[0]) > 1 else None
    slope, noise = population.slope, population.noise
    if slope is None:
        measured = reduction.coverage["noise"][:, zone]
        slope, noise = SNR_PRIOR.slope, float(np.median(measured[measured > 0]))
    return density * (slope - 1) * (amplitudes / (SNR_PRIOR.lower * noise)) ** (1 - slope)


def _snr(reduction: Reduction) -> Chart:
    every = reduction.rows["snr"]
    edges = np.geomspace(3, max(every.max() * 1.1, 10), 2 * BINS + 1)
    counts, kept = (np.histogram(own, edges)[0] for own in (every, reduction.table["snr"]))
    return Chart(
        "Signal to noise",
        Axis("S/N", edges[0], edges[-1], log=True),
        Axis("peaks", 0.7, 2 * max(counts.max(), 3), log=True),
        [
            Series("steps", edges, counts, "pale", "all candidates"),
            Series("steps", edges, kept, "blue", "in the catalogue"),
        ],
    )


def _purity(reduction: Reduction) -> Chart:
    odds, table = np.geomspace(0.1, 1000, 100), reduction.table
    counts = np.searchsorted(-reduction.ln_odds, -np.log(odds))
    real = np.r_[0, np.cumsum(expit(reduction.ln_odds))][counts]
    threshold = table.meta.get("THRESH") or np.exp(min(table["ln_odds"].min(), 7))
    return Chart(
        "Expected purity",
        Axis("threshold on the odds", odds[0], odds[-1], log=True),
        Axis("per cent", 40, 101),
        [
            Series("line", odds, 100 * real / np.where(counts, counts, np.nan), "blue", "purity"),
            Series("line", odds, 100 * real / (real[0] or 1), "grey", "real candidates kept"),
            Series("line", [threshold] * 2, [40, 101], "orange", "this catalogue"),
        ],
    )


def injection(summary: Record) -> Iterator[Chart]:
    """The curves of an injection campaign, for each population."""
    for own in filter(None, [summary, summary.get("dusty")]):
        bins = {key: np.array([row[key] for row in own["bins"]], float) for key in own["bins"][0]}
        level, subject = bins["level"], f" of {own['subject']}" if "subject" in own else ""
        x = Axis(f"injected {own['quantity']} ({own['unit'] or 'map unit'}){subject}", log=True)
        for title, name, guide in (
            ("Completeness", "completeness", 90),
            ("Bias of what is found", "bias", 0),
        ):
            points = Series("points", level, 100 * bins[name], errors=100 * bins[f"{name}_err"])
            yield Chart(title, x, Axis("per cent"), [level_line(level, guide), points])
        offsets = Series("points", level, bins["offset_arcmin"])
        yield Chart("Position error", x, Axis("rms, arcmin", 0), [offsets])
