"""Opening a file that may be compressed, or be in a bucket."""

import lzma
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

from psnakes_dist.errors import InputError, RunError
from psnakes_dist.io import bucket
from psnakes_dist.io.fetching import Fetched
from psnakes_dist.io.paths import BucketPath, require_file, size_of

PIECE = 8 * 2**20  # bytes of a large file that one task writes; it is part of the store's format


def open_bytes(path: Path) -> IO[bytes]:
    """A stream of a file, or of an object in a bucket."""
    return Fetched.of(path).reader() if isinstance(path, BucketPath) else path.open("rb")


def pieces_of(path: Path) -> Iterator[bytes]:
    """Its bytes, PIECE at a time, without a copy on this host."""
    if isinstance(path, BucketPath):
        for start in range(0, size_of(path), PIECE):
            yield bucket.read(str(path), start, start + PIECE)
    else:
        with path.open("rb") as stream:
            yield from iter(lambda: stream.read(PIECE), b"")


def damaged(path: Path, cause: object) -> InputError:
    """The error for a file whose bytes are not those that were written."""
    return InputError(f"{path} is truncated or damaged ({cause}). Fetch it again.")


@contextmanager
def open_unpacked(path: Path) -> Iterator[IO[bytes]]:
    """A stream of the file's content, which is unpacked only as far as it is read.

    astropy knows gzip, bzip2 and xz. It would load a zip's member whole, so zipfile opens those.
    """
    from astropy.utils.data import get_readable_fileobj

    require_file(path)
    try:
        with ExitStack() as stack:
            packed = stack.enter_context(open_bytes(path))
            stream = stack.enter_context(get_readable_fileobj(packed, encoding="binary"))
            if stream.read(4) == b"PK\3\4":
                stream = stack.enter_context(
                    _only_member(stack.enter_context(zipfile.ZipFile(packed)), path)
                )
            stream.seek(0)
            yield stream
    except (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        if getattr(error, "errno", None):  # the system's error, and no fault of the content
            raise
        raise damaged(path, error) from None
    except RunError:
        raise
    except (ModuleNotFoundError, RuntimeError) as error:  # an unknown method, or a password
        raise InputError(f"{path} cannot be unpacked ({error}). Unpack it first.") from None


def _only_member(archive: zipfile.ZipFile, path: Path) -> IO[bytes]:
    """macOS adds hidden files to a zip, and those do not count."""
    files = [one for one in archive.infolist() if not one.is_dir()]
    files = [one for one in files if not Path(one.filename).name.startswith(".")]
    if len(files) != 1:
        raise InputError(f"{path} holds {len(files)} files. Unpack it, and give one.")
    return archive.open(files[0])
