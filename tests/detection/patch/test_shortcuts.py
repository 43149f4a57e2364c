"""Quick forms, against the plain ones."""

import numpy as np
import pytest
from scipy import ndimage

from psnakes_dist.detection.patch import ellipses
from psnakes_dist.detection.patch.frame import grown
from psnakes_dist.detection.patch.small_matrices import inverse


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
