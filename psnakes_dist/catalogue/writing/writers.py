"""A catalogue as the bytes of each file format."""

import io
import re
import warnings
from collections.abc import Callable, Mapping
from pathlib import PurePath

import numpy as np
from astropy.io import fits
from astropy.table import Column, MaskedColumn, Table

from psnakes_dist.catalogue.flags import Flag
from psnakes_dist.catalogue.writing.ucds import ucd_of
from psnakes_dist.errors import InputError
from psnakes_dist.io.fits_file import header_text

LONGEST_NAME = 68  # of a column in FITS
# Dashes for a blank, a signed number, or an angle like -00:06:00: no operator, no call, no cell.
_INERT = re.compile(r" *([-+]+|[-+]\.?\d[\d.,: dhms°'\"′″]*([eE][-+]?\d+)?%?|[-+](?i:inf|nan)) *")


def as_fits(table: Table) -> bytes:
    """The bytes of a FITS file, with the table in its first extension."""
    return fits_file({"catalogue": table})


def fits_file(tables: Mapping[str, Table]) -> bytes:
    """The bytes of one with an extension of each name."""
    stream = io.BytesIO()
    hdus = [_hdu(table, name) for name, table in tables.items()]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(stream)
    return stream.getvalue()


def _hdu(table: Table, title: str) -> fits.BinTableHDU:
    plain = _renamed(table, lambda name: header_text(name)[:LONGEST_NAME])
    for column in list(plain.itercols()):
        if column.dtype.kind == "U" and not all(map(_is_plain, texts := column.ravel().tolist())):
            escaped = [header_text(text or "", also="") for text in texts]
            plain.replace_column(column.name, np.reshape(escaped, column.shape))
        elif column.dtype.kind == "b" and isinstance(column, MaskedColumn):
            plain.replace_column(column.name, column.filled(False))  # astropy would write true
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about units that the FITS standard does not have
        hdu = fits.table_to_hdu(plain)
    hdu.name = title.upper()
    for index, column in enumerate(table.itercols(), 1):
        hdu.header[f"TCOMM{index}"] = header_text(column.description or "", also="")
        if column.unit is not None and f"TUNIT{index}" not in hdu.header:
            hdu.header[f"TUNIT{index}"] = header_text(str(column.unit))
    for key, value in table.meta.items():
        key = key if len(key) <= 8 else f"HIERARCH {key}"
        hdu.header[key] = _card_text(key, value) if isinstance(value, str) else value
    return hdu


def _card_text(key: str, text: str) -> str:
    """Apostrophes stay where they are read back. In JSON an escaped one means the same."""
    plain = header_text(text, also="")
    if "'" not in text:
        return plain
    survives = fits.Card.fromstring(fits.Card(key, plain).image).value == plain
    return plain if survives and not text.startswith("{") else header_text(text)


def _is_plain(text: str | None) -> bool:
    return text is None or (text.isascii() and text.isprintable())


def as_ecsv(table: Table) -> bytes:
    """The bytes of an ECSV file."""
    if not len(table):  # astropy cannot read back an empty column of arrays
        table = Table([column.reshape(0) for column in table.itercols()], meta=table.meta)
    return _as_text(table, "ascii.ecsv")


def as_csv(table: Table) -> bytes:
    """Columns that hold arrays are left out, and no text can be taken for a formula."""
    flat = table[[name for name in table.colnames if table[name].ndim == 1]]
    for name in flat.colnames:
        if flat[name].dtype.kind in "US" and len(flat):
            flat[name] = list(map(_as_no_formula, _texts(flat[name])))
    return _as_text(_renamed(flat, _as_no_formula), "ascii.csv")


def _texts(column: Column) -> list[str]:
    """A masked cell is empty."""
    return ["" if text is np.ma.masked else str(text) for text in column]


def _as_no_formula(text: str) -> str:
    """With an apostrophe before what a spreadsheet would compute."""
    is_formula = text.startswith(("\t", "\r")) or text.lstrip().startswith(tuple("=+-@"))
    return "'" * (is_formula and not _INERT.fullmatch(text)) + text


def _renamed(table: Table, rename: Callable[[str], str]) -> Table:
    return Table(list(table.itercols()), names=list(map(rename, table.colnames)), copy=False)


def as_votable(table: Table) -> bytes:
    """The bytes of a VOTable."""
    from astropy.io.votable import from_table
    from astropy.io.votable.tree import Info

    stream = io.BytesIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        document = from_table(table)
        for field in document.get_first_table().fields:
            field.ucd = ucd_of(field.name)
        for key, value in table.meta.items():
            document.resources[0].infos.append(
                Info(name=key, value=header_text(str(value), also=""))
            )
        document.to_xml(stream)
    return stream.getvalue()


def as_mrt(table: Table) -> bytes:
    """The journals' machine-readable table, in ASCII, without the columns that hold arrays."""
    if not len(table):
        raise InputError("A machine-readable table cannot be empty. Give another format.")
    flat = Table()
    for column in (own for own in table.itercols() if own.ndim == 1):
        values, unit = np.ma.asarray(column.value), column.unit
        description = header_text(column.description or column.name, also="")
        if values.dtype.kind in "US":
            texts = [header_text(text, also="") for text in _texts(column)]
            values = np.ma.masked_array(texts, [not text.strip() for text in texts])
        else:
            values = np.ma.masked_invalid(
                values.astype(int) if values.dtype.kind == "b" else values
            )
        try:
            unit and unit.to_string("cds")
        except (ValueError, TypeError):  # such as Jy/beam
            unit, description = None, f"{description}, in {header_text(str(unit), also='')}"
        flat[re.sub(r"[^\w.+-]", "_", column.name, flags=re.ASCII)] = MaskedColumn(
            values, unit=unit, description=description, format=_mrt_format(values, unit)
        )
    return _as_text(flat, "ascii.mrt")


def _mrt_format(values: np.ndarray, unit: object) -> str | None:
    """Angles in degrees go to 4 mas, and other numbers to six figures."""
    if values.dtype.kind != "f":
        return None
    return "11.6f" if unit == "deg" else "12.5e"


def as_regions(table: Table) -> bytes:
    """For DS9: an ellipse of the FWHMs, a circle of twice the radius, or else a point.

    Flagged ones are yellow.
    """

    def column(name: str, default: float | str) -> np.ndarray:
        # A user's own column may have such a name, and hold anything.
        there = name in table.colnames and np.can_cast(table[name].dtype, type(default))
        return np.ma.filled(table[name].data, default) if there else np.full(len(table), default)

    if "ra" in table.colnames:
        frame, x, y, scale, unit = "icrs", table["ra"], table["dec"], 120, '"'
    else:
        frame, x, y, scale, unit = "image", table["x"] + 1, table["y"] + 1, 2, ""
    lines = ["# Region file format: DS9 version 4.1", frame]
    sizes, flags = scale * np.abs(column("radius", 0.0)), column("flags", 0)
    major, minor, angle = (column(name, 0.0) for name in ("major", "minor", "angle"))
    for row, name in enumerate(column("name", "").astype(str).tolist()):
        place = f"{x[row]:.6f},{y[row]:.6f}"
        shape = f"circle({place},{sizes[row]:.2f}{unit})" if sizes[row] > 0 else f"point({place})"
        if major[row] > 0 and frame == "icrs":
            # DS9 takes half-axes, counts its angle from the west, and draws no line without width.
            across = max(minor[row], major[row] / 20)
            shape = (
                f'ellipse({place},{30 * major[row]:.2f}",{30 * across:.2f}",{angle[row] + 90:.1f})'
            )
        colour = "yellow" if flags[row] & ~Flag.BLENDED else "green"
        label = "".join(c if c.isprintable() else " " for c in name).translate(_IN_A_LABEL)
        lines.append(f"{shape} # color={colour} text={{{label}}}")
    return "\n".join([*lines, ""]).encode()


def _as_text(table: Table, style: str) -> bytes:
    stream = io.StringIO()
    table.write(stream, format=style)
    return stream.getvalue().encode()


_IN_A_LABEL = str.maketrans("{}\\;", "()/,")  # for what would end it, or start a command

_WRITERS: dict[str, Callable[[Table], bytes]] = {
    ".fits": as_fits,
    ".ecsv": as_ecsv,
    ".csv": as_csv,
    ".vot": as_votable,
    ".xml": as_votable,
    ".mrt": as_mrt,
    ".reg": as_regions,
}


def encode(table: Table, name: str) -> bytes:
    """The table in the format that a file's name asks for."""
    suffix = PurePath(name).suffix.lower()
    if suffix not in _WRITERS:
        raise InputError(
            f"No table can be written as {name}. End the name in {', '.join(_WRITERS)}."
        )
    return _WRITERS[suffix](table)


def encode_several(tables: Mapping[str, Table], name: str) -> dict[str, bytes]:
    """By file name. FITS holds them all; else each after the first has its name added."""
    path, (_, *others) = PurePath(name), tables
    if path.suffix.lower() == ".fits":
        return {name: fits_file(tables)}
    if _WRITERS.get(path.suffix.lower()) is as_regions:
        raise InputError(f"These tables have no positions, so {name} cannot be regions. Use .fits.")
    names = [name, *(f"{path.stem}_{title}{path.suffix}" for title in others)]
    return {file: encode(table, name) for file, table in zip(names, tables.values(), strict=True)}
