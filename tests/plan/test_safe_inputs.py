"""A file gives the right rows under default settings, or a refusal that names the cure."""

import gzip
import zipfile

import healpy as hp
import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.nddata import CCDData, StdDevUncertainty
from astropy.table import Table

import psnakes_dist
from psnakes_dist import InputError
from psnakes_dist.catalogue.flags import Flag
from psnakes_dist.catalogue.reading.sources import read_sources
from psnakes_dist.io import unpacking
from psnakes_dist.plan.request import Request
from tests.fields import Field
from tests.needs import package

pytestmark = [pytest.mark.usefixtures("here"), pytest.mark.filterwarnings("ignore::UserWarning")]

BEAM = {"BUNIT": "mJy/beam", "BMAJ": 4 / 60, "BMIN": 4 / 60}
PLACES = [(0, 0), (30, -35), (-40, 20)]
FIELD = Field()
CLEAN = FIELD.noise() + sum(FIELD.source(*place, 20, 4.0) for place in PLACES)
RIM = np.indices(CLEAN.shape)[1] < 25


def hdu(data, **cards):
    header = FIELD.wcs.to_header()
    header.update(cards)
    return fits.PrimaryHDU(np.asarray(data, np.float32), header)


def saved(path, *hdus, **options):
    fits.HDUList(list(hdus)).writeto(path, **options)
    return str(path)


def band_of(path, **keys):
    return Request.of({"maps": [{"path": str(path), **keys}]}).plan().bands[0]


def assert_only_the_sources(table):
    assert np.sum(table["probability"] > 0.9) == len(PLACES) >= len(table) - 1
    for place in PLACES:
        row = FIELD.row_at(table, *place)
        assert abs(row["flux"] - 20) < 4 * row["flux_err"] < 3


@pytest.fixture(scope="module")
def iqu():
    """One source at an angle of 30° by the IAU's convention."""
    fluxes = [500, 100 * np.cos(np.pi / 3), 100 * np.sin(np.pi / 3)]
    noise = np.array([FIELD.noise(seed) for seed in range(3)])
    return noise + np.multiply.outer(fluxes, FIELD.source(0, 0, 1.0, 4.0))


def angle_in(sky, **keys):
    table = psnakes_dist.find(sky, **{"polarisation": True} | keys)
    return FIELD.row_at(table, 0, 0)["pol_angle"]


@pytest.mark.outside
def test_an_iau_file_that_went_through_pixell(iqu):
    package("pixell")
    from pixell import enmap

    axis = {"CTYPE3": "STOKES", "CRVAL3": 1, "CRPIX3": 1, "CDELT3": 1}
    read = enmap.read_map(saved("iau.fits", hdu(iqu, POLCCONV="IAU", **axis)))
    assert angle_in(read, fwhm="4 arcmin", unit="mJy/beam") == pytest.approx(30, abs=1)
    enmap.write_map("again.fits", read)
    with pytest.raises(InputError, match="cosmo, which is what pixell writes"):
        angle_in("again.fits", fwhm="4 arcmin", unit="mJy/beam")
    keys = {"fwhm": "4 arcmin", "unit": "mJy/beam", "polarisation": {"convention": "cosmo"}}
    assert angle_in("again.fits", **keys) == pytest.approx(30, abs=1)


def test_a_stokes_axis_without_cards_has_the_defaults_of_fits(iqu):
    path = saved("bare.fits", hdu(iqu, CTYPE3="STOKES", **BEAM))
    assert angle_in(path) == pytest.approx(30, abs=1)
    with pytest.raises(InputError, match="does not say which plane is which"):
        angle_in(saved("half.fits", hdu(iqu, CTYPE3="STOKES", CRVAL3=1, **BEAM)))


def healpix(path, plane_in=None, unit="uK", **cards):
    values = np.random.default_rng(0).standard_normal(hp.nside2npix(64))
    if plane_in:
        vectors = hp.Rotator(coord=plane_in + "G")(hp.pix2vec(64, np.arange(len(values))))
        values += 100 * np.exp(-np.abs(vectors[2]) / 0.05)
    hp.write_map(path, values, column_units=unit, extra_header=list(cards.items()), overwrite=True)
    return path


def test_a_healpix_map_needs_something_to_give_its_frame(command):
    code, _, said = command("run", healpix("m.fits"), "--fwhm", "2deg")
    assert code == 2 and "--frame galactic" in said
    code, printed, _ = command("inspect", "m.fits", "--fwhm", "2deg", "--frame", "equatorial")
    assert code == 0 and "equatorial" in printed
    with pytest.raises(InputError, match='frame="galactic"'):
        psnakes_dist.find(hp.read_map("m.fits"), fwhm="2 deg")
    assert band_of(healpix("m.fits", TELESCOP="WMAP"), fwhm="2 deg").map.frame == "galactic"
    for letter, frame in zip("GCE", ("galactic", "equatorial", "ecliptic"), strict=True):
        assert band_of(healpix("m.fits", letter), fwhm="2 deg").map.frame == frame


def test_wmaps_files_need_no_frame(data):
    for path in data.glob("wmap_band*.fits"):
        assert band_of(path, fwhm="4 deg").map.frame == "galactic"


def test_a_bare_kelvin_in_a_healpix_map():
    keys = {"fwhm": "2 deg", "frame": "galactic", "frequency": "353 GHz"}
    with pytest.raises(InputError, match="thermodynamic or Rayleigh-Jeans"):
        band_of(healpix("m.fits", unit="K"), **keys)
    thermodynamic = band_of("m.fits", unit="K_CMB", **keys).intensity
    planck = healpix("m.fits", unit="K", TELESCOP="Planck")
    assert band_of(planck, **keys).intensity == thermodynamic


def test_a_bandpass_says_what_its_response_is_to(tmp_path):
    path = saved("m.fits", hdu(CLEAN, **BEAM | {"BUNIT": "uK_CMB"}))
    rows = np.c_[np.linspace(120, 180, 61), np.ones(61)]

    def intensity(heading, **bandpass):
        np.savetxt(tmp_path / "band.txt", rows, header=heading)
        bandpass["path"] = "band.txt"
        return band_of(path, frequency="150 GHz", bandpass=bandpass).intensity

    with pytest.raises(InputError, match="does not say whether its response"):
        intensity("GHz response")
    to_rj, to_intensity = (intensity("", response=to) for to in ("rayleigh_jeans", "intensity"))
    assert abs(to_rj / to_intensity - 1) > 0.005
    assert intensity("GHz, response to a Rayleigh-Jeans source") == to_rj
    assert intensity("GHz, response to intensity") == to_intensity


@pytest.mark.parametrize("level", [5.0, -0.1, 1e-7])
def test_a_constant_image_has_no_rows(level):
    with pytest.raises(InputError, match="nothing to search"):
        psnakes_dist.find(hdu(np.full(CLEAN.shape, level), **BEAM))


def test_one_map_cannot_be_two_bands():
    first, copy = (saved(name, hdu(CLEAN, **BEAM)) for name in ("a.fits", "b.fits"))
    scaled = saved("c.fits", hdu(CLEAN / 1000, **BEAM | {"BUNIT": "Jy/beam"}))
    for second in (first, copy, scaled):
        with pytest.raises(InputError, match=r"is the same data as maps\.0"):
            psnakes_dist.find([first, second], frequency=["90 GHz", "150 GHz"])


@pytest.mark.parametrize(("name", "power"), [("coverage", -2), ("stDev", 1)])
def test_depth_as_herschels_archive_has_it(name, power):
    rms = np.where(RIM, 12.0, 1.0)
    image = hdu(CLEAN + (rms - 1) * FIELD.noise(), **BEAM)
    path = saved("m.fits", image, fits.ImageHDU(rms**power, name=name))
    assert band_of(path).depth is not None
    assert_only_the_sources(psnakes_dist.find(path))


@pytest.mark.parametrize("mark", [1e15, np.inf])
def test_junk_behind_a_huge_rms(mark):
    image = hdu(np.where(RIM, 1e4 * FIELD.noise(1) ** 3, CLEAN), **BEAM)
    path = saved("m.fits", image, fits.ImageHDU(np.where(RIM, mark, 1.0), name="RMS"))
    assert_only_the_sources(psnakes_dist.find(path))


def test_of_rounded_values_only_an_area_of_zeros_is_missing():
    whole = psnakes_dist.find(hdu(np.where(RIM, np.nan, CLEAN), **BEAM))
    rounded = psnakes_dist.find(hdu(np.where(RIM, 0, CLEAN.round()), **BEAM))
    assert rounded.meta["AREA"] == pytest.approx(whole.meta["AREA"], rel=0.02)
    assert_only_the_sources(rounded)


def test_the_mask_that_ccddata_writes():
    ghost = FIELD.source(45, 45, 50, 4.0)
    errors = StdDevUncertainty(np.ones(CLEAN.shape))
    for name, more in (("bare.fits", {}), ("full.fits", {"uncertainty": errors})):
        CCDData(CLEAN + ghost, unit=u.mJy / u.beam, wcs=FIELD.wcs, mask=ghost > 0.1, **more).write(
            name
        )
        assert_only_the_sources(psnakes_dist.find(name, fwhm="4 arcmin"))


def test_a_wrong_datasum_is_damage_and_a_stale_checksum_is_not(tmp_path):
    path = tmp_path / saved("m.fits", hdu(CLEAN, OBJECT="before", **BEAM), checksum=True)
    path.write_bytes(whole := path.read_bytes().replace(b"before", b"edited"))
    assert band_of(path).size == CLEAN.size
    path.write_bytes(whole[:9000] + bytes([whole[9000] ^ 1]) + whole[9001:])
    with pytest.raises(InputError, match="DATASUM"):
        band_of(path)


def test_forced_photometry_beside_a_bright_source():
    image = 0.1 * FIELD.noise() + FIELD.source(0, 0, 100, 4.0)
    psnakes_dist.find(hdu(image, **BEAM), out="run")
    measure = psnakes_dist.open_run("run").measure
    beside, alone, on = (
        measure(FIELD.place(np.array([east]), np.zeros(1)))[0] for east in (0.7 * 4, 40, 0)
    )
    assert abs(beside["flux"]) < 3 * beside["flux_err"] and beside["flags"] == Flag.BLENDED
    assert beside["flux_err"] > 1.5 * alone["flux_err"] and alone["flags"] == 0
    assert on["flux"] == pytest.approx(100, abs=0.3) and on["flags"] == 0


@pytest.mark.parametrize(
    ("text", "is_inert"),
    [
        *((text, True) for text in ("-00:06:00", "+12 30 45.6", "-1.5e-3", "--", "-12d30m")),
        *((text, False) for text in ("=1+1", "-1+1", "+A1", "@SUM(1)", "-2+cmd|' /C x'!A0")),
    ],
)
def test_in_a_csv_only_a_formula_gains_an_apostrophe(text, is_inert):
    from psnakes_dist.catalogue.writing.writers import encode

    written = encode(Table({"ra": [1.0], "mine": [text]}), "t.csv").decode()
    assert written.splitlines()[-1] == "1.0," + "'" * (not is_inert) + text


def test_zipped_maps_and_gzipped_tables(tmp_path):
    with zipfile.ZipFile("m.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(saved("m.fits", hdu(CLEAN, **BEAM)))
    assert_only_the_sources(psnakes_dist.find("m.zip"))
    (tmp_path / "t.csv.gz").write_bytes(gzip.compress(b"ra,dec\n10.5,-3\n"))
    assert read_sources(tmp_path / "t.csv.gz", {})["ra"].tolist() == [10.5]


def test_pixells_matrix_of_inverse_variances():
    rms = np.where(RIM, 12.0, 1.0)
    weights = saved("ivar.fits", hdu(np.multiply.outer(np.diag([1, 0.5, 0.5]), rms**-2)))
    image = hdu(CLEAN + (rms - 1) * FIELD.noise(), **BEAM)
    assert_only_the_sources(psnakes_dist.find(image, inverse_variance=weights))


def test_a_file_that_would_unpack_past_the_limit_is_refused_by_its_header(tmp_path):
    header = hdu(CLEAN, **BEAM).header
    header["NAXIS1"] = header["NAXIS2"] = int(unpacking.LARGEST_UNPACKED**0.5)
    (tmp_path / "m.fits.gz").write_bytes(gzip.compress(header.tostring().encode() + bytes(10**6)))
    with pytest.raises(InputError, match="the limit is 32 GB"):
        band_of("m.fits.gz")
