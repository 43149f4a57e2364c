import numpy as np
import pytest
from scipy import stats

from psnakes_dist import ExponentialPrior, GaussianPrior, InputError, PowerLawPrior
from psnakes_dist.model.prior_table import tabulate

CASES = [
    ((2.0, 5.0), stats.uniform(2, 3)),
    (ExponentialPrior(2.0, 1.0, 9.0), stats.truncexpon(4, 1, 2)),
    (GaussianPrior(1.0, 0.5), stats.truncnorm(-2, 8, 1, 0.5)),
    (PowerLawPrior(2.5, 2.0, 2e4), stats.truncpareto(1.5, 1e4, scale=2)),
]


@pytest.mark.parametrize(("prior", "reference"), CASES)
def test_a_table_follows_the_distribution(prior, reference):
    table, shares = tabulate(prior, "test"), np.linspace(0.01, 0.999, 40)
    values = reference.ppf(shares)
    np.testing.assert_allclose(
        [table.ln_pdf(value) for value in values], reference.logpdf(values), atol=0.006
    )
    np.testing.assert_allclose(table.quantiles(shares), values, rtol=0.005)
    np.testing.assert_allclose(table.share_above(values), 1 - shares, rtol=0.01)


def test_a_scaled_table_keeps_unit_area():
    table = tabulate(ExponentialPrior(2.0), "test").scaled(-10)
    assert table.ln_pdf(-5.0) == pytest.approx(stats.expon(scale=20).logpdf(5))


@pytest.mark.parametrize("prior", [(3, 1), (0, np.inf), "wide", (1, 2, 3)])
def test_a_bad_prior_is_named(prior):
    with pytest.raises(InputError, match="radius"):
        tabulate(prior, "radius")
