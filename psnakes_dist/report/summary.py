"""A catalogue in a few lines, for a terminal or a notebook."""

import math
from typing import NamedTuple

import numpy as np
from astropy.table import Table

from psnakes_dist.catalogue.columns import brightest_first, total_flux
from psnakes_dist.catalogue.flags import Flag
from psnakes_dist.rounding import plain
from psnakes_dist.survey.checks.assumptions import texts_in

BRIGHTEST = 5


class Summary(NamedTuple):
    found: str  # how many sources, in what area
    false_rows: str
    headings: tuple[str, ...]
    brightest: list[tuple[str, ...]]
    remarks: list[str]
    warnings: list[str]

    @property
    def headline(self) -> str:
        return f"{self.found}. {self.false_rows}"


def summary_of(table: Table) -> Summary:
    """What is said of a catalogue once it stands."""
    name = "amplitude" if np.ma.is_masked(table["flux"]) else "flux"
    name = "Y" if "Y" in table.colnames else name
    rows = _rows(table[brightest_first(table)[:BRIGHTEST]], name) if len(table) else []
    level = f"{name} ({table[name].unit})" if table[name].unit else name
    size = "FWHM (arcmin)" * any(row[-1] for row in rows)
    unsure, false = table["flags"] & Flag.MAYBE_EMISSION > 0, 1 - np.array(table["probability"])
    false_rows = f"Expected to be false: {false[~unsure].sum():.1f}."
    if unsure.any():
        false_rows += (
            f" Also {unsure.sum():,} with the flag MAYBE_EMISSION, of which "
            f"{false[unsure].sum():.1f} are expected to be knots of emission."
        )
    remarks = texts_in(table.meta, "REMARK")
    if "variable_probability" in table.colnames:
        flares = table["flags"] & Flag.TRANSIENT > 0
        varying = np.sum(~flares & (table["variable_probability"] > 0.9))
        remarks.insert(
            0,
            f"In {table.meta['NEPOCHS']:,} epochs: {flares.sum():,} with the flag TRANSIENT, and "
            f"{varying:,} others with a variable_probability above 0.9.",
        )
    return Summary(
        f"{np.sum(~unsure):,} sources in {table.meta['AREA']:,.6g} deg²",
        false_rows,
        ("brightest", "ra", "dec", level, "S/N", size),
        rows,
        remarks,
        texts_in(table.meta, "WARN"),
    )


def _rows(table: Table, name: str) -> list[tuple[str, ...]]:
    levels = total_flux(table) if name == "flux" else (table[name], table[f"{name}_err"])
    return [
        (
            row["name"],
            f"{row['ra']:.3f}",
            f"{row['dec']:+.3f}",
            _with_error(level, error),
            f"{row['snr']:.1f}",
            ""
            if np.ma.is_masked(row["major"])
            else f"{plain(row['major'], 2)} x {plain(row['minor'], 2)}",
        )
        for row, level, error in zip(table, *levels, strict=True)
    ]


def _with_error(value: float, error: float) -> str:
    """Both to the error's second figure."""
    decimals = max(1 - math.floor(math.log10(error)), 0)
    return f"{value:,.{decimals}f} ± {error:,.{decimals}f}"
