"""Sums over ellipses, and their Fisher matrices, against brute force."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar
from scipy.stats import multivariate_normal

from psnakes_dist.detection.likelihood.gaussians import ELLIPSE, POINT, Gaussians
from psnakes_dist.detection.observation.component import Component
from psnakes_dist.detection.observation.ellipses import derivatives, paint_ellipse

SIZE, BASE = 64, 0.7
ETA = np.hypot(np.fft.fftfreq(SIZE)[:, None], np.fft.fftfreq(SIZE))
WEIGHT = 1 / (1 + (0.05 / np.maximum(ETA, 0.01)) ** 3)


def painted(values):
    """From rows of (flux, x, y, radius², plus, cross), on a periodic map."""
    image = 0
    for flux, x, y, size, plus, cross in np.reshape(values, (-1, 6)):
        offsets = (
            np.stack(np.indices((SIZE, SIZE))[::-1], -1) - (x, y) + SIZE / 2
        ) % SIZE - SIZE / 2
        spread = [[BASE + size + plus, cross], [cross, BASE + size - plus]]
        image = image + flux * multivariate_normal(cov=spread).pdf(offsets)
    return image


def weighted(image):
    return np.fft.ifft2(np.fft.fft2(image) * WEIGHT).real


def gaussians(image):
    return Gaussians(weighted(image), BASE, np.fft.ifft2(WEIGHT).real, 1.0)


def components_of(values):
    return [Component(x, y, size**0.5, flux, *rest) for flux, x, y, size, *rest in values]


@given(st.floats(-3, 66), st.floats(-3, 66), st.floats(-4, 4), st.floats(-4, 4))
def test_painting_and_summing_wrap_around(x, y, plus, cross):
    image, spread = np.zeros((SIZE, SIZE)), Component(x, y, 7**0.5, 1.0, plus, cross).spread(BASE)
    paint_ellipse(image, x, y, spread, 3.0)
    np.testing.assert_allclose(image, painted([3.0, x, y, 7, plus, cross]), atol=1e-8)
    noise = np.random.default_rng(0).standard_normal(image.shape)
    assert 3 * derivatives(noise, x, y, spread)[0, 0] == pytest.approx(np.sum(image * noise))


def test_the_covariance_is_that_of_finite_differences():
    values = np.array([[40, 30.2, 31.7, 6, 2.5, -3], [15, 34.6, 29.1, 1.5, 0, 0]], float)
    steps = 1e-4 * np.eye(12)[:9]
    slopes = [(painted(values.ravel() + s) - painted(values.ravel() - s)) / 2e-4 for s in steps]
    fisher = np.array([[np.sum(one * weighted(other)) for one in slopes] for other in slopes])
    ours = gaussians(painted(values)).covariance(components_of(values), [ELLIPSE, POINT])
    np.testing.assert_allclose(ours, np.linalg.inv(fisher), rtol=2e-3, atol=1e-4)


@pytest.mark.parametrize(
    ("kind", "truth", "start"),
    [
        (ELLIPSE, [[4000, 30.2, 31.7, 9, 4, -5]], [[2000, 31, 31, 4, 0, 0]]),
        (
            POINT,
            [[900, 30, 31, 1.5, 0, 0], [500, 32, 32.5, 1.5, 0, 0]],
            [[700, 30.5, 31, 1.5, 0, 0], [700, 31.5, 32, 1.5, 0, 0]],
        ),
    ],
)
def test_a_fit_finds_the_truth(kind, truth, start):
    fitted = gaussians(image := painted(truth)).fit(components_of(start), kind, (1.5**0.5, 10.0))
    found, true = (
        [own[:6] for own in parts] for parts in (fitted.components, components_of(truth))
    )
    np.testing.assert_allclose(found, true, rtol=0.005, atol=0.02)
    assert fitted.ln_likelihood == pytest.approx(np.sum(image * weighted(image)) / 2, abs=0.02)


def test_no_axis_gets_narrower_than_the_beam():
    image = painted([[4000, 30, 31, 5, 4.5, 0]])
    (component,) = (
        gaussians(image)
        .fit(components_of([[3000, 30, 31, 3, 0, 0]]), ELLIPSE, (1.2, 10.0))
        .components
    )
    assert component.radius**2 - np.hypot(component.plus, component.cross) == pytest.approx(1.2**2)

    def misfit(major):
        unit = painted([1, 30, 31, (major + 1.2**2) / 2, (major - 1.2**2) / 2, 0])
        return -(np.sum(unit * weighted(image)) ** 2) / np.sum(unit * weighted(unit))

    assert component.radius**2 + component.plus == pytest.approx(
        minimize_scalar(misfit, (8, 11)).x, rel=1e-3
    )


def test_a_component_without_flux_does_not_leap_to_a_copy_of_the_patch():
    image = painted([400.0, 30, 30, 1.5, 0, 0]) + painted([300.0, 33, 36, 1.5, 0, 0])
    for dx, dy in np.random.default_rng(0).uniform(-4, 4, (200, 2)):
        start = components_of([[400, 30, 30, 1.5, 0, 0], [0.05, 30 + dx, 30 + dy, 1.5, 0, 0]])
        for own in gaussians(image).fit(start, POINT, (1.0, 5.0)).components:
            assert 0 < own.x < SIZE and 0 < own.y < SIZE
