"""Quick forms, against the plain ones."""

import numpy as np
import pytest
from scipy import ndimage

from psnakes_dist.detection.background.cells import median, running_quantile
from psnakes_dist.detection.patch import ellipses, fourier
from psnakes_dist.detection.patch.frame import grown
from psnakes_dist.detection.patch.small_matrices import inverse
from psnakes_dist.detection.validation.amplitude_integral import (
    ln_amplitude_integrals,
    looked_up,
    table_for,
)
from psnakes_dist.detection.validation.validator import SNR_TABLE


@pytest.mark.parametrize("spread", [(4.0, 0.0, 4.0), (30.0, -20.0, 18.0), (4.5, 3.0, 40.0)])
@pytest.mark.parametrize("shape", [(64, 96), (63, 65)])
def test_a_gaussians_modes_are_the_transform_of_its_pixels(spread, shape):
    image, modes = np.zeros(shape), np.zeros((shape[0], shape[1] // 2 + 1), complex)
    ellipses.paint_ellipse(image, 3.3, 50.8, spread, 2.0)
    ellipses.add_modes(modes, shape[1], 3.3, 50.8, spread, 2.0)
    np.testing.assert_allclose(modes, np.fft.rfft2(image), atol=1e-6)


@pytest.mark.parametrize("distance", [0, 1, 2, 5, 11])
def test_a_mask_grows_by_a_square(distance):
    mask = np.random.default_rng(distance).random((60, 50)) < 0.002
    assert np.array_equal(grown(mask, distance), ndimage.maximum_filter(mask, 2 * distance + 1))


def test_a_small_inverse_in_any_units():
    root, units = np.random.default_rng(0).standard_normal((6, 20)), np.logspace(-40, 40, 6)
    scale = np.outer(units, units)
    np.testing.assert_allclose(
        inverse(root @ root.T * scale, 0.0) * scale, np.linalg.inv(root @ root.T)
    )


@pytest.mark.parametrize("shape", [(32, 48), (15, 21), (6, 10)])
@pytest.mark.parametrize(("dtype", "tolerance"), [("f8", 1e-12), ("f4", 1e-4)])
def test_transforms_of_any_layout_are_numpys(shape, dtype, tolerance):
    rng = np.random.default_rng(0)
    whole = rng.standard_normal((3, shape[0], 2 * shape[1])).astype(dtype)
    gains = rng.random((2, 3, shape[0], shape[1] // 2 + 1)).astype(dtype)
    shifted = whole.ravel()[1 : 1 + whole.size // 2].reshape(3, *shape)
    for images in (whole[..., ::2], whole[..., ::2].copy(), shifted):
        before, modes = images.copy(), np.fft.rfft2(images.astype(float))
        np.testing.assert_allclose(fourier.forward_all(images), modes, atol=tolerance)
        found = fourier.convolved_all(images, gains)
        expected = np.fft.irfft2(np.einsum("abyx,byx->ayx", gains, modes), shape)
        np.testing.assert_allclose(found, expected, atol=tolerance)
        assert found.dtype == dtype
        assert np.array_equal(images, before)


@pytest.mark.parametrize("share_used", [1.0, 0.6, 0.05])
def test_a_running_quantile_is_that_of_each_neighbourhood(share_used):
    rng = np.random.default_rng(1)
    values, used = rng.integers(0, 30, (9, 13)).astype(float), rng.random((9, 13)) < share_used

    def upper_quartile(near):
        return np.quantile(near[near >= 0], 0.75, method="lower") if near.max() >= 0 else 0.0

    expected = ndimage.generic_filter(
        np.where(used, values, -1), upper_quartile, 5, mode="constant", cval=-1
    )
    assert np.array_equal(running_quantile(values, used, 2, 0.75), expected)


@pytest.mark.parametrize("count", [1, 2, 7, 100])
def test_a_median_is_numpys(count):
    values = np.random.default_rng(count).random(count)
    assert median(values) == np.median(values)


def test_the_table_of_the_amplitudes_integral_is_the_closed_form():
    snrs, table = np.random.default_rng(0).uniform(-8, 60, 500), table_for(SNR_TABLE)
    found = [looked_up(table, SNR_TABLE, 1.0, snr) for snr in snrs]
    np.testing.assert_allclose(found, ln_amplitude_integrals(SNR_TABLE, 1.0, snrs), atol=1e-6)
