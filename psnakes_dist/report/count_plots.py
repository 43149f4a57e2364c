"""How many sources there are, how sure they are, and what injection recovered."""

import numpy as np
from astropy.table import Table
from matplotlib.axes import Axes
from scipy.special import expit

from psnakes_dist.model.priors import SNR_PRIOR
from psnakes_dist.report import drawing
from psnakes_dist.sky.geometry.frames import square_degrees
from psnakes_dist.store.catalogue import scales_of
from psnakes_dist.store.folder import Record
from psnakes_dist.survey.reduce.reduction import Reduction

BINS = 18


def statistics(reduction: Reduction, table: Table, unit: str, scale: float) -> str:
    """Counts, S/N and purity. `scale` turns an amplitude into `unit`."""
    figure, (counts, snr, purity) = drawing.new_figure(12.4, 3.4, 3)
    if scales_of(reduction.store.manifest).has_free_spectra:
        unit += ", of a flat spectrum with that S/N"
    _counts(counts, reduction, reduction.rows["amplitude"][reduction.kept()] * scale, unit, scale)
    _snr(snr, reduction, table)
    _purity(purity, reduction, table)
    return drawing.figure_url(figure)


def _counts(panel: Axes, reduction: Reduction, levels: np.ndarray, unit: str, scale: float) -> None:
    drawing.label(panel, "Source counts", unit, "per deg² and per decade")
    levels = levels[levels > 0]
    if not len(levels):
        panel.text(0.5, 0.5, "No sources", ha="center", transform=panel.transAxes)
        return
    edges = np.geomspace(levels.min() / 1.2, levels.max() * 1.2, BINS + 1)
    counts, middles = np.histogram(levels, edges)[0], np.sqrt(edges[:-1] * edges[1:])
    each = 1 / (
        square_degrees(reduction.coverage["searched"].sum()) * np.log10(edges[1] / edges[0])
    )
    seen = counts > 0
    panel.errorbar(
        middles[seen],
        each * counts[seen],
        each * np.sqrt(counts[seen]),
        fmt="o",
        ms=4,
        color=drawing.BLUE,
        label="found",
    )
    if (prior := _prior_counts(reduction, middles / scale)) is not None:
        panel.plot(middles, prior, color=drawing.ORANGE, label="prior")
    drawing.log_axis(panel.xaxis, edges[0], edges[-1])
    drawing.log_axis(panel.yaxis, each / 3, each * counts.max() * 8)
    panel.legend(frameon=False, fontsize=9, loc="upper right")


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


def _snr(panel: Axes, reduction: Reduction, table: Table) -> None:
    drawing.label(panel, "Signal to noise", "S/N", "peaks")
    every = reduction.rows["snr"]
    edges = np.geomspace(3, max(every.max(initial=0) * 1.1, 10), 2 * BINS + 1)
    counts = np.histogram(every, edges)[0]
    panel.stairs(counts, edges, fill=True, color="#d5d9e0", label="all candidates")
    panel.stairs(
        np.histogram(table["snr"], edges)[0],
        edges,
        fill=True,
        color=drawing.BLUE,
        label="in the catalogue",
    )
    drawing.log_axis(panel.xaxis, edges[0], edges[-1])
    drawing.log_axis(panel.yaxis, 0.7, 3 * max(counts.max(), 3))
    panel.legend(frameon=False, fontsize=9, loc="upper right")


def _purity(panel: Axes, reduction: Reduction, table: Table) -> None:
    drawing.label(panel, "Expected purity", "threshold on the odds", "per cent")
    odds = np.geomspace(0.1, 1000, 100)
    counts = np.searchsorted(-reduction.ln_odds, -np.log(odds))
    real = np.r_[np.nan, np.cumsum(expit(reduction.ln_odds))][counts]
    panel.plot(odds, 100 * real / np.maximum(counts, 1), color=drawing.BLUE, label="purity")
    if len(table):
        panel.plot(
            odds,
            100 * np.nan_to_num(real) / np.nanmax(real),
            color=drawing.GREY,
            label="real candidates kept",
        )
        panel.axvline(
            table.meta.get("THRESH") or np.exp(min(table["ln_odds"].min(), 7)),
            color=drawing.ORANGE,
            ls="--",
            label="this catalogue",
        )
    drawing.log_axis(panel.xaxis, odds[0], odds[-1])
    panel.set_ylim(40, 101)
    panel.legend(frameon=False, fontsize=9, loc="lower right")


def injection(summary: Record) -> str:
    """The figure of an injection campaign's curves."""
    rows = [summary, *filter(None, [summary.get("dusty")])]
    figure, panels = drawing.new_rows(len(rows))
    for at, own in enumerate(rows):
        _injected(panels[3 * at : 3 * at + 3], own)
    return drawing.figure_url(figure)


def _injected(panels: list[Axes], summary: Record) -> None:
    subject = f" of {summary['subject']}" if "subject" in summary else ""
    bins = {
        key: np.array([row[key] for row in summary["bins"]], float) for key in summary["bins"][0]
    }
    level = bins["level"]
    for panel, (title, axis, values, errors) in zip(
        panels,
        (
            (
                "Completeness",
                "per cent",
                100 * bins["completeness"],
                100 * bins["completeness_err"],
            ),
            ("Bias of what is found", "per cent", 100 * bins["bias"], 100 * bins["bias_err"]),
            ("Position error", "rms, arcmin", bins["offset_arcmin"], None),
        ),
        strict=True,
    ):
        drawing.label(
            panel,
            title,
            f"injected {summary['quantity']} ({summary['unit'] or 'map unit'}){subject}",
            axis,
        )
        panel.errorbar(level, values, errors, fmt="o-", ms=4, color=drawing.BLUE)
        drawing.log_axis(panel.xaxis, level.min() / 1.2, level.max() * 1.2)
    panels[0].axhline(90, color=drawing.GREY, lw=0.8)
    panels[1].axhline(0, color=drawing.GREY, lw=0.8)
