"""Images and their modes, laid out as by numpy's rfft2.

An image of single precision has modes of single precision, and the reverse. All else is double.
"""

from functools import lru_cache

import numpy as np

from psnakes_dist.kernels import triangles
from psnakes_dist.kernels.compiled import compiled_lean
from psnakes_dist.kernels.lanes import LANES, load, store
from psnakes_dist.kernels.transforms import transform_for

SINGLE, DOUBLE = np.dtype(np.float32), np.dtype(float)
BLOCK = 1024  # modes, which stay in the processor's cache for all the rows of a matrix


def forward(image: np.ndarray, window: np.ndarray | None = None) -> np.ndarray:
    """The modes of `image` times `window`."""
    return forward_all(image[None], window)[0]


def forward_all(images: np.ndarray, window: np.ndarray | None = None) -> np.ndarray:
    """The same for each image."""
    (count, rows, columns), single = images.shape, images.dtype == SINGLE
    modes = np.empty((count, rows, columns // 2 + 1), np.complex64 if single else complex)
    transform = transform_for((rows, columns), SINGLE if single else DOUBLE)
    for at in range(count):
        transform.forward(images[at], window, modes[at])
    return modes


def filtered(modes: np.ndarray, gain: np.ndarray | float, shape: tuple[int, ...]) -> np.ndarray:
    """The image whose modes are `modes` times `gain`."""
    return _back(modes, gain, 1.0, np.empty(shape, modes.real.dtype))


def normalised(
    modes: np.ndarray, gain: np.ndarray | float, shape: tuple[int, ...], scale: float = 1.0
) -> np.ndarray:
    """The same times `scale`, in single precision: for an image whose noise is of order 1."""
    return _back(modes, gain, scale, np.empty(shape, SINGLE))


def convolved(image: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """The image with each of its modes multiplied by `gain`."""
    return filtered(forward(image), gain, image.shape)


def mixed(
    matrices: np.ndarray, modes: np.ndarray, shape: tuple[int, ...], gains: np.ndarray | None = None
) -> np.ndarray:
    """The images that a symmetric matrix, as its `triangle`, makes of the bands' modes.

    Each row may have a gain of its own too.
    """
    if len(modes) == 1 and gains is None:
        return filtered(modes[0], matrices[0], shape)[None]
    return images_of(combined(matrices, triangles.planes(len(modes)), modes), shape, gains)


def combined(gains: np.ndarray, planes: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """For each row of `planes`, the sum of the bands' modes times the `gains` that it names."""
    if gains.shape[1:] != modes.shape[1:] or planes.shape[1] != len(modes):
        raise ValueError(f"Gains {gains.shape} do not suit modes {modes.shape}.")
    result = np.empty((len(planes), *modes.shape[1:]), modes.dtype)
    if modes[0].size < LANES:
        return np.einsum("abyx,byx->ayx", gains[planes], modes, out=result, casting="same_kind")
    flat = (np.ascontiguousarray(own).reshape(len(own), -1) for own in (gains, modes, result))
    _combine(planes, *flat)
    return result


def images_of(
    modes: np.ndarray, shape: tuple[int, ...], gains: np.ndarray | None = None
) -> np.ndarray:
    """`filtered`, for each band."""
    images = np.empty((len(modes), *shape), modes.real.dtype)
    for band, image in enumerate(images):
        _back(modes[band], 1.0 if gains is None else gains[band], 1.0, image)
    return images


def convolved_all(images: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """The same for (band, y, x) images, and the `triangle` of a matrix at each mode."""
    return mixed(matrices, forward_all(images), images.shape[1:])


def _back(
    modes: np.ndarray, gain: np.ndarray | float, scale: float, image: np.ndarray
) -> np.ndarray:
    if not isinstance(gain, np.ndarray):
        return _back(modes, _ones(modes.shape, modes.real.dtype), gain * scale, image)
    if not modes.shape == gain.shape == (len(image), image.shape[1] // 2 + 1):
        raise ValueError(f"Modes {modes.shape} and gains {gain.shape} make no {image.shape} image.")
    modes, gain = np.ascontiguousarray(modes), np.ascontiguousarray(gain)
    transform_for(image.shape, image.dtype).back(modes, gain, float(scale), image)
    return image


@lru_cache(maxsize=16)
def _ones(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    return np.ones(shape, dtype)


@compiled_lean
def _combine(planes: np.ndarray, gains: np.ndarray, modes: np.ndarray, result: np.ndarray) -> None:
    count = modes.shape[1]
    for first in range(0, count, BLOCK):
        for row in range(len(planes)):
            for start in range(first, min(first + BLOCK, count), LANES):
                at = min(start, count - LANES)
                total = load(modes, (0, at)) * load(gains, (planes[row, 0], at))
                for band in range(1, len(modes)):
                    total = total + load(modes, (band, at)) * load(gains, (planes[row, band], at))
                store(result, (row, at), total)


@lru_cache(maxsize=8)
def frequencies(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """eta_y as a column, eta_x as a row, and their modulus, in cycles per pixel."""
    eta_y, eta_x = np.fft.fftfreq(shape[0])[:, None], np.fft.rfftfreq(shape[1])[None, :]
    return eta_y, eta_x, np.hypot(eta_y, eta_x)


@lru_cache(maxsize=8)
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
