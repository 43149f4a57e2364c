"""footprint.moc.fits, against the pixels that were searched."""

import healpy as hp
import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from mocpy import MOC
from scipy.ndimage import binary_dilation, binary_erosion

from tests.fields import Field

SPHERE = 4 * np.pi * (180 / np.pi) ** 2


@pytest.mark.parametrize(("projection", "reference"), [("TAN", (40, 50)), ("CAR", (40, 0))])
def test_an_image_with_holes_and_a_ragged_edge(survey, tmp_path, projection, reference):
    field = Field(150, 1.0, projection, reference)
    y, x = np.indices((150, 150))
    valid = (np.hypot(x - 50, y - 90) > 15) & (x < 120 + 10 * np.sin(y / 9))
    path = field.write(tmp_path / "map.fits", np.where(valid, field.noise(), np.nan))
    table = survey({"maps": [{"path": path, "fwhm": "4 arcmin"}], "tiling": {"patch_size": 80}})
    moc = MOC.from_fits(tmp_path / "run/footprint.moc.fits")
    inside = moc.contains_skycoords(field.pixels.ravel()).reshape(valid.shape)
    assert inside[binary_erosion(valid, iterations=3)].all()
    assert not inside[~binary_dilation(valid, iterations=2)].any()
    assert moc.sky_fraction * SPHERE == pytest.approx(table.meta["AREA"], rel=0.03)


def test_a_galactic_sphere_with_a_mask(survey, tmp_path):
    lon, lat = hp.pix2ang(64, np.arange(12 * 64**2), lonlat=True)
    values = np.where(abs(lat) > 20, np.random.default_rng(0).standard_normal(len(lat)), hp.UNSEEN)
    hp.write_map(tmp_path / "map.fits", values, coord="G")
    table = survey({"maps": [{"path": tmp_path / "map.fits", "fwhm": "2.5 deg"}]})
    moc = MOC.from_fits(tmp_path / "run/footprint.moc.fits")
    inside = moc.contains_skycoords(SkyCoord(lon * u.deg, lat * u.deg, frame="galactic"))
    assert inside[abs(lat) > 22].all() and not inside[abs(lat) < 18.5].any()
    assert moc.sky_fraction * SPHERE == pytest.approx(table.meta["AREA"], rel=0.03)
