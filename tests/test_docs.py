"""The manual and the example settings say what the product does."""

import re
import shlex
import shutil
from contextlib import nullcontext
from pathlib import Path
from pkgutil import resolve_name

import pytest

import psnakes_dist
from docs.guides import blocks
from psnakes_dist.catalogue.columns import COLUMNS
from psnakes_dist.catalogue.flags import Flag
from psnakes_dist.catalogue.polarisation import POLARISATION_COLUMNS
from psnakes_dist.catalogue.shapes import SHAPE_COLUMNS
from psnakes_dist.catalogue.spectra import SPECTRUM_COLUMNS
from psnakes_dist.catalogue.sz_columns import CLUSTER_COLUMNS
from psnakes_dist.cli.main import app
from psnakes_dist.model import spectra
from psnakes_dist.settings.loading import all_keys, load_config

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def test_the_settings_in_the_guide_are_those_of_its_simulation(command, tmp_path):
    assert command(*shlex.split(blocks("guide-clusters.md", "sh")[0])[1:])[0] == 0
    (tmp_path / "act/guide.yaml").write_text(blocks("guide-clusters.md", "yaml")[0])
    assert load_config("act/guide.yaml") == load_config("act/config.yaml")


def test_every_setting_is_documented_and_no_other():
    page = (ROOT / "docs/settings.md").read_text("utf-8")
    keys = {key.rpartition(".")[2] for key in all_keys(psnakes_dist.Config)}
    assert {key for key in keys if not re.search(rf"`{key}`|[{{ ]{key}: ", page)} == set()
    assert set(re.findall(r"^\| `(\w+)` \|.*\|.*\|$", page, re.MULTILINE)) <= keys


def test_every_column_flag_command_and_public_name_is_documented():
    columns, everything = (
        (ROOT / "docs/columns.md").read_text("utf-8"),
        "".join(page.read_text("utf-8") for page in PAGES),
    )
    assert [
        name
        for name in [
            *COLUMNS,
            *CLUSTER_COLUMNS,
            *SHAPE_COLUMNS,
            *POLARISATION_COLUMNS,
            *SPECTRUM_COLUMNS,
        ]
        if f"| `{name}` |" not in columns
    ] == []
    assert all(f"| {flag.value} | `{flag.name}` |" in columns for flag in Flag)
    assert [
        c for c in app.registered_commands if f"psnakes {c.callback.__name__}" not in everything
    ] == []
    assert [
        name
        for name in psnakes_dist.__all__
        if f"`{name}" not in everything or not getattr(psnakes_dist, name)
    ] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, _, anchor in (
        link.partition("#") for link in re.findall(r"\]\(([^)]+)", page.read_text("utf-8"))
    ):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in (re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings)


@pytest.mark.parametrize("path", sorted(ROOT.glob("configs/*.yaml")), ids=lambda path: path.name)
def test_each_example_runs_on_stand_in_maps(command, client, monkeypatch, tmp_path, path):
    """Each map is a small field with one source, in place of a mission's file."""
    import healpy as hp

    from psnakes_dist.compute.queues import cluster
    from tests.fields import Field

    monkeypatch.setattr(cluster, "queue_client", lambda *_: nullcontext(client))
    config = load_config(shutil.copy(path, tmp_path))
    field = Field(100, min(entry.fwhm or 7.2 for entry in config.maps) / 2.5)
    for seed, entry in enumerate(config.maps):
        entry.path.parent.mkdir(exist_ok=True)
        height = 10.0
        if config.source.template == "gnfw":
            height = (
                3 * spectra.thermal_sz(entry.frequency) / spectra.cmb_anisotropy(entry.frequency)
            )
            height *= (5 / entry.fwhm) ** 2
        field.write(
            entry.path,
            field.noise(seed) + field.source(0, 0, height, entry.fwhm or 7.2),
            BUNIT="mK_CMB",
        )
        if entry.beam:
            hp.write_cl(str(entry.beam.transfer), hp.gauss_beam(7.2 / 3438, 4000))
    code, printed, _ = command("run", "--config", path.name)
    assert code == 0 and re.search(r"PSN J.* \d\d+\.\d$", printed, re.MULTILINE)


def test_each_equation_leads_to_a_function():
    page = (ROOT / "docs/architecture.md").read_text("utf-8")
    table = page.partition("## From the paper to the code")[2].partition("\n## ")[0]
    names = re.findall(r"`((?:model|detection|assess)\.[\w.]+)`", table)
    assert len(names) > 25 and all(callable(resolve_name(f"psnakes_dist.{name}")) for name in names)
