"""`open_run` and `submit` do what the commands do."""

import json
import shutil
import threading

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.table import QTable, Table

import psnakes_dist
from psnakes_dist import InputError, RunError, open_run
from psnakes_dist.survey import tasks
from tests.fields import Field
from tests.needs import package

MARKUP = "<img src=x onerror=alert(1)>"


@pytest.fixture
def small(tmp_path):
    """The settings of a field with three sources."""
    field = Field(200)
    image = field.noise() + sum(field.source(x, x / 2, 20, 4.0) for x in (-50, 0, 60))
    path = field.write(tmp_path / f"{MARKUP}.fits", image, BUNIT="mJy/beam")
    return {"maps": [{"path": path, "fwhm": "4 arcmin"}]}


@pytest.mark.parametrize(
    ("arguments", "flags"),
    [
        ({}, []),
        ({"purity": 0.99}, ["--purity", 0.99]),
        (
            {"threshold": 30, "where": "glat>0 not BLENDED"},
            ["--threshold", 30, "--where", "glat>0", "--where", "not blended"],
        ),
    ],
)
def test_the_catalogue_is_that_of_cut(command, finished_run, arguments, flags):
    assert command("cut", finished_run, "--out", "cut.fits", *flags)[0] == 0
    ours, theirs = open_run(finished_run).catalogue(**arguments), Table.read("cut.fits")
    assert len(ours) > 20 and ours.meta.get("WHERE", "") == arguments.get("where", "")
    np.testing.assert_array_equal(ours["ra", "flux", "flags"], theirs["ra", "flux", "flags"])


def test_a_filter_does_not_become_the_runs_own_cut(command, finished_run, tmp_path):
    shutil.copytree(finished_run, tmp_path / "run")
    before = (tmp_path / "run/catalogue.fits").read_bytes()
    code, _, error = command(
        "cut", "run", "--where", "snr>9", "--out", "run/catalogue.fits", "--overwrite"
    )
    assert code == 2 and "another --out" in error
    assert (tmp_path / "run/catalogue.fits").read_bytes() == before


def test_status_and_refusals(command, finished_run):
    run = open_run(finished_run)
    assert run.status().as_mapping() == json.loads(command("status", finished_run, "--json")[1])
    assert run.status().state == run.status()["state"] == "done" and not run.cancel()
    assert len(run.wait()) == len(run.catalogue()) and "done" in repr(run)
    with pytest.raises(InputError, match=r"^`purity` is a share"):
        run.catalogue(purity=99)
    with pytest.raises(InputError, match=r'columns={"ra": "NAME"'):
        run.measure({"a": [1.0]})
    with pytest.raises(InputError, match="not a psnakes run"):
        open_run("nowhere")
    with pytest.raises(InputError, match="needs a client"):
        psnakes_dist.submit(finished_run / "config.yaml")


def test_measure_takes_any_table_and_keeps_its_columns(command, small):
    found = psnakes_dist.run(small)[:3]
    run, place = open_run("run"), SkyCoord(found["ra"], found["dec"], unit="deg")
    own = {"z": [0.1, 0.2, 0.3], "FLUX": [1, 2, 3] * u.Jy, "note": ["a", "b", "é"]}
    measured = run.measure(QTable({"where": place.galactic} | own))
    np.testing.assert_allclose(measured["flux"], found["flux"], rtol=0.01)
    assert measured.colnames[-3:] == ["z", "input_FLUX", "note"]
    assert list(measured["z"]) == own["z"] and measured["input_FLUX"].unit == u.Jy
    np.testing.assert_allclose(run.measure(place)["flux"], measured["flux"], rtol=1e-6)
    assert run.measure(place[1])["flux"][0] == pytest.approx(measured["flux"][1], rel=1e-3)
    assert run.measure(measured).colnames.count("flux") == 1


@pytest.mark.parametrize("suffix", [".fits", ".ecsv", ".csv", ".vot", ".reg"])
def test_the_columns_of_a_file_are_kept_as_what_they_are(command, small, tmp_path, suffix):
    row = psnakes_dist.run(small)[0]
    (tmp_path / "mine.csv").write_text(
        "RA,Dec,redshift,field,flags,=1+1,größe\n"
        f"{row['ra']},{row['dec']},0.25,007,ok,=cmd(),3\n"
        ",,0.5,008,lost,b,4\n"
        f"{row['ra']},{row['dec'] + 0.3},,010,{MARKUP},c,5\n",
        "utf-8",
    )
    assert command("measure", "run", "mine.csv", "--out", f"out{suffix}")[0] == 0
    if suffix == ".csv":
        heading, first, _ = (tmp_path / "out.csv").read_text("utf-8").splitlines()
        assert heading.endswith(",redshift,field,input_flags,'=1+1,größe")
        assert first.endswith(",0.25,007,ok,'=cmd(),3")
    elif suffix != ".reg":
        table = Table.read(f"out{suffix}")
        assert table["redshift"].tolist() == [0.25, None] and list(table["field"]) == ["007", "010"]
        assert table["input_flags"][1] == MARKUP and list(table.columns[-1]) == [3, 5]


@pytest.mark.slow
def test_inject_gives_what_the_command_prints(command, small, tmp_path):
    psnakes_dist.run(small)
    summary = open_run("run").inject(10, flux=(20 * u.mJy, "40 mJy"), seed=3)
    assert "Injected sources" in (tmp_path / "run/report.html").read_text()
    flags = ("--sources", 10, "--flux", "20mJy", "40mJy", "--seed", 3)
    assert summary == json.loads(command("inject", "run", *flags, "--json")[1])
    assert set(open_run("run").selection()) == {"completeness", "depth", "counts"}


def test_a_submitted_run_is_waited_for_cancelled_and_resumed(here, small, client, monkeypatch):
    gate, search = threading.Event(), tasks.process_patch
    monkeypatch.setattr(tasks, "process_patch", lambda *given: gate.wait(60) and search(*given))
    run = psnakes_dist.submit(small, out="run", client=client)
    try:
        assert run.status().state == "running" and "<progress" in run._repr_html_()
        with pytest.raises(TimeoutError, match="goes on"):
            run.wait(timeout=0)
        assert run.cancel()
        with pytest.raises(RunError, match="cancelled"):
            run.wait()
    finally:
        gate.set()
    table = psnakes_dist.submit(small, out="run", client=client).wait(timeout=200)
    assert list(table["name"]) == list(psnakes_dist.run(small, "local")["name"])


def test_the_summary_of_a_run_keeps_markup_as_text(here, small):
    small["maps"][0]["fwhm"] = "3 arcmin"
    with pytest.warns(UserWarning, match="times as wide"):
        table = psnakes_dist.run(small, MARKUP)
    html = open_run(MARKUP)._repr_html_()
    assert table["name"][0] in html and html.count("&lt;img") == 2 and "<img" not in html


@pytest.mark.outside
def test_a_real_kernel_shows_a_bar_and_then_the_summary(small, tmp_path):
    package("ipykernel")
    from jupyter_client import KernelManager

    manager, shown = KernelManager(transport="ipc", ip=str(tmp_path / "k")), []
    manager.start_kernel(cwd=tmp_path)
    try:
        kernel = manager.blocking_client()
        kernel.start_channels()
        kernel.wait_for_ready(200)
        path = small["maps"][0]["path"]
        code = f"import psnakes_dist; psnakes_dist.find({path!r}, fwhm='4 arcmin');"
        reply = kernel.execute_interactive(code, timeout=300, output_hook=shown.append)
        kernel.stop_channels()
    finally:
        manager.shutdown_kernel(now=True)
    displays = [message for message in shown if message["msg_type"].endswith("display_data")]
    first, *_, last = (message["content"]["data"]["text/html"] for message in displays)
    assert reply["content"]["status"] == "ok" and "<progress" in first and "<table" in last
    assert [message["msg_type"] for message in displays].count("display_data") == 1
