"""What the passes over a crowded patch leave."""

import gc

import numpy as np
import pytest

from psnakes_dist.detection import pipeline
from psnakes_dist.detection.likelihood.matched_filter import snr_at
from psnakes_dist.detection.observation.inputs import Method, Patch, SourceModel
from psnakes_dist.detection.scene import passes
from psnakes_dist.detection.scene.scene import Scene
from psnakes_dist.model.beams import KERNEL, GaussianBeam, gaussian_transfer
from tests.fields import coloured_noise, gaussian


def crowded_patch(seed):
    """Chains of points, 1.5 FWHM apart, in a red background that couples their fluxes."""
    rng, (y, x) = np.random.default_rng(seed), np.indices((128, 128))
    eta = np.hypot(np.fft.fftfreq(128)[:, None], np.fft.rfftfreq(128))
    sky = rng.standard_normal(x.shape)
    for row in (34, 64, 94):
        for column in np.arange(30, 100, 5.5):
            squared = (x - column) ** 2 + (y - row - rng.normal()) ** 2
            sky += rng.uniform(6, 20) * np.exp(-squared / (2 * 1.5**2))
    modes = np.fft.rfft2(sky) + np.fft.rfft2(rng.standard_normal(x.shape)) * 0.1 / (eta + 0.01)
    data = np.fft.irfft2(modes * gaussian_transfer(KERNEL**2, eta))[None]
    beams = (GaussianBeam(1.5, 1.5),)
    return Patch(data, np.ones(data.shape, bool), taper=8, beams=beams, smoothings=(KERNEL,))


def searched(patch):
    return pipeline._search(patch, SourceModel(), Method(), np.random.default_rng(0))


@pytest.mark.parametrize("seed", range(3))
def test_the_sources_agree_in_the_end(seed):
    fit = searched(crowded_patch(seed))
    assert len(fit.accepted) > 30 and fit.residual.noise.without
    left = [snr_at(source.likelihood, *source.component[:3]) for source in fit.accepted]
    assert np.abs(left).max() < 0.15


def test_a_fit_is_freed_without_the_collector():
    """Workers seldom collect, so a cycle would keep every patch's maps."""
    patch = crowded_patch(0)
    searched(patch)  # compiling makes cycles of its own
    gc.collect()
    gc.disable()
    try:
        searched(patch)
        assert not [thing for thing in gc.get_objects() if type(thing) is Scene]
    finally:
        gc.enable()


@pytest.mark.parametrize("peak", [0, 300])
def test_no_search_ends_in_a_provisional_background(monkeypatch, peak):
    """Smoothly filled holes bend a steep spectrum, whether or not the patch has a source."""
    rng, (y, x) = np.random.default_rng(0), np.indices((128, 128))
    sky = coloured_noise(x.shape, lambda eta: 1e-3 + (eta + 0.01) ** -4, rng)
    sky += gaussian(x.shape, 60, 62, peak, 1.5)
    valid = (x % 24 > 7) | (y % 24 > 7)
    bands = (sky + 0.03 * rng.standard_normal((2, *x.shape))) * valid
    alike = {"beams": (GaussianBeam(1.5, 1.5),) * 2, "smoothings": (KERNEL,) * 2}
    patch = Patch(bands, np.array([valid] * 2), taper=8, spectrum=(1.0, 1.0), **alike)
    made, estimate = [], pipeline.estimate_noise

    def noted(*arguments):
        made.append(estimate(*arguments))
        return made[-1]

    monkeypatch.setattr(pipeline, "estimate_noise", noted)
    fit = searched(patch)
    assert made[0].is_provisional and not fit.residual.noise.is_provisional
    monkeypatch.setattr(passes, "PROVISIONAL", 0)
    found, plain = ([own.snr for own in each.accepted] for each in (fit, searched(patch)))
    assert found and sorted(found) == pytest.approx(sorted(plain), rel=0.03)
