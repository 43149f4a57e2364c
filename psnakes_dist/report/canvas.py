"""The pixels of the picture of the sky, drawn from the patches' thumbnails."""

import math
from typing import NamedTuple

import numpy as np

from psnakes_dist.compiled import compiled_lean
from psnakes_dist.detection.patch.interpolation import cubic_at, linear_at
from psnakes_dist.store.results import THUMBNAIL

NO_DATA, FAILED, LOWEST, HIGHEST = 0, 1, 2, 255  # the bytes of a picture
SNR = THUMBNAIL.index("snr")


class Canvas(NamedTuple):
    """Where thumbnails overlap, a pixel shows the one whose centre is nearest."""

    pictures: np.ndarray  # (THUMBNAIL, y, x) bytes
    nearest: np.ndarray  # in cells, so far; 0 off the sky
    stretches: np.ndarray  # a `Stretch` for each layer
    block: int  # pixels on a side


class Blocks(NamedTuple):
    """Squares of the canvas. One that several patches share is there once for each."""

    at: np.ndarray  # (row or column, block)
    places: np.ndarray  # (x or y, block, corner), in cells
    thumbnail: np.ndarray  # the number of that; negative for a patch that failed


@compiled_lean
def draw(canvas: Canvas, all_blocks: Blocks, thumbnails: np.ndarray, smooth: bool) -> None:
    """It is one call, so that it runs beside the interpreter and seldom waits for it."""
    (pictures, nearest, stretches, size), (blocks, places, numbers) = canvas, all_blocks
    last = thumbnails.shape[2] - 1
    for block, number in enumerate(numbers):
        top, left = blocks[0, block] * size, blocks[1, block] * size
        for row in range(top, min(top + size, nearest.shape[0])):
            for column in range(left, min(left + size, nearest.shape[1])):
                across, up = (column - left) / size, (row - top) / size
                x, y = (
                    _between(places[0, block], across, up),
                    _between(places[1, block], across, up),
                )
                away = max(abs(x - last / 2), abs(y - last / 2))
                if not (away < nearest[row, column] and away <= (last + 1) / 2):
                    continue
                nearest[row, column] = away
                x, y = min(max(x, 0.0), last - 0.001), min(max(y, 0.0), last - 0.001)
                for layer in range(len(pictures)):
                    byte = FAILED
                    if number >= 0:
                        value = thumbnails[number, layer, int(y + 0.5), int(x + 0.5)]
                        if smooth:
                            value = _interpolated(thumbnails[number, layer], x, y, layer == SNR)
                        byte = _byte(value, stretches, layer)
                    pictures[layer, row, column] = byte


@compiled_lean
def _between(corners: np.ndarray, across: float, up: float) -> float:
    lower = corners[0] + across * (corners[1] - corners[0])
    return lower + up * (corners[2] + across * (corners[3] - corners[2]) - lower)


@compiled_lean
def _interpolated(image: np.ndarray, x: float, y: float, is_peaked: bool) -> float:
    """A peak of S/N is about a pixel wide, and straight lines would cut a quarter off it."""
    value = cubic_at(image, x, y) if is_peaked else math.nan
    return linear_at(image, x, y) if math.isnan(value) else value


@compiled_lean
def _byte(value: float, stretches: np.ndarray, layer: int) -> int:
    if math.isnan(value):
        return NO_DATA
    scaled = (value - stretches[layer, 0]) / stretches[layer, 1]
    size = np.float32(min(abs(scaled), 1e18))  # asinh itself is several times as slow
    stretched = math.copysign(math.log(size + math.sqrt(size * size + np.float32(1))), scaled)
    steps = (stretched - stretches[layer, 2]) / stretches[layer, 3]
    return int(min(max(steps + (LOWEST + 0.5), LOWEST), HIGHEST))
