"""The report, used with a mouse and a keyboard."""

import base64
import re
from dataclasses import replace
from urllib.parse import parse_qs, urlsplit

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table

from benchmarks.browser import chromium, opened, settle
from psnakes_dist import InputError
from psnakes_dist.catalogue.filters import rows_where
from psnakes_dist.report import page as report
from psnakes_dist.report.payload import LARGEST_PAGE
from psnakes_dist.store.folder import Folder
from psnakes_dist.store.store import Store
from psnakes_dist.survey.reduce.reduction import reduce_run
from tests.epochs import scans
from tests.fields import Field
from tests.needs import package, program
from tests.survey.test_bands import bands

pytestmark = pytest.mark.outside
FILTERS = (
    "snr > 20, glat<0",
    "|glat|>30 and not BLENDED",
    "blended & !flagged",
    "flags=0 probability<0.9",
    "not major>1 flux>=1e4",
    "PSN J12",
    "flags!=2",
    "EXTENDD",
    "snr>5 or glat>0",
    "flux>1Jy",
    "constructor",
)


@pytest.fixture
def browser():
    program("chromium"), package("playwright")
    with chromium() as launched:
        yield launched


def written(reduction, folder):
    (path := folder / "report.html").write_text("".join(report.render(reduction)), "utf-8")
    return path


def middle(page):
    box = page.locator("#sky").bounding_box()
    return np.array([box["x"] + box["width"] / 2, box["y"] + box["height"] / 2])


def under(page, point):
    """The place that the page gives for the pointer, and its S/N."""
    page.mouse.move(*point)
    text = page.inner_text("#readout")
    place, galactic = (re.search(rf"{name} (\S+)°, (\S+)°", text).groups() for name in ("Dec", "b"))
    place = SkyCoord(*map(float, place), unit="deg")
    assert place.separation(SkyCoord(*map(float, galactic), unit="deg", frame="galactic")).deg < 0.2
    return place, float(re.search(r"S/N (\S+)", text)[1])


def colours(page, selector):
    """(y, x, channel) of a canvas."""
    settle(page)
    script = """(canvas) => [canvas.width, btoa(Array.from(canvas.getContext("2d")
        .getImageData(0, 0, canvas.width, canvas.height).data.filter((_, at) => at % 4 < 2),
        (byte) => String.fromCharCode(byte)).join(""))]"""
    width, text = page.locator(selector).first.evaluate(script)
    return np.frombuffer(base64.b64decode(text), "u1").reshape(-1, width, 2).astype(int)


def test_the_sky_the_table_and_the_stamps_follow_each_other(browser, finished_run, tmp_path):
    reduction = reduce_run(Store.open(Folder.at(finished_run)))
    table = reduction.catalogue()
    row = table[(table["flags"] == 0) & (table["snr"] > 15) & (abs(table["dec"]) < 60)][-1]
    place = SkyCoord(row["ra"], row["dec"], unit="deg")
    with opened(browser, written(reduction, tmp_path)) as page:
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
        page.mouse.wheel(0, -240), settle(page)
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
    with opened(browser, tmp_path / "run/report.html") as page:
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
        assert (
            page.inner_text("#shown").startswith("21 to")
            and page.locator("img[src=x]").count() == 0
        )

        page.click("[data-term=EXTENDED]"), page.get_by_label("Grid").uncheck()
        page.click("[name=closer]")
        red, green = np.moveaxis(colours(page, "#sky"), 2, 0)
        y, x = np.nonzero((red > green + 40) & (green > 130))
        sides = np.array([np.ptp(x), np.ptp(y)]) * per_pixel / 2
        np.testing.assert_allclose(sides, np.sqrt(np.square([20, 8]) - 16), rtol=0.12)


def test_100_000_rows_are_filtered_as_by_cut_sorted_and_saved(browser, finished_run, tmp_path):
    reduction, rng = reduce_run(Store.open(Folder.at(finished_run))), np.random.default_rng(0)
    picks = np.sort(rng.integers(0, reduction.kept().sum(), 100_000))
    rows = reduction.rows[picks]
    rows["dec"] *= rng.uniform(0.999, 1, len(rows))
    rows["match_radius"] /= 10_000  # or each copy is a neighbour of hundreds of others
    many = replace(
        reduction, rows=rows, odds=reduction.odds._replace(rows=reduction.odds.rows[picks])
    )
    table, path = many.catalogue(), written(many, tmp_path)
    assert path.stat().st_size < LARGEST_PAGE and "could not be" not in path.read_text()
    with opened(browser, path) as page:
        for words in FILTERS:
            page.fill("#filter", words)
            try:
                expected = f"of {rows_where(table, words).sum()}", ""
            except InputError as error:
                expected = "0 of 0", str(error)[:30]
            assert page.inner_text("#shown").endswith(expected[0]), words
            assert page.inner_text("#problem")[:30] == expected[1]
        page.fill("#filter", FILTERS[0]), page.click("th:has-text('dec')")
        with page.expect_download() as download:
            page.click("#save")
        saved = Table.read(download.value.path(), format="ascii.csv")
    expected = table[rows_where(table, FILTERS[0])]
    expected = expected[np.argsort(-expected["dec"], kind="stable")]
    assert saved.colnames == [name for name in table.colnames if name != "covariance"]
    assert list(saved["name"]) == list(expected["name"])
    for name, tolerance in {"ra": 1e-12, "flux": 1e-6, "flags": 0}.items():
        np.testing.assert_allclose(saved[name], expected[name], rtol=tolerance)


def test_a_chosen_source_shows_its_spectrum_and_a_stamp_in_each_band(browser, survey, tmp_path):
    (row, *_) = survey({"maps": bands(tmp_path, [(10, -20, [30, 150, 900])])})
    path = written(reduce_run(Store.open(Folder.at(tmp_path / "run"))), tmp_path)
    with opened(browser, path) as page:
        page.locator("#catalogue tbody tr").first.click()
        index, *captions = page.locator("#spectrum figcaption").all_text_contents()
        assert f"Index {row['spectral_index']:.2f}" in index
        assert [text.split()[0] for text in captions] == ["90", "150", "280"]
        red, _, blue, _ = page.locator("#spectrum canvas").last.evaluate(
            "(canvas) => [...canvas.getContext('2d').getImageData(68, 68, 1, 1).data]"
        )
        assert red > 2 * blue


def test_a_chosen_source_shows_its_light_curve(browser, survey, tmp_path):
    for epoch in range(5):
        scans.write_epoch(tmp_path, epoch)
    rows = survey(scans.settings(tmp_path) | {"epochs": True})
    name = scans.FIELD.row_at(rows, *scans.VARIABLE)["name"]
    reduction = reduce_run(Store.open(Folder.at(tmp_path / "run")))
    curves = Table.read(tmp_path / "run/lightcurves.fits", 1)
    fluxes = curves["flux"][curves["name"] == name]
    with opened(browser, written(reduction, tmp_path)) as page:
        page.get_by_text(name).first.click()
        assert "5 points; probability of varying 1.000" in page.inner_text("#curve figcaption")
        label = page.locator("#curve canvas").get_attribute("aria-label")
        assert f"from {fluxes.min():.3g} to {fluxes.max():.3g} mJy" in label
