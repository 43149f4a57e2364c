"""Clusters beside point sources, and what a cosmologist makes of them."""

import numpy as np
import pytest
from astropy.table import Table
from scipy.integrate import quad

from benchmarks.coloured_cirrus import add_cirrus
from benchmarks.masses import tinker
from benchmarks.sz import cluster_figures
from benchmarks.sz_sky import Gnfw, on_the_relation
from psnakes_dist import open_run
from psnakes_dist.assess.simulate.sz_field import simulate_clusters
from psnakes_dist.catalogue.flags import Flag
from psnakes_dist.plan.request import Request
from psnakes_dist.store.folder import Folder
from psnakes_dist.survey.runner import run_survey
from tests.fields import SIGMA_PER_FWHM, Field

FIELD, SHAPE = Field(160), Gnfw()
# GHz, FWHM in arcmin, and ΔT/T for y = 1.
BANDS = ((90, 5.0, -1.597), (150, 3.5, -0.953), (220, 3.0, 0.038), (350, 3.0, 2.182))
# East and north in arcmin, M500, z, and a radio source's offset in arcmin and µK at 90 GHz.
CLUSTERS = (
    (-35, -35, 6e14, 0.3, 0, 0),
    (35, 35, 6e14, 0.3, 1.2, 25),
    (-35, 35, 9e14, 0.2, 0, 0),
    (35, -35, 6e14, 0.3, 0.5, 900),
)


def pressure(r):
    return (1.177 * r) ** -0.3081 * (1 + (1.177 * r) ** 1.051) ** -4.931


def cluster(east, north, mass, z, fwhm):
    """Its map of y, through the beam."""
    (theta, y500), (x, y) = (
        on_the_relation(mass, z),
        FIELD.wcs.world_to_pixel(FIELD.place(east, north)),
    )
    down, across = np.fft.fftfreq(160)[:, None], np.fft.rfftfreq(160)
    eta = np.hypot(down, across)
    modes = SHAPE(21600 * eta, theta) * np.exp(-2 * (np.pi * fwhm * SIGMA_PER_FWHM * eta) ** 2)
    modes = modes * np.exp(-2j * np.pi * (down * y + across * x))
    return np.fft.irfft2(modes) * y500 / SHAPE.within_r500


@pytest.fixture(scope="module")
def run(client, tmp_path_factory):
    folder, maps = tmp_path_factory.mktemp("clusters"), []
    for ghz, fwhm, response in BANDS:
        image = 8 * FIELD.noise(ghz)
        for east, north, mass, z, offset, radio in CLUSTERS:
            image += response * 2.7255e6 * cluster(east, north, mass, z, fwhm)
            x = np.array([90, ghz]) / 56.79
            to_uk = np.divide(*(x**4 / np.sinh(x / 2) ** 2)) * (ghz / 90) ** -0.7 * (5 / fwhm) ** 2
            image += FIELD.source(east + offset, north, radio * to_uk, fwhm)
        path = FIELD.write(folder / f"{ghz}.fits", image, BUNIT="uK_CMB")
        maps.append({"path": path, "fwhm": f"{fwhm} arcmin", "frequency": f"{ghz} GHz"})
    source = {
        "template": "gnfw",
        "radius": ["3 arcmin", "12 arcmin"],
        "reference_radius": "2 arcmin",
    }
    run_survey(Request.of({"maps": maps, "source": source}), Folder.at(folder / "run"), client)
    return folder / "run"


def listed(path, rows):
    places = [FIELD.place(*row[:2]) for row in rows]
    columns = {"ra": [at.ra.deg for at in places], "dec": [at.dec.deg for at in places]}
    Table(columns | {"Redshift": [row[3] for row in rows]}).write(path)
    return path


@pytest.mark.slow
def test_finding_a_faint_cluster_does_not_raise_its_y_at_size(here, survey, tmp_path):
    """Against forced photometry at the true places, which has the same noise."""
    field, rng = Field(360), np.random.default_rng(0)
    offsets = np.mgrid[-150:151:25, -150:151:25].reshape(2, -1).T + rng.uniform(-7, 7, (169, 2))
    image = field.noise() - sum(field.source(*offset, 2.0, 5.0) for offset in offsets)
    path = field.write(tmp_path / "150.fits", image, BUNIT="uK_CMB")
    source = {"template": "gaussian", "spectrum": "sz", "radius": f"{3 * SIGMA_PER_FWHM} arcmin"}
    maps = [{"path": path, "fwhm": "4 arcmin", "frequency": "150 GHz"}]
    table = survey({"maps": maps, "source": source})
    forced = open_run("run").measure(field.place(*offsets.T))
    forced = forced[chosen := forced["snr"] > 5]
    found = np.array([field.row_at(table, *at)["Y_at_size"][0] for at in offsets[chosen]])
    ratios = found / forced["Y"]
    assert len(ratios) > 100 and np.mean(forced["snr"] ** -2.0) > 0.02  # the bias at stake
    assert ratios.mean() == pytest.approx(1, abs=0.01)


def test_a_radio_source_inside_a_cluster_is_allowed_for_and_flagged(run):
    table, errors = Table.read(run / "catalogue.fits"), []
    assert np.sum(table["snr"] > 5) == len(CLUSTERS)
    for east, north, mass, z, _, radio in CLUSTERS:
        row, (theta, y500) = FIELD.row_at(table, east, north), on_the_relation(mass, z)
        value, error = (
            np.interp(theta, row["sizes"], row[name]) for name in ("Y_at_size", "Y_at_size_err")
        )
        assert abs(value - y500 / SHAPE.within_r500) < 3 * error < value / 4
        assert bool(row["flags"] & Flag.CONTAMINATED) == bool(radio)
        errors.append(error)
    assert errors[3] > 1.2 * errors[0]


def test_the_reference_size_may_lie_outside_the_prior(run, command, tmp_path):
    table = Table.read(run / "catalogue.fits")
    row = FIELD.row_at(table, *CLUSTERS[0][:2])
    Table({"ra": [row["ra"]], "dec": [row["dec"]], "radius": [2.0]}).write(tmp_path / "at.csv")
    assert command("measure", run, "at.csv", "--out", "forced.fits")[0] == 0
    (forced,) = Table.read(tmp_path / "forced.fits")
    assert table.meta["REFRAD"] == 2 == pytest.approx(forced["radius"])
    assert (forced["y0"], forced["y0_fixed"]) == pytest.approx([row["y0_fixed"]] * 2, rel=0.01)
    area = 2 * np.pi * quad(lambda r: r**2 * pressure(r), 0, 5)[0] / quad(pressure, 0, 5)[0]
    assert forced["Y"] / forced["y0"] / 2**2 == pytest.approx(area, rel=0.01)
    assert 0.8 * row["snr"] < row["snr_fixed"] < row["snr"]
    assert row["snr_fixed"] == pytest.approx(row["y0_fixed"] / row["y0_fixed_err"])


def test_masses_follow_the_relation_and_missing_ones_say_why(run, command, tmp_path):
    others = [(0, 0, 0, 0.3), (*CLUSTERS[3][:3], -1), (-35.5, -35, 0, 0.3)]
    listed(tmp_path / "z.csv", [*CLUSTERS[:3], *others])
    # These were painted with the classical spectrum, and no scatter.
    code, printed, _ = command("mass", run, "z.csv", "--out", "m.ecsv", "--set", "relativistic=no")
    table = Table.read(tmp_path / "m.ecsv")
    assert code == 0 and "3 of them have a mass" in printed and table["M500"].unit == "solMass"
    assert list(table["note"][3:]) == [
        "not in the catalogue",
        "no redshift",
        "its row is another's",
    ]
    assert table["M500"].mask.tolist() == [False] * 3 + [True] * 3
    for row, (_, _, mass, *_) in zip(table[:3], CLUSTERS, strict=False):
        assert abs(row["M500_uncorrected"] - mass) < 3 * row["M500_err"] < 0.1 * mass
        # The scatter is 0.173 in ln Y, and the measured Y grows with size too.
        assert 0.173 / 1.79 < row["M500_err_total"] / row["M500"] < 0.16


@pytest.mark.parametrize(
    ("setting", "factor"),
    [("bias=0.8", 1.25), ("mass.cosmology.h0=50", 1.4), ("cosmology=planck18", 1.03)],
)
def test_the_relation_and_the_cosmology_are_settings(run, command, tmp_path, setting, factor):
    listed(tmp_path / "z.csv", CLUSTERS[:1])
    assert command("mass", run, "z.csv", "--out", "0.fits")[0] == 0
    assert command("mass", run, "z.csv", "--out", "1.fits", "--set", setting)[0] == 0
    before, after = (Table.read(tmp_path / f"{at}.fits")["M500_uncorrected"][0] for at in (0, 1))
    assert after / before == pytest.approx(factor, rel=0.005)


def test_the_mass_function_lowers_a_mass_by_its_slope_times_the_variance(run, tmp_path):
    (row,) = open_run(run).mass(listed(tmp_path / "z.csv", CLUSTERS[:1]))
    mass = row["M500"] * np.array([0.99, 1.01])
    slope = np.diff(np.log(tinker(mass, 0.3)))[0] / np.diff(np.log(mass))[0]
    shift = slope * (row["M500_err_total"] / row["M500"]) ** 2
    assert np.log(row["M500"] / row["M500_uncorrected"]) == pytest.approx(shift, rel=0.15)


def test_an_error_of_redshift_widens_that_of_the_mass(run):
    place = FIELD.place(*CLUSTERS[0][:2])

    def mass(z, **more):
        table = Table(rows=[{"ra": place.ra.deg, "dec": place.dec.deg, "z": z} | more])
        return open_run(run).mass(table, scatter=0)[0]

    change, exact = (mass(0.32)["M500"] - mass(0.28)["M500"]) / 2, mass(0.3)["M500_err"]
    assert change > 2 * exact
    assert mass(0.3, z_err=0.02)["M500_err"] == pytest.approx(np.hypot(change, exact), rel=0.1)


@pytest.mark.slow
def test_hot_clusters_get_their_true_masses(survey, tmp_path):
    """In one band from 250 to 400 GHz, where its 9 keV take an eighth off Y."""
    relation = 5 * (9e14 * (0.3 * 1.2**3 + 0.7) ** 0.5 / 3.84e14) ** (1 / 1.71)
    image = itoh_response(relation) * 2.7255e6 * cluster(0, 0, 9e14, 0.2, 3.0) + FIELD.noise()
    (tmp_path / "pass.txt").write_text("# GHz, response to intensity\n250 1\n400 1\n")
    entry = {"path": FIELD.write(tmp_path / "map.fits", image, BUNIT="uK_CMB"), "fwhm": "3 arcmin"}
    source = {"template": "gnfw", "radius": ["4 arcmin", "9 arcmin"]}
    survey({"maps": [entry | {"bandpass": tmp_path / "pass.txt"}], "source": source})
    run, table = open_run(tmp_path / "run"), listed(tmp_path / "z.csv", [(0, 0, 0, 0.2)])
    assert run.mass(table)["M500_uncorrected"][0] == pytest.approx(9e14, rel=0.015)
    assert run.mass(table, relativistic=False)["M500_uncorrected"][0] < 0.93 * 9e14


def test_the_files_for_likelihoods_hold_the_runs_own_noise_and_mismatch(run, command, tmp_path):
    given = "--where", "snr_fixed>5", "--out", "s.fits", "--likelihoods", "files"
    assert command("selection", run, *given)[0] == 0
    table, folder = Table.read(run / "catalogue.fits"), tmp_path / "files"
    row, (theta, y500) = FIELD.row_at(table, -35, 35), on_the_relation(9e14, 0.2)
    sizes, shares = (np.loadtxt(folder / f"{name}.txt") for name in ("thetas_arcmin", "skyfracs"))
    noise = np.loadtxt(folder / "noise.txt").reshape(len(sizes), -1)
    assert shares.sum() * 41253 == pytest.approx(table.meta["AREA"], rel=0.03)
    own = np.interp(sizes, row["sizes"], row["Y_at_size_err"]) * SHAPE.within_r500
    np.testing.assert_allclose(noise @ np.atleast_1d(shares) / shares.sum(), own, rtol=0.1)

    q, rms = Table.read(folder / "QFit.fits"), Table.read(folder / "RMSTab.fits")
    area = 2 * np.pi * quad(lambda r: r**2 * pressure(r), 0, 5)[0] / quad(pressure, 0, 5)[0]
    y0 = y500 / SHAPE.within_r500 / (area * theta**2)
    assert np.interp(2.0, q["theta500Arcmin"], q["Q"]) == pytest.approx(1, abs=0.01)
    assert np.interp(theta, q["theta500Arcmin"], q["Q"]) == pytest.approx(
        row["y0_fixed"] / y0, rel=0.05
    )
    assert np.median(rms["y0RMS"]) == pytest.approx(row["y0_fixed_err"], rel=0.1)
    assert sum(list(Table.read(folder / "fRelWeights.fits")[0])[1:]) == pytest.approx(1)


def test_masses_are_refused_with_the_cure(run, finished_run, command, tmp_path):
    listed(tmp_path / "z.csv", CLUSTERS[:1])
    listed(tmp_path / "cz.csv", [(0, 0, 0, 9000)])
    for arguments, cure in (
        ((finished_run, "z.csv"), "template=gnfw"),
        ((run, run), "--column z=NAME"),
        ((run, "cz.csv"), "not velocities"),
        ((run, "z.csv", "--set", "cosmology=Plank"), "Planck18"),
        ((run, "z.csv", "--set", "scater=0.2"), "mass.scatter"),
    ):
        code, _, error = command("mass", *arguments, "--out", "m.fits")
        assert code == 2 and cure in error


def test_the_limit_of_a_cluster_is_about_five_of_its_errors(run, command, tmp_path):
    code, printed, _ = command("selection", run, "--out", "selection.fits")
    table, row = (
        Table.read(tmp_path / "selection.fits", "COMPLETENESS"),
        FIELD.row_at(Table.read(run / "catalogue.fits"), -35, -35),
    )
    assert code == 0 and "90% are found at Y (arcmin2)" in printed
    for size in np.unique(table["radius"])[[0, -1]]:
        curve, error = (
            table[table["radius"] == size],
            np.interp(size, row["sizes"], row["Y_at_size_err"]),
        )
        assert 4 < np.interp(0.5, curve["completeness"], curve["Y"]) / error < 5.5
    depth = Table.read(tmp_path / "selection.fits", "DEPTH")
    assert np.median(depth["depth"]) == pytest.approx(row["y0_fixed_err"], rel=0.1)
    assert command("report", run)[0] == 0
    page = (run / "report.html").read_text()
    assert "<h2>Selection" in page and "could not be" not in page and '"y0_fixed"' in page


def itoh_response(kev):
    """ΔT/T for y = 1 in a band from 250 to 400 GHz, by the series of Itoh et al. to θ²."""
    x, theta = np.linspace(250, 400, 300) / 56.79, kev / 511
    t, s = x / np.tanh(x / 2), (x / np.sinh(x / 2)) ** 2
    first = np.polyval([0.7, -8.4, 23.5, -10], t) + s * (1.4 * t - 4.2)
    second = np.polyval([11 / 30, -8.8, 65.8, -173.6, 127.875, -7.5], t)
    second += s * np.polyval([143 / 30, -48.4, 131.6, -86.8], t) + s**2 * (187 / 60 * t - 8.8)
    return np.average(t - 4 + theta * first + theta**2 * second, weights=x**2 * s)


def test_a_bandpass_and_a_temperature_set_the_response(survey, tmp_path):
    image = itoh_response(10) * 2.7255e6 * cluster(0, 0, 9e14, 0.2, 3.0) + 3 * FIELD.noise()
    (tmp_path / "pass.txt").write_text("# GHz, response to intensity\n250 1\n400 1\n")
    entry = {"path": FIELD.write(tmp_path / "map.fits", image, BUNIT="uK_CMB"), "fwhm": "3 arcmin"}
    size, y500 = on_the_relation(9e14, 0.2)
    source = {"template": "gnfw", "radius": f"{size} arcmin", "spectrum": {"temperature": "10 keV"}}
    table = survey({"maps": [entry | {"bandpass": tmp_path / "pass.txt"}], "source": source})
    assert FIELD.row_at(table, 0, 0)["Y500"] == pytest.approx(y500, rel=0.02)


def test_a_radio_source_that_the_decrement_hides_is_found_in_two_bands(survey, tmp_path):
    maps = []
    for (ghz, fwhm, response), radio in zip(BANDS, (56, 40), strict=False):
        image = response * 2.7255e6 * cluster(0, 0, 6e14, 0.3, fwhm) + 8 * FIELD.noise(ghz)
        image += FIELD.source(0.8, 0, radio, fwhm)
        path = FIELD.write(tmp_path / f"{ghz}.fits", image, BUNIT="uK_CMB")
        maps.append({"path": path, "fwhm": f"{fwhm} arcmin", "frequency": f"{ghz} GHz"})
    row = FIELD.row_at(survey({"maps": maps, "source": {"template": "gnfw"}}), 0, 0)
    theta, y500 = on_the_relation(6e14, 0.3)
    value, error = (
        np.interp(theta, row["sizes"], row[name]) for name in ("Y_at_size", "Y_at_size_err")
    )
    assert row["flags"] & Flag.CONTAMINATED and abs(value - y500 / SHAPE.within_r500) < 3 * error


@pytest.mark.slow
def test_knots_of_dust_of_many_colours_are_not_sure_clusters(survey, tmp_path):
    truth = simulate_clusters(tmp_path, 480, seed=1)
    add_cirrus(tmp_path, 1, 10)
    table = survey(tmp_path / "config.yaml")
    found = cluster_figures([table[table["probability"] > 0.995]], [truth])
    assert found["rows"] > 5 and found["false"] == 0
