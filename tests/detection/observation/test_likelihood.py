import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from psnakes_dist import ColouredBackground
from psnakes_dist.detection.likelihood.fisher import covariance
from psnakes_dist.detection.likelihood.matched_filter import information, snr_at
from psnakes_dist.detection.noise.estimation import estimate_noise
from psnakes_dist.detection.noise.interface import Known
from psnakes_dist.detection.observation import profiles
from psnakes_dist.detection.observation.apodisation import apodise
from psnakes_dist.detection.observation.inputs import Patch, SourceModel
from psnakes_dist.detection.observation.psf import psf_of
from psnakes_dist.detection.scene.residual import Residual
from psnakes_dist.model.backgrounds import WhiteBackground
from psnakes_dist.model.prior_table import tabulate
from tests.fields import dense_covariance, gaussian

STAMP = profiles.Profile(np.array([0.7, 0.3]), np.array([1.0, 3.0]), 0.5)


def likelihood_of(image, noise, radii):
    patch = Patch(image[None], np.ones((1, *image.shape), bool), noise=noise)
    apodised, psf = apodise(patch), psf_of(patch, SourceModel(radius=tabulate(radii, "radius")))
    return Residual(apodised, estimate_noise(apodised, psf, Known())).likelihood


@given(st.floats(-2, 42), st.floats(-2, 34), st.floats(0.8, 2.5))
def test_stamps_match_brute_force_even_across_the_edges(x, y, radius):
    shape, rng = (32, 40), np.random.default_rng(0)
    image, kernel = rng.standard_normal((2, *shape))
    expected = sum(
        gaussian(shape, x + 40 * i, y + 32 * j, share / (2 * np.pi * variance), variance**0.5)
        for share, variance in zip(STAMP.shares, 0.5 + STAMP.growth * radius**2, strict=True)
        for i in (-1, 0, 1)
        for j in (-1, 0, 1)
    )
    painted, filtered = np.zeros(shape), np.zeros(shape)
    profiles.paint(painted, STAMP, x, y, radius, 1.0)
    profiles.add_block(filtered, *profiles.filtered_block(kernel, 99, STAMP, x, y, radius), 1.0)
    grid = profiles.correlate_grid(image, STAMP, np.array([x - 1, x]), np.array([y, y + 2]), radius)
    np.testing.assert_allclose(painted, expected, atol=1e-6)
    np.testing.assert_allclose(
        filtered, np.fft.ifft2(np.fft.fft2(expected) * np.fft.fft2(kernel)).real, atol=1e-5
    )
    np.testing.assert_allclose(
        [profiles.correlate(image, STAMP, x, y, radius), grid[0, 1]],
        np.sum(image * expected),
        atol=1e-5,
    )


def test_the_fast_likelihood_is_the_full_quadratic_form():
    spectrum, image = (
        ColouredBackground(3.0, 0.1),
        np.random.default_rng(1).standard_normal((32, 32)),
    )
    inverse, source = (
        np.linalg.inv(dense_covariance(32, spectrum)),
        gaussian((32, 32), 15.3, 16.8, 0.7, 2.2),
    )
    left, likelihood = (image - source).ravel(), likelihood_of(image, spectrum, (1.5, 3))
    s = 0.7 * information(likelihood, 2.2).nisnr
    expected = (image.ravel() @ inverse @ image.ravel() - left @ inverse @ left) / 2
    assert s * snr_at(likelihood, 15.3, 16.8, 2.2) - s**2 / 2 == pytest.approx(expected, abs=1e-4)


def test_fisher_errors_have_their_closed_form_in_white_noise():
    known = information(likelihood_of(np.zeros((128, 128)), WhiteBackground(2.0), (5, 10)), 7.0)
    matrix = covariance(known, 0.75, 7.0, True)
    errors = np.sqrt(np.diag(matrix))
    np.testing.assert_allclose(errors, [2.12769, 2.12769, 0.22797, 1.50451], rtol=3e-5)
    assert matrix[2, 3] / errors[2] / errors[3] == pytest.approx(-0.70711, abs=1e-5)


@pytest.mark.parametrize("spectrum", [WhiteBackground(1.5), ColouredBackground(4.0, 0.05)])
def test_the_fisher_matrix_in_fourier_space_is_that_in_real_space(spectrum):
    at = np.array([20.0, 20.0, 1.3, 2.5])
    slopes = np.array(
        [
            (gaussian((40, 40), *at + step) - gaussian((40, 40), *at - step)).ravel() / 2e-5
            for step in 1e-5 * np.eye(4)
        ]
    )
    expected = np.linalg.inv(slopes @ np.linalg.solve(dense_covariance(40, spectrum), slopes.T))
    known = information(likelihood_of(np.zeros((40, 40)), spectrum, (2, 4)), 2.5)
    np.testing.assert_allclose(covariance(known, 1.3, 2.5, True), expected, rtol=1e-4, atol=1e-8)
