"""Interpolated positions, against wcslib at every pixel."""

import numpy as np
import pytest
from astropy.wcs import WCS

from psnakes_dist.sky.geometry.frames import to_vectors
from psnakes_dist.sky.geometry.projection import Plane
from psnakes_dist.sky.maps.wcs_cells import TOLERANCE, pixels_of_cells

SHAPE = 150, 300


@pytest.mark.parametrize(
    ("projection", "degrees", "centre", "reference"),
    [
        ("CAR", 0.01, (150, 70), (150, 6000)),  # at dec −59°
        ("CAR", 0.01, (150, 30), (150, 9000.5)),  # on the pole
        ("CAR", 0.01, (150, 130), (150, -8849.5)),  # its last cells reach beyond the pole
        ("TAN", 0.3, (280, 140), (150, 75)),
        ("AIT", 1.1, (20, 75), (150, 75)),  # on the rim of the sky
    ],
)
def test_every_pixel_is_where_wcslib_puts_it(projection, degrees, centre, reference):
    wcs, asked = WCS(naxis=2), []
    wcs.wcs.ctype, wcs.wcs.crpix = [f"RA---{projection}", f"DEC--{projection}"], reference
    wcs.wcs.cdelt, side = [-degrees, degrees], np.radians(degrees)
    plane = Plane.facing(to_vectors(*np.radians(wcs.wcs_pix2world(*centre, 0))))

    def locate(column, row):
        asked.append(column.size)
        return plane.project(to_vectors(*np.radians(wcs.wcs_pix2world(column, row, 0))))

    corners = 32 * np.argwhere(np.ones((5, 10)))
    place, x, y, area = pixels_of_cells(locate, corners, 32, SHAPE, 40 * side, side**2)
    assert degrees > 0.1 or reference[1] < 0 or sum(asked) == 25 * len(corners)
    row, column = np.indices(SHAPE).reshape(2, -1)
    true = np.array(locate(column, row))
    distance = np.abs(true).max(axis=0) / side
    assert len(set(place)) == len(place) > 1000
    assert set(np.flatnonzero(distance < 39.99)) <= set(place) and distance[place].max() < 40.01
    assert np.abs([x, y] - true[:, place]).max() < 2 * TOLERANCE * side
    if projection == "CAR":
        dec = np.radians(wcs.wcs_pix2world(column[place], row[place], 0)[1])
        np.testing.assert_allclose(area / side**2, np.cos(dec), rtol=1e-3)
