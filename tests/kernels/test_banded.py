import numpy as np
import pytest
from scipy import sparse

from psnakes_dist.kernels import banded


@pytest.mark.parametrize("smallest", [1, 7, 256])
@pytest.mark.parametrize("reach", [0.0, 0.02, 0.3, 2.0])
def test_it_is_the_dense_inverse(monkeypatch, smallest, reach):
    monkeypatch.setattr(banded, "SMALLEST_BLOCK", smallest)
    rng = np.random.default_rng(0)
    places = np.sort(rng.random(90))
    matrix = rng.uniform(-0.1, 0.1, (90, 90)) * (np.abs(places[:, None] - places) < reach)
    matrix[70, 5] = 0.2  # one that reaches far
    matrix = np.tril(matrix, -1) + np.diag(rng.uniform(2, 3, 90))
    inverse, right = np.linalg.inv(matrix + np.tril(matrix, -1).T), rng.normal(size=90)
    solution, variances = banded.solve_banded(sparse.csr_array(matrix), right)
    np.testing.assert_allclose(solution, inverse @ right, atol=1e-12)
    np.testing.assert_allclose(variances, inverse.diagonal(), atol=1e-12)
