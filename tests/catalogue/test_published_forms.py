"""Tables for journals and the Virtual Observatory."""

import io

import numpy as np
import pytest
from astropy.io import votable
from astropy.io.votable.ucd import check_ucd
from astropy.table import MaskedColumn, Table

from psnakes_dist import InputError
from psnakes_dist.catalogue.columns import COLUMNS
from psnakes_dist.catalogue.polarisation import POLARISATION_COLUMNS
from psnakes_dist.catalogue.shapes import SHAPE_COLUMNS
from psnakes_dist.catalogue.spectra import SPECTRUM_COLUMNS
from psnakes_dist.catalogue.sz_columns import CLUSTER_COLUMNS
from psnakes_dist.catalogue.writing.ucds import ucd_of
from psnakes_dist.catalogue.writing.writers import encode
from psnakes_dist.products.masses.table import MASS_COLUMNS

OF_BANDS = [
    "bands",
    "flux_22p7",
    "flux_90_1_err",
    "flux_150_deboosted",
    "flux_q_150_err",
    "pol_angle_90",
]


def test_every_column_has_a_valid_ucd():
    kinds = (
        COLUMNS,
        SHAPE_COLUMNS,
        POLARISATION_COLUMNS,
        SPECTRUM_COLUMNS,
        CLUSTER_COLUMNS,
        MASS_COLUMNS,
    )
    names = [name for kind in (*kinds, OF_BANDS) for name in kind]
    assert [
        n for n in names if not check_ucd(ucd_of(n) or "none", check_controlled_vocabulary=True)
    ] == []
    assert ucd_of("input_flux") is None


def test_a_run_as_a_votable_and_for_a_journal(command, finished_run):
    table = Table.read(finished_run / "catalogue.fits")
    for name in ("table.vot", "table.mrt"):
        assert command("cut", finished_run, "--out", name)[0] == 0
    assert all(field.ucd for field in votable.parse_single_table("table.vot").fields)
    read = Table.read("table.mrt", format="ascii.mrt")
    assert read.colnames == [name for name in table.colnames if table[name].ndim == 1]
    assert list(read["name"]) == list(table["name"]) and read["flux"].unit == "mJy"
    for name in read.colnames[1:]:
        ours, theirs = (
            np.ma.filled(own[name].value.astype(float), np.nan) for own in (read, table)
        )
        np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-6 * (read[name].unit == "deg"))


def test_any_text_and_any_blank_stay_in_their_own_column():
    table = Table({"my note": ["a|b", "é\nx", ""], "ok": [True, False, True], "n": [1, -20, 3]})
    table["peak"] = MaskedColumn([-1e-30, np.nan, 2e120], unit="Jy/beam")
    table["none"] = MaskedColumn([0.0] * 3, mask=True)
    read = Table.read(io.BytesIO(encode(table, "x.mrt")), format="ascii.mrt")
    assert read["n"].tolist() == [1, -20, 3] and read["my_note"][0] == "a|b"
    assert read["peak"].tolist() == [-1e-30, None, 2e120] and read["none"].mask.all()
    with pytest.raises(InputError, match="empty"):
        encode(table[:0], "x.mrt")
