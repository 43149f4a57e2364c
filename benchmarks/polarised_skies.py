"""A polarised sky, made with healpy's own spin transforms and astropy's frames."""

import healpy as hp
import numpy as np
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS


def polarised_sky(nside, count, seed, fraction=0.1, brightness=1.0):
    """Galactic (T, E, B) harmonics in mJy/sr, their beam's FWHM in arcmin, and the true sources.

    Each source is one pixel of a finer map. The first two lie on the Galactic poles, and the next
    two on the equatorial ones, to within that pixel.
    """
    rng, lmax, fwhm = np.random.default_rng(seed), 3 * nside - 1, 3.2 * hp.nside2resol(nside, True)
    poles = SkyCoord([0, 0], [90, -90], unit="deg").galactic
    vectors = rng.normal(size=(count, 3))
    vectors[:4] = [[1e-9, 0, 1], [0, 1e-9, -1], *poles.cartesian.xyz.value.T]
    pixels = hp.vec2pix(4 * nside, *vectors.T)
    places = SkyCoord(*hp.pix2ang(4 * nside, pixels, lonlat=True), unit="deg", frame="galactic")
    flux = brightness * 150 * 10 ** rng.uniform(0, 1.3, count)  # in units of a point's error
    flux[:4], turn = brightness * 1000, rng.uniform(0, np.pi, count)
    # healpy's angle runs from south through east, which mirrors the IAU's.
    stokes = np.zeros((3, hp.nside2npix(4 * nside)))
    stokes[:, pixels] = flux * [
        np.ones(count),
        fraction * np.cos(2 * turn),
        -fraction * np.sin(2 * turn),
    ]
    alms = hp.map2alm(stokes / hp.nside2pixarea(4 * nside), lmax, iter=0)
    sigma, ell = np.radians(fwhm / 60) / np.sqrt(8 * np.log(2)), np.arange(lmax + 1)
    white = 1 / (4 * np.pi * sigma**2)  # which gives that point an error of 1 mJy

    def field(power):
        draw = rng.normal(size=(2, alms.shape[1])) * np.where(
            hp.Alm.getlm(lmax)[1], 0.5**0.5, [[1], [0]]
        )
        return hp.almxfl(draw[0] + 1j * draw[1], np.sqrt(power))

    red = white * (np.maximum(ell, 2) * sigma / 0.3) ** -2.5
    alms = hp.smoothalm(alms + [field(red * share) for share in (1, 0.5, 0.1)], sigma=sigma)
    alms = np.array(alms) + [field(white * share * ell**0) for share in (1, 2, 2)]
    ahead = places.directional_offset_by(turn * u.rad, 0.01 * u.arcsec)
    truth = Table({"ra": places.icrs.ra.deg, "dec": places.icrs.dec.deg, "flux": flux})
    truth["pol_angle"] = places.icrs.position_angle(ahead.icrs).deg % 180
    return alms, fwhm, truth


def write_healpix(path, alms, fwhm, nside, convention="COSMO"):
    maps = hp.alm2map(alms, nside) * [[1], [1], [-1 if convention == "IAU" else 1]]
    cards = [("POLCCONV", convention)] if convention else []
    hp.write_map(
        path,
        maps / 1e9,
        coord="G",
        column_units="MJy/sr",
        extra_header=cards,
        dtype=np.float32,
        overwrite=True,
    )
    return {"path": str(path), "fwhm": f"{fwhm} arcmin", "polarisation": True}


def write_car(path, alms, fwhm, nside):
    """The same sky as an equatorial cube of the whole sphere, with the IAU's sign."""
    rows, wcs = 4 * nside, WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.cdelt = ["RA---CAR", "DEC--CAR"], [-180 / rows, 180 / rows]
    wcs.wcs.crpix, wcs.wcs.crval = [rows + 0.5, (rows + 1) / 2], [180, 0]
    ra, dec = wcs.wcs_pix2world(*np.indices((rows, 2 * rows))[::-1], 0)
    turned = hp.Rotator(coord="GC").rotate_alm(alms)
    cube = hp.alm2map(turned, 8 * nside)[:, hp.ang2pix(8 * nside, ra, dec, lonlat=True)]
    header = wcs.to_header()
    header.update(BUNIT="MJy/sr", POLCCONV="IAU", CTYPE3="STOKES", CRVAL3=1, CRPIX3=1, CDELT3=1)
    fits.writeto(path, (cube * [[[1]], [[1]], [[-1]]] / 1e9).astype("f4"), header, overwrite=True)
    return {"path": str(path), "fwhm": f"{fwhm} arcmin", "polarisation": True}


def matched(truth, table):
    """Each source's nearest row, and the error of its angle, carried to the true place."""
    true, found = (
        SkyCoord(*map(np.array, (t["ra"], t["dec"])), unit="deg") for t in (truth, table)
    )
    nearest = true.match_to_catalog_sky(found)[0]
    rows, found = table[nearest], found[nearest]
    # Near a pole, north at the row is not north at the source.
    north = (true.position_angle(found) - found.position_angle(true)).deg
    rows["turned"] = (
        np.ma.filled(rows["pol_angle"].value, np.nan) + north - truth["pol_angle"] + 90
    ) % 180 - 90
    return rows


def figures(truth, table, fwhm, fraction=0.1):
    true = SkyCoord(truth["ra"], truth["dec"], unit="deg")
    rows = matched(truth, table)
    alone = rows[true.match_to_catalog_sky(true, 2)[1].arcmin > 2 * fwhm]
    pulls = np.array(alone["turned"] / alone["pol_angle_err"].value)
    shares = np.array(alone["flux_p"].value / alone["flux"].value)
    return {
        "fraction_ratio": np.median(shares) / fraction,
        "fraction_pull": np.std(
            (shares - fraction) * alone["flux"].value / alone["flux_p_err"].value
        ),
        "angle_pull": np.sqrt(np.mean(pulls**2)),
        "beyond_4": np.sum(np.abs(pulls) > 4),
        "poles_angle_pull": np.max(np.abs(rows["turned"] / rows["pol_angle_err"].value)[:4]),
        "poles_fraction": np.max(
            np.abs(rows["flux_p"].value / rows["flux"].value / fraction - 1)[:4]
        ),
    }
