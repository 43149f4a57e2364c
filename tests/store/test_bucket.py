"""Run folders on S3: against moto, and against a server that gives one reply to everything."""

import os
import socket
import subprocess
import sys
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from benchmarks.processes import psnakes, row_bytes, started, wait_until
from psnakes_dist import RunError
from psnakes_dist.compute.choice import executor_for
from psnakes_dist.compute.fan_out import FanOut
from psnakes_dist.io import bucket
from psnakes_dist.plan.compute import Compute
from psnakes_dist.store.folder import Folder
from tests.compute.helpers import free_port
from tests.needs import package, program

pytestmark = pytest.mark.outside

REMOVE = """
from psnakes_dist.store.folder import Folder
for folder in ("a[1]", "a*"):
    for name in ("file", "tree", "absent"):
        Folder.at(f"s3://surveys/{folder}").remove(name)
"""


def test_s3(field_config, field_run, tmp_path):
    package("s3fs")
    import s3fs

    port, keys = (
        free_port(),
        {"AWS_ACCESS_KEY_ID": "dummy-key-id", "AWS_SECRET_ACCESS_KEY": "dummy-secret"},
    )
    endpoint = f"http://127.0.0.1:{port}"
    environment = (
        os.environ
        | keys
        | {
            "AWS_ENDPOINT_URL": endpoint,
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_DEFAULT_REGION": "us-east-1",
        }
    )
    with (
        started([program("moto_server"), "-H", "127.0.0.1", "-p", port]),
        pytest.MonkeyPatch.context() as patch,
    ):
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        wait_until(lambda: socket.socket().connect_ex(("127.0.0.1", port)) == 0)
        bucket = s3fs.S3FileSystem(
            endpoint_url=endpoint, key="dummy", secret="dummy", use_listings_cache=False
        )
        command = ["run", "--config", field_config, "--out", "s3://surveys/run"]
        absent = psnakes(*command, env=environment)
        assert absent.returncode == 2 and "Traceback" not in absent.stderr
        bucket.mkdir("surveys")
        first = psnakes(*command, env=environment)
        bucket.pipe_file("surveys/run/store.zarr/patches/c.3.0.0.0.0", b"damaged")
        second = psnakes(*command, env=environment)
        assert (first.returncode, second.returncode) == (0, 0), first.stderr + second.stderr
        assert (
            "Resuming" in second.stdout
            and "done" in psnakes("status", command[-1], env=environment).stdout
        )
        keys_there = [
            "a1/file",
            "a1/tree/leaf",
            "a[1]/file",
            "a[1]/file2",
            "a[1]/tree/leaf",
            "a*/file",
        ]
        for key in keys_there:
            bucket.pipe_file(f"surveys/{key}", b"x")
        subprocess.run([sys.executable, "-c", REMOVE], env=environment, check=True)
        left = [key for key in keys_there if bucket.exists(f"surveys/{key}")]
        assert left == ["a1/file", "a1/tree/leaf", "a[1]/file2"]
        files = bucket.cat("surveys/run", recursive=True, on_error="omit")
    assert files["surveys/run/store.zarr/patches/c.3.0.0.0.0"] != b"damaged"
    (tmp_path / "catalogue.fits").write_bytes(files["surveys/run/catalogue.fits"])
    assert row_bytes(tmp_path) == row_bytes(field_run)
    everything = b"".join(files.values()) + (first.stdout + first.stderr).encode()
    assert not any(value.encode() in everything for value in keys.values())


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
