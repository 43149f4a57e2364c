"""A simulated field like ACT's: two or three bands of uneven depth, with clusters of known mass."""

from pathlib import Path

import numpy as np
from astropy.table import Table

from psnakes_dist.assess.forecast import cmb_spectrum
from psnakes_dist.assess.simulate.flat_fields import Field, gnfw_transform
from psnakes_dist.assess.simulate.skies import finish, flat_wcs, make_room, write_image
from psnakes_dist.model import spectra
from psnakes_dist.model.beams import FWHM_PER_SIGMA, gaussian_transfer
from psnakes_dist.model.scaling import KELVIN_PER_KEV
from psnakes_dist.model.sz_profiles import GNFW_EDGE, GnfwTemplate
from psnakes_dist.plan.products.relation import relation_of
from psnakes_dist.sky.geometry.frames import ARCMIN

PIXEL = 0.5  # arcmin
# GHz: FWHM in arcmin, and the best noise in µK arcmin
BANDS = {98: (2.1, 15.0), 150: (1.4, 15.0), 220: (1.0, 50.0)}
SHALLOWEST = 2.0  # times that noise, at the field's other side
CLUSTERS, RADIO_SOURCES = 1.0, 0.5  # per deg²
MASSES, REDSHIFTS = (2e14, 9e14), (0.2, 1.0)  # solar; counts above a mass fall as its square
FAINTEST = 5.0  # mJy


def simulate_act_field(folder: Path, size: int, seed: int, bands: int = 2) -> Table:
    """Write the maps and their inverse variances. The clusters follow the default relation."""
    make_room(folder, "--size", 8 * bands * size**2, 75 * bands * size**2)
    rng, field, area = np.random.default_rng(seed), Field(size, PIXEL), (size * PIXEL / 60) ** 2
    count = round(CLUSTERS * area)
    places, z = rng.uniform(20, size - 20, (count, 2)), rng.uniform(*REDSHIFTS, count).round(3)
    mass = rng.uniform(MASSES[1] ** -2, MASSES[0] ** -2, count) ** -0.5
    relation, profile = relation_of({"maps": ["map.fits"]}, None, {}), GnfwTemplate()
    theta, y500 = (np.array(list(map(of, mass, z))) for of in (relation.theta500, relation.y500))
    total_y, shape = y500 * profile.within(GNFW_EDGE) / profile.within(1.0), gnfw_transform()
    frequencies = np.array(list(BANDS)[:bands], float)
    clusters = np.zeros((bands, *field.eta.shape), complex)
    for n, kev in enumerate(relation.kev(mass, z)):
        y = field.points(places[[n]], total_y[[n]]) * np.interp(field.eta * theta[n], *shape)
        clusters += np.multiply.outer(spectra.relativistic_sz(frequencies, kev * KELVIN_PER_KEV), y)
    cmb = field.random(cmb_spectrum()(2 * np.pi * field.radial / ARCMIN) / ARCMIN**2, rng)
    points = rng.uniform(0, size, (round(RADIO_SOURCES * area), 2))
    radio = field.points(points, FAINTEST / rng.uniform(0.01, 1, len(points)) / ARCMIN**2)

    wcs, maps = flat_wcs(size, PIXEL), []
    for own, (ghz, (fwhm, white)) in zip(clusters, BANDS.items(), strict=False):
        at = np.array(float(ghz))
        microkelvin = spectra.cmb_anisotropy(at) * 1e-6 / spectra.CMB_KELVIN  # in mJy/sr
        sky = cmb + (own + radio * (ghz / 150) ** -0.5) / microkelvin
        rms = np.ones((size, 1)) * np.linspace(1, SHALLOWEST, size) * white / PIXEL
        image = field.image(sky * gaussian_transfer((fwhm / FWHM_PER_SIGMA) ** 2, field.eta))
        image += rms * rng.standard_normal(image.shape)
        names = {"path": f"map{ghz}.fits", "inverse_variance": f"map{ghz}_ivar.fits"}
        for name, values, unit in zip(
            names.values(), (image, rms**-2), ("uK_CMB", ""), strict=True
        ):
            header = wcs.to_header() + [("BUNIT", unit)]  # noqa: RUF005 (it is no list)
            write_image(folder, name, values, header)
        maps.append(names | {"fwhm": f"{fwhm} arcmin", "frequency": f"{ghz} GHz"})

    ra, dec = wcs.wcs_pix2world(*places.T, 0)
    truth = Table(
        {"ra": ra, "dec": dec, "z": z, "true_M500": mass, "radius": theta, "Y5R500": total_y},
        units={
            "ra": "deg",
            "dec": "deg",
            "true_M500": "solMass",
            "radius": "arcmin",
            "Y5R500": "arcmin2",
        },
    )
    source = {"template": "gnfw", "spectrum": "sz", "radius": ["1 arcmin", "8 arcmin"]}
    finish(folder, truth, {"maps": maps, "source": source})
    return truth
