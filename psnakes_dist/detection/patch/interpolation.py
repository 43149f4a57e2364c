"""Images between their pixels."""

import numpy as np


def bilinear(image: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """A periodic image between its pixels."""
    column, row = np.floor(x).astype(int), np.floor(y).astype(int)
    across, down, (rows, columns) = x - column, y - row, image.shape
    left, right = column % columns, (column + 1) % columns
    upper, lower = (
        image[at % rows, left] * (1 - across) + image[at % rows, right] * across
        for at in (row, row + 1)
    )
    return upper * (1 - down) + lower * down
