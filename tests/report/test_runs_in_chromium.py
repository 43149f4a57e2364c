"""What the report shows of a whole run, and of runs that are out of the ordinary."""

import re
import shutil

import numpy as np
import pytest

from benchmarks.browser import opened
from psnakes_dist.report import payload
from tests.fields import Field
from tests.report.using import (
    SIZES,
    colours,
    is_seen,
    is_too_wide,
    middle,
    reduction_of,
    under,
    written,
)

pytestmark = pytest.mark.outside


def verdicts(page):
    """The result, the measure and the limit, by the name of each check."""
    rows = [line.locator("td").all_inner_texts() for line in page.locator("#verdicts tr").all()[1:]]
    return {name: [result, *rest] for result, name, *rest in rows}


@pytest.mark.parametrize(
    ("fwhm", "fitted", "result"),
    [(4.0, 49, "passed"), (3.6, 49, "failed, and corrected"), (3.4, 4, "failed")],
)
def test_each_check_has_its_result_and_its_limit(browser, command, tmp_path, fwhm, fitted, result):
    field, steps = Field(220), np.linspace(-84, 84, int(fitted**0.5))
    field.write(
        "sky.fits", field.noise() + sum(field.source(x, y, 40, 4.0) for x in steps for y in steps)
    )
    assert command("run", "sky.fits", "--fwhm", f"{fwhm}arcmin")[0] == 0
    with opened(browser, tmp_path / "run/report.html") as page:
        found = verdicts(page)
        said, measured, limit = found.pop("The stated beam of sky.fits")
        assert said == result
        width = float(re.search(r"have (\S+) ±", measured)[1])
        low, high = map(float, re.match(r"(\S+) to (\S+),", limit).groups())
        assert width == pytest.approx(4 / fwhm, abs=0.03) and (low < width < high) == (fwhm == 4)
        assert ("failed" in page.inner_text(".headline")) == (fwhm != 4)
        assert len(found) == 5 and all(own[0] != "failed" and own[2] for own in found.values())
        page.click("[data-goes-to=checks]")
        assert is_seen(page, "#verdicts td")


def test_an_empty_sky_says_how_deep_it_went_and_what_to_try(browser, command, tmp_path):
    field = Field(200)
    field.write("sky.fits", field.noise() - field.source(0, 0, 20, 4.0), BUNIT="mJy/beam")
    assert command("run", "sky.fits", "--fwhm", "4arcmin")[0] == 0
    error = 1 / np.sqrt(np.sum(field.source(0, 0, 1, 4.0) ** 2))  # the matched filter's
    for size in SIZES[1], SIZES[3]:
        with opened(browser, tmp_path / "run/report.html", size) as page:
            text = page.inner_text("#nothing")
            assert float(re.search(r"within (\S+) mJy", text)[1]) == pytest.approx(error, rel=0.1)
            assert 4 < float(re.search(r"flux is (\S+) mJy", text)[1]) / error < 5.5
            assert "passed all 5" in text and "source.sign" in text and is_seen(page, "#nothing li")
            assert "stamp" not in page.inner_text("body").lower() and not is_too_wide(page)
            titles = page.locator(".chart:has(g path) figcaption b").all_inner_texts()
            assert (
                titles == ["Area against depth", "Completeness"]
                and page.locator(".chart").count() == 2
            )
            assert np.isfinite(
                under(page, page.locator("#sky").scroll_into_view_if_needed() or middle(page))[1]
            )


def test_failed_patches_are_marked_and_explained(
    browser, command, searched, field_config, tmp_path
):
    searched.failing = {4}
    assert command("run", "--config", field_config)[0] == 3
    for size in SIZES[1], SIZES[3]:
        with opened(browser, tmp_path / "run/report.html", size) as page:
            assert "1 patches have no result" in page.inner_text("header .warning")
            assert verdicts(page)["Patches without a result"] == ["failed", "1", "none"]
            assert page.get_by_text("on purpose").count() == 1
            page.get_by_label("Grid").uncheck()
            picture = colours(page, "#sky")
            assert picture[len(picture) // 2, picture.shape[1] // 2].tolist() == [226, 96]
            page.click("#catalogue tbody tr:nth-child(3) .name")
            assert is_seen(page, "[aria-selected] .name") and is_seen(page, "#stamps canvas")


def test_injections_are_charted_where_their_numbers_are(browser, command, field_run, tmp_path):
    shutil.copytree(field_run, tmp_path / "run")
    assert command("inject", "run", "--sources", "60")[0] == 0
    bins = reduction_of("run").store.folder.read_record("injection")["bins"]
    with opened(browser, tmp_path / "run/report.html", SIZES[3]) as page:
        chart = page.locator("[data-charts=injected] .chart").first
        assert page.locator("[data-charts=injected] .chart").count() == 3 and not is_too_wide(page)
        places = np.array(
            re.findall(r"M(\S+?),(\S+?)h", chart.locator(".points").get_attribute("d")), float
        )
        wanted = np.array([[np.log(own["level"]), 100 * own["completeness"]] for own in bins])
        for axis, (anchor, scaled) in enumerate([("middle", np.log), ("end", np.array)]):
            ticks = chart.locator(f"text[text-anchor={anchor}]").all()
            values = scaled([float(own.text_content()) for own in ticks])
            line = np.polyfit(
                [float(own.get_attribute("xy"[axis])) - 4 * axis for own in ticks], values, 1
            )
            np.testing.assert_allclose(np.polyval(line, places[:, axis]), wanted[:, axis], atol=0.1)


def test_a_page_with_trimmed_rows_says_so_and_works(browser, finished_run, tmp_path, monkeypatch):
    reduction = reduction_of(finished_run)
    whole = payload.payload_of(reduction, reduction.table, "", 1.0)
    monkeypatch.setattr(
        payload, "LARGEST_PAGE", payload.FOR_THE_REST + len(whole.sky) + len(whole.rows) / 5
    )
    path = written(reduction, tmp_path)
    for size in SIZES[1], SIZES[3]:
        with opened(browser, path, size) as page:
            held = int(page.inner_text("#shown").split()[-1])
            page.focus("#catalogue tbody tr"), page.keyboard.press("End")
            assert 0 < held < len(reduction.table) and f"only the {held} most" in page.inner_text(
                "#list"
            )
            assert page.inner_text("#chosen") == reduction.table["name"][held - 1]
            assert all(
                is_seen(page, own)
                for own in ("#list span.failed", "[aria-selected] .name", "#stamps canvas")
            )


@pytest.mark.parametrize("theme", ["light", "dark"])
def test_the_theme_is_the_one_preferred_and_its_text_is_legible(browser, whole_sky, theme):
    def luminance(selector, name):
        style = page.locator(selector).first.evaluate(f"(own) => getComputedStyle(own).{name}")
        return np.dot(
            [0.2126, 0.7152, 0.0722], (np.array(re.findall(r"\d+", style), float)[:3] / 255) ** 2.2
        )

    with opened(browser, whole_sky[0], color_scheme=theme) as page:
        assert (luminance("body", "backgroundColor") < 0.05) == (theme == "dark")
        for text, name, ground in (
            ("#chosen", "color", "body"),
            ("#readout", "color", "body"),
            (".chart text", "fill", "body"),
            ("td.passed", "color", "body"),
            ("[aria-selected] .name", "color", "[aria-selected]"),
        ):
            darker, lighter = sorted([luminance(text, name), luminance(ground, "backgroundColor")])
            assert (lighter + 0.05) / (darker + 0.05) > 4.5, text
