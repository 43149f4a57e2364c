"""Real 2-D FFTs, on plans that belong to one thread.

An image of single precision has modes of single precision, and the reverse. All else is double.
"""

import math
import threading
from functools import lru_cache, partial

import numpy as np

from psnakes_dist.compiled import compiled

Layout = tuple[tuple[int, ...], str]  # shape and type

SMALL = 200**2  # pixels; plans for fewer take little memory, and many are kept
ALIGNMENT = 32  # bytes
_local = threading.local()


def forward(image: np.ndarray, window: np.ndarray | None = None) -> np.ndarray:
    """The modes of `image` times `window`, laid out as by numpy's rfft2."""
    there = _transforms(image.shape, image.dtype == np.float32)[0]
    if window is not None:
        image = np.multiply(image, window, out=there.scratch)
    return there(image[None])[0]


def forward_all(images: np.ndarray) -> np.ndarray:
    """The modes of each image."""
    return _transforms(images.shape[1:], images.dtype == np.float32)[0](images)


def filtered(modes: np.ndarray, gain: np.ndarray | float, shape: tuple[int, ...]) -> np.ndarray:
    """The image whose modes are `modes` times `gain`."""
    back, scale = _transforms(shape, modes.dtype == np.complex64)[1], 1 / math.prod(shape)
    if isinstance(gain, np.ndarray) and gain.shape == modes.shape and modes.dtype.kind == "c":
        combine(gain[None, None], modes[None], scale, back.scratch[None])
    else:
        np.multiply(modes, gain * scale, out=back.scratch)
    return back(back.scratch[None])[0]


def convolved(image: np.ndarray, gain: np.ndarray) -> np.ndarray:
    return filtered(forward(image), gain, image.shape)


def mixed(matrices: np.ndarray, modes: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The images that a matrix over the bands, (row, band, y, x), makes of the bands' modes."""
    back = _transforms(shape, modes.dtype == np.complex64)[1]
    sums = back.empty((len(matrices), *modes.shape[1:]), modes.dtype)
    combine(matrices, modes, 1 / math.prod(shape), sums)
    return back(sums)


def convolved_all(images: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    return mixed(matrices, forward_all(images), images.shape[1:])


@compiled
def combine(matrices: np.ndarray, modes: np.ndarray, scale: float, result: np.ndarray) -> None:
    """Set each row of `result` to `scale` times the sum over bands of its gain times the mode."""
    factor = matrices.dtype.type(scale)
    for y in range(modes.shape[1]):
        for row in range(len(matrices)):
            total = result[row, y]
            for band in range(len(modes)):
                own, gain = modes[band, y], matrices[row, band, y]
                for x in range(len(total)):
                    by = gain[x] * factor
                    product = complex(own[x].real * by, own[x].imag * by)
                    total[x] = total[x] + product if band else product


@lru_cache(maxsize=8)
def frequencies(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """eta_y as a column, eta_x as a row, and their modulus, in cycles per pixel."""
    eta_y, eta_x = np.fft.fftfreq(shape[0])[:, None], np.fft.rfftfreq(shape[1])[None, :]
    return eta_y, eta_x, np.hypot(eta_y, eta_x)


def mode_measure(shape: tuple[int, ...]) -> np.ndarray:
    """The area of the frequency plane that a mode in each column stands for."""
    eta_x = np.fft.rfftfreq(shape[1])
    return np.where((eta_x == 0) | np.isclose(eta_x, 0.5), 1.0, 2.0) / (shape[0] * shape[1])


def fast_size(least: int) -> int:
    """The smallest multiple of 8 from `least` on that is a power of 2 times 1, 3, 5, 15 or 25."""
    size = -(-least // 8) * 8
    while 15 * 2**40 % size and 25 * 2**40 % size:
        size += 8
    return size


class _Transform:
    """One way, for one shape and precision. The way back spoils its input, and is not scaled."""

    def __init__(self, source: Layout, target: Layout, direction: str):
        import pyfftw  # slow to import, and of no use to a process that only plans

        self.empty, self._target = partial(pyfftw.empty_aligned, n=ALIGNMENT), target
        self._is_aligned = partial(pyfftw.is_byte_aligned, n=ALIGNMENT)
        self.scratch, self._result = self.empty(*source), self.empty(*target)
        # A measured plan can differ between processes in the last bit. An estimated one cannot.
        self._plan = pyfftw.FFTW(self.scratch, self._result, (0, 1), direction, ["FFTW_ESTIMATE"])

    def __call__(self, arrays: np.ndarray) -> np.ndarray:
        """Each is copied only if it is not laid out as the plan's own arrays are."""
        results = self.empty((len(arrays), *self._target[0]), self._target[1])
        for given, result in zip(arrays, results, strict=True):
            source = given if self._is_like(given, self.scratch) else self.scratch
            target = result if self._is_like(result, self._result) else self._result
            if source is not given:
                source[:] = given
            self._plan.update_arrays(source, target)
            self._plan.execute()
            if target is not result:
                result[:] = target
        self._plan.update_arrays(self.scratch, self._result)  # or it keeps the others alive
        return results

    def _is_like(self, array: np.ndarray, own: np.ndarray) -> bool:
        return array.dtype == own.dtype and array.strides == own.strides and self._is_aligned(array)


def _transforms(shape: tuple[int, ...], single: bool) -> tuple[_Transform, _Transform]:
    """To the modes, and back."""
    if not hasattr(_local, "kept"):
        _local.kept = lru_cache(maxsize=6)(_planned), lru_cache(maxsize=64)(_planned)
    return _local.kept[shape[0] * shape[1] < SMALL](shape, single)


def _planned(shape: tuple[int, ...], single: bool) -> tuple[_Transform, _Transform]:
    image = shape, "f4" if single else "f8"
    modes = (shape[0], shape[1] // 2 + 1), "c8" if single else "c16"
    return _Transform(image, modes, "FFTW_FORWARD"), _Transform(modes, image, "FFTW_BACKWARD")
