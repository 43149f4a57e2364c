"""Tables in text, as spreadsheets, VizieR and people write them."""

import csv
import re
from collections.abc import Callable
from typing import NamedTuple

from psnakes_dist.errors import InputError, Setting

SEPARATORS = ("\t", ";", ",", "|", " ")
HEADER_LINES = 2000  # the header is looked for this far down
_BYTES = re.compile(r"[#\s]*(\d+)(?:-\s*(\d+))?\s+[AIFE][\d.]+\s+(\S+)\s+(\S+)(.*)")
UnitsTest = Callable[[list[str], list[str]], bool]  # of the names, and a row without numbers


class Cells(NamedTuple):
    """A table as text. `lines` gives the line of each row, for messages."""

    names: list[str]
    units: list[str]
    rows: list[list[str]]
    lines: list[int]
    descriptions: dict[str, str]  # of the columns, by name
    comments: list[str]  # the other lines above the header


def split_table(
    text: str, origin: str, is_header: Callable[[list[str]], bool], gives_units: UnitsTest
) -> Cells:
    """The rows below the first line that `is_header` accepts, and any row of units below it."""
    lines = text.split("\n")
    if "Byte-by-byte Description" in text:
        return _fixed_width(lines)
    for number, line in enumerate(lines[:HEADER_LINES]):
        # A comment is the header only if nothing else stands between it and the numbers.
        if line.lstrip().startswith("#") and not _numbers_follow(lines, number):
            continue
        for separator in SEPARATORS:
            names = _split(line.lstrip("# ") if line.lstrip().startswith("#") else line, separator)
            if is_header(names) and (separator != " " or _numbers_follow(lines, number, skip=2)):
                return _body(lines, number, names, separator, origin, gives_units)
    raise InputError(
        f"{origin} has no header line with positions: ra and dec, glon and glat, or x and y.",
        "Name the columns so, or give {}.",
        Setting("columns", {"ra": "NAME", "dec": "NAME"}),
    )


def _numbers_follow(lines: list[str], number: int, skip: int = 0) -> bool:
    later = [line for line in lines[number + 1 : number + 50] if re.search(r"\w", line)][: skip + 1]
    starts = (
        re.search(r"(^|[\s,;|\"])[-+\u2212]?\.?\d", line) and line.lstrip()[0] != "#"
        for line in later
    )
    return not later or any(starts)


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = line.strip().replace("\t", " ")
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [cell.strip().strip("\u200b\ufeff") for cell in cells]


def _body(
    lines: list[str],
    header: int,
    names: list[str],
    separator: str,
    origin: str,
    gives_units: UnitsTest,
) -> Cells:
    columns = [line.split(None, 2) for line in lines[:header] if line.startswith("#Column")]
    described = {words[1]: words[2] for words in columns if len(words) == 3}  # as VizieR does
    comments = [line for line in lines[:header] if not line.startswith(("#Column", "#-"))]
    table, pending = Cells(names, [""] * len(names), [], [], described, comments), ""
    for number, line in enumerate(lines[header + 1 :], header + 2):
        if line.startswith("#Table") and table.rows:
            break  # VizieR's next table
        line, pending = pending + line, ""
        if line.lstrip().startswith("#") or not re.search(r"[^\s\-=+,;|:\"]", line):
            continue
        if line.count('"') % 2 and re.search(f'(^|{re.escape(separator)})"[^"]*$', line):
            pending = line + " "  # a cell with a line break in it
            continue
        cells = _split(line, separator)
        if cells == names:
            continue
        if any(cells[len(names) :]) or (
            separator == " " and len(cells) < len(names) and table.rows
        ):
            raise InputError(
                f"Line {number} of {origin} has {len(cells)} cells, and its header has "
                f"{len(names)}. Correct the line."
            )
        cells = (cells + [""] * len(names))[: len(names)]
        has_numbers = any(re.match(r"[-+\u2212.]*\d", cell) for cell in cells)
        if not table.rows and not has_numbers and gives_units(names, cells):
            table.units[:] = [cell.strip("[]()") for cell in cells]
        else:
            table.rows.append(cells)
            table.lines.append(number)
    if pending:
        raise InputError(f"{origin} has a quotation mark that is never closed. Close it.")
    return table


def _fixed_width(lines: list[str]) -> Cells:
    """A CDS table that carries its own description. Its sexagesimal parts are joined."""
    fields = [found for line in lines if (found := _BYTES.match(line))]
    spans = {found[4]: slice(int(found[1]) - 1, int(found[2] or found[1])) for found in fields}
    units = {found[4]: found[3].strip("-") for found in fields}
    described = {found[4]: found[5] for found in fields}
    last_rule = max(
        (at for at, line in enumerate(lines) if re.match(r"[#\s]*-{20}", line)), default=0
    )
    numbers = [
        at for at in range(last_rule + 1, len(lines)) if lines[at].strip() and lines[at][0] != "#"
    ]
    columns = {name: [lines[at][span].strip() for at in numbers] for name, span in spans.items()}
    for name, parts in (("ra", ("RAh", "RAm", "RAs")), ("dec", ("DE-", "DEd", "DEm", "DEs"))):
        if all(part in columns for part in parts):
            rows = zip(*(columns.pop(part) for part in parts), strict=True)
            columns[name] = ["".join(row[:-3]) + ":".join(row[-3:]) for row in rows]
            described[name] = " ".join(described[part] for part in parts)
    cells = [list(row) for row in zip(*columns.values(), strict=True)]
    own_units = [units.get(name, "") for name in columns]
    return Cells(list(columns), own_units, cells, [at + 1 for at in numbers], described, [])
