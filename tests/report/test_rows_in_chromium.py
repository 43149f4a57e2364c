"""Going through the report's rows."""

import re
from dataclasses import replace

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table

from benchmarks.browser import loaded, opened
from psnakes_dist import InputError
from psnakes_dist.catalogue.filters import rows_where
from psnakes_dist.report.payload import LARGEST_PAGE
from tests.epochs import scans
from tests.report.using import (
    SIZES,
    colours,
    is_seen,
    is_too_wide,
    reduction_of,
    saved_rows,
    written,
)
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


def assert_shows(page, name):
    """The source on the sky, its name, its row and its stamps, all at once."""
    assert page.inner_text("#chosen") == page.inner_text("[aria-selected] .name") == name
    for part in ("#chosen", "[aria-selected] .name", "#stamps canvas", "#window"):
        assert is_seen(page, part), part
    red, green = np.moveaxis(colours(page, "#sky"), 2, 0)
    assert np.sum((red == 0xFF) & (green == 0x4F)) > 30  # the square about the chosen one


@pytest.mark.parametrize("size", SIZES)
def test_a_choice_brings_the_source_its_row_and_its_stamps_into_view(browser, whole_sky, size):
    path, table = whole_sky
    with opened(browser, path, size) as page:
        page.focus("#catalogue tbody tr")
        for key, row in [("End", -1), ("Home", 0), *[("PageDown", n) for n in range(10, 60, 10)]]:
            page.keyboard.press(key)
            assert_shows(page, table["name"][row])
        page.keyboard.press("ArrowUp")
        assert_shows(page, table["name"][49])
        page.fill("#filter", table["name"][130]), page.click("td.name"), page.click("#above")
        page.fill("#filter", ""), page.click("#below"), page.click("#above")
        page.click("#previous"), page.focus("#catalogue tbody tr"), page.keyboard.press("Tab")
        page.evaluate("scrollTo(0, 0)"), page.click("#sky")
        assert_shows(page, table["name"][130])
        page.locator("[data-row]").last.click()
        assert_shows(page, table["name"][-6])
        assert not is_too_wide(page)


def test_sorting_and_paging_show_the_top_of_the_list(browser, whole_sky):
    path, table = whole_sky
    with opened(browser, path) as page:
        page.click("#catalogue tbody tr:last-child .name"), page.click("th.snr")
        assert is_seen(page, "tbody tr:first-child .snr")
        assert page.inner_text("tbody tr:first-child .snr") == f"{table['snr'].max():.1f}"
        page.locator("#catalogue tbody tr").last.scroll_into_view_if_needed(), page.click("#next")
        assert is_seen(page, "tbody tr:first-child .snr")
        assert page.inner_text("tbody tr:first-child .snr") == f"{np.sort(table['snr'])[-51]:.1f}"


def test_the_filter_outlives_a_card_and_a_reload(browser, whole_sky):
    (path, table), words = whole_sky, "snr>10 & |glat|>20"
    expected = table[rows_where(table, words)]
    with opened(browser, path) as page:
        (
            page.fill("#filter", words),
            page.click("th.flux"),
            page.get_by_label("Depth", exact=True).check(),
        )
        assert page.inner_text("#chosen") == expected["name"][expected["flux"].argmax()]
        page.locator("[data-row]").last.click()
        for _ in range(2):
            assert page.input_value("#filter") == words and is_seen(page, "#left-out")
            assert page.inner_text("#chosen") == table["name"][-6]
            assert page.get_by_label("Depth", exact=True).is_checked()
            assert list(saved_rows(page)["name"]) == list(
                expected["name"][np.argsort(-expected["flux"])]
            )
            page.reload(), loaded(page)
        page.click("#unfilter")
        assert_shows(page, table["name"][-6])
        # A link from elsewhere is text, whatever it holds.
        page.goto(f"{path.as_uri()}#filter=<img src=x>&row=none&sort=constructor&layer=9")
        page.locator("#problem:visible").wait_for()
        assert (
            page.locator("img").count() == 0 and page.get_by_label("Map", exact=True).is_checked()
        )


def test_a_flags_buttons_replace_each_other(browser, whole_sky):
    path, table = whole_sky
    with opened(browser, path) as page:
        page.fill("#filter", "snr>6 and !blended, glat<0")
        for term, words in (
            ("BLENDED", "snr>6 , glat<0 BLENDED"),
            ("not BLENDED", "snr>6 , glat<0 not BLENDED"),
            ("not BLENDED", "snr>6 , glat<0"),
        ):
            page.click(f"[data-term='{term}']")
            assert page.input_value("#filter") == words
            assert page.inner_text("#passing").endswith(f": {rows_where(table, words).sum()}")
            pressed = page.locator("[aria-pressed=true]").evaluate_all(
                "(all) => all.map((own) => own.dataset.term)"
            )
            assert pressed == [term] * words.endswith(term)
        page.click("#passing")
        assert is_seen(page, "#filter") and is_seen(page, "#save")


def test_the_keyboard_alone_chooses_on_the_sky_and_saves(browser, whole_sky):
    path, table = whole_sky

    def tab_to(selector):
        for stops in range(1, 20):
            page.keyboard.press("Tab")
            if page.locator(f"{selector}:focus").count():
                return stops
        raise AssertionError(selector)

    rows = SkyCoord(table["ra"], table["dec"], unit="deg")
    nearest = rows.separation(SkyCoord(0, 0, unit="deg", frame="galactic")).argmin()
    with opened(browser, path, (700, 768)) as page:
        tab_to("#sky"), page.keyboard.press("Enter")
        assert_shows(page, table["name"][nearest])
        page.keyboard.press("n")
        assert_shows(page, table["name"][nearest + 1])
        tab_to("th button")
        for _ in range(9):
            page.keyboard.press("ArrowRight")
        assert page.locator(".scroll").evaluate("(box) => box.scrollLeft") > 100
        assert tab_to("[aria-selected]") == 1
        page.keyboard.press("ArrowDown")
        assert_shows(page, table["name"][nearest + 2])
        assert tab_to("#save") == 1


def test_100_000_rows_are_filtered_as_by_cut_sorted_and_saved(browser, finished_run, tmp_path):
    reduction, rng = reduction_of(finished_run), np.random.default_rng(0)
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
        saved = saved_rows(page)
    expected = table[rows_where(table, FILTERS[0])]
    expected = expected[np.argsort(-expected["dec"], kind="stable")]
    assert saved.colnames == [name for name in table.colnames if name != "covariance"]
    assert list(saved["name"]) == list(expected["name"])
    for name, tolerance in {"ra": 1e-12, "flux": 1e-6, "flags": 0}.items():
        np.testing.assert_allclose(saved[name], expected[name], rtol=tolerance)


def test_a_chosen_source_shows_its_spectrum_and_a_stamp_in_each_band(browser, survey, tmp_path):
    (row, *_) = survey({"maps": bands(tmp_path, [(10, -20, [30, 150, 900])])})
    path = written(reduction_of(tmp_path / "run"), tmp_path)
    with opened(browser, path) as page:
        page.locator("#catalogue tbody tr").first.click()
        index, *captions = page.locator("#spectrum figcaption").all_text_contents()
        assert f"Index {row['spectral_index']:.2f}" in index
        assert [text.split()[0] for text in captions] == ["90", "150", "280"]
        heights = re.findall(r",(\S+?)h", page.get_attribute("#spectrum .points", "d"))
        assert len(heights) == 3 and sorted(heights, key=float, reverse=True) == heights
        assert page.locator("[data-charts=colours] .dots").count() >= 2
        red, _, blue, _ = page.locator("#spectrum canvas").last.evaluate(
            "(canvas) => [...canvas.getContext('2d').getImageData(68, 68, 1, 1).data]"
        )
        assert red > 2 * blue


def test_a_chosen_source_shows_its_light_curve(browser, survey, tmp_path):
    for epoch in range(5):
        scans.write_epoch(tmp_path, epoch)
    rows = survey(scans.settings(tmp_path) | {"epochs": True})
    name = scans.FIELD.row_at(rows, *scans.VARIABLE)["name"]
    reduction = reduction_of(tmp_path / "run")
    curves = Table.read(tmp_path / "run/lightcurves.fits", 1)
    fluxes = curves["flux"][curves["name"] == name]
    with opened(browser, written(reduction, tmp_path)) as page:
        page.get_by_text(name).first.click()
        assert "5 points; probability of varying 1.000" in page.inner_text("#curve figcaption")
        label = page.locator("#curve > * > svg").get_attribute("aria-label")
        assert f"from {fluxes.min():.3g} to {fluxes.max():.3g} mJy" in label
