"""The graph that writes a map which is no part of a run: a task for each piece of its file."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from psnakes_dist.compute.blas import one_blas_thread
from psnakes_dist.compute.choice import Shared, computed
from psnakes_dist.compute.fan_out import FanOut
from psnakes_dist.plan.compute import Compute
from psnakes_dist.sky.maps.pieces import FileLike
from psnakes_dist.store.folder import Folder, full_disk_explained
from psnakes_dist.store.writing.drafts import Draft, Receipt, drafting

FEW_PIECES = 4  # not worth starting workers for


@dataclass(frozen=True)
class NewMap:
    """Both functions take a range of its pixels, and are sent to the workers."""

    file: FileLike
    values: Callable[[range], np.ndarray]
    tally: Callable[[range, np.ndarray], np.ndarray] | None = None  # of those values

    def write(self, path: Path, compute: Compute, client: Shared = None) -> np.ndarray:
        """The file appears only when it is whole. Returns the sum of the tallies."""
        folder, pieces = Folder.at(path.parent), [(at,) for at in range(self.file.pieces)]
        with full_disk_explained(folder), drafting(folder, path.name) as draft:
            graph = FanOut(_write_piece, (self, draft), pieces)
            receipts, tallies = zip(*computed(graph, compute, client, FEW_PIECES), strict=True)
            draft.finish(receipts)
        return np.sum(tallies, axis=0)


@one_blas_thread()
def _write_piece(shared: tuple[NewMap, Draft], piece: int) -> tuple[Receipt, np.ndarray | float]:
    new, draft = shared
    values = new.values(pixels := new.file.pixels_of(piece))
    receipt = draft.write(piece, new.file.content(piece, pixels, values))
    return receipt, new.tally(pixels, values) if new.tally else 0.0
