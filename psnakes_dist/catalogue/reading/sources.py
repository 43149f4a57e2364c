"""Any table of sources, brought to the catalogue's own column names and units."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units as u
from astropy.table import Table

from psnakes_dist.catalogue.other_columns import user_columns
from psnakes_dist.catalogue.reading.table_frames import reference_in
from psnakes_dist.catalogue.reading.text_tables import split_table
from psnakes_dist.catalogue.reading.typed_tables import ADDED, as_table, read_typed_table
from psnakes_dist.errors import InputError, Setting
from psnakes_dist.io.paths import as_path
from psnakes_dist.io.text_file import read_text, to_number
from psnakes_dist.sky.geometry import frames
from psnakes_dist.sky.geometry.systems import Reference, system_of

_OLD_RA, _OLD_DEC = (
    [f"{stem}{year}" for stem in stems for year in ("b1950", "1950", "b1900", "1900")]
    for stems in (("ra", "alpha"), ("de", "dec", "delta"))
)
# Our name: (its unit, other names for it without case or punctuation).
KNOWN: dict[str, tuple[str, tuple[str, ...]]] = {
    "name": ("", ("id", "source", "sourcename", "jname", "object")),
    "ra": (
        "deg",
        ("raj2000", "raicrs", "ra2000", "rightascension", "alpha", "alphaj2000", *_OLD_RA),
    ),
    "dec": (
        "deg",
        (
            "de",
            "decl",
            "dej2000",
            "decj2000",
            "deicrs",
            "decicrs",
            "dec2000",
            "declination",
            "delta",
            "deltaj2000",
            *_OLD_DEC,
        ),
    ),
    "glon": ("deg", ("l", "gallon", "galacticlongitude")),
    "glat": ("deg", ("b", "gallat", "galacticlatitude")),
    "flux": ("mJy", ("fluxdensity", "detflux", "s")),
    "flux_err": ("mJy", ("eflux", "fluxerror", "detfluxerr")),
    "radius": ("arcmin", ("theta500",)),
    "radius_err": ("arcmin", ()),
    "position_err": ("arcmin", ("poserr", "epos", "errpos", "positionerror")),
    "snr": ("", ("sn",)),
    "Y5R500": ("arcmin2", ()),
    "z": ("", ("redshift", "zspec", "zbest", "zphot")),
    "z_err": ("", ("ez", "zerror", "redshifterr", "redshifterror", "eredshift", "zphoterr")),
} | dict.fromkeys(
    ("x", "y", "x_err", "y_err", "amplitude", "amplitude_err", "probability", "image"), ("", ())
)
PAIRS = (("ra", "dec"), ("glon", "glat"), ("x", "y"))
MISSING = {"", "-", "--", "---", "nan", "na", "n/a", "#n/a", "null", "none", "..."}
_UNITS = {text.lower(): text for text in ("deg", "rad", "arcmin", "arcsec", "Jy", "mJy", "uJy")} | {
    "degree": "deg", "degrees": "deg", "°": "deg", "radian": "rad", "radians": "rad", "µjy": "uJy",
    "h": "hourangle", "hour": "hourangle", "hours": "hourangle", "hourangle": "hourangle",
}  # fmt: skip


def read_sources(
    source: Any,
    columns: Mapping[str, str] | None = None,
    redshifts: bool = False,
    others: bool = False,
) -> Table:
    """The known columns of a file, a run folder or a table. `columns` maps our names to its own.

    Sky positions become ICRS `ra` and `dec`. `meta["notes"]` lists what was assumed, and
    `meta["unplaced"]` counts the rows that were left out for want of a position. With `others`,
    the table's own columns are kept too.
    """
    path, chosen = Path("The table"), dict(columns or {})
    if isinstance(source, Path) and (path := as_path(source)).is_dir():
        path = path / "catalogue.fits"
    if unknown := set(chosen) - set(KNOWN):
        raise InputError(
            f"No column can be named as {unknown.pop()}.",
            f"In {{}}, give one of {', '.join(KNOWN)}.",
            Setting("columns", {"OURS": "THEIRS"}),
        )
    raw, lines = _read_any(path, chosen) if isinstance(source, Path) else (as_table(source), None)
    found = _identify(raw.colnames, chosen)
    if not (redshifts or "z" in chosen):
        found = {name: own for name, own in found.items() if name not in ("z", "z_err")}
    for name in chosen.keys() - found.keys():
        raise InputError(f"{path} has no column {chosen[name]}. It has: {', '.join(raw.colnames)}.")
    pairs = [pair for pair in PAIRS if set(pair) <= set(found)]
    if not pairs:
        raise InputError(
            f"{path} has no positions.",
            "Give {}.",
            Setting("columns", {"ra": "NAME", "dec": "NAME"}),
        )
    pair = min(pairs, key=lambda pair: not set(pair) & set(chosen))
    table, mark = Table(meta={"notes": []}), _decimal_mark([raw[found[name]] for name in pair])
    for name in found.keys() - ({*PAIRS[0], *PAIRS[1]} - set(pair)) if len(raw.colnames) else ():
        column = raw[found[name]]
        if name == "name":
            table[name] = _texts(column)
        elif column.ndim == 1:
            values, sexagesimal = _numbers(column, name, lines, path, mark)
            unit = "hourangle" if sexagesimal and name == "ra" else "deg" if sexagesimal else ""
            table[name] = values * _scale(
                name, unit or _unit_of(column), pair, path, table.meta["notes"]
            )
    table = table[[name for name in KNOWN if name in table.colnames]]
    if others:
        same = [
            found[n]
            for n in ("name", "ra", "dec", "z", "z_err")
            if n in table.colnames and found[n].lower() == n
        ]
        table.update(user_columns(raw, [*same, *raw.meta.get(ADDED, ())], MISSING, mark))
    table = _placed(table, pair, lines, path)
    if pair == ("ra", "dec"):
        reference = reference_in(raw, [found[name] for name in pair], path)
        _into_icrs(table, pair, reference, path)
    elif pair == ("glon", "glat"):
        _into_icrs(table, pair, Reference(), path)
    return table


def _read_any(path: Path, chosen: Mapping[str, str]) -> tuple[Table, list[int] | None]:
    """The table as it is, and for a text file the line of each row."""
    if (table := read_typed_table(path)) is not None:
        return table, None

    def is_header(names: list[str]) -> bool:
        return any(set(pair) <= set(_identify(names, chosen)) for pair in PAIRS)

    def gives_units(names: list[str], cells: list[str]) -> bool:
        numeric = [at for name, at in _identify(names, chosen).items() if name != "name"]
        return any(cells[names.index(heading)].lower() not in MISSING for heading in numeric)

    cells = split_table(read_text(path), str(path), is_header, gives_units)
    table = Table(meta={"comments": cells.comments})
    for at, (name, unit) in enumerate(zip(cells.names, cells.units, strict=True)):
        if name in table.colnames and _identify([name], chosen):
            raise InputError(f"{path} has two columns named {name}. Rename one.")
        if name:
            table[name] = np.array([row[at] for row in cells.rows], dtype=str)
            table[name].meta["unit"] = unit
            table[name].description = cells.descriptions.get(name)
    return table, cells.lines


def _name_and_unit(heading: str) -> tuple[str, str]:
    """`Flux (Jy)`, `flux_jy` and `RADeg` as a bare name and a unit."""
    found = re.fullmatch(
        r"(.+?)\s*[(\[](.*)[)\]]|(.+?)(?:[\s_/]+(m ?jy|jy|arcmin|arcsec|rad)|[\s_/]*(deg))",
        heading,
        re.IGNORECASE,
    )
    name, unit = [part for part in found.groups() if part is not None] if found else (heading, "")
    if re.fullmatch(r"icrs|[bj]?\d{4}(\.0)?", unit.lower()):
        name, unit = name + unit.removesuffix(".0"), ""
    return re.sub(r"[\W_]", "", name).lower(), unit


def _identify(headings: list[str], chosen: Mapping[str, str]) -> dict[str, str]:
    """The heading of each column that we know."""
    bare = {_name_and_unit(heading)[0]: heading for heading in reversed(headings)}
    found = {}
    for name, (_, others) in KNOWN.items():
        wanted = (
            [_name_and_unit(chosen[name])[0]]
            if name in chosen
            else [name.replace("_", "").lower(), *others]
        )
        if heading := next((bare[option] for option in wanted if option in bare), None):
            found[name] = heading
    return found


def _unit_of(column: Table.Column) -> str:
    return str(column.unit or column.meta.get("unit") or _name_and_unit(column.name)[1])


def _scale(name: str, unit: str, pair: tuple[str, str], path: Path, notes: list[str]) -> float:
    ours = KNOWN[name][0]
    if not ours or (pair == ("x", "y") and ours == "arcmin"):
        return 1.0
    if not unit:
        if name in ("flux", "radius", "position_err"):
            notes.append(f"{path.name}: {name} has no unit, so it is taken as {ours}.")
        return 1.0
    try:
        return float(
            u.Unit(_UNITS.get(unit.lower().replace(" ", "").removesuffix("/beam"), unit)).to(ours)
        )
    except ValueError:
        raise InputError(f"The unit of {name} in {path} is {unit!r}. Give it in {ours}.") from None


def _texts(column: Table.Column) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(column).astype(str), "")


def _decimal_mark(positions: list[Table.Column]) -> str:
    """An angle has no thousands to part, so a comma in one shows how the table writes numbers."""
    texts = (_texts(column) for column in positions if column.dtype.kind in "US")
    return "," if any((np.char.find(cells, ",") >= 0).any() for cells in texts) else "."


def _numbers(
    column: Table.Column, name: str, lines: list[int] | None, path: Path, mark: str
) -> tuple[np.ndarray, bool]:
    """The values, NaN where missing, and whether they were sexagesimal."""
    if column.dtype.kind in "fiub":
        return np.ma.filled(np.ma.asarray(column).astype(float), np.nan).view(np.ndarray), False
    cells = [cell.strip().lstrip("'") for cell in _texts(column).tolist()]
    # The other mark is a decimal one too, unless it could as well be parting thousands.
    other = "," if mark == "." else "."
    doubtful = all(
        re.fullmatch(r"[-+]?[1-9]\d{0,2}[,.]\d{3}", cell) for cell in cells if other in cell
    )
    values, styles = np.full(len(cells), np.nan), set()
    for row, cell in enumerate(cells):
        if cell.lower() in MISSING:
            continue
        try:
            if doubtful and other in cell and KNOWN[name][0] != "deg":
                raise ValueError
            values[row], style = _parse(cell.replace(",", "."), KNOWN[name][0] == "deg")
        except ValueError:
            place = f"Row {row + 1}" if lines is None else f"Line {lines[row]}"
            raise InputError(
                f"{place} of {path} has {cell!r} for {column.name}. "
                f"Write a plain number, like 1234{mark}5."
            ) from None
        styles.add(style)
    if len(styles) > 1 and name == "ra":
        raise InputError(
            f"{column.name} in {path} mixes sexagesimal and decimal values. Use one form."
        )
    return values, "hours" in styles if name == "ra" else bool(styles - {"plain"})


def _parse(cell: str, angle: bool) -> tuple[float, str]:
    cell = cell.replace("\u2212", "-")
    found = re.fullmatch(
        r"([-+]?)\s*(\d+)([\s:hd°])\s*(\d+(?:\.\d*)?)(?:[\s:m'′]\s*(\d+(?:\.\d*)?))?[ms'′\"″]?",
        cell,
    )
    if not (angle and found):
        return to_number(cell.rstrip("°") if angle else cell), "plain"
    minutes, seconds = float(found[4]), float(found[5] or 0)
    if minutes > 60 or seconds > 60:
        raise ValueError
    value = (int(found[2]) + minutes / 60 + seconds / 3600) * (-1 if found[1] == "-" else 1)
    return value, "degrees" if found[3] in "d°" else "hours"


def _placed(table: Table, pair: tuple[str, str], lines: list[int] | None, path: Path) -> Table:
    placed = np.isfinite(table[pair[0]]) & np.isfinite(table[pair[1]])
    lost = [row + 1 if lines is None else lines[row] for row in np.flatnonzero(~placed).tolist()]
    table.meta["unplaced"] = len(lost)
    if lost:
        listed = ", ".join(map(str, lost[:5])) + ", ..." * (len(lost) > 5)
        table.meta["notes"].append(
            f"{path.name}: Rows that have no position, and are left out: {len(lost):,} "
            f"({'row' if lines is None else 'line'} {listed})."
        )
    return table[placed]


def _into_icrs(table: Table, pair: tuple[str, str], reference: Reference, path: Path) -> None:
    lon, lat = (np.array(table[name]) for name in pair)
    if (np.abs(lat) > 90).any() or (np.abs(lon) > 360).any():
        raise InputError(
            f"{path} has a {pair[0]} beyond 360° or a {pair[1]} beyond 90°. "
            "Check its columns and units."
        )
    kind = "equatorial" if pair == ("ra", "dec") else "galactic"
    notes = reference.note(kind)
    if notes or kind == "galactic":
        vectors = frames.to_vectors(np.radians(lon), np.radians(lat))
        table.remove_columns({*pair} - {"ra", "dec"})
        vectors = system_of(kind, reference).into_icrs(vectors)
        table["ra"], table["dec"] = np.degrees(frames.to_angles(vectors))
        table.meta["notes"] += [f"{path.name}: {note}" for note in notes]
