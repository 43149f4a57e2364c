"""What a test needs from outside. Where it is missing the test is skipped, but in CI it fails."""

import importlib.util
import os
import shutil
import subprocess

import pytest

from benchmarks import processes

ROOT, PATH = processes.ROOT, processes.PATH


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


def namespaces():
    program("unshare"), program("ip")
    allowed = subprocess.run([*processes.UNSHARE, "true"], capture_output=True).returncode == 0
    require(allowed, "root, for namespaces")


def isolated(script, folder, **options):
    namespaces()
    return processes.isolated(script, folder, **options)
