import healpy as hp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from psnakes_dist.sky.maps.healpix_rings import as_nested


@pytest.mark.parametrize("nside", [1, 2, 4, 32])
def test_every_step_from_a_pixel_to_the_next_is_healpys(nside):
    pairs = (np.arange(12 * nside**2 - 1)[:, None] + [0, 1])[::-1].ravel()
    assert np.array_equal(as_nested(nside, pairs), hp.ring2nest(nside, pairs))


@given(st.integers(0, 20), st.lists(st.tuples(st.floats(0, 1), st.integers(0, 3000)), max_size=4))
def test_runs_of_any_length_are_healpys(order, runs):
    nside, count = 2**order, 12 * 4**order
    parts = [(int(start * count) + np.arange(length)) % count for start, length in runs]
    numbers = np.concatenate([np.zeros(0, int), *parts])
    assert np.array_equal(as_nested(nside, numbers), hp.ring2nest(nside, numbers))
