import pickle

import pytest
from astropy.coordinates import SkyCoord

from psnakes_dist.plan.recipe import stored_recipe
from psnakes_dist.plan.regions import zone_of
from psnakes_dist.plan.request import Request
from tests.fields import Field


@pytest.fixture
def settings(tmp_path):
    field = Field()
    disc = {"lon": "40 deg", "lat": "50 deg", "radius": "0.5 deg"}
    return {
        "maps": [{"path": field.write(tmp_path / "map.fits", field.noise()), "fwhm": "4 arcmin"}],
        "zones": [{"disc": disc, "frame": "equatorial", "validation": {"threshold": 5}}],
        "cluster": {"spec": "slurm", "cores": 4},
    }


def test_what_goes_to_a_worker_holds_no_settings_object(settings):
    request = Request.of(settings)
    assert b"psnakes_dist.settings" in pickle.dumps(request)
    assert b"psnakes_dist.settings" not in pickle.dumps((request.plan(), request.compute))


def test_the_records_say_what_the_settings_do(settings):
    request = Request.of(settings)
    plan, places = request.plan(), SkyCoord(40, [50.49, 50.51], unit="deg")
    assert (request.compute.kind, request.compute.job.cores) == ("queue", 4)
    assert [zone.threshold for zone in plan.recipe.zones] == [1, 5]
    assert list(zone_of(plan.regions, places.cartesian.xyz.value.T)) == [1, 0]
    assert stored_recipe(plan.recipe.settings).science == plan.recipe.science


def test_an_earlier_tiling_fills_only_the_keys_that_are_open(settings):
    request = Request.of(settings | {"tiling": {"border": 20}})
    plan = request.plan({"patch_size": 96, "border": 10})
    assert (plan.grid.size, plan.layout.border) == (96, 20)
