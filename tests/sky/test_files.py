import gzip
import os
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

from psnakes_dist import InputError
from psnakes_dist.io import fits_file
from psnakes_dist.io.unpacking import plain_content
from psnakes_dist.sky.geometry import frames
from psnakes_dist.sky.maps.pixels import MapChoice, sample
from psnakes_dist.sky.reading import beam_files
from psnakes_dist.sky.reading.beam_tables import BeamChoice
from psnakes_dist.sky.reading.map_file import open_map
from psnakes_dist.sky.units import parse_unit, settle_kelvin
from tests.fields import Field

VALUES = np.arange(1, 12 * 32**2 + 1, dtype=np.float32)
DIRECTIONS = np.column_stack(hp.pix2vec(32, np.arange(len(VALUES))))


def write(path, values=VALUES, **options):
    hp.write_map(path, values, coord="C", dtype=options.pop("dtype", np.float32), **options)
    return path


@pytest.mark.parametrize("maps", [1, 3])
def test_a_scattered_read_maps_a_part_of_the_file_at_a_time(tmp_path, monkeypatch, maps):
    column = open_map(MapChoice(write(tmp_path / "sky.fits", [VALUES] * maps))).column
    index, spans = np.random.default_rng(0).integers(0, len(VALUES), (20, 30)), []
    mapped = fits_file.Column._mapped
    monkeypatch.setattr(fits_file, "MOST_MAPPED", 4 * maps * 1000)
    monkeypatch.setattr(
        fits_file.Column, "_mapped", lambda own, at: spans.append(np.ptp(at)) or mapped(own, at)
    )
    np.testing.assert_array_equal(column.read(index), VALUES[index])
    assert len(spans) == 13 and max(spans) < 1000


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.int32])
@pytest.mark.parametrize("options", [{}, {"fits_IDL": False}, {"nest": True}])
def test_healpix_forms_read_alike(tmp_path, dtype, options):
    values = hp.reorder(VALUES, r2n=True) if options.get("nest") else VALUES
    path = write(
        tmp_path / "map.fits.gz", [-values, values], dtype=dtype, column_names=["Q", "T"], **options
    )
    np.testing.assert_array_equal(sample(open_map(MapChoice(path)), DIRECTIONS), VALUES)
    np.testing.assert_array_equal(sample(open_map(MapChoice(path, field=0)), DIRECTIONS), -VALUES)


def test_an_explicit_map_has_holes_where_it_lists_no_pixel(tmp_path):
    path = write(tmp_path / "map.fits", np.where(VALUES % 3, VALUES, hp.UNSEEN), partial=True)
    np.testing.assert_array_equal(
        sample(open_map(MapChoice(path)), DIRECTIONS), np.where(VALUES % 3, VALUES, np.nan)
    )


@pytest.mark.parametrize(
    ("cards", "cause"),
    [
        ({"NSIDE": 2**29}, "NSIDE"),
        ({"NSIDE": 64}, "needs 49,152"),
        ({"ORDERING": ""}, 'ordering="ring"'),
        ({"COORDSYS": "X"}, "frame="),
    ],
)
def test_a_header_that_cannot_be_trusted_is_refused(tmp_path, cards, cause):
    with fits.open(write(tmp_path / "map.fits"), mode="update") as hdus:
        hdus[1].header.update(cards)
    with pytest.raises(InputError, match=cause):
        open_map(MapChoice(tmp_path / "map.fits"))


@pytest.mark.parametrize("share", [0.01, 0.07, 0.5, 0.9])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_truncated_file_is_refused(tmp_path, share, pack):
    content = pack(write(tmp_path / "map.fits").read_bytes())
    (tmp_path / "cut.fits").write_bytes(content[: int(share * len(content))])
    with pytest.raises(InputError, match="truncated"):
        open_map(MapChoice(tmp_path / "cut.fits"))


@pytest.mark.parametrize("form", ["degenerate", "extension", "scaled", "packed", "swapped"])
def test_image_forms_read_alike(tmp_path, form):
    field = Field(40)
    image, header = np.arange(1.0, 1601).reshape(40, 40), field.wcs.to_header()
    hdus = [
        fits.PrimaryHDU(),
        fits.ImageHDU(0 * image, header, "WHT"),
        fits.ImageHDU(image, header, "SCI"),
    ]
    if form == "degenerate":
        header.update(WCSAXES=4, CTYPE3="FREQ", CRVAL3=1.4e9, CRPIX3=1, CTYPE4="STOKES")
        hdus = [fits.PrimaryHDU(image[None, None], header)]
    elif form == "scaled":
        hdus = [fits.PrimaryHDU(image.copy(), header)]
        hdus[0].scale("int16", bscale=0.5, bzero=100)
    elif form == "packed":
        hdus = [fits.PrimaryHDU(), fits.CompImageHDU(image.astype(np.int32), header)]
    elif form == "swapped":
        hdus = [fits.PrimaryHDU(image.T, field.wcs.swapaxes(0, 1).to_header())]
    fits.HDUList(hdus).writeto(tmp_path / "image.fits")
    sky_map = open_map(MapChoice(tmp_path / "image.fits"))
    np.testing.assert_array_equal(
        sample(sky_map, frames.to_vectors(field.pixels.ra.rad, field.pixels.dec.rad)), image
    )
    assert sky_map.pixel_area == pytest.approx(frames.ARCMIN**2, rel=1e-3)
    assert sky_map.header.frequency_hz == (1.4e9 if form == "degenerate" else None)


def test_a_cube_and_an_image_without_a_wcs_are_refused(tmp_path):
    Field(20).write(tmp_path / "cube.fits", np.ones((3, 20, 20)), WCSAXES=3, CTYPE3="FREQ")
    fits.writeto(tmp_path / "plain.fits", np.ones((20, 20)))
    for name, cause in (("cube.fits", "field=0"), ("plain.fits", "no celestial WCS")):
        with pytest.raises(InputError, match=cause):
            open_map(MapChoice(tmp_path / name))


# mJy/sr at 143 GHz, for a beam of 1e-6 sr and a pixel of 1e-7 sr. RJ is 2kν²/c².
RJ = 2 * 1.380649e-23 * 143e9**2 / 299792458**2 * 1e29
CMB = RJ * (1.259016 / np.sinh(1.259016)) ** 2
UNITS = {
    "K_CMB": CMB,
    "Kcmb": CMB,
    "mK, thermodynamic": CMB / 1e3,
    "muK": CMB / 1e6,
    "µK_CMB": CMB / 1e6,
    "K_RJ": RJ,
    "mK (antenna)": RJ / 1e3,
    "MJy/sr": 1e9,
    "MJy sr-1": 1e9,
    "Jy/beam": 1e9,
    "mJy/beam": 1e6,
    "Jy/pix": 1e10,
    "Jy pixel-1": 1e10,
    "Jy/arcsec^2": 1e3 * 206264.806**2,
}


@pytest.mark.parametrize("case", [str, str.upper, str.lower])
@pytest.mark.parametrize(("text", "expected"), UNITS.items())
def test_units_in_any_case(text, expected, case):
    unit = settle_kelvin(parse_unit(case(text)), 143e9, "Planck", "maps.0")
    assert unit.millijansky_per_sr(143e9, 1e-6, 1e-7) == pytest.approx(expected, rel=1e-4)


def test_a_bare_kelvin_is_an_error_only_where_it_matters():
    assert settle_kelvin(parse_unit("K"), 1.4e9, "", "maps.0").kind == "rj"
    assert "thermodynamic" in str(settle_kelvin(parse_unit("K"), 143e9, "ACT", "maps.0").assumption)
    with pytest.raises(InputError, match='unit="K_CMB" or unit="K_RJ"'):
        settle_kelvin(parse_unit("K"), 143e9, "", "maps.0")


@given(st.text(max_size=12))
def test_no_unit_crashes_the_reader(text):
    value = parse_unit(text).millijansky_per_sr(1e11, 1, 1)
    assert value is None or value > 0


@pytest.mark.parametrize("form", ["fits", "one column", "coarse", "spreadsheet"])
def test_b_ell_files(tmp_path, form):
    sigma, path = 10 * frames.ARCMIN / np.sqrt(8 * np.log(2)), tmp_path / "beam"
    values = hp.gauss_beam(10 * frames.ARCMIN, 2000)
    if form == "fits":
        hp.write_cl(str(path), values)
    elif form == "one column":
        np.savetxt(path, 7 * values)
    elif form == "coarse":
        np.savetxt(path, np.c_[np.arange(2001), values][::100], header="ell b_ell")
    else:
        path.write_text(
            "My beam\r\nell;b\r\n"
            + "".join(f"{n};{b:.8f}\r\n".replace(".", ",") for n, b in enumerate(values)),
            "utf-8-sig",
        )
    beam = beam_files.read_transfer(BeamChoice(path), [])
    assert (beam.sigma, beam.area()) == pytest.approx((sigma, 2 * np.pi * sigma**2), rel=2e-3)


def test_the_pixel_window_is_that_of_averaged_pixels(tmp_path):
    ell = 64
    alm = np.zeros(hp.Alm.getsize(ell), complex)
    alm[hp.Alm.getidx(ell, ell, np.arange(ell + 1))] = np.exp(
        2j * np.pi * np.random.default_rng(0).random(ell + 1)
    )
    averaged, centres = hp.ud_grade(hp.alm2map(alm, 512), 32), hp.alm2map(alm, 32)
    window = np.exp(
        -ell * (ell + 1) * open_map(MapChoice(write(tmp_path / "map.fits"))).pixel_variance() / 2
    )
    assert window == pytest.approx(averaged @ centres / (centres @ centres), abs=0.005)


def test_a_b_ell_that_does_not_start_at_1_is_scaled_with_a_note(tmp_path):
    np.savetxt(tmp_path / "beam", 0.7 * hp.gauss_beam(10 * frames.ARCMIN, 2000))
    assert beam_files.read_transfer(BeamChoice(tmp_path / "beam"), notes := []).values[0] == 1
    assert "starts at 0.7" in notes[0]


@pytest.mark.parametrize("start", [0.0, 0.7])
def test_a_b_ell_with_a_filter_in_it_is_refused_or_taken_as_it_stands(tmp_path, start):
    ell = np.arange(4001)
    values = hp.gauss_beam(5 * frames.ARCMIN, 4000) * (
        1 - (1 - start) * np.exp(-((ell / 200) ** 2))
    )
    np.savetxt(tmp_path / "beam", np.c_[ell, values])
    with pytest.raises(InputError, match="includes a filter"):
        beam_files.read_transfer(BeamChoice(tmp_path / "beam"), [])
    beam, found = beam_files.read_filtered_transfer(BeamChoice(tmp_path / "beam"), [])
    eta = np.sqrt(ell * (ell + 1)) / (2 * np.pi)
    np.testing.assert_allclose(
        beam.transfer(eta, 0 * eta) * found.round_part(eta), values, atol=1e-3
    )
    assert beam.sigma == pytest.approx(5 * frames.ARCMIN / np.sqrt(8 * np.log(2)), rel=0.005)


@pytest.mark.parametrize("values", [100 * np.ones(50), np.zeros(50), np.linspace(-40, 0, 50)])
def test_a_filter_in_other_units_is_refused(tmp_path, values):
    np.savetxt(tmp_path / "filter", values)
    with pytest.raises(InputError, match="from 0 to about 1"):
        beam_files.read_filter(tmp_path / "filter")


def test_an_image_may_keep_the_keywords_of_its_cube(tmp_path):
    cards = {"WCSAXES": 4, "CTYPE3": "FREQ", "CRVAL3": 1.4e8, "CRPIX3": 1, "CTYPE4": "STOKES"}
    sky_map = open_map(
        MapChoice(Path(Field(20).write(tmp_path / "cut.fits", np.ones((20, 20)), **cards)))
    )
    assert (sky_map.shape, sky_map.header.frequency_hz) == ((20, 20), 1.4e8)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # of a fork beside threads
def test_a_forked_process_reads_a_map_at_its_own_position(tmp_path):
    write(path := tmp_path / "map.fits")
    os.lseek(ours := plain_content(path).stream.fileno(), 0, os.SEEK_SET)
    if not (child := os.fork()):
        try:
            os.lseek(plain_content(path).stream.fileno(), 100, os.SEEK_SET)
            os._exit(0)
        finally:
            os._exit(1)
    assert os.waitpid(child, 0)[1] == 0 == os.lseek(ours, 0, os.SEEK_CUR)
