"""Quick forms, against the plain ones."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from psnakes_dist.detection.likelihood.band_weights import BandWeights
from psnakes_dist.detection.likelihood.fisher import tabulate_radii
from psnakes_dist.detection.likelihood.matched_filter import LN_FLUX_WEIGHT, look_up, sums
from psnakes_dist.detection.likelihood.painting import component_modes, quick_modes, unit_modes
from psnakes_dist.detection.noise import inpainting_solver
from psnakes_dist.detection.noise.spectra.cells import median, running_quantile, smooth_alike
from psnakes_dist.detection.observation import ellipses
from psnakes_dist.detection.observation.apodisation import grown
from psnakes_dist.detection.observation.component import Component
from psnakes_dist.detection.observation.inputs import Patch, SourceModel
from psnakes_dist.detection.observation.interpolation import cubic_at
from psnakes_dist.detection.observation.profiles import (
    Profile,
    correlate,
    correlate_grid,
    filtered_block,
    paint,
)
from psnakes_dist.detection.observation.psf import psf_of
from psnakes_dist.detection.population.amplitude_integral import (
    ln_amplitude_integrals,
    looked_up,
    table_for,
)
from psnakes_dist.detection.population.validator import SNR_TABLE
from psnakes_dist.detection.search.snakes import summits
from psnakes_dist.kernels import fourier
from psnakes_dist.kernels.blurring import blurred
from psnakes_dist.kernels.inversion import inverse
from psnakes_dist.kernels.statistics import clipped_squares
from psnakes_dist.kernels.triangles import triangle
from psnakes_dist.model.beams import GaussianBeam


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


@pytest.mark.parametrize("shape", [(32, 48), (15, 21), (6, 10), (2, 4), (7, 18), (9, 50), (4, 256)])
@pytest.mark.parametrize(("dtype", "tolerance"), [("f8", 1e-12), ("f4", 1e-4)])
def test_transforms_of_any_layout_are_numpys(shape, dtype, tolerance):
    rng = np.random.default_rng(0)
    whole = rng.standard_normal((3, shape[0], 2 * shape[1])).astype(dtype)
    root = rng.random((3, 3, shape[0], shape[1] // 2 + 1)).astype(dtype)
    gains = (root + root.swapaxes(0, 1)) / 2
    shifted = whole.ravel()[1 : 1 + whole.size // 2].reshape(3, *shape)
    for images in (whole[..., ::2], whole[..., ::2].copy(), shifted):
        before, modes = images.copy(), np.fft.rfft2(images.astype(float))
        np.testing.assert_allclose(fourier.forward_all(images), modes, atol=tolerance)
        found = fourier.convolved_all(images, triangle(gains))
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


@pytest.mark.parametrize("floor", [1.0, 1e-3, 1e-7])
def test_the_table_of_radii_holds_where_a_few_scales_have_all_the_weight(floor):
    shape, profile = (128, 128), Profile(np.ones(1), np.ones(1), 0.8)
    eta = fourier.frequencies(shape)[2]
    weight = floor + 1e4 * np.exp(-0.5 * ((eta - 0.3) / 0.03) ** 2)
    table = tabulate_radii(weight, shape, profile, lambda radius: 1.0, (0.5, 5.5))
    for radius in np.geomspace(0.5, 5.5, 23):
        squared = np.exp(-4 * np.pi**2 * (0.8 + radius**2) * eta**2)
        exact = np.sum(weight * squared * fourier.mode_measure(shape))
        assert np.exp(look_up(table, LN_FLUX_WEIGHT, radius)) == pytest.approx(exact, rel=5e-4)


def test_a_bicubic_is_exact_for_a_parabola():
    def height(x, y):
        return 3 + x - 0.2 * x * x + 0.4 * x * y + 0.1 * y * y

    x, y = np.random.default_rng(0).uniform(1, 7, (2, 50))
    image = height(*np.indices((9, 10))[::-1])
    np.testing.assert_allclose(
        [cubic_at(image, *at) for at in zip(x, y, strict=True)], height(x, y)
    )


def test_a_symmetric_matrix_and_gains_of_each_row():
    rng, shape = np.random.default_rng(0), (12, 16)
    modes, root = np.fft.rfft2(rng.standard_normal((3, *shape))), rng.random((3, 3, 12, 9))
    matrices, gains = root + root.swapaxes(0, 1), rng.random((3, 12, 9))
    expected = np.fft.irfft2(gains * np.einsum("abyx,byx->ayx", matrices, modes))
    found = fourier.mixed(triangle(matrices), modes, shape, gains)
    np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize("unit", [1e-60, 1.0, 1e60])
def test_a_normalised_image_is_single_in_any_unit(unit):
    image = np.random.default_rng(0).standard_normal((10, 16))
    found = fourier.normalised(
        np.fft.rfft2(image) * unit, np.full((10, 9), unit), (10, 16), unit**-2
    )
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, image, atol=1e-5)


def test_modes_of_another_shape_are_refused():
    with pytest.raises(ValueError, match="make no"):
        fourier.filtered(np.zeros((8, 5), complex), 1.0, (8, 16))


@pytest.mark.parametrize("half", [0.01, 0.3, 1.5, 4.0])
def test_a_grid_of_sums_is_those_at_its_points(half):
    image = np.random.default_rng(0).standard_normal((90, 100))
    profile, offsets = (
        Profile(np.array([0.2, 0.8]), np.array([0.1, 4.0]), 1.0),
        np.linspace(-half, half, 11),
    )
    found = correlate_grid(image, profile, 50.2 + offsets, 3.7 + offsets, 3.0)
    plain = [[correlate(image, profile, 50.2 + x, 3.7 + y, 3.0) for x in offsets] for y in offsets]
    np.testing.assert_allclose(found, plain, atol=3e-4 * np.ptp(plain))


def test_cells_are_averaged_with_those_alike():
    power, samples, guide, behind = np.random.default_rng(0).uniform(0.1, 2, (4, 7, 9))
    found, totals = smooth_alike(power, samples, guide, 100 * behind, 2)
    for j, i in np.ndindex(power.shape):
        near = slice(max(j - 2, 0), j + 3), slice(max(i - 2, 0), i + 3)
        weights = samples[near] * (1 - 2 * behind[j, i] * (guide[near] - guide[j, i]) ** 2).clip(0)
        assert totals[j, i] == pytest.approx(weights.sum())
        assert np.exp(found[j, i]) == pytest.approx(np.average(power[near], weights=weights))


@pytest.mark.parametrize("shape", [(12, 16), (9, 13)])
def test_the_coarse_grid_of_the_holes_keeps_the_solver_symmetric(shape):
    rng = np.random.default_rng(0)
    fine, window = rng.random((2, *shape), np.float32), rng.random(shape, np.float32)
    coarsened = inpainting_solver._coarsened(fine, window)
    coarse = rng.random(coarsened.shape, np.float32)
    refined = inpainting_solver._refined(coarse, window, 0 * fine)
    assert np.sum(fine * refined) == pytest.approx(4 * np.sum(coarsened * coarse), rel=1e-5)


def psf_for(shape, *sigmas):
    beams, data = tuple(GaussianBeam(s, s) for s in sigmas), np.zeros((len(sigmas), *shape))
    patch = Patch(data, data == 0, beams=beams, smoothings=(0.8,) * len(sigmas))
    return psf_of(patch, SourceModel())


@pytest.mark.parametrize("sigma", [0.7, 2.7, 30.0])
def test_a_blur_is_scipys_even_where_it_wraps_many_times(sigma):
    image = np.random.default_rng(0).standard_normal((40, 27))
    expected = ndimage.gaussian_filter(image, sigma, mode="wrap", truncate=8)
    np.testing.assert_allclose(blurred(image, sigma), expected, atol=2e-4)


@pytest.mark.parametrize("shape", [(64, 96), (63, 65)])
@pytest.mark.parametrize("count", [1, 5, 40])
def test_the_modes_of_a_few_components_are_the_transform_of_their_pixels(shape, count):
    psf, rng = psf_for(shape, 1.8), np.random.default_rng(count)
    components = [
        Component(*row) for row in rng.uniform([0, 0, 1.8, -1], [65, 63, 4, 1], (count, 4))
    ]
    np.testing.assert_allclose(
        quick_modes(components, psf), component_modes(components, psf), atol=1e-6
    )
    unit = component_modes([components[0]._replace(flux=1.0)], psf)
    np.testing.assert_allclose(unit_modes(components[0], psf), unit, atol=1e-6)


@pytest.mark.parametrize("radius", [0.9, 2.9, 3.1])
def test_a_sum_over_a_stamp_is_the_same_at_any_distance_from_an_edge(radius):
    image, profile = (
        np.random.default_rng(0).standard_normal((50, 44)),
        Profile(*np.ones((2, 1)), 0.0),
    )
    rows, columns = np.indices(image.shape)
    for x, y in [(at, 25.2) for at in np.arange(0, 44, 0.7)] + [
        (21.9, at + 0.4) for at in range(50)
    ]:
        squared = ((columns - x + 22) % 44 - 22) ** 2 + ((rows - y + 25) % 50 - 25) ** 2
        expected = np.sum(image * np.exp(-squared / (2 * radius**2))) / (2 * np.pi * radius**2)
        assert correlate(image, profile, x, y, radius) == pytest.approx(expected, abs=1e-6)


def test_summits_are_the_local_maxima():
    height = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((60, 45)), 1.0)
    tops = (height == ndimage.maximum_filter(height, 3, mode="nearest")) & (height > 0)
    assert np.array_equal(summits(height), np.argwhere(tops)[:, ::-1])


def test_clipped_squares_leave_out_what_is_not_used():
    image = 3 * np.random.default_rng(0).standard_normal((30, 41)).astype("f4")
    used = image > -2
    image[~used] = np.nan
    expected = used.sum(), np.minimum(image[used].astype(float) ** 2, 9).sum()
    assert clipped_squares(image, used, 9.0) == pytest.approx(expected)


@pytest.mark.parametrize("unit", [1e-30, 1.0, 1e30])
@pytest.mark.parametrize("own_noise", [1.0, 1e-8])
@pytest.mark.parametrize("snr", [5, 1e4])
def test_a_subtraction_leaves_nothing_in_any_unit_or_in_bands_that_are_nearly_copies(
    unit, own_noise, snr
):
    psf, rng = replace(psf_for((96, 96), 1.2, 1.2), spectrum=(unit, unit)), np.random.default_rng(0)
    noise = unit**2 * (np.ones((2, 2)) + own_noise * np.eye(2))
    weights = BandWeights(
        triangle(np.multiply.outer(np.linalg.inv(noise), psf.transfers.trust[0])), psf
    )
    spectrum = unit * (1 + own_noise**0.5 * rng.random(2))
    flux = snr / np.sqrt(spectrum @ weights.point_normal @ spectrum)
    point = Component(40.3, 51.8, psf.typical_radius, flux, spectrum=tuple(spectrum))
    maps = fourier.images_of(weights.modes_of((point,)), psf.shape)
    weights.lights.add(maps, point, -flux)
    left = sums(maps, psf.point, np.c_[rng.uniform(0, 95, (400, 2)), np.zeros(400)])
    assert np.sum(left @ np.linalg.inv(weights.point_normal) * left, axis=1).max() < 0.1**2


@pytest.mark.parametrize("reach", [0, 3, 12, 40])
@pytest.mark.parametrize("place", [(20.3, 17.8), (0.2, 46.9)])
def test_a_filtered_block_is_a_part_of_the_convolution(reach, place):
    kernel = np.random.default_rng(0).standard_normal((48, 42))
    profile, image = (
        Profile(np.array([0.7, 0.3]), np.array([1.0, 6.0]), 0.8),
        np.zeros(kernel.shape),
    )
    paint(image, profile, *place, 1.5, 1.0)
    whole = np.fft.irfft2(np.fft.rfft2(image) * np.fft.rfft2(kernel))
    block, row, column = filtered_block(kernel, reach, profile, *place, 1.5)
    assert block.shape == (min(2 * reach + 1, 48), min(2 * reach + 1, 42))
    expected = np.roll(whole, (-row, -column), (0, 1))[: len(block), : block.shape[1]]
    np.testing.assert_allclose(block, expected, atol=1e-12)


@pytest.mark.parametrize("shape", [(1, 1, 3), (1, 16, 16), (3, 47, 51)])
def test_the_solvers_inner_product_takes_every_pixel(shape):
    one, other = np.random.default_rng(0).random((2, *shape), "f4")
    assert inpainting_solver.inner(one, other) == pytest.approx(
        np.sum(one * other, dtype=float), 1e-6
    )
