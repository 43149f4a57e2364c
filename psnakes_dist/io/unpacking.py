"""The bytes of a FITS file, so that single values can be read: its own, or this host's copy."""

import os
from pathlib import Path
from typing import IO, NamedTuple

from psnakes_dist.errors import InputError
from psnakes_dist.io.copies import kept_open, locked, require_room, room_explained, shared_file
from psnakes_dist.io.fetching import Fetched
from psnakes_dist.io.files import damaged, open_bytes, open_unpacked
from psnakes_dist.io.paths import BucketPath, version_of

SIGNATURE, BLOCK, CARD = b"SIMPLE  ", 2880, 80
# In bytes. I, Q and U at NSIDE 8192 take 19 GB in double precision, and ACT's maps 5 GB.
LARGEST_UNPACKED = 32 * 10**9
# Of all the headers in a file: 800,000 cards, where a long history has some ten thousand.
LARGEST_HEADERS = 64 * 10**6
AT_ONCE = 1 << 22  # bytes


class Whole(NamedTuple):
    """A file that is all here. It offers what `Fetched` does."""

    stream: IO[bytes]
    is_whole: bool = True

    def fetch_spans(self, *spans: tuple[int, int]) -> None:
        pass

    def reader(self) -> IO[bytes]:
        return reopened(self.stream)


def plain_content(path: Path) -> Whole | Fetched:
    """The file itself, unless it is in a bucket, or compressed as a whole."""
    return kept_open((Whole, path, version_of(path)), lambda: _plain(path))


def reopened(stream: IO[bytes]) -> IO[bytes]:
    """The same file from its start, for a reader that will close it."""
    copy = os.fdopen(os.dup(stream.fileno()), "rb")
    copy.seek(0)
    return copy


def check_size(path: Path, size: int) -> None:
    """Refuse a file that would unpack to more than LARGEST_UNPACKED."""
    if size > LARGEST_UNPACKED:
        raise InputError(
            f"{path} would unpack to {size / 1e9:,.0f} GB, and the limit is "
            f"{LARGEST_UNPACKED / 1e9:,.0f} GB. If that size is right, unpack it first."
        )


def _plain(path: Path) -> Whole | Fetched:
    with open_bytes(path) as stream:
        is_plain = stream.read(len(SIGNATURE)) == SIGNATURE
    if not is_plain:
        return Whole(_unpacked(path))
    return Fetched.of(path) if isinstance(path, BucketPath) else Whole(path.open("rb"))


def _unpacked(path: Path) -> IO[bytes]:
    """One process unpacks it, and the others wait. Its signature is written last."""
    copy = shared_file(str(path), version_of(path), "unpacked")
    with locked(copy):
        if os.pread(copy.fileno(), len(SIGNATURE), 0) != SIGNATURE:
            with room_explained(path), os.fdopen(copy.fileno(), "r+b", closefd=False) as target:
                target.seek(len(SIGNATURE))
                _copy_hdus(path, target)
                target.seek(0)
                target.write(SIGNATURE)
    return copy


def _copy_hdus(path: Path, target: IO[bytes]) -> None:
    """All but the signature. Each header says how much follows, so too much is refused at once."""
    from astropy.io import fits

    with open_unpacked(path) as source:
        allowed = LARGEST_HEADERS
        while (block := source.read(BLOCK)).startswith((SIGNATURE, b"XTENSION")):
            blocks = [block]
            while b"END".ljust(8) not in (block[at : at + 8] for at in range(0, BLOCK, CARD)):
                if not (block := source.read(BLOCK)) or len(blocks) * BLOCK > allowed:
                    raise damaged(path, "a header has no end")
                blocks.append(block)
            header = b"".join(blocks)
            target.write(header[len(SIGNATURE) * (allowed == LARGEST_HEADERS) :])
            if (allowed := allowed - len(header)) < 0:
                raise InputError(f"{path} has too many headers. Give a file with the map alone.")
            try:
                left = int(fits.Header.fromstring(header).data_size_padded)
            except (ValueError, KeyError, TypeError, fits.VerifyError) as error:
                raise damaged(path, error) from None
            check_size(path, target.tell() + left)
            require_room(path, target.tell(), left)
            while left > 0 and (data := source.read(min(left, AT_ONCE))):
                left -= target.write(data)
        source.read(AT_ONCE)  # at the end of a stream, its checksum is checked
