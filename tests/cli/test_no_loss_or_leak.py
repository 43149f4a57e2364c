"""No command replaces what it did not write, runs others' code, or passes on the user's paths."""

import shutil
import stat
from pathlib import Path

import pytest
import yaml

from psnakes_dist.compute import schedulers
from psnakes_dist.compute.liveness import record_detached, state_of, this_process
from psnakes_dist.compute.queues.credentials import temporary_credentials
from psnakes_dist.plan.compute import compute_for
from psnakes_dist.store.folder import Folder
from psnakes_dist.store.manifest import read_manifest
from psnakes_dist.survey.jobs.control import claim


@pytest.fixture
def run(command, field_config, tmp_path):
    """A run of its own copy of the map."""
    shutil.copy(field_config.with_name("field.fits"), tmp_path / "map.fits")
    words = ["run", "map.fits", "--fwhm", "4arcmin", "--out", "run"]
    assert command(*words)[0] == 0
    return words


@pytest.mark.parametrize("name", ["catalogue.fits", "report.html", "config.yaml"])
def test_a_second_run_keeps_a_file_that_was_edited(command, run, name):
    path = Path("run", name)
    path.write_bytes(edited := path.read_bytes() + b"\n# mine")
    for flags in ([], ["--overwrite"], ["--overwrite", "--set", "seed=5"]):
        code, _, said = command(*run, *flags)
        assert path.read_bytes() == edited and (code == 0 or f"{name} has changed" in said)
    path.rename("mine")
    assert command(*run)[0] == 0 and path.exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "name"),
    [
        (["simulate", "sky", "--nside", "32"], "config.yaml"),
        (["simulate", "HMcL"], "truth.fits"),
        (["demo"], "sky/config.yaml"),
    ],
)
def test_a_second_simulation_keeps_a_file_that_was_edited(command, monkeypatch, words, name):
    from psnakes_dist.cli.simulate_commands import DEMO_SKY

    monkeypatch.setitem(DEMO_SKY, "nside", 64)
    monkeypatch.setitem(DEMO_SKY, "count", 20)
    monkeypatch.setitem(DEMO_SKY, "fwhm_arcmin", 150.0)
    assert [command(*words, "--out", "made")[0] for _ in range(2)] == [0, 0]
    path = Path("made", name)
    path.write_bytes(edited := path.read_bytes() + b"\n# mine")
    code, _, said = command(*words, "--out", "made")
    assert code == 2 and "has changed" in said and path.read_bytes() == edited


def test_no_command_writes_over_an_input(command, run):
    Path("places.csv").write_text("ra,dec,z\n40,50,0.3\n")
    Path("link.fits").symlink_to("map.fits")
    before = [Path(name).read_bytes() for name in ("map.fits", "places.csv")]
    for *words, out in (
        ["cut", "run", "map.fits"],
        ["cut", "run", "link.fits"],
        ["selection", "run", "map.fits"],
        ["measure", "run", "places.csv", "map.fits"],
        ["measure", "run", "places.csv", "places.csv"],
        ["mass", "run", "places.csv", "places.csv"],
        ["match", "run", "places.csv", "places.csv"],
        ["match", "places.csv", "run", "map.fits"],
        ["score", "run", "places.csv", "places.csv"],
        ["score", "run", "places.csv", "map.fits"],
    ):
        code, _, said = command(*words, "--out", out, "--overwrite")
        assert code == 2 and "is an input" in said, words
    assert before == [Path(name).read_bytes() for name in ("map.fits", "places.csv")]


def test_files_that_are_passed_on_name_no_folder(command, run, tmp_path):
    Path("places.csv").write_text("ra,dec\n40,50\n")
    for words in (
        ["measure", "run", "places.csv", "--out", "fluxes.fits"],
        ["selection", "run", "--out", "selection.fits"],
        ["cut", "run", "--out", "cut.ecsv"],
    ):
        assert command(*words)[0] == 0
    for name in (
        "run/catalogue.fits",
        "run/report.html",
        "fluxes.fits",
        "selection.fits",
        "cut.ecsv",
    ):
        joined = Path(name).read_bytes().replace(b"&'CONTINUE  '", b"")
        assert tmp_path.parent.name.encode() not in joined, name
    assert b"map.fits" in Path("run/catalogue.fits").read_bytes()


def test_shell_code_comes_only_from_the_settings_given_now(command, run, tmp_path):
    assert command(*run, "--set", "cluster.prologue=export TOKEN=secret")[0] == 0
    assert not any(b"secret" in p.read_bytes() for p in Path("run").rglob("*") if p.is_file())

    theirs = read_manifest(Folder.at("run")).settings
    theirs["cluster"] |= {"prologue": ["touch theirs"], "directives": ["--wrap=theirs"]}
    assert "theirs" not in repr(compute_for(theirs, None, "slurm"))
    (tmp_path / "ours.yaml").write_text(yaml.safe_dump({"cluster": {"prologue": ["touch ours"]}}))
    assert "touch ours" in repr(compute_for(theirs, None, "slurm", tmp_path / "ours.yaml"))


def test_only_their_owner_can_read_the_keys_of_a_queue(tmp_path):
    with temporary_credentials(str(tmp_path)) as files:
        key = files["tls_client_key"]
        assert "PRIVATE KEY" in key.read_text()
        assert [stat.S_IMODE(path.stat().st_mode) for path in (key, key.parent)] == [0o600, 0o700]
    assert not list(tmp_path.iterdir())


def test_status_asks_no_scheduler_that_only_the_run_folder_names(tmp_path, monkeypatch):
    asked, job = [], claim(Folder.at(tmp_path / "run"))
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setattr(schedulers, "ask_after", lambda address, *_: asked.append(address))
    record = {"address": "tcp://127.0.0.1:1", "key": "k", "tls": None, "process": this_process()}
    job.write("detached", **record)
    assert state_of(job) == "running" and not asked
    record_detached(job, record)
    assert state_of(job) == "running" and asked == [record["address"]]
