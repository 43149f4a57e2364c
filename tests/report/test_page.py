"""What the page holds, against the maps themselves."""

import re
import shutil

import healpy as hp
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table

from psnakes_dist.report import page, payload, remarks
from psnakes_dist.store import results
from psnakes_dist.store.folder import Folder
from psnakes_dist.store.store import Store
from tests.fields import Field
from tests.report.pages import payload as payload_in
from tests.report.pages import stamps_of, values_at
from tests.report.using import reduction_of

MARKUP = "<img src=x onerror=document.title=1>$x_$&.fits"


def rendered(run):
    return "".join(page.render(reduction_of(run)))


def kernel_of(run):
    """The sigma by which resampling smooths the map, in radians."""
    store = Store.open(Folder.at(run))
    return store.manifest.smoothing_pixels * store.grid.pixel


def test_markup_stays_text_in_the_page_of_an_empty_catalogue(command, tmp_path):
    field = Field()
    field.write(tmp_path / MARKUP, field.noise(), BUNIT="</script><b>$\\x$")
    assert command("run", MARKUP, "--fwhm", "4arcmin")[0] == 0
    html = (tmp_path / "run/report.html").read_text()
    assert "No source passed" in html and "could not be" not in html
    assert "<img src=x" not in html and "&lt;img src=x" in html and "</script><b>" not in html
    assert not re.search(r'(src|href)="(?!data:)', html)


def test_messages_are_typeset_and_their_markup_stays_text(finished_run, monkeypatch):
    message = f"In 12 deg2 of {MARKUP}, use `not {MARKUP}`."
    monkeypatch.setattr(remarks, "texts_in", lambda *_: [message])
    html, text = rendered(finished_run), MARKUP.replace("&", "&amp;")
    text = text.replace("<", "&lt;").replace(">", "&gt;")
    assert html.count(f"In 12 deg² of {text}, use <code>not {text}</code>.") == 2
    assert "<img src=x" not in html


@pytest.mark.parametrize("name", ["payload_of", "render"])
def test_a_failure_to_plot_does_not_cost_the_catalogue(
    command, sky_config, finished_run, tmp_path, monkeypatch, name
):
    shutil.copytree(finished_run, tmp_path / "run")
    monkeypatch.setattr(page, name, lambda *_: 1 / 0)
    assert command("run", "--config", sky_config)[0] == 0
    assert "ZeroDivisionError" in (tmp_path / "run/report.html").read_text()


def test_the_whole_sky_is_where_healpy_has_it(finished_run, sky):
    html, rows = rendered(finished_run), Table.read(finished_run / "catalogue.fits")
    pixels = np.r_[0, 12 * 128**2 - 1, np.arange(0, 12 * 128**2, 97)]
    places = SkyCoord(*hp.pix2ang(128, pixels, lonlat=True), unit="deg", frame="galactic").icrs
    shown = values_at(html, {"ra": places.ra.deg, "dec": places.dec.deg})
    smoothed = hp.smoothing(sky.values(), sigma=kernel_of(finished_run))[pixels]
    assert np.isfinite(shown).all() and np.std(shown[0] - smoothed) < 0.15 * smoothed.std()
    bright = rows[(rows["snr"] > 20) & (rows["flags"] == 0)]
    data, snr, residual, depth = values_at(html, bright)
    # Bilinear interpolation has a variance of 1/6 pixel², and the picture's own pixels 0.6²/12.
    pixel = Store.open(Folder.at(finished_run)).grid.pixel
    blur = np.sqrt(kernel_of(finished_run) ** 2 + (1 / 6 + 0.03) * pixel**2)
    kept = 1 / (1 + (2.355 * 60 * np.degrees(blur) / sky.fwhm) ** 2)
    assert len(bright) > 10 and np.all((snr / bright["snr"] > 0.7) & (snr / bright["snr"] < 1.1))
    np.testing.assert_allclose((data - residual) / bright["amplitude"], kept, rtol=0.12)
    np.testing.assert_allclose(depth, bright["flux_err"], rtol=0.1)


@pytest.fixture
def uneven(command, tmp_path):
    """A negative galaxy on a slope, with a hole, and a narrow strip of four times the noise."""
    field = Field(220)
    noise = field.noise() * np.where(abs(np.arange(220) - 160) < 15, 4, 1)
    image = noise + 500 + np.arange(220)[:, None] / 20 - field.source(20, -30, 60, 14, 6, angle=30)
    image -= field.source(28, 50, 25, 4.0)
    image[field.source(0, 0, 1, 12.0) > 0.5] = np.nan
    field.write(tmp_path / "sky.fits", image, BUNIT="mJy/beam")
    assert command("run", "sky.fits", "--fwhm", "4arcmin", "--set", "source.sign=negative")[0] == 0
    return field, image


def assert_shows_the_field(html, field, level):
    def at(*offsets):
        places = field.place(*np.transpose(offsets))
        return values_at(html, {"ra": places.ra.deg, "dec": places.dec.deg})

    widths = np.hypot([14, 6], 2.355 * 60 * np.degrees(kernel_of("run")))
    peak = 60 * 14 * 6 / widths.prod()
    data, _, residual, _ = at((20, -30), (60, 80), (0, 0))
    np.testing.assert_allclose(data[:2] - level(data[1]), [504 - peak, 509.5], atol=4)
    assert residual[0] - data[0] == pytest.approx(peak, abs=4) and np.isnan(data[2])
    galaxy = np.nanargmax(fits.getdata("run/catalogue.fits")["major"])
    model, left, _, pixel = (layer[galaxy] for layer in stamps_of(html))
    # The first row is the northmost, and the first column the eastmost.
    north, east = -pixel * (np.indices(model.shape) - len(model) // 2)
    moments = np.cov([east.ravel(), north.ravel()], aweights=-model.ravel().clip(None, 0))
    variances, axes = np.linalg.eigh(moments)
    assert np.degrees(np.arctan2(*axes[:, 1])) % 180 == pytest.approx(30, abs=3)
    assert 2.355 * np.sqrt(variances[1]) == pytest.approx(widths[0], rel=0.1)
    assert model.min() == pytest.approx(-peak, abs=4) and np.nanmax(np.abs(left)) < 5
    return at


def test_a_field_has_its_values_its_depth_and_upright_stamps(uneven, tmp_path):
    html = (tmp_path / "run/report.html").read_text()
    _, snr, _, depth = assert_shows_the_field(html, uneven[0], lambda _: 0)((28, 50), (-50, 0))
    assert snr[0] > 40 and depth[1] / depth[0] == pytest.approx(4, rel=0.25)
    assert "no stored pictures" not in html


@pytest.mark.parametrize("lost", ["thumbnails", "stamps/c.0.0.0"])
def test_a_run_without_stored_pictures_still_shows_its_map(uneven, tmp_path, lost):
    Folder.at(tmp_path / "run/store.zarr").remove(lost)
    html = rendered(tmp_path / "run")
    assert "no stored pictures" in html
    assert_shows_the_field(html, uneven[0], lambda corner: corner - 509.5)


def test_a_binned_sky_keeps_its_sources(command, monkeypatch, tmp_path):
    monkeypatch.setattr(results, "MOST_CELLS", 1500)
    field, offsets = Field(200), [(-71, 13), (2, 37), (44, -58), (67, 66)]
    field.write("sky.fits", field.noise() + sum(field.source(*at, 6, 4.0) for at in offsets))
    assert command("run", "sky.fits", "--fwhm", "4arcmin", "--set", "tiling.border=22")[0] == 0
    html, rows = (tmp_path / "run/report.html").read_text(), fits.getdata("run/catalogue.fits")[:4]
    assert "shown in cells" in html and np.all(values_at(html, rows)[1] > 0.5 * rows["snr"])
    np.testing.assert_allclose(stamps_of(html)[2][:4, 8, 8], rows["snr"], rtol=0.15)


def test_stamps_shrink_and_then_rows_go_before_the_page_outgrows_its_bound(
    finished_run, monkeypatch
):
    reduction = reduction_of(finished_run)
    table = reduction.catalogue()
    whole, seen = payload.payload_of(reduction, table, "", 1.0), []
    for share in (0.6, 0.2):
        room = payload.FOR_THE_REST + len(whole.sky) + share * len(whole.rows)
        monkeypatch.setattr(payload, "LARGEST_PAGE", room)
        html = "".join(page.render(reduction))
        assert len(html.encode()) < room
        rows = payload_in(html, "rows")
        assert len(str(rows)) < 1.02 * share * len(whole.rows)
        names = rows["columns"][0]["texts"]
        seen.append((rows["stamps"]["side"] < 17, len(names) < len(table), "holds only" in html))
        assert names == list(table["name"][: len(names)]) and len(stamps_of(html)[0]) == len(names)
    assert seen == [(True, False, False), (True, True, True)]
