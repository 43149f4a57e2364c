"""Opening a file that may be compressed, and telling whether it has changed."""

import lzma
import os
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

from psnakes_dist.errors import InputError

FileVersion = tuple[int, int, int, int]


def version_of(path: Path) -> FileVersion:
    """What changes when a file is written or replaced, even if its old date is put back."""
    status = path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def require_file(path: Path) -> None:
    """Raise an InputError unless `path` is a file that can be read."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the path of a file.")
    if not path.is_file():
        raise InputError(f"No such file: {path}. Check the path.")
    if not os.access(path, os.R_OK):
        raise InputError(f"{path} cannot be read. Check its permissions.")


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
            stream = stack.enter_context(get_readable_fileobj(path.absolute(), encoding="binary"))
            if stream.read(4) == b"PK\3\4":
                stream = stack.enter_context(
                    _only_member(stack.enter_context(zipfile.ZipFile(path)))
                )
            stream.seek(0)
            yield stream
    except (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        if getattr(error, "errno", None):  # the system's error, and no fault of the content
            raise
        raise damaged(path, error) from None
    except (ModuleNotFoundError, RuntimeError) as error:  # an unknown method, or a password
        raise InputError(f"{path} cannot be unpacked ({error}). Unpack it first.") from None


def _only_member(archive: zipfile.ZipFile) -> IO[bytes]:
    """macOS adds hidden files to a zip, and those do not count."""
    files = [one for one in archive.infolist() if not one.is_dir()]
    files = [one for one in files if not Path(one.filename).name.startswith(".")]
    if len(files) != 1:
        raise InputError(f"{archive.filename} holds {len(files)} files. Unpack it, and give one.")
    return archive.open(files[0])
