import shutil
import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from mocpy import MOC

from docs.guides import script
from tests.needs import ROOT, isolated

# The install is mounted read-only, and so is the home folder that the cache would go to.
DEMO = """
for folder in site home; do mount --bind $folder $folder; mount -o remount,bind,ro $folder; done
export PYTHONPATH=$PWD/site HOME=$PWD/home TMPDIR=$PWD/tmp
unset XDG_CACHE_HOME NUMBA_CACHE_DIR
python -c 'import psnakes_dist; print(psnakes_dist.__file__)'
export PATH=$PWD/site/bin:$PATH
psnakes demo
"""


def check_the_surveys_products(folder):
    points = Table.read(folder / "survey-points/catalogue.fits")
    sky, clean, holes = (
        fits.getdata(folder / f"{name}.fits") for name in ("survey/map150", "clean150", "holes")
    )
    assert holes.flat[(sky - clean).argmax()] == 0 and 0.9 < holes.mean() < 1
    area = MOC.from_fits(folder / "survey-points/footprint.moc.fits").sky_fraction * 41253
    assert area == pytest.approx(points.meta["AREA"], rel=0.03)
    masses = Table.read(folder / "survey-masses.fits")
    pulls = ((masses["M500"] - masses["true_M500"]) / masses["M500_err_total"]).compressed()
    assert len(pulls) == Table.read(folder / "counterparts.fits")["best"].sum() >= 6
    assert np.abs(pulls).max() < 3.5
    assert Table.read(folder / "survey-selection.fits", "TILES").meta["WHERE"]
    assert len(list((folder / "likelihood").iterdir())) == 8
    published = Table.read(folder / "table1.mrt", format="ascii.mrt")
    assert len(published) == len(Table.read(folder / "table1.vot")) > 2


@pytest.mark.outside
def test_the_wheel_runs_the_demo_and_the_guides_from_a_read_only_install(tmp_path):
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
    printed = isolated(DEMO + script(), tmp_path, timeout=900)
    assert f"{tmp_path}/site/psnakes_dist" in printed and "Against the truth" in printed
    reports = [path.read_text() for path in tmp_path.glob("*/report.html")]
    assert len(reports) == 9 and not any("could not be" in page for page in reports)
    masses, galaxies = (Table.read(tmp_path / f"{name}.csv") for name in ("masses", "galaxies"))
    pulls = ((masses["M500_uncorrected"] - masses["true_M500"]) / masses["M500_err"]).compressed()
    assert len(pulls) >= 7 and np.abs(pulls).max() < 3.5
    truth = Table.read(tmp_path / "image/truth.fits")
    for name, own in (("extended_flux", "flux"), ("major", "major"), ("angle", "angle")):
        assert galaxies[name][0] == pytest.approx(truth[own][truth["flux"].argmax()], rel=0.05)
    check_the_surveys_products(tmp_path)
    assert (
        len(Table.read(tmp_path / "flares.csv")) == 2 <= len(Table.read(tmp_path / "variables.csv"))
    )
    assert (tmp_path / "site/psnakes_dist/py.typed").exists()
