"""Real 2-D FFTs, on plans that belong to one thread."""

import threading
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from psnakes_dist.compiled import compiled

if TYPE_CHECKING:
    from pyfftw import FFTW

SMALL = 200**2  # pixels; plans for fewer take little memory, and many are kept
_local = threading.local()


def forward(image: np.ndarray, window: np.ndarray | None = None) -> np.ndarray:
    """The modes of `image` times `window`, laid out as by numpy's rfft2."""
    return _forward(image, window).copy()


def forward_all(images: np.ndarray) -> np.ndarray:
    """The modes of each image."""
    modes = np.empty((*images.shape[:2], images.shape[2] // 2 + 1), complex)
    for own, image in zip(modes, images, strict=True):
        own[:] = _forward(image)
    return modes


def filtered(modes: np.ndarray, gain: np.ndarray | float, shape: tuple[int, ...]) -> np.ndarray:
    """The image whose modes are `modes` times `gain`."""
    plan = _plans(shape)[1]
    if isinstance(gain, np.ndarray) and gain.shape == modes.shape and modes.dtype == complex:
        _multiply(modes, gain, plan.input_array)
    else:
        np.multiply(modes, gain, out=plan.input_array)
    plan.execute()
    return plan.output_array * (1 / plan.N)


def convolved(image: np.ndarray, gain: np.ndarray) -> np.ndarray:
    return filtered(_forward(image), gain, image.shape)


def mixed(matrices: np.ndarray, modes: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The images that a matrix over the bands, (row, band, y, x), makes of the bands' modes."""
    plan, images = _plans(shape)[1], np.empty((len(matrices), *shape))
    for image, row in zip(images, matrices, strict=True):
        combine(row, modes, plan.input_array)
        plan.execute()
        np.multiply(plan.output_array, 1 / plan.N, out=image)
    return images


@compiled
def combine(gains: np.ndarray, modes: np.ndarray, result: np.ndarray) -> None:
    """Set `result` to the sum over bands of gain times mode."""
    for y in range(modes.shape[1]):
        total = result[y]
        total[:] = 0
        for band in range(len(modes)):
            own, gain = modes[band, y], gains[band, y]
            for x in range(len(total)):
                total[x] += complex(own[x].real * gain[x], own[x].imag * gain[x])


@compiled
def _multiply(modes: np.ndarray, gain: np.ndarray, result: np.ndarray) -> None:
    """numpy would first make the gain complex."""
    for y in range(modes.shape[0]):
        for x in range(modes.shape[1]):
            result[y, x] = complex(modes[y, x].real * gain[y, x], modes[y, x].imag * gain[y, x])


def _forward(image: np.ndarray, window: np.ndarray | None = None) -> np.ndarray:
    """The plan's own array, which its next transform overwrites."""
    plan = _plans(image.shape)[0]
    if window is None:
        plan.input_array[:] = image
    else:
        np.multiply(image, window, out=plan.input_array)
    plan.execute()
    return plan.output_array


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
    """The smallest multiple of 8 from `least` on that is a power of 2 times 1, 3, 5 or 15."""
    size = -(-least // 8) * 8
    while 15 * 2**40 % size:
        size += 8
    return size


def _plans(shape: tuple[int, ...]) -> "tuple[FFTW, FFTW]":
    if not hasattr(_local, "plans"):
        _local.plans = lru_cache(maxsize=3)(_make_plans), lru_cache(maxsize=64)(_make_plans)
    return _local.plans[shape[0] * shape[1] < SMALL](shape)


def _make_plans(shape: tuple[int, ...]) -> "tuple[FFTW, FFTW]":
    import pyfftw  # slow to import, and of no use to a process that only plans

    image = pyfftw.empty_aligned(shape, "float64")
    # Apart, so that the modes of one transform can be the source of the next.
    modes, product = (pyfftw.empty_aligned((shape[0], shape[1] // 2 + 1), complex) for _ in "ab")
    # A measured plan can differ between processes in the last bit. An estimated one cannot.
    options = {"axes": (0, 1), "flags": ("FFTW_ESTIMATE",), "threads": 1}
    return (
        pyfftw.FFTW(image, modes, **options),
        pyfftw.FFTW(product, image, direction="FFTW_BACKWARD", **options),
    )
