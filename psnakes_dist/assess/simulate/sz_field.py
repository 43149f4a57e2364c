"""A simulated field in six Planck bands, with clusters, dust, the CMB, point sources and noise."""

from pathlib import Path

import numpy as np
from astropy.table import Table

from psnakes_dist.assess.forecast import cmb_spectrum
from psnakes_dist.assess.simulate.flat_fields import Field, gnfw_transform
from psnakes_dist.assess.simulate.skies import finish, flat_wcs, make_room, write_image
from psnakes_dist.model import spectra
from psnakes_dist.model.beams import FWHM_PER_SIGMA, gaussian_transfer
from psnakes_dist.sky.geometry.frames import ARCMIN

PIXEL = 1.5  # arcmin
GHZ = np.array([100.0, 143.0, 217.0, 353.0, 545.0, 857.0])
FWHM = np.array([9.66, 7.22, 4.90, 4.92, 4.67, 4.22])  # arcmin
MICROKELVIN = spectra.cmb_anisotropy(GHZ) * 1e-6 / spectra.CMB_KELVIN  # in mJy/sr
WHITE = np.r_[
    np.array([77.4, 33, 46.8, 154]) * MICROKELVIN[:4], 0.78e6 * 60, 0.72e6 * 60
]  # mJy/sr arcmin
# Two kinds of dust, so that no one spectrum nulls it: (beta, kelvin, C_ell at 353 GHz and
# ell = 1000 in µK², its slope). The second stands for the infrared background.
DUSTS = ((1.55, 19.6, 0.003, -2.6), (1.3, 12.0, 0.003, -1.0))
CLUSTERS, POINT_SOURCES = 0.15, 0.3  # per deg²; half of the point sources are dusty
SIZES, SNRS = (2.0, 20.0), (3.0, 50.0)


def simulate_clusters(folder: Path, size: int, seed: int) -> Table:
    """Write the maps, and return the truth. Its `snr` is that of the ideal multi-band filter."""
    make_room(folder, "--size", 4 * len(GHZ) * size**2, 340 * size**2)
    rng = np.random.default_rng(seed)
    field = Field(size, PIXEL)
    square_degrees = (size * PIXEL / 60) ** 2
    beams = gaussian_transfer((FWHM[:, None] / FWHM_PER_SIGMA) ** 2, field.radial)
    diffuse = _diffuse_components(field.radial)
    sky = np.sum(
        [spectrum[:, None, None] * field.random(power, rng) for spectrum, power in diffuse], axis=0
    )

    count = round(CLUSTERS * square_degrees)
    places = rng.uniform(20, size - 20, (count, 2))
    theta = np.exp(rng.uniform(np.log(SIZES[0]), np.log(SIZES[1]), count))
    snr = 1 / rng.uniform(1 / SNRS[1], 1 / SNRS[0], count)
    shape, weight = gnfw_transform(), _ideal_weight(diffuse, beams)
    y_map, total_y = np.zeros(field.eta.shape, complex), np.zeros(count)
    # Clusters of nearly one size share a transform, which makes a large field quick.
    ladder = np.geomspace(*SIZES, 24)
    theta = ladder[np.abs(np.log(theta[:, None] / ladder)).argmin(axis=1)]
    for size_now in np.unique(theta):
        these, profile = theta == size_now, np.interp(field.radial * size_now, *shape)
        total_y[these] = snr[these] / np.sqrt(
            np.trapezoid(2 * np.pi * field.radial * profile**2 * weight, field.radial)
        )
        y_map += field.points(places[these], total_y[these]) * np.interp(
            field.eta, field.radial, profile
        )
    sky += spectra.thermal_sz(GHZ)[:, None, None] * y_map

    points = rng.uniform(0, size, (round(POINT_SOURCES * square_degrees), 2))
    fluxes, wcs, maps = _point_fluxes(len(points), rng), flat_wcs(size, PIXEL), []
    for band, ghz in enumerate(GHZ):
        modes = (sky[band] + field.points(points, fluxes[:, band] / ARCMIN**2)) * np.interp(
            field.eta, field.radial, beams[band]
        )
        image = field.image(modes) + rng.standard_normal((size, size)) * WHITE[band] / PIXEL
        unit, scale = ("uK_CMB", MICROKELVIN[band]) if ghz < 500 else ("MJy/sr", 1e9)
        header = wcs.to_header()
        header["BUNIT"] = unit
        write_image(
            folder,
            f"map{ghz:.0f}.fits",
            (image / scale).astype(np.float32),
            header,
        )
        maps.append(
            {
                "path": f"map{ghz:.0f}.fits",
                "fwhm": f"{FWHM[band]} arcmin",
                "frequency": f"{ghz:.0f} GHz",
            }
        )

    ra, dec = wcs.wcs_pix2world(*places.T, 0)
    truth = Table(
        {"ra": ra, "dec": dec, "radius": theta, "Y5R500": total_y, "snr": snr},
        units={"ra": "deg", "dec": "deg", "radius": "arcmin", "Y5R500": "arcmin2"},
    )
    finish(folder, truth, {"maps": maps, "source": {"template": "gnfw", "spectrum": "sz"}})
    return truth


def _diffuse_components(eta: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each one's spectrum in mJy/sr, and its radial power in arcmin²."""
    ell = np.maximum(2 * np.pi * eta / ARCMIN, 20)
    components = [(MICROKELVIN, cmb_spectrum()(ell) / ARCMIN**2)]
    for beta, kelvin, level, slope in DUSTS:
        spectrum = spectra.modified_black_body(GHZ, beta, kelvin)
        components.append(
            (spectrum / spectrum[3] * MICROKELVIN[3], level * (ell / 1000) ** slope / ARCMIN**2)
        )
    return components


def _ideal_weight(diffuse: list[tuple[np.ndarray, np.ndarray]], beams: np.ndarray) -> np.ndarray:
    """sᵀN⁻¹s at each frequency, for y = 1 and the true covariance."""
    scaled = beams.T / WHITE
    covariance = np.eye(len(GHZ)) + sum(
        power[:, None, None] * (scaled * spectrum)[:, :, None] * (scaled * spectrum)[:, None, :]
        for spectrum, power in diffuse
    )
    signal = scaled * spectra.thermal_sz(GHZ)
    return np.sum(signal * np.linalg.solve(covariance, signal[..., None])[..., 0], axis=1)


def _point_fluxes(count: int, rng: np.random.Generator) -> np.ndarray:
    """(source, band) in mJy: radio from 100 at 143 GHz, and dusty from 500 at 857 GHz."""
    brightness = 1 / rng.uniform(1 / 200, 1, (count, 1))
    radio = 100 * (GHZ / 143) ** rng.normal(-0.5, 0.3, (count, 1))
    dusty = spectra.modified_black_body(GHZ, 1.6, rng.uniform(15, 35, (count, 1)))  # type: ignore[arg-type]
    return brightness * np.where(np.arange(count)[:, None] % 2, radio, 500 * dusty / dusty[:, -1:])
