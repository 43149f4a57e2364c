"""Temporary folders for copies of maps."""

import os
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path


def new_scratch() -> Path:
    """A new temporary folder, which only this user can read."""
    return Path(tempfile.mkdtemp(prefix="psnakes-")).resolve()


def remove_scratch(folder: Path) -> None:
    """Its files are emptied first: maps stay open in a cache, and would keep their disk space."""
    for path in folder.rglob("*"):
        with suppress(OSError):
            os.truncate(path, 0)
    shutil.rmtree(folder, ignore_errors=True)
