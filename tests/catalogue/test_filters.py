import numpy as np
import pytest
from astropy.table import MaskedColumn, Table

from psnakes_dist import InputError
from psnakes_dist.catalogue.filters import rows_where

TABLE = Table(
    {
        "name": [
            "ACT-CL J0102.9-4915",
            "ACT-CL J0102.9+0010",
            "ACT-CL J2359.0+8000",
            "ACT-CL J1200.0-0001",
        ],
        "snr": [4.0, 5.0, 20.0, 7.5],
        "glat": [-30.0, 10.0, 25.0, -5.0],
        "major": MaskedColumn([0, 0, 3.0, 0], mask=[1, 1, 0, 1]),
        "Y": [1e-3, 2e-4, 5e-3, -1e-4],
        "bands": ["98+150", "150", "98+150", "98"],
        "flags": [0, 8, 9, 2],
    }
)


@pytest.mark.parametrize(
    ("words", "rows"),
    [
        ("", [0, 1, 2, 3]),
        ("snr>5", [2, 3]),
        ("SNR >= 5, glat < 0", [3]),
        ("|glat|>20 and snr==4", [0]),
        ("glat<\u221210", [0]),
        ("y>5e-4", [0, 2]),
        ("NON_GAUSSIAN", [1, 2]),
        ("not NON_GAUSSIAN", [0, 3]),
        ("non_gaussian & !extended", [1]),
        ("not flagged", [0]),
        ("flags=0", [0]),
        ("major!=1", [2]),
        ("not major>1", [0, 1, 3]),
        ("bands=98+150", [0, 2]),
        ("J0102", [0, 1]),
        ("ACT-CL J0102.9-4915", [0]),
    ],
)
def test_terms(words, rows):
    assert np.flatnonzero(rows_where(TABLE, words)).tolist() == rows


@pytest.mark.parametrize(
    ("words", "cure"),
    [
        ("flags!=8", "not NON_GAUSSIAN"),
        ("EXTENDD", "The flags are EXTENDED"),
        ("snr>5 or glat>0", "must all hold"),
        ("5<snr<10", "must all hold"),
        ("snr>5,5", "plain number"),
        ("snr>nan", "plain number"),
        ("sn>5", "no column 'sn'.*snr"),
        ("bands>98", "text"),
        ("snr>5 not", "ends in"),
        ("__import__('os')", "no comparison"),
    ],
)
def test_no_mistake_passes_for_a_filter(words, cure):
    with pytest.raises(InputError, match=cure):
        rows_where(TABLE, words)
