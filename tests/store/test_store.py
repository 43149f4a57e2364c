import shutil

import numpy as np
import pytest
import yaml
import zarr
from astropy.table import Table

from psnakes_dist.errors import InputError, describe_error
from psnakes_dist.store.folder import Folder
from psnakes_dist.store.shards import finished_patches
from psnakes_dist.store.store import Store
from psnakes_dist.survey.reduce import reduction


def test_zarr_itself_reads_the_store(finished_run):
    root, store = (
        zarr.open_group(finished_run / "store.zarr", mode="r"),
        Store.open(Folder.at(finished_run)),
    )
    assert root.attrs["format_version"] == 5
    np.testing.assert_array_equal(root["patches"][3], store.image("patches", 3))
    np.testing.assert_array_equal(root["geometry/axes"][3], store.layout.plane(3).axes)
    rows = store.result(3).candidates
    np.testing.assert_array_equal(root["candidates"][3, : len(rows)].ravel(), rows.view(float))


def test_a_finished_run_is_cut_without_the_formulas_of_its_odds(finished_run, monkeypatch):
    monkeypatch.delattr(reduction, "weigh")
    table = reduction.reduce_run(Store.open(Folder.at(finished_run))).table
    stored = Table.read(finished_run / "catalogue.fits")
    for name in ("ln_odds", "flux_deboosted", "group"):
        np.testing.assert_array_equal(table[name], stored[name])


@pytest.mark.parametrize("lost", ["odds/c.0.0", "odds/zarr.json", "summaries/c.3.0"])
def test_odds_that_are_lost_or_stale_are_found_again(finished_run, tmp_path, lost):
    run = shutil.copytree(finished_run, tmp_path / "run")
    (run / "store.zarr" / lost).unlink()
    again = reduction.reduce_run(Store.open(Folder.at(run)))
    shutil.rmtree(run / "store.zarr/odds")
    fresh = reduction.reduce_run(Store.open(Folder.at(run)))
    assert again.odds.rows.tobytes() == fresh.odds.rows.tobytes() and len(fresh.rows) > 100
    assert (again.store.shards[3][0] in again.rows["patch"]) == lost.startswith("odds")


def test_a_whole_chunk_of_another_patch_is_not_taken_for_this_ones(finished_run, tmp_path):
    patches = shutil.copytree(finished_run, tmp_path / "run") / "store.zarr/patches"
    shutil.copy(patches / "c.4.0.0.0.0", patches / "c.3.0.0.0.0")
    store = Store.open(Folder.at(tmp_path / "run"))
    assert [store.unfinished(store.shards[at], False) for at in (3, 4)] == [[*store.shards[3]], []]


def test_patches_that_are_forgotten_are_not_counted_and_their_shard_keeps_the_others(
    finished_run, tmp_path
):
    store = Store.open(Folder.at(shutil.copytree(finished_run, tmp_path / "run")))
    store.forget(gone := [*store.shards[2], store.shards[4][1], store.shards[-1][-1]])
    assert finished_patches(store.folder) == store.manifest.patches - len(gone)
    assert [at for at, result in enumerate(store.results()) if result is None] == gone


def test_a_run_of_a_hundred_patches_has_few_files(survey, sky_config, tmp_path):
    settings = yaml.safe_load(sky_config.read_text()) | {"output": {"maps": "snr,noise"}}
    patches = survey(settings | {"tiling": {"patch_size": 64}}).meta["NPATCH"]
    files = sum(path.is_file() for path in (tmp_path / "run").rglob("*"))
    assert patches >= 100 and files <= 1.5 * patches


def test_secrets_stay_out_of_messages(monkeypatch):
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "hunter2hunter2")
    assert describe_error(ValueError("bad hunter2hunter2")) == "ValueError: bad [hidden]"
    with pytest.raises(InputError) as error:
        Folder.at("s3://me:hunter2@bucket/run")
    assert "hunter2" not in str(error.value)
