"""Named fields as rows of floats, and those of older formats as today's."""

import numpy as np

from psnakes_dist.catalogue.shapes import SHAPE_COLUMNS

Fields = list[tuple[str, list[int]]]
RENAMED = {"gaussian": "counted"}  # from format 1
# For a field that an older format lacks. Any other is 0.
UNKNOWN = dict.fromkeys(("reduced_chi2", "at_reference", *SHAPE_COLUMNS), np.nan)


def width(dtype: np.dtype) -> int:
    return dtype.itemsize // 8


def fields_of(dtype: np.dtype) -> Fields:
    return [(name, list(dtype[name].shape)) for name in dtype.names or ()]


def dtype_of(fields: Fields) -> np.dtype:
    return np.dtype([(RENAMED.get(name, name), float, tuple(shape)) for name, shape in fields])


def as_matrix(records: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(records).view(float).reshape(records.size, width(records.dtype))


def as_records(matrix: np.ndarray, dtype: np.dtype, today: np.dtype | None = None) -> np.ndarray:
    """Records that were stored with `dtype`, in the dtype that they have `today`."""
    records = np.ascontiguousarray(matrix, float).reshape(-1).view(dtype)
    if today is None or today == dtype:
        return records
    upgraded = np.empty(len(records), today)
    for name in today.names or ():
        upgraded[name] = records[name] if name in (dtype.names or ()) else UNKNOWN.get(name, 0.0)
    return upgraded
