"""Tables that describe their own columns: FITS, ECSV and VOTable.

What a file says of its frame goes into the `meta` of the table or of a column, as RADESYS and
EQUINOX.
"""

import io
import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import Column, Table

from psnakes_dist.errors import InputError
from psnakes_dist.io.fits_file import from_header_text, is_fits, open_fits
from psnakes_dist.io.text_file import read_text
from psnakes_dist.sky.reading.headers import text, with_primary

if TYPE_CHECKING:
    from astropy.io.votable.tree import CooSys

ADDED = "added columns"  # in a table's meta: those that stand for a SkyCoord


def read_typed_table(path: Path) -> Table | None:
    """None if the file is plain text."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if is_fits(path):
            return _with_plain_positions(_from_fits(path))
        content = read_text(path).strip("\n")
        try:
            if content.startswith("# %ECSV"):
                return _with_plain_positions(Table.read(content.split("\n"), format="ascii.ecsv"))
            return _from_votable(content) if "<VOTABLE" in content[:2000] else None
        except Exception as error:
            cause = (str(error) or type(error).__name__).splitlines()[0]
            raise InputError(f"{path} is damaged ({cause}). Write it again.") from None


def as_table(given: Any) -> Table:
    """A copy of a table, a DataFrame, a mapping of columns or a SkyCoord."""
    try:
        if hasattr(given, "icrs"):
            given = {"position": given.reshape(-1)}
        table = Table.from_pandas(given) if hasattr(given, "to_records") else Table(given)
        return _with_plain_positions(table)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"The positions are no table ({error}). Give a Table, DataFrame, SkyCoord or path."
        ) from None


def _from_fits(path: Path) -> Table:
    with open_fits(path) as hdus:
        at = next((at for at, hdu in enumerate(hdus) if hasattr(hdu, "columns")), None)
        if at is None:
            raise InputError(f"{path} holds no table. Give a table of sources.")
        header, names = with_primary(hdus, at), hdus[at].columns.names
        table = Table.read(hdus[at], unit_parse_strict="silent").copy()
    for key in ("RADESYS", "RADECSYS", "EQUINOX", "EPOCH"):
        table.meta[key] = text(header, key)
    for number, name in enumerate(names, 1):
        if name not in table.colnames or not isinstance(table[name], Column):
            continue
        if table[name].dtype.kind in "SU" and table[name].ndim == 1:
            cells = np.ma.filled(table[name].data, "").tolist()
            table[name] = np.array([_fits_text(cell) for cell in cells], str)
        column, comment = table[name], header.comments[f"TTYPE{number}"]
        column.description = column.description or text(header, f"TCOMM{number}") or comment
        column.meta["RADESYS"] = text(header, f"RADE{number}")
        column.meta["EQUINOX"] = text(header, f"EQUI{number}")
    return table


def _fits_text(cell: str | bytes) -> str:
    """FITS allows only ASCII, but some programs write UTF-8. Any other byte shows as an escape."""
    text = cell if isinstance(cell, str) else cell.decode(errors="backslashreplace")
    return from_header_text(text.rstrip())


def _from_votable(content: str) -> Table:
    from astropy.io.votable import parse

    body = re.sub(r"^\s*<\?xml.*?\?>", '<?xml version="1.0"?>', content).encode()
    document = parse(io.BytesIO(body), verify="ignore")
    first = document.get_first_table()
    table = first.to_table(use_names_over_ids=True)
    systems = [
        system
        for system in document.iter_coosys()
        if re.fullmatch("ICRS|(eq_)?FK[45]", system.system or "eq_FK5")
    ]
    for field, column in zip(first.fields, table.itercols(), strict=True):
        for system in systems:
            if field.ref and field.ref == system.ID:
                column.meta.update(_cards_of(system))
    table.meta["SYSTEMS"] = list(map(_cards_of, systems))
    return table


def _cards_of(system: "CooSys") -> dict[str, str]:
    return {"RADESYS": (system.system or "").removeprefix("eq_"), "EQUINOX": system.equinox or ""}


def _with_plain_positions(table: Table) -> Table:
    """With columns of ICRS degrees for a SkyCoord that astropy has stored."""
    for name in table.colnames:
        if hasattr(column := table[name], "icrs"):
            del table[name]
            table["RA_ICRS"], table["DE_ICRS"] = column.icrs.ra.deg, column.icrs.dec.deg
            table.meta[ADDED] = ["RA_ICRS", "DE_ICRS"]
    return table
