"""Inputs and run folders on S3: against moto, and a server that gives one reply to everything."""

import gzip
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
import yaml
from astropy.io import fits
from astropy.table import Table

import psnakes_dist
from benchmarks.counted_s3 import KEYS, counted_s3
from benchmarks.processes import psnakes, row_bytes
from psnakes_dist import RunError
from psnakes_dist.compute.choice import executor_for
from psnakes_dist.compute.fan_out import FanOut
from psnakes_dist.io import bucket
from psnakes_dist.io.fetching import shared_among
from psnakes_dist.io.paths import as_path
from psnakes_dist.plan.compute import Compute
from psnakes_dist.plan.request import Request
from psnakes_dist.store.folder import Folder
from psnakes_dist.survey.patch.cutting import cut_patch
from psnakes_dist.survey.patch.site import Site
from tests.epochs.scans import settings as epoch_settings
from tests.epochs.scans import write_epoch
from tests.fields import Field
from tests.needs import package

pytestmark = pytest.mark.outside


@pytest.fixture
def s3(monkeypatch):
    package("s3fs"), package("moto")
    with counted_s3() as own:
        for name, value in own.environment.items():
            monkeypatch.setenv(name, value)
        bucket.forget_service()
        yield own
    bucket.forget_service()


def rows_in(s3, run, tmp_path):
    (tmp_path / "catalogue.fits").write_bytes(s3.files.cat_file(f"surveys/{run}/catalogue.fits"))
    return row_bytes(tmp_path)


@pytest.fixture
def remote(s3, field_config):
    """The field's settings, with its map in the bucket."""
    settings = yaml.safe_load(field_config.read_text())
    s3.files.put_file(settings["maps"][0]["path"], "surveys/maps/the field.fits")
    settings["maps"][0]["path"] = "the field.fits"
    s3.files.pipe_file("surveys/maps/config.yaml", yaml.safe_dump(settings).encode())
    return "--config", "s3://surveys/maps/config.yaml"


def test_a_run_in_a_bucket(s3, remote, command, field_run, tmp_path):
    code, _, error = command("run", *remote, "--out", "s3://absent/run")
    assert code == 2 and "no bucket absent. Create it" in error
    first = psnakes(*(words := ["run", *remote, "--out", "s3://surveys/run"]))
    s3.files.pipe_file("surveys/run/store.zarr/patches/c.3.0.0.0.0", b"damaged")
    code, printed, error = command(*words)
    assert (first.returncode, code) == (0, 0), first.stderr + error
    assert "Resuming" in printed and "done" in command("status", words[-1])[1]
    files = s3.files.cat("surveys/run", recursive=True, on_error="omit")
    assert files["surveys/run/store.zarr/patches/c.3.0.0.0.0"] != b"damaged"
    assert b"path: s3://surveys/maps/the field.fits" in files["surveys/run/config.yaml"]
    assert not any(
        b"s3:/" in files[f"surveys/run/{own}"] for own in ("catalogue.fits", "report.html")
    )
    assert rows_in(s3, "run", tmp_path) == row_bytes(field_run)
    everything = b"".join(files.values()) + (first.stdout + first.stderr).encode()
    assert not any(value.encode() in everything for value in KEYS.values())


def test_no_url_is_taken_for_a_pattern(s3):
    keys = ["a1/file", "a1/tree/leaf", "a[1]/file", "a[1]/file2", "a[1]/tree/leaf", "a*/file"]
    for key in keys:
        s3.files.pipe_file(f"surveys/{key}", b"x")
    for folder in ("a[1]", "a*"):
        for name in ("file", "tree", "absent"):
            Folder.at(f"s3://surveys/{folder}").remove(name)
    left = [key for key in keys if s3.files.exists(f"surveys/{key}")]
    assert left == ["a1/file", "a1/tree/leaf", "a[1]/file2"]


def test_the_products_of_a_run_need_no_disk(s3, remote, command, field_run, field_config):
    run, sky = "s3://surveys/run", "s3://surveys/maps/the field.fits"
    assert command("run", *remote, "--out", run, "--set", "output.maps=residual")[0] == 0
    assert command("subtract", run, sky, "--out", "s3://surveys/less.fits")[0] == 0
    command("subtract", field_run, field_config.parent / "field.fits", "--out", "less.fits")
    assert s3.files.cat_file("surveys/less.fits") == Path("less.fits").read_bytes()
    assert s3.files.cat_file("surveys/run/residual.fits") == Path("less.fits").read_bytes()
    code, _, error = command("mask", run, sky, "--radius", "3arcmin", "--out", sky, "--overwrite")
    assert code == 2 and "is an input" in error
    for name, given in (("run", [run]), ("map", [sky, "--fwhm", "4arcmin"])):
        assert command("measure", *given, run, "--out", f"{name}.csv")[0] == 0
        assert np.median(Table.read(f"{name}.csv")["amplitude"]) == pytest.approx(6, rel=0.1)
    code, _, error = command("inject", run, "--sources", "10")
    assert code == 0, error
    assert not any("scratch" in key for key in s3.files.find("surveys"))
    assert not s3.files.list_multipart_uploads("surveys")


@pytest.mark.parametrize("packing", ["plain", "gzip", "tiles"])
@pytest.mark.parametrize("hosts", [1, 100])
def test_a_map_its_mask_and_its_beam_are_read_as_from_a_disk(s3, tmp_path, packing, hosts):
    field, files = Field(300), {"path": "map.fits", "mask": "mask.fits", "beam": "beam.txt"}
    image = np.round(64 * (field.noise() + field.source(0, 0, 9, 4.0))).astype("i2")
    kind = fits.CompImageHDU if packing == "tiles" else fits.ImageHDU
    hdus = fits.HDUList([fits.PrimaryHDU(), kind(image, field.wcs.to_header())])
    hdus.writeto(tmp_path / "map.fits", checksum=True)
    if packing == "gzip":
        (tmp_path / "map.fits").write_bytes(gzip.compress((tmp_path / "map.fits").read_bytes()))
    field.write(tmp_path / "mask.fits", np.indices(image.shape)[1] > 30)
    np.savetxt(tmp_path / "beam.txt", np.c_[:9000, np.exp(-((np.arange(9000) / 2860) ** 2))])
    for name in files.values():
        s3.files.put_file(str(tmp_path / name), f"surveys/{name}")
    cuts = []
    for place in (tmp_path, "s3://surveys"):
        entry = {key: f"{place}/{name}" for key, name in files.items()}
        with shared_among(hosts):
            plan = Request.of({"maps": [entry], "tiling": {"patch_size": 96}}).plan()
            cuts.append(cut_patch(Site(plan.layout, 7), plan.observation).layers)
    np.testing.assert_array_equal(*cuts)


@pytest.mark.parametrize("nested", [False, True])
def test_one_of_many_hosts_fetches_little_more_than_its_patches_read(s3, tmp_path, nested):
    values = np.random.default_rng(0).normal(size=12 * 256**2)
    hp.write_map(tmp_path / "sky.fits", values, nest=nested, coord="G", dtype="f4")
    s3.files.put_file(str(tmp_path / "sky.fits"), "surveys/sky.fits")
    entry = {"path": "s3://surveys/sky.fits", "fwhm": "40 arcmin"}
    with shared_among(100):
        plan = Request.of({"maps": [entry], "tiling": {"patch_size": 96}}).plan()
        places = plan.bands[0].places_for(map(plan.layout.plane, range(80, 88)), plan.grid)
        plan.bands[0].fetch(lambda: places)
        requests = s3.requests.total()
        np.testing.assert_allclose(plan.bands[0].map.column.read(places), values[places], 1e-6)
    assert s3.requests.total() == requests
    assert 1 <= s3.sent.total() / (4 * len(np.unique(places))) < 1.6


def test_an_input_that_is_missing_damaged_or_replaced(s3, command, tmp_path, monkeypatch):
    def error_of(url):
        code, _, error = command("run", url, "--fwhm", "3arcmin", "--overwrite")
        assert code in (1, 2) and error.count("\n") == 1 and not Path("run/catalogue.fits").exists()
        return error

    assert "no bucket absent" in error_of("s3://absent/map.fits")
    url = "s3://surveys/map.fits"
    assert f"No such file: {url}" in error_of(url)
    assert "hunter2" not in error_of("s3://me:hunter2@surveys/map.fits")
    hdu = fits.PrimaryHDU((field := Field(400)).noise(), field.wcs.to_header())
    hdu.writeto("map.fits", checksum=True)
    s3.files.pipe_file(url, (whole := Path("map.fits").read_bytes())[:-9000])
    assert "truncated" in error_of(url)
    s3.files.pipe_file(url, other := whole[:700_000] + b"junk" + whole[700_004:])
    assert "DATASUM" in error_of(url)

    def replacing(*given):
        s3.files.pipe_file(url, other)
        return cut_patch(*given)

    s3.files.pipe_file(url, whole)
    monkeypatch.setattr("psnakes_dist.survey.patch.pipeline.cut_patch", replacing)
    assert "was changed" in error_of(url)


def test_epochs_are_matched_in_a_bucket(s3, here, tmp_path):
    for epoch in range(3):
        write_epoch(tmp_path, epoch)
    s3.files.put(f"{tmp_path}/", "surveys/scans/", recursive=True)
    local, remote = (
        psnakes_dist.lightcurves(epoch_settings(own), tmp_path / name)[1]
        for name, own in (("local", tmp_path), ("remote", as_path("s3://surveys/scans")))
    )
    assert len(local) > 10 and local.as_array().tobytes() == remote.as_array().tobytes()


def test_a_service_that_has_gone_is_waited_for_and_then_named(s3, monkeypatch):
    from aiohttp import ClientError

    failures = [ClientError("down"), ClientError("down")]

    def request(_):
        if failures:
            raise failures.pop()
        return "answer"

    monkeypatch.setattr("time.sleep", lambda _: None)
    assert bucket.exists("s3://surveys") and bucket._asking("s3://surveys", request) == "answer"
    monkeypatch.setattr(bucket, "PATIENCE", 0.0)
    failures.append(ClientError("down"))
    with pytest.raises(bucket.UnreachableError, match=r"does not answer.*AWS_ENDPOINT_URL"):
        bucket._asking("s3://surveys", request)


@contextmanager
def replying(monkeypatch, status, code):
    package("s3fs")

    class Handler(BaseHTTPRequestHandler):
        def reply(self):
            self.rfile.read(int(self.headers.get("Content-Length", 0)))
            absent = self.command != "PUT" and status in (409, 412)
            body = f"<Error><Code>{'NoSuchKey' if absent else code}</Code></Error>".encode()
            self.send_response(404 if absent else status)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body * (self.command != "HEAD"))

        do_GET = do_PUT = do_HEAD = reply

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        for name, value in {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.server_port}",
            "AWS_ACCESS_KEY_ID": "dummy-key-id",
            "AWS_SECRET_ACCESS_KEY": "dummy-secret",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_DEFAULT_REGION": "us-east-1",
        }.items():
            monkeypatch.setenv(name, value)
        bucket.forget_service()
        try:
            yield Folder.at("s3://surveys/run")
        finally:
            server.shutdown()
            bucket.forget_service()


@pytest.mark.parametrize(
    ("status", "code"),
    [(412, "PreconditionFailed"), (412, ""), (409, "ConditionalRequestConflict")],
)
def test_every_reply_to_a_lost_race_is_understood(monkeypatch, status, code):
    with replying(monkeypatch, status, code) as folder, pytest.raises(FileExistsError):
        folder.write("lock", b"", exclusive=True)


@pytest.mark.parametrize("place", ["worker", "client"])
def test_an_expired_token_is_not_a_lost_scheduler(monkeypatch, client, place):
    def task(folder):
        folder.write("chunk", b"") if place == "worker" else threading.Event().wait(1)

    with (
        replying(monkeypatch, 400, "ExpiredToken") as folder,
        executor_for(Compute(), client, 1) as executor,
        pytest.raises(RunError, match=r"^S3 failed on s3://surveys/run/.*expired"),
    ):
        graph = FanOut(task, folder, [()], max)
        executor.compute(graph, lambda _: place == "client" and folder.write("beat", b""))
