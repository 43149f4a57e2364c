import numpy as np
import pytest
import zarr

from psnakes_dist.errors import InputError, describe_error
from psnakes_dist.store.folder import Folder
from psnakes_dist.store.store import Store


def test_zarr_itself_reads_the_store(finished_run):
    root, store = (
        zarr.open_group(finished_run / "store.zarr", mode="r"),
        Store.open(Folder.at(finished_run)),
    )
    assert root.attrs["format_version"] == 4
    np.testing.assert_array_equal(root["patches"][3], store.image("patches", 3))
    np.testing.assert_array_equal(root["geometry/axes"][3], store.layout.plane(3).axes)
    rows = store.result(3).candidates
    np.testing.assert_array_equal(root["candidates"][3, : len(rows)].ravel(), rows.view(float))


def test_secrets_stay_out_of_messages(monkeypatch):
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "hunter2hunter2")
    assert describe_error(ValueError("bad hunter2hunter2")) == "ValueError: bad [hidden]"
    with pytest.raises(InputError) as error:
        Folder.at("s3://me:hunter2@bucket/run")
    assert "hunter2" not in str(error.value)
