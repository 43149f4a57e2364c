"""Plain copies of compressed FITS files, so that single values can be read from them."""

import math
import os
import shutil
import tempfile
import threading
from functools import lru_cache
from pathlib import Path
from typing import IO

import numpy as np

from psnakes_dist.errors import InputError
from psnakes_dist.io.files import damaged, open_unpacked, version_of

SIGNATURE, BLOCK, CARD = b"SIMPLE  ", 2880, 80
# In bytes. I, Q and U at NSIDE 8192 take 19 GB in double precision, and ACT's maps 5 GB.
LARGEST_UNPACKED = 32 * 10**9
# Of all the headers in a file: 800,000 cards, where a long history has some ten thousand.
LARGEST_HEADERS = 64 * 10**6
AT_ONCE = 1 << 22  # bytes
_unpacking = threading.Lock()


def plain_stream(path: Path, packed_hdu: int | None = None) -> IO[bytes]:
    """The file itself, or an unpacked copy that has no name and goes with the process.

    With `packed_hdu`, it has only the values of that tile-compressed image, as big-endian doubles.
    """
    source = plain_stream(path) if packed_hdu is not None else None
    with _unpacking:
        # A forked child opens its own, or it would share its parent's position in the file.
        return _unpacked(path, (version_of(path), os.getpid()), source, packed_hdu)


def reopened(stream: IO[bytes]) -> IO[bytes]:
    """The same file from its start, for a reader that will close it."""
    copy = os.fdopen(os.dup(stream.fileno()), "rb")
    copy.seek(0)
    return copy


@lru_cache(maxsize=64)
def _unpacked(path: Path, _version: object, source: IO[bytes] | None, hdu: int | None) -> IO[bytes]:
    if source is None:
        stream = path.open("rb")
        if os.pread(stream.fileno(), len(SIGNATURE), 0) == SIGNATURE:
            return stream
        stream.close()
    copy = tempfile.TemporaryFile()  # noqa: SIM115 (the cache owns it)
    try:
        _copy_hdus(path, copy) if source is None else _copy_image(path, source, hdu, copy)
        copy.flush()
    except OSError as error:
        raise _no_room(path, error) from None
    return copy


def _copy_hdus(path: Path, target: IO[bytes]) -> None:
    """Each header says how much follows it, so a file that is too large is refused at once."""
    from astropy.io import fits

    with open_unpacked(path) as source:
        allowed = LARGEST_HEADERS
        while (block := source.read(BLOCK)).startswith((SIGNATURE, b"XTENSION")):
            blocks = [block]
            while b"END".ljust(8) not in (block[at : at + 8] for at in range(0, BLOCK, CARD)):
                if not (block := source.read(BLOCK)) or len(blocks) * BLOCK > allowed:
                    raise damaged(path, "a header has no end")
                blocks.append(block)
            if (allowed := allowed - target.write(header := b"".join(blocks))) < 0:
                raise InputError(f"{path} has too many headers. Give a file with the map alone.")
            try:
                left = int(fits.Header.fromstring(header).data_size_padded)
            except (ValueError, KeyError, TypeError, fits.VerifyError) as error:
                raise damaged(path, error) from None
            _check_size(path, target.tell(), left)
            while left > 0 and (data := source.read(min(left, AT_ONCE))):
                left -= target.write(data)
        source.read(AT_ONCE)  # at the end of a stream, its checksum is checked


def _copy_image(path: Path, source: IO[bytes], position: int | None, target: IO[bytes]) -> None:
    from astropy.io import fits

    with reopened(source) as stream:
        hdu = fits.open(stream)[position]
        _check_size(path, 0, 8 * math.prod(hdu.shape))
        *planes, height, width = hdu.shape
        tile_rows = int(hdu.tile_shape[-2])
        rows = tile_rows * math.ceil(AT_ONCE / (tile_rows * width))
        for plane in np.ndindex(*planes):
            for start in range(0, height, rows):
                try:
                    values = hdu.section[*plane, start : min(start + rows, height), :]
                except Exception as error:  # each method of compression has errors of its own
                    raise damaged(path, error) from None
                target.write(np.asarray(values, ">f8").tobytes())


def _check_size(path: Path, written: int, coming: int) -> None:
    if written + coming > LARGEST_UNPACKED:
        raise InputError(
            f"{path} would unpack to {(written + coming) / 1e9:,.0f} GB, and the limit is "
            f"{LARGEST_UNPACKED / 1e9:,.0f} GB. If that size is right, unpack it first."
        )
    if coming > shutil.disk_usage(tempfile.gettempdir()).free:
        raise _no_room(path, f"it needs {(written + coming) / 1e6:,.0f} MB")


def _no_room(path: Path, cause: object) -> InputError:
    return InputError(
        f"{path} cannot be unpacked in {tempfile.gettempdir()}: {cause}. "
        "Set TMPDIR to a folder with room."
    )
