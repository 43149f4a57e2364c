"""What a test needs from outside. Where it is missing the test is skipped, but in CI it fails."""

import importlib.util
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PATH = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin"])


def require(present, what):
    if not present:
        (pytest.fail if os.environ.get("PSNAKES_REQUIRE_SERVICES") else pytest.skip)(
            f"needs {what}"
        )


def program(name):
    require(found := shutil.which(name, path=PATH), name)
    return found


def package(name):
    require(importlib.util.find_spec(name), name)


def isolated(script, folder, **variables):
    """Run bash in namespaces with no network but loopback. All that it starts ends with it."""
    unshare = [
        program("unshare"),
        "--net",
        "--uts",
        "--pid",
        "--fork",
        "--kill-child",
        "--mount-proc",
    ]
    require(
        subprocess.run([*unshare, "true"], capture_output=True).returncode == 0,
        "root, for namespaces",
    )
    setup = (
        f"set -eu\n{program('ip')} link set lo up\nip address add 127.0.0.2/8 dev lo\nhostname "
        "localhost\n"
    )
    environment = (
        os.environ
        | {"PATH": PATH, "PYTHONPATH": str(ROOT)}
        | {k: str(v) for k, v in variables.items()}
    )
    result = subprocess.run(
        [*unshare, "bash", "-c", setup + script],
        cwd=folder,
        env=environment,
        capture_output=True,
        text=True,
        timeout=400,
    )
    assert result.returncode == 0, result.stdout[-3000:] + result.stderr[-3000:]
    return result.stdout + result.stderr
