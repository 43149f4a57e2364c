"""No Docker engine is needed: compose reads the files, and the commands run as plain processes."""

import json
import os
import re
import shutil
import subprocess
import sys
from contextlib import ExitStack

import pytest
import yaml

from benchmarks.processes import row_bytes, started, wait_until
from tests.compute.helpers import free_port
from tests.needs import PATH, ROOT, program

pytestmark = pytest.mark.outside

# Notes each call, and what compose makes of the files in that environment.
DOCKER = """#!{python}
import json, subprocess, sys
files, call = sys.argv[2:8], sys.argv[8:]
config = "run" in call and subprocess.check_output([{compose!r}, *files, "config"], text=True)
print(json.dumps([call, config]))
sys.exit(3 * (call[0] == "run"))
"""


def test_the_files_are_well_formed():
    printed = subprocess.check_output([program("docker-compose"), "config"], cwd=ROOT)
    subprocess.run([program("hadolint"), "deploy/Dockerfile"], cwd=ROOT, check=True)
    dockerfile, services = (
        (ROOT / "deploy/Dockerfile").read_text(),
        yaml.safe_load(printed)["services"],
    )
    copied = [name for names in re.findall(r"COPY (.*) \S+", dockerfile) for name in names.split()]
    assert all((ROOT / name).exists() for name in copied)
    assert re.search("^USER [1-9]", dockerfile, re.MULTILINE)
    ports = [port for service in services.values() for port in service.get("ports", [])]
    assert [port.removesuffix("/tcp") for port in ports] == ["127.0.0.1:8787:8787"]
    assert services["demo"]["command"][:2] == ["psnakes", "demo"]


def test_a_users_maps_become_a_run_of_their_own(sky_config, finished_run, tmp_path):
    maps, out = tmp_path / "my maps", tmp_path / "new/my run"
    maps.mkdir()
    settings = yaml.safe_load(sky_config.read_text())
    shutil.copy(settings["maps"][0]["path"], maps / "sky.fits")
    settings["maps"][0]["path"] = "sky.fits"
    (maps / "the sky.yaml").write_text(yaml.safe_dump(settings))
    (tmp_path / "docker").write_text(
        DOCKER.format(python=sys.executable, compose=program("docker-compose"))
    )
    (tmp_path / "docker").chmod(0o755)
    result = subprocess.run(
        [ROOT / "deploy/compose-run", "my maps", "new/my run", "--config", "the sky.yaml"],
        env=os.environ | {"PATH": f"{tmp_path}:{PATH}", "PSNAKES_MEMORY": "3g"},
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    calls = {call[0]: (call, text) for call, text in map(json.loads, result.stdout.splitlines())}
    assert result.returncode == 3 and list(calls) == ["build", "up", "run", "down"], result.stderr
    services = yaml.safe_load(calls["run"][1])["services"]
    for name in ("worker", "survey"):
        mounts = {
            (mount["source"], mount["target"], mount.get("read_only", False))
            for mount in services[name]["volumes"]
            if isinstance(mount, dict)
        }
        assert mounts == {(str(maps), str(maps), True), (str(out), str(out), False)}
        assert services[name]["user"] == f"{os.getuid()}:{os.getgid()}"
    assert services["worker"]["mem_limit"] == services["worker"]["command"][-1] == "3g"
    assert not any(service.get("ports") for service in services.values())
    assert {services[name]["network_mode"] for name in ("worker", "survey")} == {
        "service:scheduler"
    }

    ports = {port: str(free_port()) for port in ("8786", "8787")}

    def on_free_ports(words):
        arguments = [
            re.sub(r"(?<![^:])87\d\d\b", lambda port: ports[port[0]], w) for w in words[2:]
        ]
        return [shutil.which(words[0], path=PATH), words[1], *arguments]

    with ExitStack() as stack:
        for name in ("scheduler", "worker"):
            stack.enter_context(started(on_free_ports(services[name]["command"]), cwd=tmp_path))
            check = on_free_ports(services[name]["healthcheck"]["test"][1:])
            wait_until(
                lambda check=check: subprocess.run(check, capture_output=True).returncode == 0, 60
            )
        survey = services["survey"]
        command = on_free_ports(survey["entrypoint"] + calls["run"][0][3:])
        subprocess.run(command, cwd=survey["working_dir"], check=True, timeout=250)
    assert row_bytes(out) == row_bytes(finished_run)
