"""Arrays and records as text for the page, in parts: it may be as large as the run's catalogue."""

import base64
import json
import zlib
from collections.abc import Iterator

import numpy as np

from psnakes_dist.store.folder import Record

PART = 3 << 18  # bytes. A multiple of three needs no padding in base 64, so the parts can be joined


def packed(array: np.ndarray) -> list[str]:
    """Deflated, and in base 64. unpack.js has the reverse."""
    # Noise has few repeats to look for. Runs and Huffman codes take a third of the time.
    packer, content = zlib.compressobj(1, strategy=zlib.Z_RLE), bytearray()
    for layer in array if array.ndim > 2 else [array]:
        content += packer.compress(np.ascontiguousarray(layer).data)
    content += packer.flush()
    return [
        base64.b64encode(content[at : at + PART]).decode() for at in range(0, len(content), PART)
    ]


class Json:
    """A record as text that is safe inside a script element."""

    def __init__(self, record: Record):
        self._record = record
        self._length = sum(map(len, self))

    def __iter__(self) -> Iterator[str]:
        encoder = json.JSONEncoder(separators=(",", ":"), allow_nan=False)
        return (part.replace("<", "\\u003c") for part in encoder.iterencode(self._record))

    def __len__(self) -> int:
        return self._length
