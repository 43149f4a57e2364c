"""The system and equinox of a table's right ascensions and declinations."""

import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from astropy.table import Column, Table

from psnakes_dist.errors import InputError
from psnakes_dist.sky.geometry.systems import EQUATORIAL, Reference, reference_of
from psnakes_dist.sky.reading.headers import number, text

# A year counts if it has a letter or follows "equinox", or is one of the usual three.
_YEAR = (
    r"(?:equinox\W{0,12}|(?<![A-Z\d])(?=[BJ]))([BJ]?(?:1[89]|2[01])\d\d(?:\.\d\d?)?)(?![\d+-])"
    r"|(?<![\d.])(19[05]0|2000)(?![\d+-])"
)
_POSITIONS = r"\b(ra|dec|coo\w*|positions?|equinox|epoch|frame|radec?sys)\b"
_SYSTEMS = r"(?i)[BJ]\d{4}|FK[45]|ICRS|equinox|epoch|\b1950"
_CURE = "Name the columns RAJ2000 and DEJ2000, or RAB1950 and DEB1950."


def reference_in(table: Table, headings: Sequence[str], path: Path) -> Reference:
    """What is said of the two columns comes before what is said of the table. ICRS by default."""
    for stated in _statements(table, [table[heading] for heading in headings], str(path)):
        found = [reference for reference in stated if reference is not None]
        if len(epochs := sorted({reference.epoch for reference in found})) > 1:
            raise InputError(f"{path} has positions of both {' and '.join(epochs)}. {_CURE}")
        if found and found[0].name not in EQUATORIAL:
            raise InputError(f"{path} has positions in {found[0].name}. Give them in ICRS.")
        if found:
            return found[0]
    return _in_comments(table, path)


def _statements(
    table: Table, columns: Sequence[Column], origin: str
) -> Iterator[list[Reference | None]]:
    yield [_in_cards(column.meta, origin) for column in columns]
    for words in (
        [re.sub(r"(?i)^_?(ra|dec?|alpha|delta)", " ", column.name) for column in columns],
        [f"{column.description or ''} {column.meta.get('unit', '')}" for column in columns],
    ):
        yield [_in_words(each.replace("_", " "), origin) for each in words]
    yield [_in_cards(cards, origin) for cards in (table.meta, *table.meta.get("SYSTEMS", ()))]


def _in_comments(table: Table, path: Path) -> Reference:
    """Prose may speak of other things than the columns, so it counts only if it is of one mind."""
    lines = [str(line).replace("_", " ") for line in table.meta.get("comments", ())]
    # A bare year in a comment is more likely the date of a paper.
    lines = [
        line
        for line in lines
        if re.search(_POSITIONS, line, re.IGNORECASE) and re.search(_SYSTEMS, line)
    ]
    parts = (part for line in lines for part in re.split(r"[,;]|\bbut\b", _without_origin(line)))
    found = [
        stated
        for part in parts
        if re.search(_SYSTEMS, part) and (stated := _in_words(part, str(path)))
    ]
    if len(epochs := sorted({reference.epoch for reference in found})) > 1:
        raise InputError(f"The comments of {path} name both {' and '.join(epochs)}. {_CURE}")
    return found[0] if found else Reference()


def _without_origin(words: str) -> str:
    """ "From B1950" and "B1950 to" say what the numbers no longer are."""
    system = r"(?:\(?(?:FK[45]|ICRS|equinox|[BJ]?\d{4}(?:\.\d*)?)\)?[\s/]*)+"
    return re.sub(
        rf"(?i)\bfrom\s+(?:the\s+)?(?:original\s+)?{system}|{system}(?:to\b|->|→)", " ", words
    )


def _in_cards(meta: Mapping[str, object], origin: str) -> Reference | None:
    cards = {str(key).upper(): value for key, value in meta.items()}
    name, equinox = text(cards, "RADESYS", "RADECSYS").upper(), text(cards, "EQUINOX")
    if not name and text(cards, "FRAME").upper() in EQUATORIAL:
        name = text(cards, "FRAME").upper()
    if name.startswith("ICR"):
        return Reference()
    # EPOCH once meant the equinox. In a catalogue of today it is the date of the positions.
    if not equinox and number(cards, "EPOCH") in (1900, 1950):
        equinox = text(cards, "EPOCH")
    return reference_of(name, equinox, origin) if name or equinox else None


def _in_words(words: str, origin: str) -> Reference | None:
    """As in "RAB1950", or "Right ascension (FK5) Equinox=J2000, Epoch=J1991.25"."""
    words = _without_origin(words)
    if "ICRS" in words.upper():
        return Reference()
    undated = re.sub(r"(?i)\bep(och)?\W*[BJ]?(?!19[05]0\b)\d{4}(\.\d*)?", " ", words)
    years = [a or b for a, b in re.findall(_YEAR, undated, re.IGNORECASE)]
    name = re.search("FK[45]", words.upper())
    if not (years or name):
        return None
    return reference_of(name[0] if name and len(years) < 2 else "", (years or [""])[0], origin)
