"""A simulated image from an interferometer: points and galaxies, under a restoring beam."""

from pathlib import Path

import numpy as np
from astropy.table import Table

from psnakes_dist.assess.simulate.flat_fields import Field
from psnakes_dist.assess.simulate.skies import MAP, finish, flat_wcs, make_room, write_image
from psnakes_dist.model.beams import FWHM_PER_SIGMA

PIXEL = 0.05  # arcmin
BEAM = (0.25, 0.17, 30.0)  # FWHMs in arcmin, and degrees from north through east
RMS, HERTZ = 0.1, 1.4e9  # mJy/beam
BEAMS_EACH, RESOLVED = 200, 0.15  # beams to a source, and the share of galaxies among those
SNRS = (4.0, 500.0)


def simulate_radio_field(folder: Path, size: int, seed: int) -> Table:
    """Write the image, with its beam in the header, and return the truth."""
    make_room(folder, "--size", 4 * size**2, 100 * size**2)
    rng, field = np.random.default_rng(seed), Field(size, PIXEL)
    beam, beam_area = _ellipse(field, *BEAM), 2 * np.pi * BEAM[0] * BEAM[1] / FWHM_PER_SIGMA**2
    count = round((size * PIXEL) ** 2 / (BEAMS_EACH * beam_area))
    places, galaxies = rng.uniform(12, size - 12, (count, 2)), round(RESOLVED * count)
    flux = RMS / rng.uniform(1 / SNRS[1], 1 / SNRS[0], count)
    major, minor, angle = np.zeros((3, count))
    major[:galaxies] = rng.uniform(0.4, 1, galaxies)
    angle[:galaxies] = rng.uniform(0, 180, galaxies)
    minor[:galaxies] = major[:galaxies] * rng.uniform(0.3, 0.7, galaxies)
    flux[:galaxies] *= 30

    sky = field.points(places[galaxies:], flux[galaxies:])
    for at in range(galaxies):
        shape = _ellipse(field, major[at], minor[at], angle[at])
        sky += field.points(places[[at]], flux[[at]]) * shape
    # An array's noise has the beam as its correlation.
    noise = field.image(field.random(np.ones(len(field.radial)), rng) * np.sqrt(beam))
    image = field.image(sky * beam) * beam_area + noise * RMS / noise.std()
    header = (wcs := flat_wcs(size, PIXEL)).to_header()
    header.update(BUNIT="Jy/beam", BMAJ=BEAM[0] / 60, BMIN=BEAM[1] / 60, BPA=BEAM[2], RESTFRQ=HERTZ)
    write_image(folder, MAP, image / 1000, header)

    ra, dec = wcs.wcs_pix2world(*places.T, 0)
    truth = Table(
        [ra, dec, flux, major, minor, angle],
        names=["ra", "dec", "flux", "major", "minor", "angle"],
        units=["deg", "deg", "mJy", "arcmin", "arcmin", "deg"],
    )
    finish(folder, truth, {"maps": [MAP]})
    return truth


def _ellipse(field: Field, major: float, minor: float, angle: float) -> np.ndarray:
    """The transform of a Gaussian of unit flux. East is towards lower x."""
    sin, cos = np.sin(np.radians(angle)), np.cos(np.radians(angle))
    along, across = cos * field.eta_y - sin * field.eta_x, sin * field.eta_y + cos * field.eta_x
    return np.exp(
        -2 * (np.pi / FWHM_PER_SIGMA) ** 2 * ((major * along) ** 2 + (minor * across) ** 2)
    )
