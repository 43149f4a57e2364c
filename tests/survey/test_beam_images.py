"""A PSF that is given as an image."""

import healpy as hp
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS

from psnakes_dist import InputError, find
from psnakes_dist.plan.request import Request
from tests.fields import SIGMA_PER_FWHM, Field

FIELD = Field(120)
# (east, north, peak, FWHM) of a lopsided PSF's parts, in arcmin.
PARTS = ((0, 0, 1.0, 3.2), (3.5, 1.5, 0.12, 3.2), (-1, -4, 0.06, 3.6), (0, 0, 0.02, 9.0))
PLACES = ((-25.3, 20.4), (18.6, -10.2))
SR = np.radians(1 / 60) ** 2


def lopsided(east, north):
    return sum(
        peak * np.exp(-0.5 * ((east - x) ** 2 + (north - y) ** 2) / (fwhm * SIGMA_PER_FWHM) ** 2)
        for x, y, peak, fwhm in PARTS
    )


AREA = sum(2 * np.pi * peak * (fwhm * SIGMA_PER_FWHM) ** 2 for *_, peak, fwhm in PARTS)


@pytest.fixture(scope="module")
def image():
    """In mJy/sr, of two sources of 1,000 mJy."""
    light = sum(
        FIELD.source(east + x, north + y, peak, fwhm)
        for east, north in PLACES
        for x, y, peak, fwhm in PARTS
    )
    return (300 * light + FIELD.noise()) * 1000 / (300 * AREA * SR)


def picture(size, pixel, turn_deg=0.0, flipped=False, galactic=False):
    wcs, turn = WCS(naxis=2), np.radians(turn_deg)
    wcs.wcs.ctype = ["GLON-TAN", "GLAT-TAN"] if galactic else ["RA---TAN", "DEC--TAN"]
    centre = FIELD.centre.galactic if galactic else FIELD.centre
    wcs.wcs.crval, wcs.wcs.crpix = [centre.data.lon.deg, centre.data.lat.deg], [size // 2 + 1] * 2
    rotation = np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]])
    wcs.wcs.cd = rotation * [1 if flipped else -1, 1] * pixel / 60
    places = wcs.pixel_to_world(*np.indices((size, size))[::-1]).icrs
    east, north = FIELD.centre.spherical_offsets_to(places)
    return fits.PrimaryHDU(7 * lopsided(east.arcmin, north.arcmin), wcs.to_header())


def assert_right(table):
    assert len(table[table["probability"] > 0.9]) == 2
    for place in PLACES:
        row = FIELD.row_at(table, *place, within=0.05)
        assert (row["flux"], row["flags"]) == (pytest.approx(1000, rel=0.01), 0)


@pytest.mark.parametrize(
    "form", [(41, 1.0), (128, 0.3, 35.0), (101, 0.4, -70.0, True), (81, 0.5, 0.0, False, True)]
)
def test_any_shape_at_its_own_scale_and_orientation(survey, image, tmp_path, form):
    picture(*form).writeto(tmp_path / "psf.fits")
    entry = {"path": FIELD.write(tmp_path / "sky.fits", image, BUNIT="mJy/sr")}
    settings = {"maps": [entry | {"beam": tmp_path / "psf.fits"}], "output": {"maps": "residual"}}
    assert_right(survey(settings))
    noise = 1000 / (300 * AREA * SR)
    assert np.nanmax(np.abs(fits.getdata(tmp_path / "run/residual.fits"))) < 5.5 * noise


@pytest.mark.usefixtures("here")
def test_one_without_axes(image, tmp_path):
    with pytest.warns(UserWarning, match="the map's own pixels"):
        assert_right(find((image, FIELD.wcs), beam=picture(41, 1.0).data, unit="mJy/sr"))
    fits.writeto("psf.fits", picture(81, 0.5, 35.0).data)
    beam = {"image": "psf.fits", "pixel": "30 arcsec", "angle": "35 deg"}
    assert_right(find((image, FIELD.wcs), beam=beam, unit="mJy/sr"))


@pytest.mark.parametrize(
    ("hdu", "message"),
    [
        (fits.PrimaryHDU(np.zeros((30, 30))), "no picture of one point source"),
        (fits.PrimaryHDU(FIELD.noise()), "no picture of one point source|pixels wide"),
        (fits.PrimaryHDU(np.array([picture(41, 1.0).data] * 3)), "cube"),
        (fits.PrimaryHDU(picture(41, 1.0).data, fits.Header({"PIXSCALE": 0.01})), "pixel"),
    ],
)
def test_a_bad_image_is_refused(image, tmp_path, hdu, message):
    hdu.writeto(tmp_path / "psf.fits")
    entry = {"path": FIELD.write(tmp_path / "sky.fits", image), "beam": tmp_path / "psf.fits"}
    with pytest.raises(InputError, match=message):
        Request.of({"maps": [entry]}).plan()


def test_a_published_psf_and_its_map(survey, data):
    entry = {"path": data / "hatlas_s250.fits", "unit": "Jy/beam"}
    table = survey({"maps": [entry | {"beam": data / "hatlas_s250_psf.fits"}]})
    plain = survey({"maps": [entry | {"fwhm": "18.2 arcsec"}]}, "plain")[:5]
    ours, theirs = (SkyCoord(own["ra"], own["dec"], unit="deg") for own in (table, plain))
    nearest, apart, _ = theirs.match_to_catalog_sky(ours)
    assert apart.arcsec.max() < 3
    np.testing.assert_allclose(table["point_flux"][nearest], plain["point_flux"], rtol=0.1)


def test_a_b_ell_gets_the_pixel_window_and_a_fwhm_does_not(tmp_path):
    np.savetxt(tmp_path / "bl.txt", hp.gauss_beam(np.radians(3 / 60), 15_000))
    entry = {"path": FIELD.write(tmp_path / "sky.fits", FIELD.noise())}

    def variance(**keys):
        return Request.of({"maps": [entry | keys]}).plan().bands[0].beam.area() / (2 * np.pi * SR)

    own, beam = (3 * SIGMA_PER_FWHM) ** 2, tmp_path / "bl.txt"
    assert variance(beam=beam) == pytest.approx(own + 1 / 12, rel=2e-3)
    assert variance(beam=beam, pixel_window=False) == pytest.approx(own, rel=2e-3)
    assert variance(fwhm="3 arcmin") == pytest.approx(own)
