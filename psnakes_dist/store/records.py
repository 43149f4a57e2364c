"""Records with named fields, as the rows of floats that the store keeps."""

import numpy as np

Fields = list[tuple[str, list[int]]]  # each one's name and shape, as in an array's attributes


def width(dtype: np.dtype) -> int:
    """The floats in one record."""
    return dtype.itemsize // 8


def fields_of(dtype: np.dtype) -> Fields:
    return [(name, list(dtype[name].shape)) for name in dtype.names or ()]


def dtype_of(fields: Fields) -> np.dtype:
    return np.dtype([(name, float, tuple(shape)) for name, shape in fields])


def as_matrix(records: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(records).view(float).reshape(records.size, width(records.dtype))


def as_records(matrix: np.ndarray, dtype: np.dtype) -> np.ndarray:
    return np.ascontiguousarray(matrix, float).reshape(-1).view(dtype)
