"""What the page says."""

import json
import logging
import math
from collections.abc import Callable
from importlib.resources import files

import jinja2
import numpy as np
import yaml
from astropy.table import Table

from psnakes_dist.assess.selection import selection_of
from psnakes_dist.catalogue.columns import brightest_first
from psnakes_dist.catalogue.flags import MEANINGS, Flag
from psnakes_dist.errors import describe_error
from psnakes_dist.report import beam_plots, count_plots, selection_plots, sky_plots
from psnakes_dist.report.stamps import Stamper
from psnakes_dist.store import jobs
from psnakes_dist.survey.checks import texts_in
from psnakes_dist.survey.detector_versions import kept_rows_note
from psnakes_dist.survey.reduction import Reduction
from psnakes_dist.version import VERSION

STAMPS = 6
# Columns of the page's table: decimals if positive, and significant figures if negative.
SHOWN = {"ra": 4, "dec": 4, "glon": 3, "glat": 3, "snr": 1, "probability": 3, "radius": -3}
IF_KNOWN = {"extended_flux": -4, "major": -3, "minor": -3, "angle": 1, "flux_p": -3, "pol_angle": 1}
MOST_ROWS = 200_000


def render(reduction: Reduction) -> str:
    """The whole page. A figure that cannot be drawn leaves a line that says why."""
    store, table = reduction.store, reduction.catalogue()
    unit, scale = _measure(table, store.recipe.points, store.manifest.unit_text)
    view, injection = sky_plots.SkyView(reduction), store.folder.read_record("injection")
    parts: dict[str, Callable[[], object]] = {
        "sources": lambda: sky_plots.source_map(view, table),
        "depth": lambda: sky_plots.depth_map(view, unit, scale),
        "caption": lambda: view.caption,
        "statistics": lambda: count_plots.statistics(reduction, table, unit, scale),
        "selection": lambda: selection_plots.selection(selection_of(reduction)),
        "beams": lambda: beam_plots.beam_stacks(reduction),
        "injected": lambda: injection and count_plots.injection(injection),
        "stamps": lambda: _stamps(reduction, table),
    }
    drawn, problems = {}, []
    for name, draw in parts.items():
        try:
            drawn[name] = draw()
        except Exception as error:
            logging.getLogger(__name__).info("No figure of %s", name, exc_info=True)
            problems.append(f"The figure of {name} could not be drawn ({describe_error(error)}).")
    failures, job = jobs.failures(store.folder), jobs.latest_job(store.folder)
    here = files(__package__)
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    return environment.from_string((here / "page.html").read_text("utf-8")).render(
        **drawn,
        title=", ".join(path.name for path in store.recipe.map_paths),
        version=VERSION,
        meta=table.meta,
        count=len(table),
        false_rows=float(np.sum(1 - table["probability"])),
        warnings=_warnings(table) + problems,
        failures={
            patch: failures.get(patch, "Not searched yet.") for patch in reduction.missing[:100]
        },
        notes=list(
            filter(
                None,
                [
                    *store.manifest.notes,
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
            _without_blanks(store.manifest.settings), sort_keys=False, allow_unicode=True
        ),
        rows=_rows_as_json(table),
        most_rows=MOST_ROWS,
        style=(here / "page.css").read_text("utf-8"),
        script=(here / "page.js").read_text("utf-8"),
    )


def _measure(table: Table, points: bool, map_unit: str) -> tuple[str, float]:
    """What depth and counts are shown in, and how much of it a unit of amplitude is."""
    if len(table) and not table["flux"].mask.any() and points:
        return "flux, mJy", float(
            np.median(table["flux_err"].value.data / table["amplitude_err"].value)
        )
    return f"peak, {map_unit or 'map unit'}", 1.0


def _warnings(table: Table) -> list[str]:
    meta, found = table.meta, texts_in(table.meta, "WARN")
    if meta["NFAILED"]:
        found.append(
            f"{meta['NFAILED']} patches have no result, so {meta['MISSAREA']:.4g} deg² are "
            "missing. Resume the run."
        )
    for flag, limit, advice in (
        (
            Flag.NON_GAUSSIAN,
            0.1,
            "lie in rough emission, where their probability rests on the lumps that the run "
            "counted",
        ),
        (Flag.EXTENDED, 0.2, "are wider than the beam. Check the beam"),
        (Flag.POOR_FIT, 0.1, "are fitted poorly. Check the beam, and look at their residuals"),
        (Flag.OUTSIDE_PRIOR, 0.05, "are brighter than the amplitude prior allows. Widen it"),
    ):
        if (count := np.count_nonzero(table["flags"] & flag)) > max(limit * len(table), 2):
            found.append(f"{count:,} of the {len(table):,} sources {advice}.")
    return found


def _stamps(reduction: Reduction, table: Table) -> dict[str, list[dict[str, object]]]:
    stamper, brightest = Stamper(reduction), brightest_first(table)[:STAMPS].tolist()
    doubtful = [row for row in range(len(table) - 1, -1, -1)[: 2 * STAMPS] if row not in brightest][
        :STAMPS
    ]
    groups = {"The brightest": brightest, "The most doubtful": doubtful}
    return {
        title: [
            {"row": table[row], "stamps": stamps} for row in rows if (stamps := stamper.of(row))
        ]
        for title, rows in groups.items()
        if rows
    }


def _rows_as_json(table: Table) -> str:
    """The table by columns, safe inside a script element."""
    table, level = table[:MOST_ROWS], "amplitude" if table["flux"].mask.all() else "flux"
    levels = {level: -4, f"{level}_err": -3}
    if "Y" in table.colnames:
        levels = {"Y": -3, "Y_err": -2, "y0_fixed": -3, "y0_fixed_err": -2}
    shown = SHOWN | levels
    for name, digits in IF_KNOWN.items():
        if name in table.colnames and not table[name].mask.all():
            shown[name] = digits
    columns: list[dict[str, object]] = [{"name": "name", "values": table["name"].tolist()}]
    for name, digits in shown.items():
        values = np.ma.filled(table[name].value, np.nan)
        style = f".{digits}f" if digits > 0 else f".{-digits}g"
        rounded = [float(format(v, style)) if math.isfinite(v) else None for v in values.tolist()]
        columns.append(
            {
                "name": name,
                "unit": str(table[name].unit or ""),
                "decimals": max(digits, 0),
                "values": rounded,
            }
        )
    columns += [{"name": name, "values": table[name].tolist()} for name in ("group", "flags")]
    return json.dumps(columns, separators=(",", ":")).replace("<", "\\u003c")


def _without_blanks(value: object) -> object:
    if isinstance(value, dict):
        return {key: _without_blanks(item) for key, item in value.items() if item not in (None, [])}
    return [_without_blanks(item) for item in value] if isinstance(value, list) else value
