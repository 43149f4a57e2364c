import healpy as hp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from psnakes_dist import detect
from psnakes_dist.detection.observation.spikes import find_spikes
from tests.fields import gaussian

SHAPE = (60, 70)
Y, X = np.indices(SHAPE, float).reshape(2, -1)


def spikes_in(image, sigma):
    return set(find_spikes(X, Y, image.ravel(), sigma, False).tolist())


@given(st.floats(-3, 35), st.floats(20, 40), st.floats(0.3, 4), st.floats(0, 7), st.integers(0, 99))
def test_no_source_is_a_spike_even_at_an_edge(x, y, sigma, ln_peak, seed):
    image = np.random.default_rng(seed).standard_normal(SHAPE) + gaussian(
        SHAPE, x, y, 10**ln_peak, sigma
    )
    assert spikes_in(image, sigma) == set()


@given(
    st.integers(0, 59),
    st.integers(0, 69),
    st.floats(2.5, 30),
    st.sampled_from([-1, 1]),
    st.floats(0, 3),
)
def test_a_spike_anywhere_on_a_slope_is_found_alone(row, column, ln_height, sign, slope):
    image = np.random.default_rng(0).standard_normal(SHAPE) + slope * X.reshape(SHAPE)
    image[row, column] += sign * 10**ln_height
    assert spikes_in(image, 1.3) == {row * SHAPE[1] + column}


def test_spikes_among_healpix_pixels_and_holes():
    pixels = np.arange(6000)
    x, y, _ = np.array(hp.pix2vec(128, pixels)) / hp.nside2resol(128)
    values = np.random.default_rng(1).standard_normal(len(pixels))
    values[3000:3100], values[[2, 777, 3250]] = np.nan, [14, -20, 1e4]
    assert sorted(find_spikes(x, y, values, 1.2, False)) == [2, 777, 3250]


def test_under_a_narrow_beam_only_a_dip_is_a_spike_unless_dips_are_sought():
    values = np.random.default_rng(2).standard_normal(len(X))
    values[[1000, 2000]] = 100, -100
    assert list(find_spikes(X, Y, values, 0.3, False)) == [2000]
    assert len(find_spikes(X, Y, values, 0.3, True)) == 0


def test_detect_masks_spikes_and_leaves_the_callers_array():
    image = np.random.default_rng(3).standard_normal((128, 128)) + gaussian(
        (128, 128), 40, 50, 5, 2
    )
    image[90, 90], image[20, 100] = -999, 500
    table = detect(image, radius=(1.5, 3))
    assert np.sum(table["snr"] > 5) == 1 and table.meta["NSPIKES"] == 2 and image[90, 90] == -999
