"""Ray, TLS, and a disk that fills give the rows of a local run."""

import os
import tempfile
from pathlib import Path

import pytest

from benchmarks.processes import psnakes, row_bytes, scheduler, worker
from tests.compute.helpers import self_signed
from tests.needs import isolated, package

pytestmark = pytest.mark.outside

RAY = """
echo '{}' > ray_bootstrap_config.yaml
python - <<'END'
import os, subprocess, time
from ray.cluster_utils import Cluster
small = dict(object_store_memory=10**8, node_ip_address="127.0.0.1")
cluster = Cluster(True, head_node_args=dict(num_cpus=0, include_dashboard=False, **small))
command = "psnakes run --out run --cluster ray --config".split()
address = f"cluster.ray_address={cluster.address}"
run = subprocess.Popen([*command, os.environ["CONFIG"], "--set", address])
while run.poll() is None and not os.path.exists("run/store.zarr/jobs/1/waiting/zarr.json"):
    time.sleep(0.1)
cluster.add_node(num_cpus=2, **small)
assert run.wait() == 0
END
"""
FULL_DISK = """
mkdir disk
mount -t tmpfs -o size=32m tmpfs disk
psnakes run --config $CONFIG --out disk/run --workers 1 & client=$!
until ls disk/run/store.zarr/summaries/c.* > /dev/null 2>&1; do kill -0 $client; sleep 0.02; done
cat /dev/zero > disk/filler || true
wait $client || echo "exit code $?"
test ! -e disk/run/catalogue.fits
rm disk/filler
psnakes run --config $CONFIG --out disk/run
cp disk/run/catalogue.fits .
"""


def test_ray_with_a_head_that_has_no_cpu(field_config, field_run):
    package("ray")
    with tempfile.TemporaryDirectory() as folder:
        quiet = {
            "RAY_USAGE_STATS_ENABLED": 0,
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": 0,
            "RAY_worker_niceness": 0,  # or the other tests starve its workers
            "HOME": folder,
            "RAY_TMPDIR": folder,
        }
        cache = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        printed = isolated(RAY, folder, CONFIG=field_config, XDG_CACHE_HOME=cache, **quiet)
        assert "Waiting for a worker" in printed
        assert row_bytes(Path(folder, "run")) == row_bytes(field_run)


def test_a_disk_that_really_fills(sky_config, finished_run, tmp_path):
    printed = isolated(FULL_DISK, tmp_path, CONFIG=sky_config)
    assert "is full" in printed and "exit code 1" in printed and "Traceback" not in printed
    assert row_bytes(tmp_path) == row_bytes(finished_run)


def test_tls(field_config, field_run, tmp_path):
    ours, other = self_signed(tmp_path / "ours.pem"), self_signed(tmp_path / "other.pem")
    flags = ["--protocol", "tls", "--tls-ca-file", ours, "--tls-cert", ours]
    with scheduler(tmp_path, *flags) as (_, address), worker(address, *flags):

        def run(pem):
            tls = f"cluster.tls={{ca_file: {pem}, cert: {pem}}}"
            return psnakes(
                "run",
                "--config",
                field_config,
                "--out",
                tmp_path / "run",
                "--cluster",
                address,
                "--set",
                tls,
            )

        refused = run(other)
        assert (
            refused.returncode == 1
            and "cluster.tls" in refused.stderr
            and "Traceback" not in refused.stderr
        )
        assert run(ours).returncode == 0
    assert address.startswith("tls://") and row_bytes(tmp_path / "run") == row_bytes(field_run)
