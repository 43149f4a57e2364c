"""Slurm, Ray, S3, TLS and compose give the rows of a local run."""

import datetime
import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest
import yaml
from astropy.table import Table

from benchmarks.processes import psnakes, row_bytes, scheduler, started, wait_until, worker
from tests.needs import PATH, ROOT, isolated, package, program

pytestmark = pytest.mark.services

SLURM_CONF = """ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket={0}/munge.sock
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_Core
SlurmdParameters=config_overrides
ReturnToService=2
MailProg=/bin/true
StateSaveLocation={0}/state
SlurmdSpoolDir={0}/spool
SlurmctldPidFile={0}/ctld.pid
SlurmdPidFile={0}/d.pid
SlurmctldLogFile={0}/ctld.log
SlurmdLogFile={0}/d.log
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=4000
PartitionName=debug Nodes=ALL Default=YES MaxTime=INFINITE State=UP
"""
SLURM = """
mungekey -c -k $PWD/munge.key
munged --force --key-file $PWD/munge.key --socket $PWD/munge.sock --pid-file $PWD/munge.pid \
    --log-file $PWD/munge.log --seed-file $PWD/munge.seed
mkdir state spool
slurmctld
slurmd
psnakes run --config $CONFIG --out queue --cluster slurm --workers 2 \
    --set cluster.queue=debug --set cluster.memory=1GB --set cluster.timeout=120s
sbatch --wait --cpus-per-task=2 $SCRIPT --config $CONFIG --out node
"""
RAY = """
echo '{}' > ray_bootstrap_config.yaml
python - <<'END'
import os, subprocess, ray
head = ray.init(num_cpus=2, include_dashboard=False,
                _node_ip_address="127.0.0.1", object_store_memory=10**8)
command = "psnakes run --out run --cluster ray --config".split()
address = f"cluster.ray_address={head['gcs_address']}"
subprocess.run([*command, os.environ["CONFIG"], "--set", address], check=True)
END
"""
FULL_DISK = """
mkdir disk
mount -t tmpfs -o size=16m tmpfs disk
psnakes run --config $CONFIG --out disk/run --workers 1 & client=$!
until ls disk/run/store.zarr/summaries/c.* > /dev/null 2>&1; do sleep 0.02; done
cat /dev/zero > disk/filler || true
wait $client || echo "exit code $?"
test ! -e disk/run/catalogue.fits
rm disk/filler
psnakes run --config $CONFIG --out disk/run
cp disk/run/catalogue.fits .
"""
REMOVE = """
from psnakes_dist.store.folder import Folder
for folder in ("a[1]", "a*"):
    for name in ("file", "tree", "absent"):
        Folder.at(f"s3://surveys/{folder}").remove(name)
"""


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def test_slurm(sky_config, finished_run):
    program("slurmctld")
    # munge and Slurm want short paths for their sockets.
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        folder.chmod(0o755)
        (folder / "slurm.conf").write_text(SLURM_CONF.format(folder))
        isolated(
            SLURM,
            folder,
            SLURM_CONF=folder / "slurm.conf",
            CONFIG=sky_config,
            SCRIPT=ROOT / "deploy/survey.slurm",
        )
        assert row_bytes(folder / "queue") == row_bytes(folder / "node") == row_bytes(finished_run)
        assert (folder / "ctld.log").read_text().count("_slurm_rpc_submit_batch_job") >= 2


def test_ray(sky_config, finished_run):
    package("ray")
    with tempfile.TemporaryDirectory() as folder:
        quiet = {
            "RAY_USAGE_STATS_ENABLED": 0,
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": 0,
            "HOME": folder,
            "RAY_TMPDIR": folder,
        }
        cache = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        isolated(RAY, folder, CONFIG=sky_config, XDG_CACHE_HOME=cache, **quiet)
        assert row_bytes(Path(folder, "run")) == row_bytes(finished_run)


def test_a_disk_that_really_fills(sky_config, finished_run, tmp_path):
    printed = isolated(FULL_DISK, tmp_path, CONFIG=sky_config)
    assert "is full" in printed and "exit code 1" in printed and "Traceback" not in printed
    assert row_bytes(tmp_path) == row_bytes(finished_run)


def test_s3(sky_config, finished_run, tmp_path):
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
        command = ["run", "--config", sky_config, "--out", "s3://surveys/run"]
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
    assert row_bytes(tmp_path) == row_bytes(finished_run)
    everything = b"".join(files.values()) + (first.stdout + first.stderr).encode()
    assert not any(value.encode() in everything for value in keys.values())


def self_signed(path):
    from cryptography import x509
    from cryptography.hazmat.primitives import hashes, serialization
    from cryptography.hazmat.primitives.asymmetric import ec

    key, name = (
        ec.generate_private_key(ec.SECP256R1()),
        x509.Name.from_rfc4514_string("CN=localhost"),
    )
    now, day, pem = (
        datetime.datetime.now(datetime.UTC),
        datetime.timedelta(1),
        serialization.Encoding.PEM,
    )
    certificate = x509.CertificateBuilder(
        name, name, key.public_key(), 1, now - day, now + day
    ).sign(key, hashes.SHA256())
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    path.write_bytes(secret + certificate.public_bytes(pem))
    return path


def test_tls(sky_config, finished_run, tmp_path):
    package("cryptography")
    ours, other = self_signed(tmp_path / "ours.pem"), self_signed(tmp_path / "other.pem")
    flags = ["--protocol", "tls", "--tls-ca-file", ours, "--tls-cert", ours]
    with scheduler(tmp_path, *flags) as (_, address), worker(address, *flags):

        def run(pem):
            tls = f"cluster.tls={{ca_file: {pem}, cert: {pem}}}"
            return psnakes(
                "run",
                "--config",
                sky_config,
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
    assert address.startswith("tls://") and row_bytes(tmp_path / "run") == row_bytes(finished_run)


def test_the_compose_files_are_well_formed():
    subprocess.run([program("docker-compose"), "config", "-q"], cwd=ROOT, check=True)
    subprocess.run([program("hadolint"), "deploy/Dockerfile"], cwd=ROOT, check=True)
    dockerfile = (ROOT / "deploy/Dockerfile").read_text()
    assert all(
        (ROOT / name).exists()
        for names in re.findall(r"COPY (.*) \S+", dockerfile)
        for name in names.split()
    )
    assert re.search("^USER [1-9]", dockerfile, re.MULTILINE)
    services = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
    assert all(
        port.startswith("127.0.0.1:")
        for service in services.values()
        for port in service.get("ports", [])
    )


def test_the_compose_commands_make_a_catalogue(tmp_path):
    services = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
    ports = {port: str(free_port()) for port in ("8786", "8787", "8790")}

    def on_loopback(words):
        arguments = [re.sub(r"87\d\d", lambda port: ports[port[0]], word) for word in words[1:]]
        arguments = [
            word.replace("scheduler:", "127.0.0.1:").replace("/data", str(tmp_path))
            for word in arguments
        ]
        arguments[1:] = ["127.0.0.1" if word == "scheduler" else word for word in arguments[1:]]
        return [
            shutil.which(words[0], path=PATH),
            *arguments,
            *["--host", "127.0.0.1"] * (words[1] == "worker"),
        ]

    with ExitStack() as stack:
        for name in ("scheduler", "worker"):
            stack.enter_context(started(on_loopback(services[name]["command"]), cwd=tmp_path))
            check = on_loopback(services[name]["healthcheck"]["test"][1:])
            wait_until(
                lambda check=check: subprocess.run(check, capture_output=True).returncode == 0, 60
            )
        subprocess.run(on_loopback(services["demo"]["command"]), check=True, timeout=250)
    assert len(Table.read(tmp_path / "demo/catalogue.fits")) > 400
