"""The patches that a run chooses for itself."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from psnakes_dist.plan.request import Request
from psnakes_dist.sky.geometry.frames import ARCMIN
from tests.fields import Field


@pytest.fixture
def planned(tmp_path):
    def plan(size, fwhm, **settings):
        path = Field(size).write(tmp_path / "field.fits", np.ones((size, size)))
        return Request.of({"maps": [{"path": path, "fwhm": f"{fwhm} arcmin"}], **settings}).plan()

    return plan


@pytest.mark.parametrize(("radius", "per_fwhm"), [(None, 2.5), (0.01, 2.5), (5, 2.0)])
def test_the_grid_is_coarser_only_for_wide_sources(planned, radius, per_fwhm):
    source = {"template": "gaussian", "radius": f"{radius} arcmin"} if radius else {}
    assert 4 / (planned(300, 4, source=source).grid.pixel / ARCMIN) == pytest.approx(per_fwhm, 1e-3)


@pytest.mark.parametrize(
    ("field", "size", "patches"), [(400, 256, 4), (470, 320, 4), (600, 256, 9)]
)
def test_a_patch_grows_only_where_that_saves_a_row_of_them(planned, field, size, patches):
    plan = planned(field, 2.5)
    assert (plan.grid.size, len(plan.layout)) == (size, patches)


@pytest.mark.parametrize(
    ("field", "fwhm", "size"), [(2400, 1.4, 400), (2000, 1.4, 256), (2400, 2.0, 256)]
)
def test_only_a_wide_survey_in_fine_pixels_has_larger_patches(tmp_path, field, fwhm, size):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.cdelt = ["RA---CAR", "DEC--CAR"], [-0.5 / 60, 0.5 / 60]
    fits.writeto(tmp_path / "car.fits", np.ones((field, 4 * field), "u1"), wcs.to_header())
    entry = {"path": str(tmp_path / "car.fits"), "fwhm": f"{fwhm} arcmin"}
    assert Request.of({"maps": [entry]}).plan().grid.size == size
