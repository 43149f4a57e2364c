"""Things at places in a patch, with quick questions about what is near."""

from collections.abc import Hashable, Iterator
from typing import Generic, TypeVar

import numpy as np

from psnakes_dist.kernels.compiled import compiled

Item = TypeVar("Item", bound=Hashable)


class SpatialIndex(Generic[Item]):
    """Each item has a row in `rows`: x, y, a size in pixels, and up to three more values."""

    def __init__(self) -> None:
        self._items: list[Item] = []
        self._slots: dict[Item, int] = {}
        self._rows = np.empty((32, 6))
        self.rows = self._rows[:0]

    def __len__(self) -> int:
        return len(self._items)

    def __iter__(self) -> Iterator[Item]:
        return iter(self._items)

    def __contains__(self, item: object) -> bool:
        return item in self._slots

    def add(self, item: Item, x: float, y: float, size: float, *more: float) -> None:
        slot = self._slots[item] = len(self._items)
        if slot == len(self._rows):
            self._rows = np.concatenate([self._rows, self._rows])
        self._items.append(item)
        self._rows[slot] = (x, y, size, *more, 0, 0, 0)[:6]
        self.rows = self._rows[: slot + 1]

    def remove(self, item: Item) -> None:
        slot, last = self._slots.pop(item), self._items.pop()
        if slot < len(self._items):
            self._items[slot], self._slots[last] = last, slot
            self._rows[slot] = self._rows[len(self._items)]
        self.rows = self._rows[: len(self._items)]

    def row_of(self, item: Item) -> np.ndarray:
        """As an array of one row."""
        return self.rows[self._slots[item] :][:1]

    def within(self, x: float, y: float, reach: float) -> list[Item]:
        return [self._items[slot] for slot in _near(self.rows, x, y, reach).tolist()]

    def covers(self, x: float, y: float, share: float = 1.0) -> bool:
        """Whether a place lies within `share` of some item's size from that item."""
        return bool(self._items) and _covers(self.rows, x, y, share)


@compiled
def _near(rows: np.ndarray, x: float, y: float, reach: float) -> np.ndarray:
    slots, count = np.empty(len(rows), np.int64), 0
    for slot in range(len(rows)):
        if (rows[slot, 0] - x) ** 2 + (rows[slot, 1] - y) ** 2 < reach**2:
            slots[count] = slot
            count += 1
    return slots[:count]


@compiled
def _covers(rows: np.ndarray, x: float, y: float, share: float) -> bool:
    found = False
    for slot in range(len(rows)):
        found |= (rows[slot, 0] - x) ** 2 + (rows[slot, 1] - y) ** 2 < (share * rows[slot, 2]) ** 2
    return found
