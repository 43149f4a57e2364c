"""Maps that many tasks write: they do not depend on the pieces, and appear only when whole."""

import shutil
import threading

import healpy as hp
import numpy as np
import pytest
import yaml
from astropy.io import fits

import psnakes_dist
from psnakes_dist import InputError, RunError
from psnakes_dist.compute.fan_out import FanOut
from psnakes_dist.store.writing.drafts import Draft
from psnakes_dist.survey import finishing
from psnakes_dist.survey.maps import values
from tests.fields import Field

KINDS = ("snr", "noise", "residual", "model")


@pytest.fixture
def in_small_pieces(monkeypatch):
    """Which end in the middle of a row, and of a pixel's record."""

    def patch():
        for module in ("io.files", "sky.maps.pieces", "store.writing.drafts"):
            monkeypatch.setattr(f"psnakes_dist.{module}.PIECE", 2**15)
        monkeypatch.setattr(values, "MARGIN", 2000)

    return patch


@pytest.fixture(params=["image", "partial"])
def settings(request, sky, tmp_path):
    path, output = tmp_path / "map.fits", {"output": {"maps": KINDS}}
    if request.param == "image":
        image = (field := Field()).noise() + field.source(10, -29, 30, 4.0)
        image[45:70, 20:60] = 7.0  # missing data, of which a piece holds three rows
        entry = {"path": field.write(path, image), "fwhm": "4 arcmin"}
        return {"maps": [entry], "tiling": {"patch_size": 96}} | output
    seen = hp.reorder(np.where(np.arange(len(sky.cmb)) < 30000, sky.values(), hp.UNSEEN), r2n=True)
    hp.write_map(path, seen, nest=True, partial=True, coord="G", dtype="f4")
    return {"maps": [{"path": path, "fwhm": "80 arcmin"}]} | output


def test_the_files_do_not_depend_on_the_pieces(survey, settings, in_small_pieces, tmp_path):
    survey(settings, "whole")
    in_small_pieces()
    survey(settings)
    for name in (f"{kind}.fits" for kind in KINDS):
        assert (tmp_path / "run" / name).read_bytes() == (tmp_path / "whole" / name).read_bytes()
    read = (fits.getdata(tmp_path / f"{own}.fits") for own in ("map", "run/residual", "run/model"))
    given, residual, model = (own.field(1) if own.dtype.names else own for own in read)
    np.testing.assert_allclose(residual + model, np.where(given == 7, np.nan, given), atol=1e-3)
    survey(settings)  # it knows the files for its own
    with (tmp_path / "run/snr.fits").open("r+b") as stream:
        stream.seek(70_000)
        stream.write(b"mine")
    with pytest.raises(InputError, match=r"snr\.fits has changed"):
        survey(settings)


@pytest.fixture
def with_maps(field_config, field_run, tmp_path, in_small_pieces):
    shutil.copytree(field_run, tmp_path / "run", ignore=shutil.ignore_patterns("*.fits"))
    in_small_pieces()
    return yaml.safe_load(field_config.read_text()) | {"output": {"maps": "residual"}}


def test_a_piece_that_fails_leaves_no_map_and_no_catalogue(
    survey, with_maps, tmp_path, monkeypatch
):
    write = Draft.write

    def failing(draft, piece, content):
        if piece == 2:
            raise OSError(28, "No space left on device")
        return write(draft, piece, content)

    monkeypatch.setattr(Draft, "write", failing)
    with pytest.raises(RunError, match="is full"):
        survey(with_maps)
    assert not [*tmp_path.glob("run/*residual*"), *tmp_path.glob("run/catalogue*")]


def test_a_patch_that_does_not_show_is_no_blank_in_the_map(
    survey, with_maps, tmp_path, monkeypatch
):
    settings, merge = with_maps | {"output": {"maps": "snr"}}, finishing.merge

    def merging(*given):
        merged = merge(*given)
        (tmp_path / "run/store.zarr/maps/c.4.0.0.0").unlink()
        return merged

    with monkeypatch.context() as patch:
        patch.setattr(finishing, "merge", merging)
        patch.setattr("psnakes_dist.store.folder.LAG", 0.0)
        with pytest.raises(RunError, match="patch 4 is missing"):
            survey(settings)
    survey(settings)
    assert np.isfinite(fits.getdata(tmp_path / "run/snr.fits")).all()


@pytest.mark.parametrize("lost", ["merge", "catalogue"])
def test_a_lost_workers_tasks_may_be_done_again(survey, with_maps, tmp_path, monkeypatch, lost):
    """Dask repeats what it held: a merge whose pieces stand, or all that led to the last task."""
    merge, write, merges = finishing.merge, finishing._write_catalogue, []

    def merging(*given):
        merges.append(given)
        return merge(*given)

    def finish(work, merged, pieces):
        again = merge(*merges[0]) if lost == "merge" else merged
        return finish_with_maps(work, again, pieces)

    def writing(work, *rest):
        monkeypatch.setattr(finishing, "_write_catalogue", write)
        search = FanOut(lambda *_: merges[0][2][0], work, [()], after=merges[0][1])
        finishing.with_finish(search, work).compute_here()

    finish_with_maps = finishing.finish_with_maps
    monkeypatch.setattr(finishing, "merge", merging)
    monkeypatch.setattr(finishing, "finish_with_maps", finish)
    monkeypatch.setattr(finishing, "_write_catalogue", writing if lost == "catalogue" else write)
    monkeypatch.setattr("psnakes_dist.store.jobs._one_suspect", threading.RLock())
    assert len(survey(with_maps)) > 15
    assert np.std(fits.getdata(tmp_path / "run/residual.fits")) == pytest.approx(1, abs=0.02)
    assert not list(tmp_path.glob("run/.*"))


def test_a_cluster_subtracts_and_masks(client, field_config, field_run, in_small_pieces):
    sky = field_config.parent / "field.fits"
    alone = (
        psnakes_dist.subtract(field_run, sky),
        psnakes_dist.mask(field_run, sky, radius="3arcmin"),
    )
    in_small_pieces()
    np.testing.assert_array_equal(psnakes_dist.subtract(field_run, sky, client=client), alone[0])
    holes = psnakes_dist.mask(field_run, sky, radius="3arcmin", client=client)
    np.testing.assert_array_equal(holes, alone[1])
    assert 0.9 < holes.mean() < 0.995
