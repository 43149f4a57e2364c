import numpy as np
import pytest
import zarr

from psnakes_dist.errors import InputError, describe_error
from psnakes_dist.store.chunks import create_array
from psnakes_dist.store.folder import Folder
from psnakes_dist.store.store import Store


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


@pytest.mark.parametrize("dtype", ["f4", "f8", "u1", "i8"])
def test_zarr_reads_a_written_chunk_and_fills_a_missing_one(tmp_path, dtype):
    data = np.arange(6, dtype=dtype).reshape(2, 3)
    create_array(Folder.at(tmp_path), "a", (4, 3), (2, 3), dtype, ("y", "x"), {"k": 1}).write(data)
    array = zarr.open_array(tmp_path / "store.zarr/a", mode="r")
    assert (array.dtype, array.metadata.dimension_names, array.attrs["k"]) == (dtype, ("y", "x"), 1)
    np.testing.assert_array_equal(array[:2], data)
    np.testing.assert_array_equal(array[2:], np.nan if "f" in dtype else 0)


def test_secrets_stay_out_of_messages(monkeypatch):
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "hunter2hunter2")
    assert describe_error(ValueError("bad hunter2hunter2")) == "ValueError: bad [hidden]"
    with pytest.raises(InputError) as error:
        Folder.at("s3://me:hunter2@bucket/run")
    assert "hunter2" not in str(error.value)
