import numpy as np
import pytest

from psnakes_dist.detection.noise import inpainting_values as holes_module
from psnakes_dist.detection.noise.estimation import estimate_noise
from psnakes_dist.detection.noise.inpainting_values import likeliest_fill
from psnakes_dist.detection.noise.interface import Known
from psnakes_dist.detection.noise.spectra.windows import whiten
from psnakes_dist.detection.observation.apodisation import apodise
from psnakes_dist.detection.observation.component import Component
from psnakes_dist.detection.observation.inputs import Patch, SourceModel
from psnakes_dist.detection.observation.psf import psf_of
from psnakes_dist.kernels import fourier
from psnakes_dist.kernels.triangles import triangle
from psnakes_dist.model.backgrounds import ColouredBackground
from psnakes_dist.model.prior_table import tabulate
from tests.fields import coloured_noise, dense_covariance, gaussian


def test_the_whitened_template_has_the_norm_nisnr():
    spectrum, shape = ColouredBackground(11.57, 0.01), (200, 200)
    whitened = whiten(
        fourier.forward(gaussian(shape, 100, 100, 1, 3.4)),
        spectrum(fourier.frequencies(shape)[2]),
        1.0,
        shape,
    )
    assert np.linalg.norm(whitened) == pytest.approx(23.22, abs=0.01)


def test_a_steep_spectrum_is_estimated_without_leakage_from_edges_and_holes():
    spectrum = ColouredBackground(6.0, 1e-4)
    image = coloured_noise((400, 400), spectrum, np.random.default_rng(2))[:256, :256]
    valid = gaussian(image.shape, 90, 120, 1, 20) < 0.5
    patch, eta = Patch(image[None], valid[None], taper=12), fourier.frequencies(image.shape)[2]
    psf = psf_of(patch, SourceModel(radius=tabulate(2, "radius")))
    weight, power = (
        estimate_noise(apodise(patch), psf, Known()).model.weights.sought.weight,
        spectrum(eta),
    )
    assert np.median(weight * power) == pytest.approx(1, abs=0.03)
    # The S/N of the filter made from it, over that of the ideal one.
    source = np.exp(-((2 * np.pi * 2 * eta) ** 2))
    assert (
        np.sum(source * weight)
        / np.sqrt(np.sum(source * weight**2 * power) * np.sum(source / power))
        > 0.97
    )


def test_holes_are_filled_with_the_conditional_mean():
    spectrum = ColouredBackground(3.0, 0.05)
    image, holes = (
        coloured_noise((32, 32), spectrum, np.random.default_rng(3)),
        gaussian((32, 32), 14, 17, 1, 3) > 0.5,
    )
    matrix, hole = dense_covariance(32, spectrum), holes.ravel()
    expected = matrix[hole][:, ~hole] @ np.linalg.solve(matrix[~hole][:, ~hole], image[~holes])
    precision = 1 / spectrum(fourier.frequencies((32, 32))[2])
    (filled,) = likeliest_fill(np.where(holes, 0, image)[None], holes, precision[None])
    np.testing.assert_allclose(filled[holes], expected, atol=0.05)


@pytest.mark.parametrize("units", [(1.0,), (1e-25,), (1.0, 1e18)])
def test_a_wide_hole_in_a_steep_sky_leaves_the_filtered_map_as_an_exact_solution_would(units):
    """All the bands see one sky, which is 10⁶ times their noise on large scales."""
    shape, bands, rng = (128, 128), len(units), np.random.default_rng(4)
    eta = fourier.frequencies(shape)[2]
    sky = 1e6 * np.exp(-eta / 0.022)
    images = np.fft.irfft2(np.fft.rfft2(rng.standard_normal(shape)) * np.sqrt(sky))
    images = images + rng.standard_normal((bands, *shape))
    precision = np.linalg.inv(sky[..., None, None] + np.eye(bands)).transpose(2, 3, 0, 1)
    holes = gaussian(shape, 60, 70, 1, 18) > 0.5

    def weighted(data, gain=1.0):
        return np.fft.irfft2(np.einsum("abyx,byx->ayx", precision * gain, np.fft.rfft2(data)))

    y, x = np.nonzero(holes)
    matrix = np.fft.irfft2(precision)[:, :, y[:, None] - y, x[:, None] - x].swapaxes(1, 2)
    exact = images.copy()
    exact[:, y, x] -= np.linalg.solve(
        matrix.reshape(bands * len(y), -1), weighted(images)[:, y, x].ravel()
    ).reshape(bands, -1)

    unit = np.reshape(units, (-1, 1, 1))
    start = np.array([holes_module.smooth_fill(image, holes) for image in images])
    filled = likeliest_fill(start * unit, holes, triangle(precision / unit / unit[:, None])) / unit
    source = np.exp(-2 * (np.pi * 1.3 * eta) ** 2)
    errors = [np.abs(weighted(own - exact, source))[:, ~holes].max() for own in (start, filled)]
    before, after = errors / weighted(images, source).std()
    assert before > 1 and after < 0.15


def estimated_weight(power, seed):
    """For a 256² cut of a periodic field whose power is a function of (eta_y, eta_x)."""
    eta_y, eta_x, _ = fourier.frequencies((320, 320))
    white = np.fft.rfft2(np.random.default_rng(seed).standard_normal((320, 320)))
    image = np.fft.irfft2(white * np.sqrt(power(eta_y, eta_x)))[None, :256, :256]
    patch = Patch(image, np.ones(image.shape, bool), taper=12)
    psf = psf_of(patch, SourceModel(radius=tabulate(1.5, "radius")))
    return estimate_noise(apodise(patch), psf, Known()).model.weights.sought.weight


@pytest.mark.parametrize("seed", range(5))
def test_a_round_background_gets_a_round_spectrum(seed):
    weight = estimated_weight(lambda y, x: 1 + 0.01 / (y**2 + x**2 + 1e-4), seed)
    np.testing.assert_array_equal(weight[:129], weight[:129].T)


@pytest.mark.parametrize("angle", [0.0, 0.3, np.pi / 4, 2.0])
def test_the_filter_for_stripes_is_near_the_ideal_on_fresh_noise(angle):
    def power(y, x):
        return 1 + 200 / (1 + ((x * np.cos(angle) + y * np.sin(angle)) / 0.004) ** 2)

    eta_y, eta_x, eta = fourier.frequencies((256, 256))
    weight, true, source = (
        estimated_weight(power, 0),
        power(eta_y, eta_x),
        np.exp(-((3 * np.pi * eta) ** 2)),
    )
    ideal = np.sum(source / true)
    assert np.sum(source * weight) / np.sqrt(np.sum(source * weight**2 * true) * ideal) > 0.96
    assert np.sum(source) / np.sqrt(np.sum(source * true) * ideal) < 0.6


def test_holes_far_apart_are_filled_on_a_smaller_grid_as_on_the_whole(monkeypatch):
    spectrum, shape = ColouredBackground(3.0, 0.05), (256, 256)
    image = coloured_noise(shape, spectrum, np.random.default_rng(3))
    mask = sum(gaussian(shape, *place, 1, 3) for place in [(30, 1), (30, 254), (200, 120)]) > 0.4
    precision = (1 / spectrum(fourier.frequencies(shape)[2]))[None]
    assert max(holes_module._packed(mask, np.flatnonzero(mask))[2]) <= 96
    monkeypatch.setattr(holes_module, "MAX_STEPS", 60)
    monkeypatch.setattr(holes_module, "QUIET", 1e-4)
    packed = likeliest_fill(np.where(mask, 0, image)[None], mask, precision)
    monkeypatch.setattr(holes_module, "PACKED_SIZES", ())
    whole = likeliest_fill(np.where(mask, 0, image)[None], mask, precision)
    assert np.abs(packed - whole).max() < 0.01 * image.std() < np.abs(whole[0, mask]).mean()


@pytest.mark.parametrize(("peak", "count", "kept"), [(8, 3, True), (8, 400, False)])
def test_a_spectrum_is_kept_only_if_the_sources_did_not_bend_it(peak, count, kept):
    rng, shape = np.random.default_rng(0), (192, 192)
    components = [
        Component(*rng.uniform(0, 191, 2), 1.5, peak * 0.2 * 2 * np.pi * 1.5**2)
        for _ in range(count)
    ]
    image = rng.standard_normal(shape)
    image += sum(
        gaussian(shape, component.x, component.y, 0.2 * peak, 1.5) for component in components
    )
    patch = Patch(image[None], np.ones((1, *shape), bool), taper=10)
    apodised, psf = apodise(patch), psf_of(patch, SourceModel(radius=tabulate(1.5, "radius")))
    first = estimate_noise(apodised, psf, Known())
    second = estimate_noise(apodised, psf, Known(components, 0.0, first))
    assert (second.model is first.model) == kept
    ideal = 2 * np.sqrt(np.pi) * 1.5
    assert second.backgrounds[0].typical_error(1.5) == pytest.approx(ideal, rel=0.05)
