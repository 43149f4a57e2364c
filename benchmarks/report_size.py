"""The report of a real run at NSIDE 4096 with 100,000 rows: its size, and its use in Chromium."""

import argparse
import tempfile
import time
from pathlib import Path

import healpy as hp
import numpy as np
from astropy.table import Table

from benchmarks.browser import chromium, opened, settle
from benchmarks.processes import PSNAKES, timed
from benchmarks.verdicts import Verdicts
from psnakes_dist.report.payload import LARGEST_PAGE


def write_sky(path, nside, count):
    """White noise, which compresses least, and points of S/N 7 to 700. Returns the beam."""
    rng, sigma = np.random.default_rng(0), 1.5 * hp.nside2resol(nside)
    sky = rng.standard_normal(12 * nside**2, np.float32)
    places = rng.standard_normal((count, 3))
    peaks = 2.7 / rng.uniform(0.01, 1, count)
    for place, peak in zip(places / np.linalg.norm(places, axis=1)[:, None], peaks, strict=True):
        disc = hp.query_disc(nside, place, 5 * sigma)
        squared = np.sum((np.array(hp.pix2vec(nside, disc)).T - place) ** 2, axis=1)
        sky[disc] += peak * np.exp(-0.5 * squared / sigma**2)
    hp.write_map(path, sky, coord="G", column_units="uK_CMB")
    return f"{2.3548 * 60 * np.degrees(sigma):.5g}arcmin"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nside", type=int, default=4096)
    parser.add_argument("--sources", type=int, default=100_000)
    given, verdicts = parser.parse_args(), Verdicts()
    with tempfile.TemporaryDirectory() as name:
        sky, run = Path(name, "sky.fits"), Path(name, "run")
        flags = ["--fwhm", write_sky(sky, given.nside, given.sources), "--frequency", "150GHz"]
        whole = timed([*PSNAKES, "run", sky, *flags, "--out", run])[0]
        alone, megabytes = timed([*PSNAKES, "report", run])
        table, size = Table.read(run / "catalogue.fits"), (run / "report.html").stat().st_size
        verdicts.check("rows", len(table), 0.98 * given.sources)
        verdicts.check("megabytes of the page", size / 1e6, None, LARGEST_PAGE / 1e6)
        verdicts.check("time of `report` over that of `run`", alone / whole)
        verdicts.check("megabytes of memory for it", megabytes)
        with chromium() as browser:
            start = time.perf_counter()
            with opened(browser, run / "report.html") as page:
                verdicts.check("seconds to open", time.perf_counter() - start)
                held = int(page.inner_text("#shown").split()[-1])
                verdicts.check("share of the rows that the page holds", held / len(table), 1)
                page.fill("#filter", table["name"][-1])
                page.click("#catalogue tbody td")
                settle(page)
                verdicts.check("stamps of the last row", page.locator("#stamps canvas").count(), 4)
                print(" ", page.inner_text("#stamps p"))
    verdicts.exit()


if __name__ == "__main__":
    main()
