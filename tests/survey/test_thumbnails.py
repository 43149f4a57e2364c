import numpy as np
import pytest

from psnakes_dist.store.results import Cells
from psnakes_dist.survey.patch.thumbnails import _thumbnail, images_of


@pytest.mark.parametrize("cells", [Cells(3, 1, 34), Cells(3, 4, 9), Cells(1, 7, 6)])
def test_a_thumbnail_has_each_cells_mean_and_its_highest_snr(cells):
    rng = np.random.default_rng(0)
    data, *maps = rng.standard_normal((5, 40, 40), np.float32)
    valid = rng.random((40, 40)) < np.linspace(0, 1, 40)
    layers = np.array([[data], [valid]], np.float32)
    found = _thumbnail(images_of(layers, 5.0, np.array(maps)), cells)
    for row, column in np.ndindex(cells.side, cells.side):
        top, left = cells.first + cells.step * np.array([row, column])
        cell = np.s_[top : top + cells.step, left : left + cells.step]
        own, snr, noise, model = (image[cell][valid[cell]] for image in (data, *maps[:3]))
        if len(own) < 0.3 * cells.step**2:
            assert np.isnan(found[:, row, column]).all()
        else:
            expected = own.mean() + 5, snr.max(), (own - model).mean() + 5, noise.mean()
            np.testing.assert_allclose(found[:, row, column], expected, atol=1e-5)
    assert 0 < np.isnan(found).mean() < 0.6


def test_a_patch_that_was_not_searched_has_a_map_but_no_snr():
    found = _thumbnail(images_of(np.ones((2, 1, 16, 16), np.float32), 0.0, None), Cells(2, 3, 4))
    assert (found[[0, 2]] == 1).all() and np.isnan(found[[1, 3]]).all()
