import healpy as hp
import numpy as np
import pytest
from astropy.coordinates import BarycentricMeanEcliptic, SkyCoord
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

from psnakes_dist.sky import gridding
from psnakes_dist.sky.geometry import frames
from psnakes_dist.sky.geometry.projection import Grid, Plane
from psnakes_dist.sky.geometry.tiling import tile_field, tile_sphere
from psnakes_dist.sky.maps.healpix import SECOND_MOMENT
from psnakes_dist.sky.maps.healpix_rings import pixels_in_square
from psnakes_dist.sky.maps.pixels import Pixels

longitudes = st.sampled_from([0.0, 2 * np.pi, np.pi, -1e-17]) | st.floats(0, 2 * np.pi)
latitudes = st.sampled_from([np.pi / 2, -np.pi / 2, 0.0]) | st.floats(-np.pi / 2, np.pi / 2)


def reach_in_own_plane(tiling, vectors):
    owners = tiling.owner(vectors)
    assert owners.min() >= 0
    return max(
        np.abs(tiling.plane(tile).project(vector)).max()
        for tile, vector in zip(owners, vectors, strict=True)
    )


@given(st.floats(0.02, 1.2), longitudes, latitudes)
def test_cores_cover_the_sphere_once_and_fit_their_patches(core, lon, lat):
    tiling = tile_sphere(core, np.eye(3))
    some = np.unique(np.linspace(0, len(tiling) - 1, 25).astype(int))
    corners = [
        frames.to_vectors(*np.meshgrid(b[:2], b[2:])).reshape(-1, 3)
        for b in map(tiling.bounds, some)
    ]
    assert (
        reach_in_own_plane(tiling, np.concatenate([*corners, [frames.to_vectors(lon, lat)]]))
        <= core / 2 * 1.0001
    )
    if len(tiling) < 3000:
        assert sum(map(tiling.area, range(len(tiling)))) == pytest.approx(4 * np.pi)


@given(longitudes, latitudes, st.floats(0.02, 1.2), st.booleans())
def test_a_core_holds_what_it_owns(lon, lat, core, is_field):
    plane, rng = Plane.facing(frames.to_vectors(lon, lat)), np.random.default_rng(0)
    vectors = plane.deproject(*rng.uniform(-0.4, 0.4, (2, 300)))
    tiling = tile_field(core, plane, vectors[:30]) if is_field else tile_sphere(core, np.eye(3))
    owners = tiling.owner(vectors)
    for tile in {0, *owners[:60].tolist()} - {-1}:
        # Some of a field's outline lies on its very border.
        assert np.array_equal(tiling.holds(tile, vectors[30:]), owners[30:] == tile)


def test_each_core_owns_its_own_area_and_little_is_wasted():
    tiling = tile_sphere(0.18, frames.to_icrs("galactic"))
    counts = np.bincount(tiling.owner(np.column_stack(hp.pix2vec(256, np.arange(12 * 256**2)))))
    np.testing.assert_allclose(
        counts * hp.nside2pixarea(256),
        [tiling.area(tile) for tile in range(len(tiling))],
        rtol=0.02,
    )
    assert len(tiling) * 0.18**2 / (4 * np.pi) < 1.16


@given(st.floats(0.02, 1.2))
def test_the_equator_is_in_the_middle_of_a_ring_and_no_ring_is_a_sliver(core):
    edges = tile_sphere(core, np.eye(3)).edges
    assert np.abs(edges).min() > core / 4 and np.diff(edges).min() > core / 4


@given(longitudes, latitudes, st.floats(-7, -0.5), st.floats(0.1, 3))
def test_a_field_of_any_size_is_covered(lon, lat, log_width, core_share):
    plane, width = Plane.facing(frames.to_vectors(lon, lat)), 10**log_width
    outline = plane.deproject(*np.meshgrid(*[np.linspace(-width, width, 5)] * 2)).reshape(-1, 3)
    inside = plane.deproject(
        *np.random.default_rng(0).uniform(-0.97 * width, 0.97 * width, (2, 20))
    )
    assert (
        reach_in_own_plane(tile_field(core_share * width, plane, outline), inside)
        <= core_share * width / 2 * 1.001
    )


@given(longitudes, latitudes, st.floats(-0.6, 0.6), st.floats(-0.6, 0.6))
def test_the_projection_inverts_and_keeps_area(lon, lat, x, y):
    plane, x, y = Plane.facing(frames.to_vectors(lon, lat)), np.array([x]), np.array([y])
    np.testing.assert_allclose(plane.project(plane.deproject(x, y)), [x, y], atol=1e-12)
    assert np.linalg.det(plane.jacobian(x, y)[0]) == pytest.approx(1, abs=1e-4)


@given(st.sampled_from([8, 13, 64]), longitudes, latitudes, st.floats(0.05, 0.85))
def test_the_ring_walk_finds_the_pixels_that_healpy_has(nside, lon, lat, half):
    plane = Plane.facing(frames.to_vectors(lon, lat))
    numbers, x, y = pixels_in_square(nside, plane.axes, half)
    every = np.array(plane.project(np.column_stack(hp.pix2vec(nside, np.arange(12 * nside**2)))))
    reach = np.abs(every).max(axis=0)
    assert len(set(numbers)) == len(numbers)
    assert (
        set(np.flatnonzero(reach < half - 1e-9))
        <= set(numbers)
        <= set(np.flatnonzero(reach < half + 1e-9))
    )
    np.testing.assert_allclose([x, y], every[:, numbers], atol=1e-10)


@pytest.mark.parametrize(
    ("lat", "tolerance"), [(0.0, 0.001), (0.73, 0.012), (1.2, 0.012), (np.pi / 2, 0.02)]
)
def test_resampling_blurs_a_source_by_exactly_its_kernel(lat, tolerance):
    # HEALPix's lattice has kinks in the polar caps, and at the pole it is no lattice at all.
    pixel = hp.nside2resol(512)
    _, x, y = pixels_in_square(512, Plane.facing(frames.to_vectors(0.3, lat)).axes, 22 * pixel)
    pixels = Pixels(np.arange(len(x)), x, y, np.full(len(x), pixel**2))
    x, y = x / pixel + 15.5, y / pixel + 15.5
    values = np.exp(-((x - 16.3) ** 2 + (y - 14.9) ** 2) / (2 * 1.8**2))
    image, coverage = gridding.resample(pixels, values, Grid(32, pixel), 0.8)
    rows, columns, variance = *np.indices((32, 32)), 1.8**2 + 0.8**2
    expected = (
        1.8**2 / variance * np.exp(-((columns - 16.3) ** 2 + (rows - 14.9) ** 2) / (2 * variance))
    )
    np.testing.assert_allclose(image, expected, atol=tolerance)
    np.testing.assert_allclose(coverage, 1, atol=0.06)


@pytest.mark.parametrize("sigma", [0.8, 1.7])
def test_resampling_is_the_sum_of_a_gaussian_for_each_pixel(sigma):
    rng, grid = np.random.default_rng(0), Grid(24, 0.01)
    x, y = rng.uniform(-0.2, 0.2, (2, 6000))
    area, values = rng.uniform(0.5e-4, 1e-4, 6000), rng.normal(5, 1, 6000)
    values[::7] = np.nan
    image, coverage = gridding.resample(Pixels(np.arange(6000), x, y, area), values, grid, sigma, 5)
    across, down = (
        norm.pdf(np.arange(24)[:, None], grid.to_pixels(axis), sigma) for axis in (x, y)
    )
    weights = area / grid.pixel**2 * np.isfinite(values)
    expected = down * weights @ across.T
    np.testing.assert_allclose(coverage, expected, rtol=0.004)
    total = down * weights * np.nan_to_num(values - 5) @ across.T
    np.testing.assert_allclose(image, total / expected, atol=0.01 * image.std())


def test_the_second_moment_of_a_healpix_pixel_is_that_of_its_parts():
    parts = np.array(hp.pix2vec(256, np.arange(12 * 256**2), nest=True)).reshape(3, -1, 256)
    moment = parts.var(axis=2).sum(axis=0).mean() / 2 * 256 / 255 / hp.nside2pixarea(16)
    assert moment == pytest.approx(SECOND_MOMENT, rel=0.003)


@pytest.mark.parametrize(
    ("name", "frame"), [("galactic", "galactic"), ("ecliptic", BarycentricMeanEcliptic())]
)
def test_the_frames_are_astropys(name, frame):
    expected = SkyCoord([10, 200], [-70, 35], unit="deg", frame=frame).icrs.cartesian.xyz.value.T
    ours = frames.rotate(
        frames.to_icrs(name), frames.to_vectors(np.radians([10, 200]), np.radians([-70, 35]))
    )
    np.testing.assert_allclose(ours, expected, atol=1e-12)
