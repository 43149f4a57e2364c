import healpy as hp
import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.utils.masked import Masked

from psnakes_dist import InputError, detect
from tests.fields import gaussian

IMAGE = np.random.default_rng(0).standard_normal((64, 64)) + gaussian((64, 64), 20, 40, 9, 2)
HOLE = np.zeros((64, 64), bool)
HOLE[5:15, 45:60] = True
SPOILT, BLANKED = np.where(HOLE, 1e4, IMAGE), np.where(HOLE, np.nan, IMAGE)


@pytest.fixture(scope="module")
def plain():
    return detect(BLANKED, radius=2, noise=1, amplitude=(1, 20), border=3)


@pytest.mark.parametrize(
    "image",
    [
        CCDData(SPOILT, mask=HOLE, unit="mK"),
        fits.PrimaryHDU(BLANKED, fits.Header({"BUNIT": "mK"})),
        Masked(SPOILT * u.mK, mask=HOLE),
        np.ma.array(SPOILT * u.mK, mask=HOLE),
        np.where(HOLE, hp.UNSEEN, IMAGE) * u.mK,
    ],
    ids=lambda image: type(image).__name__,
)
@pytest.mark.parametrize("amplitude", [(1 * u.mK, 0.02 * u.K), [1000, 20_000] * u.uK])
def test_images_and_numbers_with_units(plain, image, amplitude):
    table = detect(image, radius=2 * u.pix, noise=1e-3 * u.K, amplitude=amplitude, border=3 * u.pix)
    assert len(table) == len(plain) == 1
    assert tuple(table["x", "amplitude"][0]) == pytest.approx(tuple(plain["x", "amplitude"][0]))


@pytest.mark.parametrize(
    ("image", "arguments", "cause"),
    [
        (IMAGE, {"radius": 2 * u.arcmin}, "in pixels"),
        (IMAGE, {"noise": 1 * u.K}, "it has none"),
        (IMAGE * u.K, {"amplitude": (1, 2) * u.Jy}, r"unit \(K\)"),
        (fits.PrimaryHDU(), {}, "2-D array"),
        (fits.HDUList([fits.PrimaryHDU(IMAGE)]), {}, "2-D array"),
        ("map.fits", {}, "2-D array"),
    ],
)
def test_what_cannot_be_converted_is_refused(image, arguments, cause):
    with pytest.raises(InputError, match=cause):
        detect(image, **{"radius": 2} | arguments)
