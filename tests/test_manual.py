"""The manual's commands, but for the guides', which release/test_package.py runs.

They name files and machines of the reader's own, for which small ones stand in.
"""

import inspect
import os
import re
import shlex
from contextlib import nullcontext
from importlib import import_module

import numpy as np
import pytest
import yaml
from astropy.io import fits
from astropy.table import Table
from distributed import LocalCluster, Security

from docs.guides import PYTHON_PAGES, SHELL_PAGES
from psnakes_dist.compute.queues import cluster
from psnakes_dist.settings.loading import load_config
from tests.fields import Field
from tests.needs import ROOT
from tests.store.test_bucket import s3  # noqa: F401 (a fixture)

PAGES = {
    path.name: path.read_text("utf-8") for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]
}
# What is not psnakes's own command, and what runs it.
ELSEWHERE = (
    "make test",  # .ci/run
    "make demo",  # release/test_package.py installs the package, and runs `psnakes demo`
    "pip install .",
    "deploy/compose-run",  # compute/test_compose.py, with a stand-in for the Docker engine
    "docker compose up",
    "sudo .venv/bin/python -m benchmarks.image",  # release/test_package.py
    "sudo .venv/bin/python -m benchmarks.hosts",  # compute/test_hosts.py
)
OTHER_FINDERS = ("python3 -m venv", "nemo/bin/pip", "bdsf/bin/pip")  # for optional benchmarks


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[page], re.DOTALL)


def lines_of(page):
    return [shlex.split(line, comments=True) for line in "".join(blocks(page, "sh")).splitlines()]


def commands_of(page):
    return [words[1:] for words in lines_of(page) if words[0] == "psnakes"]


@pytest.mark.parametrize("page", sorted(PAGES))
def test_no_command_or_script_escapes_the_tests(page):
    others = [" ".join(words) for words in lines_of(page) if words[0] != "psnakes"]
    assert [line for line in others if not line.startswith((*ELSEWHERE, *OTHER_FINDERS))] == []
    assert page in PYTHON_PAGES or not blocks(page, "python")
    assert set(re.findall(r"```(\w+)", PAGES[page])) <= {"sh", "python", "yaml"}
    assert not re.search(r"\n\n {4}(psnakes|python|make) ", PAGES[page])
    for name, flags in re.findall(r"python -m benchmarks\.(\w+)([^`\n]*)", PAGES[page]):
        source = inspect.getsource(import_module(f"benchmarks.{name}"))
        assert all(f'"{flag}"' in source for flag in re.findall(r"--[\w-]+", flags)), name
    for text in blocks(page, "yaml"):
        load_config({"maps": [{"path": "map.fits"}]} | yaml.safe_load(text))


@pytest.fixture
def readers_files(command, tmp_path):
    """A field far from the Galactic plane, under each name that is used, and a run of it."""
    field, beam = Field(120, 2.5), 7.22 / 60
    places = np.random.default_rng(0).uniform(-120, 120, (8, 2))
    sources = sum(field.source(*place, 30, 7.22) for place in places)
    cards = {"CRVAL1": 180.0, "BUNIT": "uK_CMB", "POLCCONV": "IAU"}
    header = {"BMAJ": beam, "BMIN": beam, "RESTFRQ": 143e9}
    for seed, name in enumerate(("map", "f143", "split1_f143", "f217", "i", "q", "u")):
        image = field.noise(seed) + sources * (0.3 if name in "qu" else 1)
        field.write(f"{name}.fits", image, **cards, **header if name in "iqu" else {})
    field.write("iqu.fits", [fits.getdata(f"{name}.fits") for name in "iqu"], **cards)
    field.write("cosmology.fits", np.ones((120, 120)) * (np.arange(120) > 40), CRVAL1=180.0)
    maps = [
        {"path": f"f{ghz}.fits", "fwhm": "7.22 arcmin", "frequency": f"{ghz} GHz"}
        for ghz in (143, 217)
    ]
    (tmp_path / "bands.yaml").write_text(yaml.safe_dump({"maps": maps}))
    (tmp_path / "survey.yaml").write_text(yaml.safe_dump({"maps": maps[:1]}))
    assert command(*commands_of("README.md")[0])[0] == 0
    for name in ("places.csv", "optical.csv"):
        Table.read("run/catalogue.fits")["ra", "dec"].write(name)


def run_all(command, page, stand_ins):
    for words in commands_of(page):
        code, _, complaint = command(*(stand_ins.get(word, word) for word in words))
        assert code == 0, f"{words}: {complaint}"


LOCAL = set(PAGES) - {*SHELL_PAGES, "README.md", "compute.md", "buckets.md"}


@pytest.mark.slow
@pytest.mark.usefixtures("readers_files")
def test_the_commands_for_one_machine(command, tmp_path):
    for page in sorted(LOCAL):
        run_all(command, page, {})
    for name in ("fluxes", "pairs", "iqu-run/catalogue", "i-run/catalogue", "field-run/catalogue"):
        assert len(Table.read(f"{name}.fits")) >= 7
    assert fits.getdata("split1_clean.fits").max() < 6 and fits.getdata("mask.fits").min() == 0
    areas = [Table.read(f"{name}.fits", 1).meta["AREA"] for name in ("sample", "selection")]
    assert areas[0] / areas[1] == pytest.approx(2 / 3, abs=0.15)


@pytest.mark.slow
@pytest.mark.usefixtures("readers_files")
def test_the_commands_for_a_scheduler_and_a_queue(command, client, tmp_path, monkeypatch):
    """compute/test_slurm.py has a real queue. Here its workers are a scheduler's."""
    monkeypatch.setattr(cluster, "queue_client", lambda *_: nullcontext(client))
    for name, text in {
        "sbatch": "cat > job.sh; echo 417",
        "squeue": "echo 417",
        "scancel": "",
    }.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    shared = {f"/shared/{name}": tmp_path / f"shared-{name}" for name in ("run", "survey")}
    run_all(command, "compute.md", shared | {"tcp://host:8786": client.scheduler.address})
    assert all(len(Table.read(own / "catalogue.fits")) >= 7 for own in shared.values())
    assert "417" in command("status", shared["/shared/survey"])[1]


@pytest.mark.outside
@pytest.mark.usefixtures("readers_files")
def test_the_commands_for_a_bucket(command, s3, tmp_path):  # noqa: F811
    s3.files.put_file("map.fits", "surveys/map.fits")
    security = Security.temporary()
    (tmp_path / "cert.pem").write_text(security.tls_client_cert)
    (tmp_path / "key.pem").write_text(security.tls_client_key)
    tls = {"ca_file": "cert.pem", "cert": "cert.pem", "key": "key.pem"}
    (tmp_path / "tls.yaml").write_text(yaml.safe_dump({"cluster": {"tls": tls}}))
    loopback = dict.fromkeys(("dashboard_address", "worker_dashboard_address"), "127.0.0.1:0")
    with LocalCluster(
        n_workers=1,
        processes=False,
        host="127.0.0.1",
        protocol="tls",
        security=security,
        **loopback,
    ) as own:
        run_all(command, "buckets.md", {"tls://host:8786": own.scheduler_address})
    assert s3.files.exists("surveys/run/report.html")
