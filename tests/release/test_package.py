import re
import shutil

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from mocpy import MOC

from benchmarks.image import build, in_a_container
from docs.guides import script
from tests.needs import namespaces, program

# The user can write neither the install, nor the compiled code, nor a home folder.
DEMO = """
count() { find /tmp/psnakes-*/ -name '*.nbc' | wc -l; }
test -f "$(python -c 'import psnakes_dist; print(psnakes_dist.__path__[0])')/py.typed"
psnakes demo
echo "Compiled: $(find /opt/compiled -name '*.nbc' | wc -l) in the image, $(count) after the demo"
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
def test_the_image_runs_the_demo_and_the_guides_without_compiling(tmp_path):
    namespaces(), program("buildah"), program("mmdebstrap")
    build(tmp_path)
    ending = 'echo "and $(count) after the guides"'
    printed = in_a_container(DEMO + script() + ending, tmp_path, user="1234:1234")
    assert "Against the truth" in printed
    counts = re.search(r"(?s)(\d+) in the image, (\d+) after the demo.*and (\d+) after", printed)
    shipped, after_the_demo, at_last = map(int, counts.groups())
    assert 100 < shipped == after_the_demo and at_last < 1.05 * shipped
    for name in ("images", "base", "wheels"):
        shutil.rmtree(tmp_path / name)
    check_the_guides(tmp_path / "data")


def check_the_guides(folder):
    reports = [path.read_text() for path in folder.glob("*/report.html")]
    assert len(reports) == 9 and not any("could not be" in page for page in reports)
    masses, galaxies = (Table.read(folder / f"{name}.csv") for name in ("masses", "galaxies"))
    pulls = ((masses["M500_uncorrected"] - masses["true_M500"]) / masses["M500_err"]).compressed()
    assert len(pulls) >= 7 and np.abs(pulls).max() < 3.5
    truth = Table.read(folder / "image/truth.fits")
    for name, own in (("extended_flux", "flux"), ("major", "major"), ("angle", "angle")):
        assert galaxies[name][0] == pytest.approx(truth[own][truth["flux"].argmax()], rel=0.05)
    check_the_surveys_products(folder)
    assert len(Table.read(folder / "flares.csv")) == 2 <= len(Table.read(folder / "variables.csv"))
