"""`source.population`: a run that takes what another has learnt."""

import shutil

import numpy as np
import pytest
import yaml

from psnakes_dist import InputError, open_run
from psnakes_dist.store.catalogue import read_catalogue
from psnakes_dist.store.folder import Folder
from tests.fields import Field

LEARNT = ("DENS0", "SLOPE0", "NOISE0")


def settings(path, population=None, unit="mJy/beam", **more):
    entry = {"path": path, "fwhm": "4 arcmin", "unit": unit}
    return {"maps": [entry], "source": {"population": population}} | more


@pytest.fixture
def sparse(tmp_path):
    """A simulation with one faint source, whose own density would be far below the data's."""
    image = (field := Field(200)).noise(1) + field.source(0, 0, 1.8, 4.0)
    return field.write(tmp_path / "sparse.fits", image), image


@pytest.fixture
def data(survey, field_config, tmp_path):
    path = yaml.safe_load(field_config.read_text())["maps"][0]["path"]
    return survey(settings(path), "data"), path


def test_a_simulation_is_weighed_as_the_data_were(survey, data, sparse, tmp_path, searched):
    again = survey(settings(data[1], tmp_path / "data"), "again")
    np.testing.assert_array_equal(again["ln_odds"], data[0]["ln_odds"])
    alone = survey(settings(sparse[0]))
    own_odds = open_run(tmp_path / "run").catalogue(threshold=1e-4)["ln_odds"].max()
    searched.clear()
    taken = survey(settings(sparse[0], tmp_path / "data"))
    assert not searched and alone.meta["DENS0"] < 0.3 * data[0].meta["DENS0"]
    assert [taken.meta[key] for key in LEARNT] == [data[0].meta[key] for key in LEARNT]
    assert str(tmp_path) not in taken.meta["SETTINGS"]
    shutil.rmtree(tmp_path / "data")  # which a later cut does not need
    shutil.rmtree(tmp_path / "run/store.zarr/odds")
    assert open_run(tmp_path / "run").catalogue(threshold=1e-4)["ln_odds"].max() > own_odds + 1
    survey(settings(sparse[0]))
    assert read_catalogue(Folder.at(tmp_path / "run")).meta["DENS0"] == alone.meta["DENS0"]


def test_its_unit_may_be_a_multiple_of_theirs(survey, data, sparse, tmp_path):
    path = Field(200).write(tmp_path / "jansky.fits", sparse[1] / 1000)
    deep = {"validation": {"threshold": 0.01}}
    milli = survey(settings(sparse[0], tmp_path / "data", **deep))
    whole = survey(settings(path, tmp_path / "data", "Jy/beam", **deep), "whole")
    assert len(milli) > 0
    np.testing.assert_allclose(whole["ln_odds"], milli["ln_odds"], atol=0.01)


def test_a_run_that_cannot_serve_is_refused_before_any_search(survey, data, sparse, tmp_path):
    zones = [{"latitude": ["0 deg", "30 deg"]}]
    for given, cause in (
        (settings(sparse[0], tmp_path / "absent"), "is not a psnakes run"),
        (settings(sparse[0], tmp_path / "data", "K_RJ"), "one kind of unit"),
        (settings(sparse[0], tmp_path / "data", zones=zones), "number of zones"),
    ):
        with pytest.raises(InputError, match=cause):
            survey(given)
    (tmp_path / "data/catalogue.fits").unlink()
    with pytest.raises(InputError, match="is not finished"):
        survey(settings(sparse[0], tmp_path / "data"))
    assert not (tmp_path / "run").exists()
