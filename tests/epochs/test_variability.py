import numpy as np
import pytest

from psnakes_dist.survey.reduce.variability import Series, variability_of


def weighed(fluxes, scatters, gain_err, epochs=30):
    rng = np.random.default_rng(0)
    source, epoch = np.indices((len(fluxes), epochs)).reshape(2, -1)
    errors, gains = rng.uniform(0.7, 1.5, len(epoch)), gain_err * rng.standard_normal(epochs)
    changes = fluxes[source] * (gains[epoch] + scatters[source] * rng.standard_normal(len(epoch)))
    changes += errors * rng.standard_normal(len(epoch))
    series = Series(source, source, epoch, fluxes[source], changes, errors)
    return variability_of(series, np.ones(len(fluxes), bool), epochs), gains


@pytest.mark.parametrize("gain_err", [0.0, 0.08])
def test_probabilities_are_calibrated(gain_err):
    rng = np.random.default_rng(1)
    varies = rng.random(1000) < 0.3
    scatters = varies * np.exp(rng.uniform(np.log(0.05), np.log(3), 1000))
    found, gains = weighed(rng.random(1000) ** -1.0, scatters, gain_err)
    for low, high in ((0, 0.1), (0.1, 0.5), (0.9, 1.1)):
        own = (found.probability >= low) & (found.probability < high)
        assert own.sum() > 100
        assert varies[own].mean() == pytest.approx(found.probability[own].mean(), abs=0.04)
    np.testing.assert_allclose(found.gains[0] - 1, gains - gains.mean(), atol=0.015)


def test_the_brightest_source_cannot_pass_its_own_changes_off_as_the_gain():
    fluxes, scatters = np.r_[1000, np.full(8, 10.0)], np.r_[0.2, np.zeros(8)]
    found, _ = weighed(fluxes, scatters, 0.0)
    assert found.probability[0] > 0.99 and found.probability[1:].max() < 0.9
