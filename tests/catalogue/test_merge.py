import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from psnakes_dist.catalogue.candidates import CANDIDATE
from psnakes_dist.catalogue.columns import count_at_purity
from psnakes_dist.catalogue.merge import merge
from psnakes_dist.catalogue.names import iau_names
from psnakes_dist.sky.geometry import frames
from psnakes_dist.sky.geometry.tiling import tile_sphere

TILING = tile_sphere(0.4, np.eye(3))


def seen_by_neighbours(truth, rng):
    """Every patch near a source reports it, each with its own error of about 1′."""
    rows = []
    for number, vector in enumerate(truth):
        for patch in np.unique(
            TILING.owner(vector + 20 * frames.ARCMIN * rng.standard_normal((300, 3)))
        ):
            measured, row = vector + frames.ARCMIN * rng.uniform(-1, 1, 3), np.zeros((), CANDIDATE)
            row["ra"], row["dec"] = np.degrees(frames.to_angles(measured))
            row["patch"], row["owner"], row["match_radius"], row["snr"] = (
                patch,
                TILING.owner(measured),
                7,
                number,
            )
            rows.append(row)
    return np.array(rows)


@given(st.integers(0, len(TILING) - 1), st.sampled_from([0.0, 0.5]), st.integers(0, 10**6))
def test_sources_on_borders_and_corners_appear_exactly_once(tile, along, seed):
    rng, (west, _, south, north) = np.random.default_rng(seed), TILING.bounds(tile)
    # A pair 12′ apart, as close as two sources can be, with the first on the border.
    lat = south + along * (north - south) + np.array([0, 12 * frames.ARCMIN])
    rows = seen_by_neighbours(frames.to_vectors(west, lat), rng)
    kept = rows[merge(rows)]
    assert sorted(kept["snr"]) == [0, 1]
    shuffled = rng.permutation(rows)
    assert (
        sorted(shuffled[merge(shuffled)].tolist(), key=str)[0][:6]
        == sorted(kept.tolist(), key=str)[0][:6]
    )


def test_a_peak_that_its_owner_did_not_see_is_dropped():
    rows = np.zeros(1, CANDIDATE)
    rows["patch"], rows["owner"], rows["match_radius"] = 1, 2, 7
    assert len(merge(rows)) == len(merge(rows[:0])) == 0


def test_names_are_truncated_and_unique():
    ra, dec = (
        np.array([359.99999, 15.0, 15.0, 187.27792]),
        np.array([-0.00001, 89.99999, 89.99999, 2.05239]),
    )
    expected = [
        "PSN J235959.9-000000",
        "PSN J010000.0+895959",
        "PSN J010000.0+895959b",
        "PSN J122906.7+020308",
    ]
    assert list(iau_names(ra, dec)) == expected


def test_a_purity_cut_keeps_as_many_rows_as_it_can():
    assert count_at_purity(np.array([0.5, 1.0, 0.8, 1.0]), 0.9) == 3
