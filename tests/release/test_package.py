import shutil
import subprocess
import sys

import pytest

from tests.needs import ROOT, isolated

# The install is mounted read-only, and so is the home folder that the cache would go to.
DEMO = """
for folder in site home; do mount --bind $folder $folder; mount -o remount,bind,ro $folder; done
export PYTHONPATH=$PWD/site HOME=$PWD/home TMPDIR=$PWD/tmp
unset XDG_CACHE_HOME NUMBA_CACHE_DIR
python -c 'import psnakes_dist; print(psnakes_dist.__file__)'
site/bin/psnakes demo
"""


@pytest.mark.services
def test_the_wheel_runs_the_demo_from_a_read_only_install(tmp_path):
    for name in ("source", "home", "tmp"):
        (tmp_path / name).mkdir()
    shutil.copytree(
        ROOT / "psnakes_dist",
        tmp_path / "source/psnakes_dist",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path / "source")
    pip = [sys.executable, "-m", "pip", "--quiet"]
    subprocess.run([*pip, "wheel", "--no-deps", "./source"], cwd=tmp_path, check=True)
    subprocess.run(
        [*pip, "install", "--no-deps", "--target", "site", *tmp_path.glob("*.whl")],
        cwd=tmp_path,
        check=True,
    )
    shutil.rmtree(tmp_path / "source")
    printed = isolated(DEMO, tmp_path)
    assert f"{tmp_path}/site/psnakes_dist" in printed and "Against the truth" in printed
    assert "could not be" not in (tmp_path / "demo-run/report.html").read_text()
    assert (tmp_path / "site/psnakes_dist/py.typed").exists()
