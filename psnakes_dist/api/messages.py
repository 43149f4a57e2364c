"""Errors and warnings for a Python program, which has arguments where the commands have flags."""

import re
import sys
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from astropy.table import Table

from psnakes_dist.errors import InputError
from psnakes_dist.rounding import plain
from psnakes_dist.survey.checks import texts_in

PACKAGE = str(Path(__file__).parents[1])
_REWORDINGS = {
    r"--column (\w+)=NAME --column (\w+)=NAME": r'columns={"\1": NAME, "\2": NAME}',
    r"--column (\w+)=NAME": r'columns={"\1": NAME}',
    r"--column": "columns:",
    r"--set '(\w+)=\{(\w+): (\d+), (\w+): (\d+)\}'": r'\1={"\2": \3, "\4": \5}',
    r"--set (?:maps\.0\.)?(?=\w+=)": "",
    r"--overwrite": "overwrite=True",
    r"--min-latitude": "min_latitude",
    r"--(\w+) ([\d.]+[A-Za-z]+)": r'\1="\2"',
    r"--(?!set)([a-z]+)": r"`\1`",
}


def in_python_words(text: str) -> str:
    """A whole command between backquotes stays as it is."""
    parts = text.split("`")
    for flag, argument in _REWORDINGS.items():
        parts[::2] = [re.sub(rf"(?<![^\s(]){flag}", argument, part) for part in parts[::2]]
    return "`".join(parts)


@contextmanager
def reworded() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        error.args = (in_python_words(str(error)),)
        raise


def warn(text: str) -> None:
    """If there is anything to say, at the caller's own line."""
    if text:
        files = [frame.f_code.co_filename for frame, _ in traceback.walk_stack(sys._getframe())]
        outermost = max(depth for depth, file in enumerate(files) if file.startswith(PACKAGE))
        warnings.warn(text, stacklevel=outermost + 2)


def warn_of_failures(table: Table, reword: bool = False) -> None:
    """Those of a catalogue's patches, and of its checks."""
    if failed := table.meta["NFAILED"]:
        warn(f"{failed} patches failed, so {plain(table.meta['MISSAREA'], 4)} deg² are missing.")
    for text in texts_in(table.meta, "WARN"):
        warn(in_python_words(text) if reword else text)
