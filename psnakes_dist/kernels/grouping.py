"""Going through the entries of an array by their values."""

from collections.abc import Iterator

import numpy as np


def indices_by_value(values: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each of some whole numbers in rising order, with the places that hold it."""
    order = np.argsort(values, kind="stable")
    for part in np.split(order, np.flatnonzero(np.diff(values[order])) + 1) if len(order) else ():
        yield int(values[part[0]]), part
