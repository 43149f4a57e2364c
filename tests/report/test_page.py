import json
import os
import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest

from psnakes_dist.report import page, sky_plots
from psnakes_dist.store.folder import Folder
from psnakes_dist.store.store import Store
from psnakes_dist.survey.reduction import reduce_run
from tests.fields import Field
from tests.needs import program

MARKUP = "<img src=x onerror=document.title=1>$x_$&.fits"
# Uses the page as a person would, and leaves what it saw in the title.
VISIT = """<script>
const seen = {};
const cells = (n) => [...table.tBodies[0].rows].map((row) => Number(row.cells[n].textContent));
seen.rows = table.tBodies[0].rows.length;
table.tHead.rows[0].cells[2].click();
seen.sorted = cells(2);
filter.value = "snr > 20 glat<0";
filter.dispatchEvent(new Event("input"));
seen.filtered = document.getElementById("shown").textContent;
seen.broken = [...document.images].filter((image) => !image.src.startsWith("data:")).length;
document.title = JSON.stringify(seen);
</script>"""


def title_in_chromium(html, folder):
    (folder / "visited.html").write_text(html, "utf-8")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --dump-dom" + " --no-sandbox" * (
        os.geteuid() == 0
    )
    command = [
        program("chromium"),
        *flags.split(),
        f"--user-data-dir={folder}/profile",
        (folder / "visited.html").as_uri(),
    ]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    return re.search("<title>(.*?)</title>", dom)[1]


@pytest.fixture
def marked_up_report(command, tmp_path):
    field = Field()
    field.write(tmp_path / MARKUP, field.noise(), BUNIT="<b>$\\x$")
    assert command("run", MARKUP, "--fwhm", "4arcmin")[0] == 0
    return (tmp_path / "run/report.html").read_text()


def test_markup_stays_text_in_the_page_of_an_empty_catalogue(marked_up_report):
    assert "No source passed" in marked_up_report and "could not be" not in marked_up_report
    assert "<img src=x" not in marked_up_report and "&lt;img src=x" in marked_up_report
    assert not re.search(r'(src|href)="(?!data:)', marked_up_report)


@pytest.mark.parametrize(("module", "name"), [(sky_plots, "source_map"), (page, "render")])
def test_a_failure_to_plot_does_not_cost_the_catalogue(
    command, sky_config, finished_run, tmp_path, monkeypatch, module, name
):
    shutil.copytree(finished_run, tmp_path / "run")
    monkeypatch.setattr(module, name, lambda *_: 1 / 0)
    assert command("run", "--config", sky_config)[0] == 0
    assert "ZeroDivisionError" in (tmp_path / "run/report.html").read_text()


@pytest.mark.services
def test_chromium_shows_markup_as_text(marked_up_report, tmp_path):
    assert title_in_chromium(marked_up_report, tmp_path).startswith("Sources in &lt;img")


@pytest.mark.services
def test_chromium_sorts_and_filters_100_000_rows(finished_run, tmp_path):
    reduction, rng = reduce_run(Store.open(Folder.at(finished_run))), np.random.default_rng(0)
    picks = np.sort(rng.integers(0, reduction.kept().sum(), 100_000))
    rows = reduction.rows[picks]
    rows["dec"] *= rng.uniform(0.999, 1, len(rows))
    rows["match_radius"] /= 10_000  # or each copy is a neighbour of hundreds of others
    many = replace(reduction, rows=rows, ln_odds=reduction.ln_odds[picks])
    html, table = page.render(many), many.catalogue()
    seen = json.loads(title_in_chromium(html.replace("</body>", VISIT), tmp_path))
    assert "could not be" not in html and (seen["rows"], seen["broken"]) == (20, 0)
    np.testing.assert_allclose(seen["sorted"], np.sort(table["dec"])[::-1][:20], atol=1e-4)
    assert (
        seen["filtered"]
        == f"1 to 20 of {np.sum((table['snr'].round(1) > 20) & (table['glat'].round(3) < 0))}"
    )
