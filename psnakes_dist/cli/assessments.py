"""What `inject`, `score` and `forecast` have found, in words."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from psnakes_dist.cli.terminal import say, say_pairs, say_table
from psnakes_dist.rounding import plain

if TYPE_CHECKING:
    from psnakes_dist.assess.curves import Summary

# The key of a forecast: its meaning, and its unit.
FORECAST = {
    "flux_err_mJy": ("Error of a point source's flux, 1 sigma", "mJy"),
    "flux_reach_mJy": ("Flux that reaches S/N {snr:g}", "mJy"),
    "amplitude_err_uK": ("Error of its peak in the map, 1 sigma", "uK"),
    "amplitude_reach_uK": ("Peak that reaches S/N {snr:g}", "uK"),
    "amplitude_reach": ("Peak that reaches S/N {snr:g}", "in the map's unit"),
    "nisnr_per_uK": ("S/N of a peak of 1 uK (NISNR)", ""),
    "nisnr": ("S/N of a peak of 1 (NISNR)", ""),
    "isnr": ("S/N of a typical source, by the ideal filter (ISNR)", ""),
    "loss_bound": ("Least chance of a wrong decision, at that S/N", "%"),
    "mean_loss_bound": ("The same, averaged over all the sources", "%"),
}


def say_forecast(figures: Mapping[str, float], snr: float) -> None:
    """Print each figure beside its meaning."""
    say_pairs(
        (meaning.format(snr=snr), f"{plain(figures[key] * (100 if unit == '%' else 1))} {unit}")
        for key, (meaning, unit) in FORECAST.items()
        if key in figures
    )


def say_score(figures: Mapping[str, float], offset_unit: str) -> None:
    """Print the matches, the false rows and the median offset."""
    rows, sources, matched = (int(figures[key]) for key in ("rows", "reference_sources", "matched"))

    def share(count: int, total: int, of: str) -> str:
        return f"{count:,} of the {total:,} {of}" + (f" ({count / total:.1%})" if total else "")

    lines = [
        ("Found", share(matched, sources, "reference sources")),
        ("With a match", share(matched, rows, "rows of the catalogue")),
        ("Without one", f"{rows - matched:,}; those are false, if the reference is complete"),
    ]
    if sources:
        wrong = f"{sources - matched:,} missed + {rows - matched:,} without a match"
        total = f"{figures['total_error_percent']:,.1f}% of the {sources:,} reference sources"
        lines.append(("Total error", f"{wrong} = {total}"))
    if matched:
        lines.append(("Median offset", f"{plain(figures['median_offset'])} {offset_unit}"))
    for name in ("flux", "amplitude", "Y5R500"):
        if (ratio := figures.get(f"median_{name}_ratio")) is not None:
            lines.append((f"Median {name}", f"{plain(ratio, 4)} times the reference's"))
    if unplaced := figures.get("left_out_for_no_position"):
        lines.append(("Left out", f"{unplaced:,} rows that have no position"))
    say_pairs(lines)


def say_injection(summary: "Summary") -> None:
    """Print the tables of completeness and of purity."""
    _say_completeness(summary)
    if "dusty" in summary:
        say("")
        _say_completeness(summary["dusty"])
    say("\nNoise makes as many rows in the map turned upside down. The rest are taken as real:")
    styles = {"snr": "g", "rows": ",d", "inverted": ",d", "purity": ".1%"}
    rows = ([_cell(row.get(key), how) for key, how in styles.items()] for row in summary["purity"])
    say_table(("S/N above", "rows", "in the inverted map", "real"), rows)


def _cell(value: object, style: str) -> str:
    return "-" if value is None else plain(value) if not style else format(value, style)  # type: ignore[arg-type]


def _say_completeness(summary: "Summary") -> None:
    if "subject" in summary:
        say(f"For {summary['subject']}:")
    unit, bright = summary["unit"] or "map unit", summary["bright"]
    columns = {
        "level": (f"true {summary['quantity']} ({unit})", ""),
        "injected": ("injected", "d"),
        "completeness": ("found", ".1%"),
        "bias": ("bias", "+.1%"),
        "pull_width": ("scatter / error", ".2f"),
        "offset_arcmin": ("rms offset (arcmin)", ""),
    }
    say_table(
        [heading for heading, _ in columns.values()],
        (
            [_cell(row.get(key), how) for key, (_, how) in columns.items()]
            for row in summary["bins"]
        ),
    )
    say("\nScatter / error, the pull width, is 1 where the stated errors are right.")
    for share, level in (("Half", summary["level_50"]), ("90%", summary["level_90"])):
        where = f"at {plain(level)} {unit}" if level else "outside this range; widen --flux"
        say(f"{share} of the sources are found {where}.")
    if bright["bias"] is not None:
        say(f"Bias of bright sources: {bright['bias']:+.1%} ± {_cell(bright['bias_err'], '.1%')}.")
