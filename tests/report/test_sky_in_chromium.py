"""The report's sky, used with a mouse and a keyboard."""

import re
from urllib.parse import parse_qs, urlsplit

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table

from benchmarks.browser import opened, settle
from tests.fields import Field
from tests.report.using import (
    SIZES,
    arcmin_per_pixel,
    colours,
    is_seen,
    is_too_wide,
    middle,
    reduction_of,
    under,
    written,
)

pytestmark = pytest.mark.outside


def test_the_sky_the_table_and_the_stamps_follow_each_other(browser, whole_sky):
    path, table = whole_sky
    row = table[(table["flags"] == 0) & (table["snr"] > 15) & (abs(table["dec"]) < 60)][-1]
    place = SkyCoord(row["ra"], row["dec"], unit="deg")
    with opened(browser, path) as page:
        page.select_option("[name=frame]", "icrs")
        page.fill("#filter", row["name"])
        page.click("#catalogue tbody td")
        page.get_by_label("S/N", exact=True).check()
        page.get_by_label("Grid").uncheck()
        here, snr = under(page, centre := middle(page))
        assert here.separation(place).arcmin < 10 and 0.6 < snr / row["snr"] < 1.1
        picture = colours(page, "#sky")
        assert (
            picture[len(picture) // 2, picture.shape[1] // 2, 0] > 240 > 2 * np.median(picture) - 60
        )
        labels = page.locator("#stamps figcaption").all_inner_texts()
        assert labels == ["Map", "Model", "Residual", "S/N"]
        red, green = colours(page, "#stamps canvas >> nth=1")[68, 68]
        assert red > green + 60
        query = parse_qs(urlsplit(page.get_attribute("#catalogue a", "href")).query)
        assert SkyCoord(query["Coord"][0], unit="deg").separation(place).arcsec < 0.1

        # North is up and east to the left; a drag takes the sky along; the wheel holds its place.
        north, east = (under(page, centre - step)[0] for step in ([0, 100], [100, 0]))
        assert place.position_angle(north).wrap_at("180d").deg == pytest.approx(0, abs=2)
        assert place.position_angle(east).deg == pytest.approx(90, abs=2)
        page.mouse.move(*centre), page.mouse.down()
        page.mouse.move(*(moved := centre + np.array([0, 90])), steps=3), page.mouse.up()
        page.keyboard.down("Control"), page.mouse.wheel(0, -240), settle(page)
        page.keyboard.up("Control")
        assert under(page, moved)[0].separation(place).arcmin < 15
        closer = under(page, moved - [0, 100])[0].separation(place) / north.separation(place)
        assert 0.4 < closer < 0.6

        page.fill("#filter", "")
        page.focus("#catalogue tbody tr"), page.keyboard.press("Enter")
        assert page.inner_text("#chosen") == table["name"][0]
        page.locator("[data-row]").first.click()
        brightest = page.inner_text("#chosen")
        assert brightest == table["name"][np.argmax(table["flux"])]


def test_a_source_that_is_clicked_selects_its_row(browser, command, tmp_path):
    markup, field = "<img src=x onerror=alert(1)>.fits", Field(200)
    image = field.noise() + field.source(-40, 0, 40, 20, 8, angle=90)
    image += sum(field.source(x, y, 20, 4.0) for x in range(0, 90, 20) for y in range(-80, 90, 30))
    field.write(markup, image, BUNIT="</script><img src=x onerror=alert(1)>")
    assert command("run", markup, "--fwhm", "4arcmin")[0] == 0
    table = Table.read("run/catalogue.fits")
    with opened(browser, tmp_path / "run/report.html", SIZES[0]) as page:
        assert page.title() == f"Sources in {markup}" and "</script>" in page.inner_text("#ticks")
        centre = middle(page)
        per_pixel = (
            under(page, centre)[0].separation(under(page, centre - [0, 100])[0]).arcmin / 100
        )
        last = table[table["snr"] > 10][-1]
        east, north = field.centre.spherical_offsets_to(
            SkyCoord(last["ra"], last["dec"], unit="deg")
        )
        page.mouse.click(*centre - np.array([east.arcmin, north.arcmin]) / per_pixel)
        assert page.inner_text("#catalogue [aria-selected] td") == last["name"]
        assert is_seen(page, "[aria-selected] .name") and page.locator("img[src=x]").count() == 0

        page.click("[data-term=EXTENDED]"), page.get_by_label("Grid").uncheck()
        page.click("[name=closer]")
        red, green = np.moveaxis(colours(page, "#sky"), 2, 0)
        y, x = np.nonzero((red > green + 40) & (green > 130))
        sides = np.array([np.ptp(x), np.ptp(y)]) * per_pixel / 2
        np.testing.assert_allclose(sides, np.sqrt(np.square([20, 8]) - 16), rtol=0.12)


@pytest.fixture
def field_page(field_run, tmp_path):
    """A field that is 200 arcmin wide, with a beam of 4."""
    return written(reduction_of(field_run), tmp_path)


def test_the_residual_is_shown_about_zero_and_read_out(browser, command, tmp_path):
    field = Field(120)
    field.write(
        "sky.fits", field.noise() + field.source(0, 0, 200, 4.0) - field.source(30, 30, 9, 4.0)
    )
    assert command("run", "sky.fits", "--fwhm", "4arcmin")[0] == 0
    with opened(browser, tmp_path / "run/report.html") as page:
        page.get_by_label("Residual").check(), page.get_by_label("Grid").uncheck()
        page.get_by_label("Sources", exact=True).uncheck(), settle(page)
        ticks = [float(text) for text in page.locator("#ticks span").all_inner_texts()]
        assert ticks == [-own for own in ticks[::-1]] and 0 < ticks[-1] < 5
        under(page, middle(page))
        layer, value = page.inner_text("#readout b").split()
        assert layer == "residual" and abs(float(value)) < 2
        assert float(re.search(r"map (\S+)", page.inner_text("#readout"))[1]) > 80
        picture = colours(page, "#sky")
        centre = picture[len(picture) // 4 :, picture.shape[1] // 2 - 50 :][:150, :100, 0]
        assert np.median(centre) > 200 and centre.min() < 130  # pale, with blue for what is below


def test_the_wheel_scrolls_the_page_and_zoom_stays_within_the_map(browser, field_page):
    with opened(browser, field_page) as page:
        whole, height = arcmin_per_pixel(page), page.locator("#sky").bounding_box()["height"]
        page.mouse.wheel(0, 60), page.wait_for_function("() => scrollY > 0")
        assert arcmin_per_pixel(page) == pytest.approx(whole, rel=0.02)
        page.focus("#sky"), page.keyboard.press("=")
        assert arcmin_per_pixel(page) == pytest.approx(whole / 2, rel=0.03)
        for key, (least, most) in {"-": (200, 300), "+": (20, 50)}.items():
            for _ in range(12):
                page.keyboard.press(key)
            assert least < arcmin_per_pixel(page) * height < most
        assert colours(page, "#sky")[..., 0].std() > 20
        for _ in range(60):
            page.keyboard.press("ArrowUp")
        assert under(page, middle(page))[0].separation(Field(9).centre).arcmin < 110


@pytest.mark.parametrize("box", ["[name=place]", "#filter"])
def test_the_sky_goes_to_a_position(browser, whole_sky, box):
    path, table = whole_sky
    quasar, south = SkyCoord(187.277, 2.052, unit="deg"), SkyCoord(15.5, -0.5, unit="deg")
    with opened(browser, path) as page:
        for words, place in {
            "187.28 2.05": quasar,
            "1:02:00 -00:30:00": south,
            "12:29:06 +02:03:08": quasar,
            "15.5, \u22120.5": south,
            "12h29m06.7s+02d03m08s": quasar,
            "01 02 00 -00 30": south,
            "gal 289.95 64.36": quasar,
        }.items():
            page.fill(box, words), page.press(box, "Enter")
            assert under(page, middle(page))[0].separation(place).arcmin < 8, words
            assert page.inner_text("#shown").endswith(f"of {len(table)}")
        row = table[100]
        page.fill(box, f"{row['ra'] + 0.05:.3f} {row['dec']:.3f}"), page.press(box, "Enter")
        assert page.inner_text("#chosen") == row["name"]


def test_a_position_that_is_wrong_or_off_the_map_is_explained(browser, field_page):
    with opened(browser, field_page) as page:
        for words, notice in {
            "187.28 2.05": "outside this map",
            "3C 273": "Write a position like",
            "40 50": "The nearest source is PSN",
            "40 95": "Write a position like",
        }.items():
            page.fill("[name=place]", words), page.keyboard.press("Enter"), settle(page)
            assert notice in page.inner_text("#notice")
            assert under(page, middle(page))[0].separation(Field(9).centre).arcmin < 5


def test_a_narrowed_window_keeps_the_whole_sky_and_the_whole_readout(browser, whole_sky):
    with opened(browser, whole_sky[0]) as page:
        page.get_by_label("Grid").uncheck(), page.get_by_label("Sources", exact=True).uncheck()
        for width, height in SIZES[2:]:
            page.set_viewport_size({"width": width, "height": height}), settle(page)
            page.locator("#viewer").scroll_into_view_if_needed()
            y, x = np.nonzero((picture := colours(page, "#sky")).any(axis=2))
            assert np.ptp(x) / np.ptp(y) == pytest.approx(2, abs=0.05)
            assert 0.95 < max(np.ptp(x) / picture.shape[1], np.ptp(y) / len(picture)) < 0.995
            under(page, middle(page))
            assert page.locator("#readout > *").count() == 6 and is_seen(page, "#readout > *")
            assert not is_too_wide(page)
