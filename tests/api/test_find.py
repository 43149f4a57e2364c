"""A map in memory gives the rows of its file."""

import subprocess
import sys
import tempfile
from contextlib import nullcontext

import healpy as hp
import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.nddata import CCDData, Cutout2D, VarianceUncertainty
from astropy.wcs import WCS

import psnakes_dist
from benchmarks.skies import make_sky
from psnakes_dist import InputError, find
from psnakes_dist.compute import choice
from psnakes_dist.survey import runner, upload
from tests.conftest import HERE
from tests.fields import Field
from tests.needs import isolated, package

pytestmark = [pytest.mark.usefixtures("here"), pytest.mark.filterwarnings("ignore::UserWarning")]
BEAM = {"fwhm": "4 arcmin", "frequency": "150 GHz"}
WIDE = {"fwhm": "230 arcmin", "frequency": "30 GHz", "unit": "uK_CMB", "frame": "galactic"}


def assert_same_rows(ours, theirs):
    assert len(ours) >= 3 and ours.colnames == theirs.colnames
    for name in ours.colnames:
        np.testing.assert_array_equal(ours[name], theirs[name], name)


def of_file(path, out="of-file", **entry):
    return psnakes_dist.run({"maps": [{"path": path} | entry]}, out, overwrite=True)


@pytest.fixture(scope="module")
def field():
    return Field(120)


@pytest.fixture(scope="module")
def image(field):
    places = [(-30, 10, 20), (25, 30, 9), (5, -35, 14), (40, -20, 30)]
    return (field.noise() + sum(field.source(*place, 4.0) for place in places)).astype("f4")


@pytest.fixture(scope="module")
def sphere():
    return make_sky(32, 230.0, 400.0, 60, seed=2).values().astype("f4")


@pytest.fixture(autouse=True)
def scratch(monkeypatch, tmp_path):
    (folder := tmp_path / "tmp").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


def test_a_healpy_array(sphere, tmp_path):
    hp.write_map("sky.fits", sphere, coord="C")
    expected = of_file("sky.fits", **WIDE | {"frame": None})
    before = sorted(tmp_path.rglob("*"))
    assert_same_rows(find(sphere, **WIDE | {"frame": "equatorial"}), expected)
    assert sorted(tmp_path.rglob("*")) == before
    quantities = {"fwhm": 230 * u.arcmin, "frequency": 30 * u.GHz, "frame": "C"}
    nested = find(hp.reorder(sphere, r2n=True) * u.uK, ordering="NEST", **quantities)
    np.testing.assert_allclose(nested["flux"], expected["flux"], rtol=1e-6)


@pytest.mark.slow
def test_each_way_of_masking_a_healpy_array(sphere):
    kept = np.abs(hp.pix2vec(32, np.arange(len(sphere)))[2]) > 0.3
    hp.write_map("sky.fits", sphere, coord="G")
    hp.write_map("mask.fits", kept, coord="G", dtype=np.uint8)
    expected = of_file("sky.fits", mask="mask.fits", **WIDE)
    assert np.abs(expected["glat"]).min() > 17
    assert_same_rows(find(sphere, mask=kept, **WIDE), expected)
    assert_same_rows(find(hp.ma(np.where(kept, sphere, hp.UNSEEN)), **WIDE), expected)


@pytest.mark.parametrize(("nested", "cure"), [(True, "nested"), (False, "ring")])
def test_a_wrong_ordering_is_refused(sphere, nested, cure):
    given = (hp.reorder(sphere, r2n=True), None) if nested else (sphere, "nested")
    with pytest.raises(InputError, match=f'ordering="{cure}"'):
        find(given[0], ordering=given[1], **WIDE)


def test_what_is_assumed_is_said(sphere):
    with pytest.warns(UserWarning, match=r'thermodynamic. If it is not, give unit="uK_RJ"') as said:
        find(sphere, **WIDE | {"unit": "uK"})
    assert said[0].filename == __file__


def test_an_hdu_and_an_array_with_its_wcs(field, image):
    field.write("sky.fits", image, BUNIT="uK_CMB")
    expected = of_file("sky.fits", **BEAM)
    with fits.open("sky.fits") as hdus:
        header = hdus[0].header.copy()
        extension = fits.ImageHDU(image, header)
        for sky in ("sky.fits", hdus, hdus[0], extension, (image, header)):
            assert_same_rows(find(sky, **BEAM), expected)
        assert hdus[0].header == header
    assert_same_rows(find((image, WCS(header)), unit="uK_CMB", **BEAM), expected)


def test_a_ccddata_with_its_errors_and_its_mask(field, image):
    variance = VarianceUncertainty(np.ones(image.shape) * np.linspace(0.9, 1.1, 120))
    ccd = CCDData(image, unit="Jy/beam", wcs=field.wcs, uncertainty=variance)
    ccd.meta.update(BMAJ=4 / 60, BMIN=4 / 60, BPA=0)
    ccd.write("sky.fits")
    assert_same_rows(everything := find(ccd), of_file("sky.fits"))
    ccd.mask = field.source(40, -20, 1, 8.0) > 0.1
    assert len(masked := find(ccd)) == len(everything) - 1
    assert masked["flux"].max() < 0.8 * everything["flux"].max() and not np.isnan(ccd.data).any()


def test_a_cutout_keeps_its_place(field, image):
    found = find(Cutout2D(image, (45, 50), 84, wcs=field.wcs), **BEAM)
    assert field.row_at(found, 40, -20, within=0.2)["amplitude"] == pytest.approx(30, rel=0.06)


@pytest.mark.outside
def test_a_pixell_enmap(image):
    package("pixell")
    from pixell import enmap

    shape, wcs = enmap.geometry(np.radians([[-22, 13], [-20, 10]]), res=np.radians(1 / 60))
    iqu = enmap.enmap(np.random.default_rng(1).standard_normal((3, *shape)), wcs)
    iqu[0, :118, :118] = image[:118, :118]
    ivar = enmap.ones(shape, wcs) * np.linspace(1, 1.2, shape[1])
    enmap.write_map("ivar.fits", ivar)
    for sky in (iqu, iqu[0], iqu[0, 5:, 10:].astype("f4")):
        enmap.write_map("sky.fits", sky)
        expected = of_file("sky.fits", unit="uK_CMB", inverse_variance="ivar.fits", **BEAM)
        assert_same_rows(find(sky, unit="uK_CMB", inverse_variance=ivar, **BEAM), expected)


@pytest.mark.slow
def test_several_bands_and_sections(field, image):
    other, kept = image / 2 + field.noise(1).astype("f4"), field.source(40, -20, 1, 8.0) < 0.1
    paths = [field.write(f"{n}.fits", band) for n, band in enumerate((image, other))]
    shared = {"fwhm": "4 arcmin", "unit": "mJy/beam", "mask": field.write("mask.fits", kept)}
    maps = [
        shared | {"path": path, "frequency": f"{f} GHz"}
        for path, f in zip(paths, (90, 150), strict=True)
    ]
    expected = psnakes_dist.run({"maps": maps, "output": {"prefix": "MINE"}})
    wcs = WCS(fits.getheader(paths[0]))
    found = find(
        [(image, wcs), paths[1]],
        frequency=[90, 150] * u.GHz,
        output={"prefix": "MINE"},
        **shared | {"mask": kept},
    )
    assert_same_rows(found, expected)


def test_a_beam_as_an_array(field, image):
    beam = hp.gauss_beam(np.radians(4 / 60), 12_000)
    tabulated, gaussian = (
        find((image, field.wcs), **given)
        for given in ({"beam": beam}, BEAM | {"pixel_window": True})
    )
    np.testing.assert_allclose(tabulated["amplitude"], gaussian["amplitude"], rtol=0.005)


def test_a_run_folder_keeps_its_array_and_only_that(field, image, tmp_path, searched):
    sky, folder = (image, field.wcs), tmp_path / "run"
    first = find(sky, out=folder, **BEAM)
    kept, count = list(folder.glob("inputs-*/sky.fits")), len(searched)
    assert_same_rows(find(sky, out=folder, **BEAM), first)
    assert len(kept) == 1 and len(searched) == count and (folder / "report.html").exists()
    with pytest.raises(InputError, match=r"another input.*overwrite=True"):
        find((2 * image, field.wcs), out=folder, **BEAM)
    assert list(folder.glob("inputs-*/*")) == kept
    measured = psnakes_dist.open_run(folder).measure(first["ra", "dec"])
    np.testing.assert_allclose(measured["amplitude"], first["amplitude"], rtol=0.01)
    find((2 * image, field.wcs), out=folder, overwrite=True, **BEAM)
    assert len(now := list(folder.glob("inputs-*/*"))) == 1 and now != kept


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda image, wcs: {"sky": image}, r"\(array, WCS\)"),
        (lambda image, wcs: {"sky": np.zeros(1000)}, "no HEALPix map"),
        (lambda image, wcs: {"sky": {"map": image}}, "sky is a dict. Give a path"),
        (lambda image, wcs: {"sky": []}, "empty"),
        (lambda image, wcs: {"sky": (image + 0j, wcs)}, "real numbers"),
        (lambda image, wcs: {"sky": CCDData(image, unit="K")}, "no WCS"),
        (
            lambda image, wcs: {
                "sky": (image[10:], fits.PrimaryHDU(image, wcs.to_header()).header)
            },
            "Slice",
        ),
        (lambda image, wcs: {"sky": [(image, wcs)] * 2, "fwhm": ["4'"] * 3}, "3 values"),
        (lambda image, wcs: {"mask": image[1:] > 0}, "shape"),
        (lambda image, wcs: {"fwhm": None}, '^[^/]*fwhm="7.22arcmin"'),
        (lambda image, wcs: {"fwhm": 4}, "needs a unit"),
        (lambda image, wcs: {"fhwm": "4'"}, "nearest valid key.*fwhm"),
        (lambda image, wcs: {"ordering": "spiral"}, "ring"),
    ],
)
@pytest.mark.parametrize("out", [None, "run"])
def test_bad_arguments_get_their_cure_and_leave_nothing(
    field, image, tmp_path, change, message, out
):
    with pytest.raises(InputError, match=message):
        find(**{"sky": (image, field.wcs), "out": out} | BEAM | change(image, field.wcs))
    assert [path.name for path in tmp_path.rglob("*")] == ["tmp"]


@pytest.mark.parametrize("name", ["sky.fits", "sky.fits.gz", "sky"])
def test_run_points_to_find(field, image, name):
    with pytest.raises(InputError, match=rf"psnakes_dist.find\('{name}'"):
        psnakes_dist.run(field.write(name, image))


@pytest.mark.slow
def test_files_are_uploaded_to_workers_that_cannot_see_them(sphere, client, monkeypatch, scratch):
    expected, search = find(sphere, **WIDE), upload.process_patch
    monkeypatch.setattr(runner, "check_worker", lambda _: "cannot see the input")
    assert_same_rows(find(sphere, client=client, **WIDE), expected)

    def failing(plan, manifest, index, seconds):
        return 1 / 0 if index == 3 else search(plan, manifest, index, seconds)

    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="1 patches failed"):
        patch.setattr(upload, "process_patch", failing)
        find(sphere, client=client, out="run", **WIDE)
    assert "ZeroDivisionError" in psnakes_dist.open_run("run").status().failures[3]
    assert_same_rows(find(sphere, client=client, out="run", **WIDE), expected)


# The worker has empty folders where the client has its working and its temporary one.
REMOTE = """
mkdir client
dask scheduler --host 127.0.0.1 --port 8786 --dashboard-address 127.0.0.1:0 2> scheduler.log &
unshare --mount bash -c 'mount -t tmpfs none client; mkdir theirs; TMPDIR=$PWD/theirs exec \
    dask worker tcp://127.0.0.1:8786 --host 127.0.0.1 --dashboard-address 127.0.0.1:0 \
    --nthreads 1 --no-nanny' 2> worker.log &
cd client
TMPDIR=$PWD python -W ignore - <<END
import glob, os, time
import distributed, numpy, psnakes_dist
with distributed.Client("tcp://127.0.0.1:8786", timeout=200) as client:
    client.wait_for_workers(1)
    open("mine", "w").close()
    assert not any(client.run(os.path.exists, os.path.abspath("mine")).values())
    table = psnakes_dist.find(numpy.load("../sky.npy"), client=client, **$ARGUMENTS)
    table.write("../found.ecsv")
    for _ in range(200):
        time.sleep(0.1 * bool(left := glob.glob("../theirs/psnakes-*")))
    assert not left and os.listdir() == ["mine"], left
END
"""


@pytest.mark.outside
def test_a_cluster_that_shares_no_disk(sphere, tmp_path):
    from astropy.table import Table

    np.save("sky.npy", sphere)
    isolated(REMOTE, tmp_path, ARGUMENTS=WIDE, OMP_NUM_THREADS=1)
    found, expected = Table.read("found.ecsv"), find(sphere, **WIDE)
    assert list(found["name"]) == list(expected["name"])
    np.testing.assert_array_equal(found["flux"], expected["flux"])
    np.testing.assert_allclose(found["ln_odds"], expected["ln_odds"], rtol=1e-9)


def test_only_a_large_map_or_the_users_word_starts_workers(field, image, monkeypatch):
    pools = []
    monkeypatch.setattr(choice, "local_executor", lambda *_: pools.append(1) or nullcontext(HERE))
    assert len(find((image, field.wcs), **BEAM)) >= 4 and not pools
    find((image, field.wcs), **BEAM, cluster={"workers": 2})
    monkeypatch.setattr(runner, "SMALL", image.size // 4)
    find((image, field.wcs), **BEAM)
    assert len(pools) == 2


ANYWHERE = """
import multiprocessing, warnings
from concurrent.futures import ThreadPoolExecutor
import distributed, psnakes_dist

def fluxes(workers):
    warnings.simplefilter("ignore")
    table = psnakes_dist.find("a.fits", fwhm="4 arcmin", cluster={"workers": workers})
    return table["amplitude"].tolist()

expected = fluxes(1)  # with no __main__ guard
assert fluxes(None) == expected
with multiprocessing.get_context("fork").Pool(2) as pool:
    found = pool.map(fluxes, [1, None])
with ThreadPoolExecutor(3) as threads:
    found += threads.map(fluxes, [1, None, None])
place = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
with distributed.LocalCluster(n_workers=1, processes=False, **place) as cluster:
    with distributed.Client(cluster) as client:
        found.append(client.submit(fluxes, 1).result())
assert len(expected) >= 4 and found == [expected] * 6
"""


@pytest.mark.slow
def test_find_works_in_a_script_a_pool_threads_and_a_dask_task(field, image, tmp_path):
    field.write("a.fits", image)
    (tmp_path / "script.py").write_text(ANYWHERE)
    subprocess.run([sys.executable, "script.py"], check=True, timeout=250)
