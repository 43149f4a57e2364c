import numpy as np
import pytest
from astropy.table import Table

import psnakes_dist
from benchmarks.counterparts import catalogues, outcomes, worst_miss
from psnakes_dist import InputError


@pytest.mark.parametrize(
    "case", [(1000, 0.0, 1.0), (1000, 6.0, 1.0), (1000, 0.0, 0.33)], ids=["even", "off", "part"]
)
def test_probabilities_are_calibrated(case):
    """Also where the stated errors are too small, or the other catalogue covers less sky."""
    pairs, none = outcomes(*catalogues(1, 6000, *case))
    assert abs(worst_miss(*pairs)) < 0.08 and abs(worst_miss(*none)) < 0.08
    assert pairs[0].sum() == pytest.approx(pairs[1].sum(), rel=0.03)


def test_a_row_has_one_counterpart_or_none():
    table = psnakes_dist.match(*catalogues(2, 500, 2000, 0.0, 1.0))
    rows = table["name"].astype(int)
    totals = np.bincount(rows, table["match_probability"].filled(0))[rows]
    assert np.all(abs(totals + table["no_match_probability"] - 0.98) < 0.02 + 1e-9)
    assert np.bincount(rows, table["best"]).max() == 1 < np.bincount(rows).max()


def test_unrelated_catalogues_have_no_likely_pairs():
    ours, theirs = catalogues(3, 2000, 500, 0.0, 1.0)
    theirs["dec"] *= -1
    assert psnakes_dist.match(ours, theirs)["best"].sum() <= 2


def test_a_run_is_matched_to_a_table_that_keeps_its_columns(command, field_run):
    rows = Table.read(field_run / "catalogue.fits")[:8]
    other = Table({"name": list("abcdefgh"), "RA": rows["ra"], "DEC": rows["dec"] + 0.002})
    other["mag"] = np.arange(8.0)
    other[::-1].write("optical.csv")
    code, printed, _ = command("match", field_run, "optical.csv", "--out", "pairs.ecsv")
    table = Table.read("pairs.ecsv")
    assert code == 0 and "8 have a likely counterpart" in printed
    assert list(table["match"][:8]) == list("abcdefgh") and table["best"][:8].all()
    assert list(table["mag"][:8]) == list(range(8)) and table["mag"].mask[8:].all()
    np.testing.assert_allclose(table["offset"][:8], 0.12, rtol=1e-3)
    assert (table["no_match_probability"][8:] == 1).all() and len(table) > 15


def test_tables_without_errors_need_one():
    places = Table({"ra": [10.0, 20.0], "dec": [0.0, 1.0]})
    with pytest.raises(InputError, match="errors for all its positions"):
        psnakes_dist.match(places, places)
    assert psnakes_dist.match(places, places, error="2 arcsec")["best"].all()
