"""The page: its parts, filled into its template."""

import logging
import re
from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial
from html import escape
from importlib.resources import files
from typing import TypeVar

import jinja2
import numpy as np
import yaml
from astropy.table import Row, Table

from psnakes_dist.catalogue.columns import brightest_first
from psnakes_dist.catalogue.flags import MEANINGS, Flag
from psnakes_dist.errors import describe_error, hide_folders
from psnakes_dist.products.selection.completeness import selection_of
from psnakes_dist.products.selection.depth import flux_per_peak
from psnakes_dist.report import remarks
from psnakes_dist.report.charts import beams, colours, counts, selection
from psnakes_dist.report.charts.chart import Chart
from psnakes_dist.report.packing import Json
from psnakes_dist.report.payload import payload_of
from psnakes_dist.rounding import plain
from psnakes_dist.store import jobs
from psnakes_dist.store.folder import Record
from psnakes_dist.survey.reduce.reduction import Reduction
from psnakes_dist.version import VERSION

ASSETS = files(__package__) / "assets"
# Each script only defines things, but for the last, so their order is free.
SCRIPT_FOLDERS, LAST_SCRIPT = ("common", "charts", "sky", "rows"), "page.js"
CARDS, LISTED_FAILURES = 6, 100  # of each gallery; and patches
T = TypeVar("T")


def render(reduction: Reduction) -> Iterator[str]:
    """The page, in parts. A figure that cannot be drawn leaves a line that says why."""
    store, table, problems = reduction.store, reduction.table, list[str]()
    unit, scale = _measure(reduction)
    injection = store.folder.read_record("injection")

    def tried(name: str, make: Callable[[], T]) -> T | None:
        try:
            return make()
        except Exception as error:
            logging.getLogger(__name__).info("No figure of %s", name, exc_info=True)
            cause = hide_folders(describe_error(error))
            problems.append(f"The figure of {name} could not be drawn ({cause}).")
            return None

    found = tried("selection", lambda: selection_of(reduction))
    groups: dict[str, Iterable[Chart]] = {
        "statistics": counts.statistics(reduction, unit, scale),
        "colours": colours.colours(table, store.manifest.frequencies),
        "selection": selection.selection(found) if found else (),
        "beams": beams.beam_stacks(reduction),
        "injected": counts.injection(injection) if injection else (),
    }
    charts = {name: tried(name, partial(_records, own)) or [] for name, own in groups.items()}
    sky = tried("sky", lambda: payload_of(reduction, table, unit.partition(", ")[2], scale))
    failures, job = jobs.failures(store.folder), jobs.latest_job(store.folder)
    unsure = table["flags"] & Flag.MAYBE_EMISSION > 0
    return template().generate(
        title=f"{len(store.manifest.epochs):,} epochs like " * bool(store.manifest.epochs)
        + ", ".join(path.name for path in store.recipe.map_paths),
        version=VERSION,
        meta=table.meta,
        count=len(table),
        unsure=np.count_nonzero(unsure),
        false_rows=float(np.sum(1 - table["probability"][~unsure])),
        depth=found and remarks.depth_of(found),
        highest_snr=reduction.rows["snr"].max(initial=0),
        verdicts=remarks.verdicts(reduction),
        warnings=remarks.warnings(reduction) + problems,
        notes=remarks.notes(reduction),
        sky=sky,
        charts=charts,
        packed_charts=Json(charts),
        galleries=_galleries(table[: sky.row_count]) if sky else {},
        flags=[(flag, remarks.with_flag(table, flag), MEANINGS[flag]) for flag in Flag],
        injection=injection,
        failures={
            patch: hide_folders(failures.get(patch, "Not searched yet."))
            for patch in reduction.missing[:LISTED_FAILURES]
        },
        timings=((job and job.read("timings")) or {}).get("seconds", {}),
        settings=yaml.safe_dump(
            _without_blanks(store.manifest.shareable_settings()),
            sort_keys=False,
            allow_unicode=True,
        ),
        several_maps=len(store.recipe.map_paths) > 1,
        style=_texts_in("styles"),
        script=_texts_in(*SCRIPT_FOLDERS) + (ASSETS / LAST_SCRIPT).read_text("utf-8"),
    )


@cache
def template() -> jinja2.Template:
    """The page's template, which escapes all that is put in it."""
    loader = jinja2.PackageLoader(__package__, "assets")
    pages = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    pages.filters |= {"plain": plain, "typeset": _typeset}
    return pages.get_template("page.html")


def _texts_in(*folders: str) -> str:
    paths = (path for own in folders for path in sorted((ASSETS / own).iterdir(), key=str))
    return "".join(path.read_text("utf-8") for path in paths if path.name.endswith((".js", ".css")))


def _records(charts: Iterable[Chart]) -> list[Record]:
    return [own.record() for own in charts]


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


def _galleries(table: Table) -> dict[str, dict[int, Row]]:
    brightest = brightest_first(table)[:CARDS].tolist()
    last = [row for row in range(len(table) - 1, -1, -1)[: 2 * CARDS] if row not in brightest]
    groups = {"The brightest": brightest, "The most doubtful": last[:CARDS]}
    return {title: {row: table[row] for row in rows} for title, rows in groups.items() if rows}


def _without_blanks(value: object) -> object:
    if isinstance(value, dict):
        return {key: _without_blanks(item) for key, item in value.items() if item not in (None, [])}
    return [_without_blanks(item) for item in value] if isinstance(value, list) else value
