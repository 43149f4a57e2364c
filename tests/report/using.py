"""A report as its reader sees it, in a browser."""

import base64
import re

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table

from benchmarks.browser import settle
from psnakes_dist.report import page as report
from psnakes_dist.store.folder import Folder
from psnakes_dist.store.store import Store
from psnakes_dist.survey.reduce.reduction import reduce_run

SIZES = [(1920, 1080), (1366, 768), (1024, 640), (700, 768), (390, 800)]
# Whether the element is what shows at each corner of its box, and so is not cropped or covered.
IS_SEEN = """(element) => {
    const box = element.getBoundingClientRect();
    return [box.left + 2, box.right - 2].every((x) => [box.top + 2, box.bottom - 2].every(
        (y) => element.contains(document.elementFromPoint(x, y))));
}"""


def reduction_of(run):
    return reduce_run(Store.open(Folder.at(run)))


def written(reduction, folder):
    (path := folder / "report.html").write_text("".join(report.render(reduction)), "utf-8")
    return path


def is_seen(page, selector):
    seen = [own.evaluate(IS_SEEN) for own in page.locator(selector).all()]
    return bool(seen) and all(seen)


def is_too_wide(page):
    return page.evaluate("document.documentElement.scrollWidth > innerWidth")


def saved_rows(page):
    with page.expect_download() as download:
        page.click("#save")
    return Table.read(download.value.path(), format="ascii.csv")


def arcmin_per_pixel(page):
    settle(page)
    one, other = (under(page, middle(page) + np.array([0, step]))[0] for step in (-30, 30))
    return one.separation(other).arcmin / 60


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
    return place, float((re.search(r"S/N (\S+)", text) or [0, "nan"])[1])


def colours(page, selector):
    """(y, x, channel) of a canvas."""
    settle(page)
    script = """(canvas) => [canvas.width, btoa(Array.from(canvas.getContext("2d")
        .getImageData(0, 0, canvas.width, canvas.height).data.filter((_, at) => at % 4 < 2),
        (byte) => String.fromCharCode(byte)).join(""))]"""
    width, text = page.locator(selector).first.evaluate(script)
    return np.frombuffer(base64.b64decode(text), "u1").reshape(-1, width, 2).astype(int)
