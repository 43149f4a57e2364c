"""Q and U at the sources, from every kind of file."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from benchmarks import polarised_skies
from psnakes_dist import InputError
from psnakes_dist.catalogue.polarisation import polarisation_values
from tests.fields import Field

BEAM = {"BUNIT": "mJy/beam", "BMAJ": 4 / 60, "BMIN": 4 / 60}
STOKES = {"CTYPE3": "STOKES", "CRVAL3": 1, "CRPIX3": 1, "CDELT3": 1}
# East, north, and I, Q and U. The last two are 1.2 FWHM apart.
SOURCES = [
    (0, 0, 900, 60, -90),
    (40, 30, 50, 0, 0),
    (-30, -40, 300, 30, 0),
    (-30, -35.2, 300, -30, 15),
]


@pytest.fixture(scope="module")
def field():
    return Field()


@pytest.fixture(scope="module")
def iqu(field):
    """U is twice as noisy as Q, and has a slope."""
    planes = np.array([field.noise(1), field.noise(2), 2 * field.noise(3) + np.arange(160) / 8])
    for east, north, *fluxes in SOURCES:
        planes += np.multiply.outer(fluxes, field.source(east, north, 1.0, 4.0))
    return planes


def check(field, table, sign=1):
    for east, north, _, q, u in SOURCES:
        row = field.row_at(table, east, north)
        assert abs(row["flux_q"] - q) < 3.5 * row["flux_q_err"] < 1.6
        assert abs(row["flux_u"] - sign * u) < 3.5 * row["flux_u_err"] < 3.2
        assert row["flux_u_err"] > 1.5 * row["flux_q_err"]
        assert np.ma.is_masked(row["flux_p_upper"]) == bool(q)


def notes_of(table):
    return " ".join(value for key, value in table.meta.items() if key.startswith("NOTE"))


@pytest.mark.parametrize("convention", ["COSMO", pytest.param("IAU", marks=pytest.mark.slow)])
def test_a_healpix_sky_and_its_poles(survey, tmp_path, convention):
    alms, fwhm, truth = polarised_skies.polarised_sky(64, 120, 2)
    stated = convention if convention == "IAU" else None
    table = survey(
        {"maps": [polarised_skies.write_healpix(tmp_path / "m.fits", alms, fwhm, 64, stated)]}
    )
    found = polarised_skies.figures(truth, table, fwhm)
    assert (
        found["fraction_ratio"] == pytest.approx(1, abs=0.02) and 0.8 < found["angle_pull"] < 1.25
    )
    assert found["poles_angle_pull"] < 3.5 and found["poles_fraction"] < 0.06
    assert ("taken as COSMO" in notes_of(table)) == (stated is None)


@pytest.mark.slow
def test_an_equatorial_cube_gives_the_angles_of_the_galactic_sphere(survey, tmp_path):
    alms, fwhm, truth = polarised_skies.polarised_sky(64, 120, 3)
    turned = [
        polarised_skies.matched(
            truth, survey({"maps": [write(tmp_path / "m.fits", alms, fwhm, 64)]}, overwrite=True)
        )["turned"]
        for write in (polarised_skies.write_healpix, polarised_skies.write_car)
    ]
    assert np.median(np.abs(np.subtract(*turned))) < 0.3 and np.abs(turned[1][:4]).max() < 1.5


@pytest.mark.slow
def test_a_cube_through_run_and_measure(command, field, iqu, tmp_path):
    path = field.write(tmp_path / "cube.fits", iqu, **BEAM, **STOKES)
    code, printed, _ = command("run", path, "--set", "polarisation=true")
    assert code == 0 and "taken as IAU" in printed
    check(field, table := Table.read(tmp_path / "run/catalogue.fits"))
    row = field.row_at(table, 0, 0)
    assert row["pol_angle"] == pytest.approx(np.degrees(np.arctan2(-90, 60)) / 2 + 180, abs=0.5)
    places = field.place(*np.transpose([*SOURCES, (0.5, 0, 0, 0, 0), (900, 0, 0, 0, 0)])[:2])
    Table({"ra": places.ra.deg, "dec": places.dec.deg}).write(tmp_path / "places.csv")
    assert command("measure", "run", "places.csv", "--out", "forced.fits")[0] == 0
    check(field, forced := Table.read(tmp_path / "forced.fits"))
    assert forced["flux_q"][4] == pytest.approx(60 * 0.5 ** (2 * (0.5 / 4) ** 2), abs=1.2)
    assert forced["flux_p"].mask.tolist() == [False] * 5 + [True]
    assert "other settings" in command("run", path)[2]
    assert command("inject", "run", "--sources", "20")[0] == 0


@pytest.mark.parametrize("kind", ["files", "extensions", "unnamed", "reordered", "channels"])
def test_where_q_and_u_may_be(survey, field, iqu, tmp_path, kind):
    path, entry, sign = tmp_path / "map.fits", {"polarisation": True}, 1
    if kind == "files":
        field.write(path, iqu[0], **BEAM)
        q = field.write(tmp_path / "q.fits", iqu[1] / 1000, BUNIT="Jy/beam")
        entry, sign = (
            {"polarisation": [q, field.write(tmp_path / "u.fits", iqu[2], POLCCONV="COSMO")]},
            -1,
        )
    elif kind == "extensions":
        header = fits.getheader(field.write(path, iqu[0], **BEAM))
        for name, plane in (("STOKES_U", iqu[2]), ("STOKES_Q", iqu[1])):
            fits.append(path, plane, fits.ImageHDU(header=header, name=name).header)
    elif kind == "unnamed":
        field.write(path, iqu, POLCCONV="IAU", **BEAM)
    elif kind == "reordered":
        field.write(path, iqu[[2, 0, 1]], **BEAM)
        entry = {"field": 1, "polarisation": {"q": 2, "u": 0, "convention": "iau"}}
    else:
        cube = np.stack([0 * iqu, iqu], axis=1)
        cards = {key.replace("3", "4"): value for key, value in STOKES.items()}
        field.write(path, cube, **BEAM, **cards, CTYPE3="FREQ", CRVAL3=1e9, CRPIX3=1, CDELT3=1e8)
        entry["field"] = 1
    check(field, survey({"maps": [{"path": path} | entry]}), sign)


def test_each_band_has_its_own_columns(survey, field, iqu, tmp_path):
    maps = []
    for ghz, sign in ((100, 1), (150, -1)):
        planes = iqu * [[[1]], [[1]], [[sign]]] + [[[ghz > 100]], [[0]], [[0]]] * field.noise(9)
        path = field.write(tmp_path / f"{ghz}.fits", planes, **BEAM, **STOKES)
        maps.append({"path": path, "frequency": f"{ghz} GHz"})
    row = field.row_at(survey({"maps": maps, "polarisation": True}), 0, 0)
    np.testing.assert_allclose(
        [row["flux_u"], row["flux_u_100"], row["flux_u_150"]], [-90, -90, 90], atol=3
    )
    assert row["flux_u_150_err"] > 0


@pytest.mark.parametrize(
    ("q_cards", "given", "cause"),
    [
        ({}, True, "no Stokes Q"),
        ({}, {"q": "q.fits"}, "both q and u"),
        ({}, "q.fits", "give true, or where"),
        ({}, ["q.fits", "q.fits"], "three different"),
        ({}, {"q": "Q", "u": "U"}, "three different"),
        (STOKES | {"CRVAL3": 3}, ["q.fits", "u.fits"], "is Stokes U"),
        ({"CRPIX1": 3.0}, ["q.fits", "u.fits"], "does not have the pixels"),
        (BEAM | {"BMAJ": 0.1}, ["q.fits", "u.fits"], "one beam"),
        ({"POLCCONV": "LEFT"}, ["u.fits", "q.fits"], "unknown POLCCONV"),
    ],
)
def test_what_would_be_misread_is_refused(
    survey, field, iqu, tmp_path, monkeypatch, q_cards, given, cause
):
    monkeypatch.chdir(tmp_path)
    for name, plane, cards in zip("iqu", iqu, (BEAM, q_cards, {}), strict=True):
        field.write(tmp_path / f"{name}.fits", plane, **cards)
    with pytest.raises(InputError, match=cause):
        survey({"maps": [{"path": "i.fits", "polarisation": given}]})


@pytest.mark.parametrize("true", [0.0, 1.5, 3.0, 10.0])
def test_the_debiased_flux_and_its_limit(true):
    draws = np.random.default_rng(0).normal([[0.6 * true], [0.8 * true]], 1, (2, 20_000))
    values = polarisation_values(np.c_[draws.T, np.tile([1.0, 1.0, 0.0], (20_000, 1))], 1.0)
    limited = ~np.isnan(values["flux_p_upper"])
    assert np.mean(values["flux_p_upper"] < true) < 0.05 + 3 * np.sqrt(0.05 / 20_000)
    if true == 0:
        assert 1 - limited.mean() == pytest.approx(0.0027, abs=0.001)
    elif true >= 3:
        assert values["flux_p"].mean() == pytest.approx(true, abs=0.02)
        turned = (values["pol_angle"] - np.degrees(np.arctan2(0.8, 0.6)) / 2 + 90) % 180 - 90
        assert np.mean(np.abs(turned) < values["pol_angle_err"]) == pytest.approx(0.683, abs=0.015)
