"""The real 2-D FFT of one shape and precision, from FFTW's complex 1-D ones.

A measured plan can differ between processes in the last bit, so plans are estimated. FFTW's
estimate for a real image is slow. Those for complex lines are good, if no stride is a power of 2.
So pairs of neighbouring pixels are taken as complex numbers, and their modes are untangled after.
"""

import threading
from functools import lru_cache, partial

import numpy as np

from psnakes_dist.kernels.compiled import compiled_lean
from psnakes_dist.kernels.lanes import LANES, as_complex, load, mirrored, store

SMALL = 200**2  # pixels; plans for fewer take little memory, and many are kept
CRITICAL = 512  # bytes; lines that are a multiple of this apart crowd each other out of the cache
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
        tangled = self._tangled[:, :half]
        # Lines whose stride has few factors of 2 can be read where they are.
        self._source = self._pairs if self._pairs.strides[0] % CRITICAL else tangled
        self._pixels = (self._pairs if self._source is self._pairs else self._tangled).view(real)
        self._pixels = self._pixels[:, :columns]
        # Each step gathers its lines and writes them whole. Scattering takes twice as long.
        self._turned = turned = empty((half, rows + spare))[:, :rows].T
        there = partial(pyfftw.FFTW, flags=["FFTW_ESTIMATE"])
        back = partial(there, direction="FFTW_BACKWARD")
        self._there = there(self._source, turned, [0]), there(turned, tangled, [1])
        self._back = back(tangled, turned, [0]), back(turned, self._pairs, [1])
        alignment = max(self._there[0].input_alignment, self._back[1].output_alignment)
        self._is_aligned = partial(pyfftw.is_byte_aligned, n=alignment)
        turns = np.exp(-2j * np.pi * np.arange(half) / columns)
        self._shares = ((1 - 1j * turns) / 2).astype(self._complex)
        self._shares_back = self._shares.conj()

    def forward(self, image: np.ndarray, window: np.ndarray | None, modes: np.ndarray) -> None:
        """Set `modes` to those of the image times the window."""
        if window is not None:
            np.multiply(image, window, out=self._pixels, casting="same_kind")
        elif self._source is self._pairs and self._is_usable(image):
            self._there[0].update_arrays(image.view(self._complex), self._turned)
        else:
            self._pixels[:] = image
        for plan in self._there:
            plan.execute()
        self._there[0].update_arrays(self._source, self._turned)  # or it keeps the image alive
        _untangle(self._tangled, self._shares, modes)

    def back(self, modes: np.ndarray, gain: np.ndarray, scale: float, image: np.ndarray) -> None:
        """Set a contiguous `image` to the one whose modes are the product of the three."""
        _tangle(modes, gain, 2 * scale / image.size, self._shares_back, self._tangled)
        pairs = image.view(self._complex)
        direct = self._is_usable(image)
        self._back[1].update_arrays(self._turned, pairs if direct else self._pairs)
        for plan in self._back:
            plan.execute()
        self._back[1].update_arrays(self._turned, self._pairs)
        if not direct:
            pairs[:] = self._pairs

    def _is_usable(self, image: np.ndarray) -> bool:
        """Whether a plan can take it in the place of its own array."""
        alike = image.dtype == self._pixels.dtype and image.flags.c_contiguous
        return alike and image.flags.writeable and self._is_aligned(image)


class PlainTransform:
    """The same for a tiny width; or an odd one, whose pixels do not pair up."""

    def forward(self, image: np.ndarray, window: np.ndarray | None, modes: np.ndarray) -> None:
        modes[:] = np.fft.rfft2(image if window is None else image * window)

    def back(self, modes: np.ndarray, gain: np.ndarray, scale: float, image: np.ndarray) -> None:
        image[:] = np.fft.irfft2(modes * gain * scale, image.shape)


def transform_for(shape: tuple[int, ...], real: np.dtype) -> Transform | PlainTransform:
    """This thread's own transform for images of a shape and a precision."""
    if shape[1] % 2 or shape[1] <= 2 * LANES:
        return PlainTransform()
    if not hasattr(_local, "kept"):
        _local.kept = lru_cache(maxsize=12)(Transform), lru_cache(maxsize=64)(Transform)
    return _local.kept[shape[0] * shape[1] < SMALL](shape, real)


@compiled_lean
def _untangle(tangled: np.ndarray, shares: np.ndarray, modes: np.ndarray) -> None:
    """Each mode is a mix of the pairs' mode there, and the conjugate of the opposite one."""
    rows, half = len(modes), len(shares)
    for y in range(rows // 2 + 1):
        opposite = rows - y if y else 0
        for start in range(1, half, LANES):
            x = min(start, half - LANES)
            here, there = (y, x), (opposite, half - x - (LANES - 1))
            own, other = load(tangled, here), mirrored(load(tangled, there))
            moved = (own - other) * load(shares, (x,))
            store(modes, here, other + moved)
            store(modes, there, mirrored(own - moved))
    for y in range(rows):
        first, last = tangled[y, 0], tangled[-y, 0].conjugate()
        modes[y, 0] = last + shares[0] * (first - last)
        modes[y, half] = first - shares[0] * (first - last)


@compiled_lean
def _tangle(
    modes: np.ndarray, gain: np.ndarray, scale: float, shares: np.ndarray, tangled: np.ndarray
) -> None:
    """The reverse, with the conjugate `shares`.

    Of the first and the last column, only the part that a real image has counts.
    """
    rows, half, factor = len(modes), len(shares), gain.dtype.type(scale)
    for y in range(rows // 2 + 1):
        opposite = rows - y if y else 0
        for start in range(1, half, LANES):
            x = min(start, half - LANES)
            here, there = (y, x), (opposite, half - x - (LANES - 1))
            own = as_complex(load(modes, here)) * (load(gain, here) * factor)
            other = mirrored(as_complex(load(modes, there)) * (load(gain, there) * factor))
            moved = (own - other) * load(shares, (x,))
            store(tangled, here, other + moved)
            store(tangled, there, mirrored(own - moved))
        first = (modes[y, 0] * gain[y, 0] + modes[-y, 0].conjugate() * gain[-y, 0]) * scale / 2
        last = (modes[y, -1] * gain[y, -1] + modes[-y, -1].conjugate() * gain[-y, -1]) * scale / 2
        tangled[y, 0] = last + shares[0] * (first - last)
        tangled[-y, 0] = last.conjugate() + shares[0] * (first - last).conjugate()
