import numpy as np
import pytest
from astropy.table import Column, Table
from scipy.special import ndtr

from benchmarks import flat_skies
from psnakes_dist import open_run
from psnakes_dist.products.selection.counts import number_counts
from tests.fields import Field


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


def test_a_cut_in_snr_moves_the_limit_to_that_many_errors(here, field_run):
    tables = open_run(field_run).selection(where="snr>12")
    curve, error = tables["completeness"], np.median(tables["depth"]["depth"])
    half = np.interp(0.5, curve["completeness"], curve[curve.colnames[0]])
    assert half / error == pytest.approx((12**2 - 2) ** 0.5, rel=0.03)
    rows = open_run(field_run).catalogue(where="snr>12")
    assert curve.meta["WHERE"] == "snr>12" and tables["counts"]["rows"].sum() <= len(rows)


def test_a_part_of_the_sky_has_its_own_area(command, field_run):
    field, run = Field(200), open_run(field_run)
    whole = run.selection()["depth"].meta["AREA"]
    mask = field.write("mask.fits", np.indices((200, 200))[1] < 60)
    latitude = np.quantile(abs(field.pixels.galactic.b.deg), 0.75)
    for keys, share in (
        ({"mask": mask}, 0.3),
        ({"where": "dec>50"}, 0.5),
        ({"min_latitude": f"{latitude} deg"}, 0.25),
        ({"mask": mask, "where": "dec>50"}, 0.15),
    ):
        assert run.selection(**keys)["depth"].meta["AREA"] / whole == pytest.approx(share, abs=0.01)


@pytest.mark.parametrize(
    ("flags", "cure"),
    [
        (("--where", "flux>3"), "table of `inject`"),
        (("--where", "snr<9"), "lower limits"),
        (("--where", "not EXTENDED"), "lower limits"),
        (("--where", "snr_fixed>5"), "run of clusters"),
        (("--where", "dec<0"), "None of the searched sky"),
        (("--mask", "absent.fits"), "absent.fits"),
        (("--likelihoods", "files"), "template=gnfw"),
    ],
)
def test_a_sample_that_cannot_be_described_is_refused(command, field_run, tmp_path, flags, cure):
    code, _, error = command("selection", field_run, "--out", "s.fits", *flags)
    assert code == 2 and cure in " ".join(error.split()) and not list(tmp_path.iterdir())
