import numpy as np
import pytest

from psnakes_dist.model.beams import GaussianBeam
from psnakes_dist.model.psf.shaped_beams import BeamImage, ShapedBeam, spread_by
from psnakes_dist.sky.psf_matching import NODES, matched

SIZE, VARIANCE = 96, 3.0


def gaussian(x, y, covariance):
    offsets = np.moveaxis(np.indices((SIZE, SIZE))[::-1], 0, -1) - (x, y)
    squared = np.einsum("...i,ij,...j", offsets, np.linalg.inv(covariance), offsets)
    return np.exp(-squared / 2) / (2 * np.pi * np.sqrt(np.linalg.det(covariance)))


@pytest.mark.parametrize("slope", [np.eye(2) * 0.5, np.array([[0.6, 0.4], [0.4, -0.2]])])
def test_sources_get_the_central_psf_and_keep_their_flux(slope):
    places, central = [(20.3, 30.6), (75.8, 60.1)], VARIANCE * np.eye(2)
    image = sum(gaussian(x, y, central + slope * (2 * x / (SIZE - 1) - 1)) for x, y in places)
    excess = np.broadcast_to(np.linspace(-1, 1, NODES)[:, None, None] * slope, (NODES, NODES, 2, 2))
    valid = np.ones(image.shape, bool)
    valid[70:80, 10:30] = False
    beam = GaussianBeam(VARIANCE**0.5, VARIANCE**0.5)
    result = matched((image + 1) * valid, valid, beam, excess, np.ones((NODES, NODES))) - valid
    wanted = sum(gaussian(x, y, central) for x, y in places)
    assert np.abs(image - wanted).max() > 0.04 * wanted.max()
    assert np.abs(result - wanted).max() < 0.01 * wanted.max()


def test_an_image_of_a_gaussian_is_that_gaussian():
    covariance, more = np.array([[9.0, 2.0], [2.0, 5.0]]), np.array([[1.0, -0.5], [-0.5, 0.2]])
    shaped = ShapedBeam(BeamImage(gaussian(47.3, 50.1, covariance), (47.3, 50.1)))
    exact = spread_by(GaussianBeam(2.0, 2.0), covariance - 4 * np.eye(2))
    shaped, exact = (spread_by(own, more).on_grid(2.0, 0.4) for own in (shaped, exact))
    eta = np.random.default_rng(0).uniform(-0.4, 0.4, (2, 200))
    np.testing.assert_allclose(shaped.modes(*eta), exact.transfer(*eta), atol=1e-4)
    assert shaped.area(0.7) == pytest.approx(exact.area(0.7), rel=1e-3)
    # A mean over angle has a FWHM a little below the geometric mean of the axes.
    assert (shaped.sigma, shaped.narrowest) == pytest.approx(
        (exact.sigma, exact.narrowest), rel=0.03
    )
