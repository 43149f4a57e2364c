"""Small flat fields for tests, painted without the product."""

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS

SIGMA_PER_FWHM = 1 / np.sqrt(8 * np.log(2))


def gaussian(shape, x, y, amplitude, radius):
    rows, columns = np.indices(shape)
    return amplitude * np.exp(-((columns - x) ** 2 + (rows - y) ** 2) / (2 * radius**2))


def coloured_noise(shape, spectrum, rng):
    eta = np.hypot(np.fft.fftfreq(shape[0])[:, None], np.fft.rfftfreq(shape[1]))
    return np.fft.irfft2(np.fft.rfft2(rng.standard_normal(shape)) * np.sqrt(spectrum(eta)), shape)


def dense_covariance(size, spectrum):
    correlation = np.fft.ifft2(
        spectrum(np.hypot(np.fft.fftfreq(size)[:, None], np.fft.fftfreq(size)))
    ).real
    rows, columns = (axis.ravel() for axis in np.indices((size, size)))
    return correlation[(rows[:, None] - rows) % size, (columns[:, None] - columns) % size]


class Field:
    """A square image about RA 40°, Dec 50°, whose projection may be centred elsewhere."""

    def __init__(self, size=160, pixel=1.0, projection="TAN", reference=(40.0, 50.0)):
        self.centre, self.size = SkyCoord(40.0, 50.0, unit="deg"), size
        self.wcs = wcs = WCS(naxis=2)
        wcs.wcs.ctype, wcs.wcs.crval = [f"RA---{projection}", f"DEC--{projection}"], reference
        wcs.wcs.cdelt = [-pixel / 60, pixel / 60]
        wcs.wcs.crpix = (size + 1) / 2 - 1 - np.array(wcs.world_to_pixel(self.centre))
        self.pixels = wcs.pixel_to_world(*np.indices((size, size))[::-1])

    def place(self, east, north):
        """Offsets from the centre in arcmin."""
        return SkyCoord(east / 60, north / 60, unit="deg", frame=self.centre.skyoffset_frame()).icrs

    def source(self, east, north, amplitude, fwhm, minor=None, angle=0.0):
        place = self.place(east, north)
        distance, bearing = (
            place.separation(self.pixels).arcmin,
            place.position_angle(self.pixels).rad,
        )
        along, across = (distance * f(bearing - np.radians(angle)) for f in (np.cos, np.sin))
        return amplitude * np.exp(
            -0.5 * ((along / fwhm) ** 2 + (across / (minor or fwhm)) ** 2) / SIGMA_PER_FWHM**2
        )

    def noise(self, seed=0):
        return np.random.default_rng(seed).standard_normal((self.size, self.size))

    def write(self, path, image, **cards):
        header = self.wcs.to_header()
        header.update(cards)
        fits.writeto(path, np.asarray(image, np.float32), header, overwrite=True)
        return str(path)

    def row_at(self, table, east, north, within=2.0):
        offsets = (
            SkyCoord(table["ra"], table["dec"], unit="deg")
            .separation(self.place(east, north))
            .arcmin
        )
        assert offsets.min() < within
        return table[offsets.argmin()]
