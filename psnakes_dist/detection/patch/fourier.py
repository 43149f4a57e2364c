"""Real 2-D FFTs, on plans that belong to one thread."""

import threading
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from psnakes_dist.compiled import compiled

if TYPE_CHECKING:
    from pyfftw import FFTW

_local = threading.local()


def forward(image: np.ndarray) -> np.ndarray:
    """The modes of `image`, laid out as by numpy's rfft2."""
    plan = _plans(image.shape)[0]
    plan.input_array[:] = image
    plan.execute()
    return plan.output_array.copy()


def filtered(modes: np.ndarray, gain: np.ndarray | float, shape: tuple[int, ...]) -> np.ndarray:
    """The image whose modes are `modes` times `gain`."""
    plan = _plans(shape)[1]
    np.multiply(modes, gain, out=plan.input_array)
    plan.execute()
    return plan.output_array * (1 / plan.N)


@compiled
def mixed(matrices: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """A matrix over the bands, (band, band, y, x), applied to each mode."""
    result = np.zeros(modes.shape, np.complex128)
    for y in range(modes.shape[1]):
        for one in range(len(modes)):
            for other in range(len(modes)):
                for x in range(modes.shape[2]):
                    result[one, y, x] += matrices[one, other, y, x] * modes[other, y, x]
    return result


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
        _local.plans = lru_cache(maxsize=2)(_make_plans)
    return _local.plans(shape)


def _make_plans(shape: tuple[int, ...]) -> "tuple[FFTW, FFTW]":
    import pyfftw  # slow to import, and of no use to a process that only plans

    image = pyfftw.empty_aligned(shape, "float64")
    modes = pyfftw.empty_aligned((shape[0], shape[1] // 2 + 1), "complex128")
    # A measured plan can differ between processes in the last bit. An estimated one cannot.
    options = {"axes": (0, 1), "flags": ("FFTW_ESTIMATE",), "threads": 1}
    return (
        pyfftw.FFTW(image, modes, **options),
        pyfftw.FFTW(modes, image, direction="FFTW_BACKWARD", **options),
    )
