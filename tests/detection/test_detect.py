import numpy as np
import pytest
from astropy.table import Table, vstack

from psnakes_dist import ColouredBackground, ExponentialPrior, InputError, detect
from psnakes_dist.assess.score import score
from psnakes_dist.assess.simulate.scenarios import SCENARIOS
from tests.fields import coloured_noise, gaussian

SHAPE = (150, 210)


def noisy(seed, *sources):
    return np.random.default_rng(seed).standard_normal(SHAPE) + sum(
        gaussian(SHAPE, *source) for source in sources
    )


@pytest.mark.parametrize("known", [True, False])
def test_errors_are_honest_in_coloured_noise_that_is_not_periodic(known):
    spectrum, pulls = ColouredBackground(8.0, 0.2), []
    truth = np.array(
        [(x, y, 4.0, 2.5) for x in (30.2, 80.7, 130.5, 180.1) for y in (30.9, 75.4, 120.6)]
    )
    for seed in range(10):
        image = coloured_noise((256, 256), spectrum, np.random.default_rng(seed))[:150, :210]
        table = detect(
            image + sum(gaussian(SHAPE, *row) for row in truth),
            radius=(1.5, 4),
            noise=spectrum if known else None,
        )
        assert np.sum(table["snr"] > 6) == len(truth)
        for x, y, amplitude, radius in truth:
            row = table[np.argmin(np.hypot(table["x"] - x, table["y"] - y))]
            pulls.append(
                [
                    (row[name] - true) / row[f"{name}_err"]
                    for name, true in zip(row.colnames, (x, y, amplitude, radius), strict=False)
                ]
            )
    np.testing.assert_allclose(np.mean(pulls, axis=0), 0, atol=0.3)
    np.testing.assert_allclose(np.std(pulls, axis=0), 1, atol=0.18)


def test_hmcl_is_as_good_as_the_paper():
    scenario, found, truths = SCENARIOS["HMcL"], [], []
    for seed in range(150):
        image, truth = scenario.simulate(np.random.default_rng(seed))
        for tables, table in (
            (found, detect(image, **scenario.arguments())),
            (truths, Table(truth)),
        ):
            table["image"] = np.full(len(table), seed)
            tables.append(table)
    assert score(vstack(found), vstack(truths), "box").figures()["total_error_percent"] < 25.15


def test_nothing_found_gives_the_same_columns():
    empty, full = (
        detect(image, radius=3, amplitude=(2, 9), noise=1.0)
        for image in (noisy(0), noisy(0, (50, 60, 5, 3)))
    )
    assert (len(empty), len(full)) == (0, 1)
    assert empty.dtype == full.dtype
    assert full["radius_err"][0] == 0
    assert full["amplitude_err"][0] == pytest.approx(1 / (np.sqrt(np.pi) * 3), rel=1e-4)


def test_the_threshold_is_a_ratio_of_losses():
    image, _ = SCENARIOS["LISNR-16-fix"].simulate(np.random.default_rng(0))
    loose, strict = (
        detect(image, **SCENARIOS["LISNR-16-fix"].arguments(), threshold=odds) for odds in (0.1, 20)
    )
    assert loose["probability"].min() < 0.5
    np.testing.assert_allclose(strict["x"], loose["x"][loose["ln_odds"] > np.log(20)], atol=0.01)


def test_dips_holes_and_the_border():
    image = -noisy(1, (50, 60, 5, 3), (150, 4, 50, 3), (100, 100, 5, 3)) + 100
    image[85:115, 85:115] = np.nan
    (row,) = detect(image, radius=(2, 5), amplitude=(-9, -2), expected_sources=2, border=10)
    assert (row["x"], row["y"], row["amplitude"]) == pytest.approx((50, 60, -5), abs=0.7)


def test_a_source_far_above_the_prior_is_found_once():
    (row,) = detect(
        noisy(2, (90, 70, 500, 4)), radius=(2, 6), amplitude=(1, 3), noise=1.0, expected_sources=1
    )
    assert row["amplitude"] == pytest.approx(500, abs=1)


def test_a_users_own_template_and_prior():
    class Moffat:
        def profile(self, r):
            return (1 + r**2) ** -3

    class LogNormal:
        bounds = (0.5, 100.0)

        def ln_pdf(self, value):
            return -0.5 * np.log(value / 10) ** 2 - np.log(value)

    rows, columns = np.indices(SHAPE)
    image = noisy(3) + 20 * Moffat().profile(np.hypot(columns - 100.4, rows - 70.2) / 6)
    (row,) = detect(
        image,
        template=Moffat(),
        amplitude=LogNormal(),
        radius=ExponentialPrior(4, 2, 12),
        noise=1.0,
        expected_sources=1,
    )
    assert abs(row["amplitude"] - 20) < 3 * row["amplitude_err"] < 2
    assert abs(row["radius"] - 6) < 3 * row["radius_err"] < 0.5


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"image": np.zeros(9)}, "2-D"),
        ({"image": np.full(SHAPE, np.nan)}, "blank"),
        ({"radius": (5, 2)}, "radius"),
        ({"radius": 500}, "radius"),
        ({"amplitude": (-1, 1)}, "one side"),
        ({"noise": -1}, "noise"),
        ({"noise": lambda eta: 0 * eta}, "spectrum"),
        ({"border": 80}, "border"),
        ({"evidence": "best"}, "evidence"),
        ({"expected_sources": 0}, "expected_sources"),
    ],
)
def test_bad_arguments_are_named(changes, cause):
    with pytest.raises(InputError, match=cause):
        detect(**{"image": noisy(0), "radius": 3} | changes)
