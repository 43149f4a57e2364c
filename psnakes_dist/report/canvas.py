"""The pixels of the picture of the sky, drawn from the patches' thumbnails."""

import math
from typing import NamedTuple

import numpy as np

from psnakes_dist.detection.observation.interpolation import between, corners, cubic_at
from psnakes_dist.kernels.compiled import compiled_lean
from psnakes_dist.store.results import THUMBNAIL

NO_DATA, FAILED, LOWEST, HIGHEST = 0, 1, 2, 255  # the bytes of a picture
DROPPED = 15  # the last bits of a single number, without which it is good to 0.2%
TABULATED = ((2 * np.arange(1 << 32 - DROPPED, dtype="u4") + 1) << DROPPED - 1).view("f4")
SNR = THUMBNAIL.index("snr")


class Canvas(NamedTuple):
    """Where thumbnails overlap, a pixel shows the one whose centre is nearest."""

    pictures: np.ndarray  # (THUMBNAIL, y, x) bytes
    nearest: np.ndarray  # in cells, so far; 0 off the sky
    middles: np.ndarray  # of each layer's values
    tables: np.ndarray  # for each layer, the bytes of the `TABULATED` offsets from that
    block: int  # pixels on a side


class Blocks(NamedTuple):
    """The squares of the canvas that one patch has a share of."""

    at: np.ndarray  # (row or column, block)
    places: np.ndarray  # (x or y, block, corner), in cells


@compiled_lean
def draw(canvas: Canvas, own: Blocks, thumbnail: np.ndarray, failed: bool, smooth: bool) -> None:
    """One patch. `smooth` interpolates between its cells, which suits single pixels."""
    pictures, nearest, middles, tables, size = canvas
    blocks, places = own
    last = thumbnail.shape[1] - 1
    for block in range(blocks.shape[1]):
        top, left = blocks[0, block] * size, blocks[1, block] * size
        for row in range(top, min(top + size, nearest.shape[0])):
            for column in range(left, min(left + size, nearest.shape[1])):
                across, up = (column - left) / size, (row - top) / size
                x = _within(places[0, block], across, up)
                y = _within(places[1, block], across, up)
                away = max(abs(x - last / 2), abs(y - last / 2))
                if not (away < nearest[row, column] and away <= (last + 1) / 2):
                    continue
                nearest[row, column] = away
                x, y = min(max(x, 0.0), last - 0.001), min(max(y, 0.0), last - 0.001)
                around = corners(thumbnail.shape[1:], x, y)
                for layer in range(len(pictures)):
                    byte = FAILED
                    if not failed:
                        image = thumbnail[layer]
                        # A peak of S/N is about a pixel wide. Lines would cut a quarter off it.
                        value = cubic_at(image, x, y) if smooth and layer == SNR else math.nan
                        if math.isnan(value):
                            value = (
                                between(image, around)
                                if smooth
                                else image[int(y + 0.5), int(x + 0.5)]
                            )
                        bits = np.float32(value - middles[layer]).view(np.uint32)
                        byte = tables[layer, bits >> np.uint32(DROPPED)]
                    pictures[layer, row, column] = byte


@compiled_lean
def _within(own: np.ndarray, across: float, up: float) -> float:
    """Of a block, from its `own` four corners."""
    lower = own[0] + across * (own[1] - own[0])
    return lower + up * (own[2] + across * (own[3] - own[2]) - lower)
