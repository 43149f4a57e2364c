import numpy as np
import pytest
from astropy.table import Column, Table
from scipy.special import ndtr

from benchmarks import flat_skies
from psnakes_dist.products.selection.counts import number_counts


def test_selection_says_which_of_the_true_sources_are_found(command, tmp_path):
    """Half of the map is three times as noisy."""
    modes = flat_skies.Modes(640, 3.0, 4)
    error = modes.ideal_error(1.0)
    places, fluxes = modes.sources(2 * error, beams_each=60, slope=1.6, brightest=30)
    noise = modes.noise(1.0) * np.where(np.arange(modes.shape[1]) < 320, 1, 3)
    sky = modes.sky(noise + modes.painted(places, fluxes), places, fluxes)
    sky.write(tmp_path / "sky.fits")
    assert command("run", "sky.fits")[0] == command("selection", "run", "--out", "s.ecsv")[0] == 0
    completeness, depth = (Table.read(tmp_path / f"s{name}.ecsv") for name in ("", "_depth"))
    quartiles = np.interp(
        depth.meta["AREA"] * np.array([0.25, 0.75]), depth["area"], depth["depth"]
    )
    assert quartiles == pytest.approx([error, 3 * error], rel=0.1)

    rows = flat_skies.matched(sky, Table.read(tmp_path / "run/catalogue.fits"))
    inside = np.flatnonzero(flat_skies.inside(sky, places))
    expected = np.interp(fluxes, completeness["flux"], completeness["completeness"])
    for third in np.array_split(inside[np.argsort(fluxes[inside])], 3):
        assert np.isin(third, rows["source"]).mean() == pytest.approx(
            expected[third].mean(), abs=0.07
        )
    counts = Table.read(tmp_path / "s_counts.ecsv")
    true = np.sum(fluxes > counts["flux_low"][1])
    assert counts["brighter"][1] * depth.meta["AREA"] == pytest.approx(true, rel=0.1)
    assert command("selection", "run", "--out", "s.ecsv")[0] == 2


def test_counts_are_freed_of_the_boost_of_noise():
    rng = np.random.default_rng(0)
    true = 2 * rng.random(400_000) ** (-1 / 1.5)
    snr = np.sqrt((true + rng.standard_normal(len(true))) ** 2 + 2)
    snr, levels = snr[snr > 5], Column(np.geomspace(1, 100, 60), "flux", unit="mJy")
    counts = number_counts(
        snr, snr, np.ones(len(snr)), levels, ndtr(levels.data - 23**0.5), 1.0, 2.5
    )[:5]
    expected = (
        400_000 * 2**1.5 * (counts["flux_low"].data ** -1.5 - counts["flux_high"].data ** -1.5)
    )
    found = counts["counts"].data * (counts["flux_high"] - counts["flux_low"]).data
    np.testing.assert_allclose(found, expected, rtol=0.03)
    assert counts["rows"][1] > 1.08 * expected[1]
