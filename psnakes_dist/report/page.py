"""What the page says."""

import logging
import re
from collections.abc import Callable, Iterator
from functools import cache, partial
from html import escape
from importlib.resources import files

import jinja2
import numpy as np
import yaml
from astropy.table import Row, Table

from psnakes_dist.catalogue.columns import brightest_first
from psnakes_dist.catalogue.flags import MEANINGS, Flag
from psnakes_dist.errors import describe_error, hide_folders
from psnakes_dist.products.selection.completeness import selection_of
from psnakes_dist.products.selection.depth import flux_per_peak
from psnakes_dist.report import beam_plots, colour_plots, count_plots, selection_plots
from psnakes_dist.report.payload import Payload, payload_of
from psnakes_dist.rounding import plain
from psnakes_dist.store import jobs
from psnakes_dist.survey.checks.assumptions import texts_in
from psnakes_dist.survey.jobs.detector_versions import kept_rows_note
from psnakes_dist.survey.reduce.reduction import Reduction
from psnakes_dist.version import VERSION

ASSETS = files(__package__) / "assets"
STAMPS = 6
SCRIPTS = (
    "unpack",
    "filter",
    "table",
    "projection",
    "grid",
    "colours",
    "pictures",
    "viewer",
    "stamps",
    "plot",
    "spectrum",
    "curve",
    "page",
)


def render(reduction: Reduction) -> Iterator[str]:
    """The page, in parts. A figure that cannot be drawn leaves a line that says why."""
    store, table = reduction.store, reduction.table
    unit, scale = _measure(reduction)
    injection = store.folder.read_record("injection")
    parts: dict[str, Callable[[], object]] = {
        "statistics": lambda: count_plots.statistics(reduction, table, unit, scale),
        "colours": lambda: (
            len(table)
            and "dusty_probability" in table.colnames
            and colour_plots.colours(table, store.manifest.frequencies)
        ),
        "selection": lambda: selection_plots.selection(selection_of(reduction)),
        "beams": lambda: beam_plots.beam_stacks(reduction),
        "injected": lambda: injection and count_plots.injection(injection),
    }
    figures, depth_unit = cache(partial(_drawn, parts)), unit.partition(", ")[2]
    drawn, problems = _drawn(
        {"sky": lambda: payload_of(reduction, table, depth_unit, scale, figures)}
    )
    drawn, problems = drawn | figures()[0], problems + figures()[1]
    failures, job = jobs.failures(store.folder), jobs.latest_job(store.folder)
    sky = drawn.get("sky")
    return template().generate(
        **drawn,
        title=f"{len(store.manifest.epochs):,} epochs like " * bool(store.manifest.epochs)
        + ", ".join(path.name for path in store.recipe.map_paths),
        version=VERSION,
        plain=plain,
        typeset=_typeset,
        meta=table.meta,
        count=len(table),
        unsure=np.count_nonzero(unsure := table["flags"] & Flag.MAYBE_EMISSION > 0),
        false_rows=float(np.sum(1 - table["probability"][~unsure])),
        warnings=_warnings(table) + problems,
        failures={
            patch: hide_folders(failures.get(patch, "Not searched yet."))
            for patch in reduction.missing[:100]
        },
        notes=list(
            filter(
                None,
                [
                    *map(hide_folders, store.manifest.notes),
                    kept_rows_note(store.manifest),
                    *texts_in(table.meta, "REMARK"),
                ],
            )
        ),
        flags=[
            (flag.name, flag.value, np.count_nonzero(table["flags"] & flag), MEANINGS[flag])
            for flag in Flag
        ],
        injection=injection,
        timings=((job and job.read("timings")) or {}).get("seconds", {}),
        settings=yaml.safe_dump(
            _without_blanks(store.manifest.shareable_settings()),
            sort_keys=False,
            allow_unicode=True,
        ),
        galleries=_galleries(table[: sky.row_count]) if isinstance(sky, Payload) else {},
        several_maps=len(store.recipe.map_paths) > 1,
        style=(ASSETS / "page.css").read_text("utf-8"),
        script="\n".join((ASSETS / f"{name}.js").read_text("utf-8") for name in SCRIPTS),
    )


@cache
def template() -> jinja2.Template:
    """The page's template, which escapes all that is put in it."""
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    return environment.from_string((ASSETS / "page.html").read_text("utf-8"))


def _drawn(parts: dict[str, Callable[[], object]]) -> tuple[dict[str, object], list[str]]:
    """Those that could be, and why not the others."""
    drawn, problems = {}, []
    for name, draw in parts.items():
        try:
            drawn[name] = draw()
        except Exception as error:
            logging.getLogger(__name__).info("No figure of %s", name, exc_info=True)
            problems.append(
                f"The figure of {name} could not be drawn ({hide_folders(describe_error(error))})."
            )
    return drawn, problems


def _typeset(message: str) -> str:
    """The HTML of a message that was written for a terminal or a FITS header."""
    html = re.sub(r"(?<=\d) deg2\b", " deg²", escape(message))
    return re.sub(r"`([^`]+)`", r"<code>\1</code>", html)


def _measure(reduction: Reduction) -> tuple[str, float]:
    """What depth and counts are shown in, and how much of it a unit of amplitude is."""
    manifest = reduction.store.manifest
    if len(reduction.rows) and manifest.intensity and reduction.recipe.points:
        return "flux, mJy", flux_per_peak(reduction)
    return f"peak, {manifest.unit_text or 'map unit'}", 1.0


def _warnings(table: Table) -> list[str]:
    meta, found = table.meta, texts_in(table.meta, "WARN")
    if meta["NFAILED"]:
        found.append(
            f"{meta['NFAILED']} patches have no result, so {plain(meta['MISSAREA'], 4)} deg² are "
            "missing. Resume the run."
        )
    for flag, limit, advice in (
        (
            Flag.NON_GAUSSIAN,
            0.1,
            "lie in rough emission, where their probability rests on the cirrus peaks that the run "
            "counted. The filter `not NON_GAUSSIAN` leaves them out",
        ),
        (
            Flag.MAYBE_EMISSION,
            0.0,
            "may be knots of emission. `not MAYBE_EMISSION` leaves them out",
        ),
        (Flag.EXTENDED, 0.2, "are wider than the beam. Check the beam"),
        (Flag.POOR_FIT, 0.1, "are fitted poorly. Check the beam, and look at their residuals"),
        (Flag.OUTSIDE_PRIOR, 0.05, "are brighter than the amplitude prior allows. Widen it"),
    ):
        if (count := np.count_nonzero(table["flags"] & flag)) > max(limit * len(table), 2):
            found.append(f"{count:,} of the {len(table):,} sources {advice}.")
    return found


def _galleries(table: Table) -> dict[str, dict[int, Row]]:
    brightest = brightest_first(table)[:STAMPS].tolist()
    last = [row for row in range(len(table) - 1, -1, -1)[: 2 * STAMPS] if row not in brightest]
    groups = {"The brightest": brightest, "The most doubtful": last[:STAMPS]}
    return {title: {row: table[row] for row in rows} for title, rows in groups.items() if rows}


def _without_blanks(value: object) -> object:
    if isinstance(value, dict):
        return {key: _without_blanks(item) for key, item in value.items() if item not in (None, [])}
    return [_without_blanks(item) for item in value] if isinstance(value, list) else value
