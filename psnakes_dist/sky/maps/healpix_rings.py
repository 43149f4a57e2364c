"""The HEALPix pixels that fall in a patch, walked ring by ring with no trigonometry per pixel."""

import math

import numpy as np

from psnakes_dist.kernels.compiled import compiled, compiled_lean


@compiled
def _ring(nside: int, ring: int) -> tuple[int, int, float, float, float]:
    """A ring's first pixel, length, cos and sin of colatitude, and first longitude in pixels."""
    from_pole = min(ring, 4 * nside - ring)
    if from_pole >= nside:
        z = (2 * nside - ring) * 2 / (3 * nside)
        first = 2 * nside * (nside - 1) + (ring - nside) * 4 * nside
        return first, 4 * nside, z, math.sqrt(1 - z * z), 0.0 if (ring - nside) % 2 else 0.5
    drop = from_pole**2 / (3 * nside**2)
    sine = math.sqrt(drop * (2 - drop))
    if ring == from_pole:
        return 2 * ring * (ring - 1), 4 * ring, 1 - drop, sine, 0.5
    return 12 * nside**2 - 2 * from_pole * (from_pole + 1), 4 * from_pole, drop - 1, sine, 0.5


@compiled
def _ring_at(nside: int, colatitude: float) -> float:
    z = math.cos(min(max(colatitude, 0.0), math.pi))
    if abs(z) <= 2 / 3:
        return nside * (2 - 1.5 * z)
    from_pole = nside * math.sqrt(3 * (1 - abs(z)))
    return from_pole if z > 0 else 4 * nside - from_pole


@compiled
def pixels_in_square(
    nside: int, axes: np.ndarray, half_width: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """RING numbers, x and y of the pixels in a square of the equal-area plane with these axes."""
    cos_radius = max(1 - half_width**2, -0.99)  # of the circle through the corners
    centre_z, centre_sine = axes[2, 2], math.hypot(axes[2, 0], axes[2, 1])
    colatitude, lon = math.atan2(centre_sine, centre_z), math.atan2(axes[2, 1], axes[2, 0])
    radius = math.acos(cos_radius)
    room = int((2 * half_width * nside + 8) ** 2) + 1  # a pixel's area is 1.05 / nside²
    index, xs, ys = np.empty(room, np.int64), np.empty(room), np.empty(room)
    count = tabulated = before = 0
    turns, line = np.empty((2, 4 * nside)), np.empty((2, 4 * nside))
    top = max(int(_ring_at(nside, colatitude - radius)), 1)
    for ring in range(top, min(int(_ring_at(nside, colatitude + radius)) + 2, 4 * nside)):
        first, length, z, sine, shift = _ring(nside, ring)
        step = 2 * math.pi / length
        cos_reach = (cos_radius - z * centre_z) / max(sine * centre_sine, 1e-300)
        reach = math.acos(min(max(cos_reach, -1.0), 1.0))
        start = math.floor((lon - reach) / step - shift)
        run = min(int(2 * reach / step) + 3, length)
        # The equatorial rings share their turns.
        tabulated = _turn_on(turns, tabulated if length == before else 0, run, step)
        before, along = length, start % length
        _project(axes, (start + shift) * step, z, sine, turns[0, :run], turns[1, :run], line)
        for at in range(run):
            x, y = line[0, at], line[1, at]
            if max(abs(x), abs(y)) <= half_width and count < room:
                index[count], xs[count], ys[count] = first + along, x, y
                count += 1
            along = along + 1 if along + 1 < length else 0
    return index[:count], xs[:count], ys[:count]


@compiled_lean
def _turn_on(turns: np.ndarray, known: int, wanted: int, step: float) -> int:
    """Extend the cosines and the sines of multiples of `step`. Returns how many are known."""
    cos, sin = math.cos(known * step), math.sin(known * step)
    turn_cos, turn_sin = math.cos(step), math.sin(step)
    for at in range(known, wanted):
        turns[0, at], turns[1, at] = cos, sin
        cos, sin = cos * turn_cos - sin * turn_sin, sin * turn_cos + cos * turn_sin
    return max(known, wanted)


@compiled_lean
def _project(
    axes: np.ndarray,
    lon: float,
    z: float,
    sine: float,
    cosines: np.ndarray,
    sines: np.ndarray,
    line: np.ndarray,
) -> None:
    """Fill `line` with the x and y of the places on a ring that are so far on from `lon`."""
    u, v, xs, ys = sine * math.cos(lon), sine * math.sin(lon), line[0], line[1]
    (x_u, x_v, x_z), (y_u, y_v, y_z), (out_u, out_v, out_z) = axes[0], axes[1], axes[2]
    for at in range(len(cosines)):
        a, b = u * cosines[at] - v * sines[at], v * cosines[at] + u * sines[at]
        stretch = math.sqrt(2 / (1 + out_u * a + out_v * b + out_z * z))
        far = 0.0 if stretch < 10 else math.inf  # the antipode has no direction
        xs[at] = stretch * (x_u * a + x_v * b + x_z * z) + far
        ys[at] = stretch * (y_u * a + y_v * b + y_z * z) + far
