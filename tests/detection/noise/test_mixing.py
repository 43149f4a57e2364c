"""Triangles of matrices over the bands, against the whole matrices."""

import numpy as np
import pytest

from psnakes_dist.detection.likelihood.band_weights import BandWeights
from psnakes_dist.detection.noise.inpainting_values import _turned
from psnakes_dist.detection.noise.spectra.mixing import Mix
from psnakes_dist.detection.observation.component import Component
from psnakes_dist.detection.observation.inputs import Patch, SourceModel
from psnakes_dist.detection.observation.psf import psf_of
from psnakes_dist.kernels import fourier
from psnakes_dist.kernels.triangles import square, triangle
from psnakes_dist.model.beams import GaussianBeam


@pytest.mark.parametrize("order", [[0], [1, 0], [2, 0, 3, 1]])
def test_a_mix_is_its_matrix_with_the_bands_in_their_own_order(order):
    rng, count = np.random.default_rng(0), len(order)
    lower = rng.standard_normal((count, count, 5, 7)) * np.tri(count)[..., None, None]
    whole, given = lower[:, np.argsort(order)], rng.standard_normal((count, 5, 7))
    mix = Mix(triangle(lower), np.array(order))
    np.testing.assert_allclose(mix.channels_of(given), np.einsum("cbyx,byx->cyx", whole, given))
    np.testing.assert_allclose(mix.gains_for(given), np.einsum("cbyx,cyx->byx", whole, given))
    np.testing.assert_allclose(square(mix.precision()), np.einsum("cayx,cbyx->abyx", whole, whole))


def test_a_triangle_is_turned_as_its_matrix():
    rng = np.random.default_rng(0)
    root, turn = rng.standard_normal((3, 3, 37, 5)), rng.standard_normal((3, 3))
    matrices = root + root.swapaxes(0, 1)
    expected = np.einsum("ai,ijyx,bj->abyx", turn, matrices, turn)
    np.testing.assert_allclose(square(_turned(triangle(matrices), turn)), expected, atol=1e-5)


@pytest.mark.parametrize("shape", [(64, 64), (63, 80)])
def test_a_points_normal_matrix_is_the_sum_over_all_the_modes(shape):
    beams = tuple(GaussianBeam(sigma, sigma) for sigma in (1.3, 2.0, 1.6))
    data = np.zeros((3, *shape))
    patch = Patch(data, data == 0, beams=beams, smoothings=(0.7,) * 3, spectrum=(1.0,) * 3)
    psf = psf_of(patch, SourceModel())
    root = 1 + np.random.default_rng(0).random((3, 3, *psf.rest.shape[1:]))
    precision = np.einsum("acyx,bcyx->abyx", root, root)
    weights, eta = BandWeights(triangle(precision), psf), fourier.frequencies(shape)[2]
    seen = np.exp(-2 * np.pi**2 * psf.point.base * eta**2) * psf.rest
    expected = np.einsum("ayx,abyx,byx->ab", seen * fourier.mode_measure(shape), precision, seen)
    np.testing.assert_allclose(weights.point_normal, expected)
    one, other = Component(20.0, 30.0, 1.3, 1.0), Component(22.5, 31.0, 2.0, 1.0)
    np.testing.assert_allclose(weights.normal((one,), (one,)), expected, rtol=1e-4)
    rings = weights.couplings.between(one, other)
    np.testing.assert_allclose(rings, weights.normal((one,), (other,)), rtol=0.02)
