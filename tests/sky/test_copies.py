"""Compressed maps: which of their tiles are unpacked, how often, and what is left on the disk."""

import gzip
import os
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from benchmarks.processes import started
from psnakes_dist import InputError
from psnakes_dist.io import copies
from psnakes_dist.io.tiles import Tiles
from psnakes_dist.sky.maps.pixels import MapChoice
from psnakes_dist.sky.reading.map_file import open_map
from tests.fields import Field

FIELD = Field(150)
READER = """
import sys, numpy as np
from pathlib import Path
from psnakes_dist.io import unpacking
from psnakes_dist.io.fits_file import Column
copy = unpacking._copy_hdus
unpacking._copy_hdus = lambda *given: print("unpacking", end=" ") or copy(*given)
print(Column(Path(sys.argv[1]), 2880, ">f4", 150, 150, 600).read(np.array([22499]))[0], flush=True)
input()
"""


def tiled(path, data, **options):
    hdu = fits.CompImageHDU(data, FIELD.wcs.to_header(), **options)
    fits.HDUList([fits.PrimaryHDU(), hdu]).writeto(path)
    return path


@pytest.mark.parametrize(
    ("shape", "tile", "method"),
    [
        ((150, 150), None, "RICE_1"),
        ((150, 150), (32, 40), "GZIP_2"),
        ((150, 150), (16, 150), "HCOMPRESS_1"),
        ((3, 150, 150), (2, 64, 64), "RICE_1"),
        ((3, 150, 150), (1, 150, 150), "GZIP_1"),
    ],
)
def test_any_values_of_any_tiling_are_astropys(tmp_path, shape, tile, method):
    rng = np.random.default_rng(0)
    data = rng.normal(size=shape).astype("f4")
    path = tiled(tmp_path / "map.fz", data, tile_shape=tile, compression_type=method)
    whole = fits.getdata(path).reshape(-1, 150 * 150)
    column = open_map(MapChoice(path, field=2 if len(shape) > 2 else None)).column
    for index in (rng.integers(22500, size=3), np.arange(9000, 9400), np.arange(22500)):
        np.testing.assert_array_equal(column.read(index), whole[-1, index])


def test_only_the_tiles_that_are_read_are_unpacked(tmp_path):
    path = tiled(tmp_path / "map.fz", FIELD.noise().astype("f4"), tile_shape=(30, 30))
    open_map(MapChoice(path)).column.read(150 * np.arange(55, 65)[:, None] + np.arange(70, 80))
    assert sorted({*range(25)} - {*Tiles.of(path, 1).lacking(np.arange(25))}) == [7, 12]


@pytest.mark.slow
def test_the_processes_of_a_host_unpack_a_map_once_and_leave_nothing(tmp_path):
    FIELD.write(plain := tmp_path / "map.fits", image := FIELD.noise())
    (path := tmp_path / "map.fits.gz").write_bytes(gzip.compress(plain.read_bytes()))
    (scratch := tmp_path / "scratch").mkdir()
    options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    options["env"] = os.environ | {"TMPDIR": str(scratch)}
    with ExitStack() as stack:  # which kills them
        command = [sys.executable, "-c", READER, path]
        readers = [stack.enter_context(started(command, **options)) for _ in range(3)]
        said = sorted(word for own in readers for word in own.stdout.readline().split())
    assert said == [str(float(np.float32(image[-1, -1])))] * 3 + ["unpacking"]
    assert not list(scratch.iterdir())


def test_a_full_temporary_folder_ends_the_run_and_fails_no_patch(survey, tmp_path, monkeypatch):
    path = tiled(tmp_path / "map.fz", FIELD.noise().astype("f4"))
    monkeypatch.setattr(copies, "shared_file", lambda *_: (tmp_path / "copy").open("w+b", 0))
    monkeypatch.setattr(os, "pwrite", lambda *_: Path("/dev/full").write_bytes(b"x"))
    with pytest.raises(InputError, match="Set TMPDIR"):
        survey({"maps": [{"path": path, "fwhm": "3 arcmin"}]})
    assert not list(tmp_path.glob("run/store.zarr/failures/*/"))


def test_copies_that_lie_idle_are_closed(monkeypatch):
    first = copies.kept_open("first", object)
    assert copies.kept_open("second", object) and copies.kept_open("first", object) is first
    monkeypatch.setattr(copies, "IDLE", -1.0)
    assert copies.kept_open("third", object) and copies.kept_open("first", object) is not first
