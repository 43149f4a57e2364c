from typing import NamedTuple

import numba
import numpy as np
import pytest
from scipy.ndimage import maximum_filter

from psnakes_dist.detection.search import snakes
from psnakes_dist.detection.search.brent import Jumps, Line, line_minimum, tunnel
from psnakes_dist.detection.search.objective import cost_of
from psnakes_dist.detection.search.powell import minimise
from tests.fields import coloured_noise


class Rosenbrock(NamedTuple):
    steepness: float


@cost_of(Rosenbrock)
def _rosenbrock(problem, point):
    return (1 - point[0]) ** 2 + problem.steepness * (point[1] - point[0] ** 2) ** 2


@pytest.fixture(autouse=True)
def _uncompiled(monkeypatch, request):
    """A problem of the tests' own must not enter the product's cache, so these run as Python."""
    from psnakes_dist.detection.search import brent, powell

    if "snakes" not in request.node.name:
        for module in (brent, powell):
            for name, value in vars(module).copy().items():
                if isinstance(value, numba.core.dispatcher.Dispatcher):
                    monkeypatch.setattr(module, name, value.py_func)


def line_along_x(y):
    return Line(np.array([0.0, y]), np.array([1.0, 0.0]), np.empty(2))


def test_powell_follows_a_curved_valley():
    point = np.array([-1.2, 1.0])
    assert minimise.py_func(Rosenbrock(100.0), point, np.full(2, 0.1), 1e-7, None) < 1e-9
    np.testing.assert_allclose(point, 1, atol=1e-4)


def test_an_axis_without_a_step_stays_fixed():
    point = np.array([2.0, 0.0])
    minimise.py_func(Rosenbrock(100.0), point, np.array([0.0, 1.0]), 1e-7, None)
    np.testing.assert_allclose(point, [2, 4], atol=1e-6)


def test_brent_finds_the_root_of_the_derivative():
    # With y = 0 the slope is 4x³ + 2x − 2.
    t = line_minimum.py_func(Rosenbrock(1.0), line_along_x(0.0), 1.0, 1e-8, None)[0]
    assert t == pytest.approx(np.roots([4, 0, 2, -2])[-1].real, abs=1e-6)


@pytest.mark.filterwarnings("ignore:overflow")
def test_jumps_are_exponential_and_shorten_under_a_high_wall():
    best, jumps = (0.0, 1.0), Jumps(4.0, 10.0, np.ones(1, np.uint64))
    left, right = (-1e-9, 6.0), (1e-9, 1.0)
    landings = np.array(
        [
            tunnel.py_func(Rosenbrock(1.0), line_along_x(0.0), left, best, right, jumps)[0]
            for _ in range(6000)
        ]
    )
    assert np.mean(landings > 0) == pytest.approx(0.5, abs=0.02)
    assert (landings[landings > 0].mean(), landings[landings > 0].std()) == pytest.approx(
        (4, 4), rel=0.08
    )
    assert landings[landings < 0].mean() == pytest.approx(-4 * (1 - 5 / 10), rel=0.06)


def test_snakes_reach_the_peaks_that_a_grid_finds_and_jumps_reach_more():
    rng = np.random.default_rng(0)
    height = coloured_noise((400, 400), lambda eta: np.exp(-((2 * np.pi * 2.5 * eta) ** 2)), rng)
    height = height / height.std() - 2.8
    peaks = np.argwhere((height == maximum_filter(height, 5)) & (height > 0))[:, ::-1]

    def reached(tails, jump):
        heads = snakes.find_peaks(height, tails, 3.5, jump)[:, :2]
        return np.mean(np.linalg.norm(peaks[:, None] - heads, axis=2).min(axis=1) < 1.5)

    assert len(peaks) > 20
    assert reached(snakes.highest_tails(height, 5.0), 0.0) == 1
    few = [snakes.jittered_tails(height, 30.0, rng, level=-np.inf) for _ in range(8)]
    assert np.mean([reached(tails, 10.0) for tails in few]) > 1.2 * np.mean(
        [reached(tails, 0.0) for tails in few]
    )
