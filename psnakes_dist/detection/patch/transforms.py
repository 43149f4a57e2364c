"""The real 2-D FFT of one shape and precision, from FFTW's complex 1-D ones.

A measured plan can differ between processes in the last bit, so plans are estimated. FFTW's
estimate for a real image is slow. Those for complex lines are good, if no stride is a power of 2.
So pairs of neighbouring pixels are taken as complex numbers, and their modes are untangled after.
"""

import threading
from functools import lru_cache, partial

import numpy as np

from psnakes_dist.compiled import compiled

SMALL = 200**2  # pixels; plans for fewer take little memory, and many are kept
PADDING = 64  # bytes at the end of each line
_local = threading.local()


class Transform:
    """For an image of an even width. It belongs to one thread."""

    def __init__(self, shape: tuple[int, ...], real: np.dtype):
        import pyfftw  # slow to import, and of no use to a process that only plans

        (rows, columns), half = shape, shape[1] // 2
        self._complex = np.result_type(real, np.complex64)
        empty = partial(pyfftw.empty_aligned, dtype=self._complex)
        spare = PADDING // self._complex.itemsize
        self._pairs, self._tangled = empty((rows, half)), empty((rows, half + spare))
        self._padded, tangled = self._tangled.view(real)[:, :columns], self._tangled[:, :half]
        # Each step gathers its lines and writes them whole. Scattering takes twice as long.
        self._turned = turned = empty((half, rows + spare))[:, :rows].T
        there = partial(pyfftw.FFTW, flags=["FFTW_ESTIMATE"])
        back = partial(there, direction="FFTW_BACKWARD")
        self._there = there(tangled, turned, [0]), there(turned, tangled, [1])
        self._back = back(tangled, turned, [0]), back(turned, self._pairs, [1])
        self._is_aligned = partial(pyfftw.is_byte_aligned, n=self._back[1].output_alignment)
        turns = np.exp(-2j * np.pi * np.arange(half) / columns)
        self._shares = ((1 - 1j * turns) / 2).astype(self._complex)

    def forward(self, image: np.ndarray, window: np.ndarray | None, modes: np.ndarray) -> None:
        """Set `modes` to those of the image times the window."""
        if window is None:
            self._padded[:] = image
        else:
            np.multiply(image, window, out=self._padded, casting="same_kind")
        for plan in self._there:
            plan.execute()
        _untangle(self._tangled, self._shares, modes)

    def back(self, modes: np.ndarray, gain: np.ndarray, scale: float, image: np.ndarray) -> None:
        """Set a contiguous `image` to the one whose modes are the product of the three."""
        _tangle(modes, gain, 2 * scale / image.size, self._shares, self._tangled)
        pairs = image.view(self._complex)
        direct = self._is_aligned(pairs)
        self._back[1].update_arrays(self._turned, pairs if direct else self._pairs)
        for plan in self._back:
            plan.execute()
        self._back[1].update_arrays(self._turned, self._pairs)  # or it keeps the image alive
        if not direct:
            pairs[:] = self._pairs


class OddTransform:
    """The same for an odd width, whose pixels do not pair up. No default has one."""

    def forward(self, image: np.ndarray, window: np.ndarray | None, modes: np.ndarray) -> None:
        modes[:] = np.fft.rfft2(image if window is None else image * window)

    def back(self, modes: np.ndarray, gain: np.ndarray, scale: float, image: np.ndarray) -> None:
        image[:] = np.fft.irfft2(modes * gain * scale, image.shape)


def transform_for(shape: tuple[int, ...], real: np.dtype) -> Transform | OddTransform:
    if shape[1] % 2:
        return OddTransform()
    if not hasattr(_local, "kept"):
        _local.kept = lru_cache(maxsize=12)(Transform), lru_cache(maxsize=64)(Transform)
    return _local.kept[shape[0] * shape[1] < SMALL](shape, real)


@compiled
def _untangle(tangled: np.ndarray, shares: np.ndarray, modes: np.ndarray) -> None:
    """Each mode is a mix of the pairs' mode there, and the conjugate of the opposite one."""
    half = len(shares)
    for y in range(len(modes)):
        own, opposite, line = tangled[y], tangled[-y], modes[y]
        for x in range(np.uint64(1), np.uint64(half)):
            other = opposite[np.uint64(half) - x].conjugate()
            line[x] = other + shares[x] * (own[x] - other)
        other = opposite[0].conjugate()
        line[0] = other + shares[0] * (own[0] - other)
        line[half] = own[0] - shares[0] * (own[0] - other)


@compiled
def _tangle(
    modes: np.ndarray, gain: np.ndarray, scale: float, shares: np.ndarray, tangled: np.ndarray
) -> None:
    """The reverse. Of the first and the last column, only the part that a real image has counts."""
    rows, half, factor = len(modes), len(shares), gain.dtype.type(scale)
    lines = np.empty((2, half + 1), tangled.dtype)
    for y in range(rows // 2 + 1):
        for side, row in enumerate((y, -y)):
            given, by, line = modes[row], gain[row], lines[side]
            for x in range(half + 1):
                line[x] = complex(
                    given[x].real * (by[x] * factor), given[x].imag * (by[x] * factor)
                )
        for x in (0, half):
            lines[0, x] = (lines[0, x] + lines[1, x].conjugate()) / 2
            lines[1, x] = lines[0, x].conjugate()
        for side, row in enumerate((y, -y)):
            own, opposite, line = lines[side], lines[1 - side], tangled[row]
            for x in range(np.uint64(half)):
                other = opposite[np.uint64(half) - x].conjugate()
                line[x] = other + shares[x].conjugate() * (own[x] - other)
