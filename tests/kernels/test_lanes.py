"""Lanes against numpy, to the bit."""

import numba
import numpy as np
import pytest

from psnakes_dist.kernels.lanes import LANES, as_complex, load, mirrored, store


@numba.njit
def _arithmetic(one, other, factor, result):
    a, b = load(one, (1, 3)), load(other, (2,))
    store(result, (0, 0), a * b)
    store(result, (1, 0), a * factor - a + a * b)


@pytest.mark.parametrize(
    ("one", "other"), [("f4", "f4"), ("f4", "f8"), ("c8", "f4"), ("c16", "f4"), ("c8", "c16")]
)
def test_lanes_round_as_their_elements_would(one, other):
    rng = np.random.default_rng(0)

    def drawn(dtype, *shape):
        values = rng.integers(-999, 999, (*shape, 2)) @ [1, 1j] / 64  # products of these are exact
        return (values if dtype[0] == "c" else values.real).astype(dtype)

    a, b = drawn(one, 2, 20), drawn(other, 20)
    result = np.zeros((2, LANES + 1), one)
    _arithmetic(a, b, b[0], result)
    a, own = a[1, 3 : 3 + LANES], b[2 : 2 + LANES]
    assert np.array_equal(result[:, :LANES], [a * own, a * b[0] - a + a * own])
    assert not result[:, LANES].any()


@pytest.mark.parametrize("values", [np.arange(LANES) + 0.5, np.exp(1j * np.arange(LANES))])
def test_mirrored_lanes_are_the_conjugates_in_reverse(values):
    result = np.empty(LANES, complex)
    numba.njit(lambda a, b: store(b, (0,), mirrored(as_complex(load(a, (0,))))))(values, result)
    assert np.array_equal(result, values[::-1].conj())


def test_lanes_refuse_an_array_with_gaps():
    with pytest.raises(numba.TypingError):
        numba.njit(lambda a: store(a, (0,), load(a, (1,))))(np.ones(40)[::2])
