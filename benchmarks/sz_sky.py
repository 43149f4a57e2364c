"""A whole sky of clusters in Planck's six bands, made with healpy and astropy alone.

The beams are wider than Planck's by 2048 over NSIDE. The dust is log-normal with a varying index,
the depth varies by 2, and one cluster in ten has a radio source inside it.
"""

import healpy as hp
import numpy as np
import yaml
from astropy import units as u
from astropy.cosmology import FlatLambdaCDM
from astropy.table import Table
from scipy.interpolate import RegularGridInterpolator
from scipy.special import j0

from benchmarks.skies import ARCMIN, cmb_cl

GHZ = np.array([100.0, 143.0, 217.0, 353.0, 545.0, 857.0])
FWHM = np.array([9.66, 7.22, 4.90, 4.92, 4.67, 4.22])  # arcmin, at NSIDE 2048
X = GHZ / 56.79
MICROKELVIN = (1 * u.uK).to_value(  # in mJy/sr
    u.mJy / u.sr, u.thermodynamic_temperature(GHZ * u.GHz, 2.7255 * u.K)
)
SZ = 2.7255e6 * MICROKELVIN * (X / np.tanh(X / 2) - 4)  # mJy/sr for y = 1
WHITE = np.r_[[77.4, 33, 46.8, 154] * MICROKELVIN[:4], 0.78e6 * 60, 0.72e6 * 60] * ARCMIN
MASKED_DEG, SCATTER = 20.0, 0.173  # of latitude; and in ln Y, for half of the clusters


class Gnfw:
    """The transform of a cluster of unit Y, against ell times θ500."""

    def __init__(self):
        r = (np.arange(4000) + 0.5) / 4000 * 5
        x = 1.177 * r
        shells = r**2 * x**-0.3081 * (1 + x**1.051) ** ((0.3081 - 5.4905) / 1.051)
        self.k = np.r_[0, np.geomspace(0.01, 300, 900)]
        self.values = np.sinc(np.outer(self.k, r) / np.pi) @ shells / shells.sum()
        self.within_r500 = shells[r < 1].sum() / shells.sum()

    def __call__(self, ell, theta_arcmin):
        return np.interp(ell * theta_arcmin * ARCMIN, self.k, self.values)


def on_the_relation(mass, z):
    """θ500 in arcmin and Y500 in arcmin², by Planck 2013 XX, equations 7 and 9."""
    cosmology = FlatLambdaCDM(70, 0.3)
    distance, growth = cosmology.angular_diameter_distance(z).value, cosmology.efunc(z)
    theta = 6.997 * (mass / 3e14) ** (1 / 3) * growth ** (-2 / 3) * 500 / distance
    return theta, 10**-0.19 * 1e-4 * (mass / 6e14) ** 1.79 * growth**0.66 / (distance * ARCMIN) ** 2


def grey_body(beta, kelvin, ghz):
    """Over its value at 353 GHz."""
    return (ghz / 353) ** (3 + beta) * np.expm1(16.94 / kelvin) / np.expm1(0.04799 * ghz / kelvin)


class Sphere:
    def __init__(self, nside, seed):
        self.nside, self.rng = nside, np.random.default_rng(seed)
        self.ell = np.arange(3 * nside)
        self.fwhm = FWHM * 2048 / nside
        self.beams = np.array([hp.gauss_beam(fwhm * ARCMIN, self.ell[-1]) for fwhm in self.fwhm])
        self.height = hp.pix2vec(nside, np.arange(12 * nside**2))[2]

    def alm(self, power):
        alm = [1, 1j] @ self.rng.standard_normal((2, hp.Alm.getsize(self.ell[-1]))) / np.sqrt(2)
        alm[: len(self.ell)] = alm[: len(self.ell)].real * np.sqrt(2)
        return hp.almxfl(alm, np.sqrt(power))

    def unit_field(self, slope, largest):
        field = hp.alm2map(self.alm(np.hypot(self.ell, largest) ** slope), self.nside)
        return field / field.std()

    def places(self, count):
        vectors = self.rng.standard_normal((count, 3))
        return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)

    @staticmethod
    def depth(vectors):
        """The noise over its usual level: deep at two poles."""
        return 1.2 - 0.6 * (np.asarray(vectors).T @ [0.6, 0.64, 0.48]) ** 4

    def diffuse(self):
        """The bands' maps of the CMB, dust and the infrared background; and their covariance."""
        cmb_power = cmb_cl(self.ell[-1])
        cib_power = 3.0 / np.maximum(self.ell, 30) * MICROKELVIN[3] ** 2
        cmb, cib, cib_spectrum = self.alm(cmb_power), self.alm(cib_power), grey_body(1.3, 12, GHZ)
        dust = np.exp(0.9 * self.unit_field(-2.7, 8)) / (np.abs(self.height) + 0.05)
        dust *= 60 * MICROKELVIN[3]
        beta, kelvin = 1.55 + 0.1 * self.unit_field(-3, 5), 19.6 + 1.2 * self.unit_field(-3, 5)
        window = np.sin(np.pi / 2 * np.clip((np.abs(self.height) - 0.3) / 0.1, 0, 1)) ** 2
        maps, seen = [], []
        for band, ghz in enumerate(GHZ):
            own = dust * grey_body(beta, kelvin, ghz)
            seen.append(hp.map2alm(own * window, iter=0).astype(np.complex64))
            alm = hp.map2alm(own, iter=0) + cmb * MICROKELVIN[band] + cib * cib_spectrum[band]
            maps.append(hp.alm2map(hp.almxfl(alm, self.beams[band]), self.nside))
        dusty = [
            [hp.alm2cl(one.astype(complex), two.astype(complex)) for one in seen] for two in seen
        ]
        covariance = np.transpose(dusty) / np.mean(window**2)
        for power, spectrum in ((cmb_power, MICROKELVIN), (cib_power, cib_spectrum)):
            covariance += power[:, None, None] * np.outer(spectrum, spectrum)
        return maps, covariance

    def ideal_errors(self, covariance, shape):
        """What gives the error of Y in arcmin², at (depth, ln θ500), in the mean dust."""
        depths, sizes, errors = np.linspace(0.6, 1.2, 5), np.geomspace(0.5, 400, 30), []
        for depth in depths:
            scaled = self.beams.T / (depth * WHITE)
            total = np.eye(6) + covariance * scaled[:, :, None] * scaled[:, None, :]
            weight = np.sum(
                scaled * SZ * np.linalg.solve(total, (scaled * SZ)[..., None])[..., 0], 1
            )
            weight *= (2 * self.ell + 1) / (4 * np.pi) * (self.ell > 20)
            errors.append([np.sum(weight * shape(self.ell, size) ** 2) ** -0.5 for size in sizes])
        ln_error = RegularGridInterpolator((depths, np.log(sizes)), np.log(errors))
        return lambda depth, theta: np.exp(ln_error(np.c_[depth, np.log(theta)])) / ARCMIN**2

    def clusters(self, count, error_at, shape):
        """Of any mass and redshift, drawn so that the counts go as S/N to the −0.7."""
        rng, many = self.rng, 300 * count
        mass, z = 1e14 * 25 ** rng.random(many), 0.015 * 40 ** rng.random(many)
        theta, y500 = on_the_relation(mass, z)
        scattered, vectors = rng.random(many) < 0.5, self.places(many)
        y = y500 / shape.within_r500 * np.exp(SCATTER * scattered * rng.standard_normal(many))
        snr = y / error_at(self.depth(vectors.T), theta)
        size = theta / self.fwhm[-1]
        usable = (snr > 3) & (snr < 150) & (size > 0.45) & (size < 5)
        bins = np.digitize(snr, np.geomspace(3, 150, 20))
        weight = usable * snr**-0.7 / np.maximum(np.bincount(bins, usable), 1)[bins]
        table = Table(
            [vectors, mass, z, theta, y, snr, scattered],
            names=["vector", "M500", "z", "theta500", "Y5R500", "snr", "scattered"],
        )[rng.choice(many, count, replace=False, p=weight / weight.sum())]
        table["glon"], table["glat"] = hp.vec2ang(np.array(table["vector"]), lonlat=True)
        table["radio"] = np.where(rng.random(count) < 0.1, 100 * 50 ** rng.random(count), 0.0)
        return table

    def point_sources(self, clusters):
        """Directions, and (source, band) in mJy. A cluster's own lies within 0.3 θ500 or so."""
        rng, hosts, count = self.rng, clusters[clusters["radio"] > 0], self.nside**2 // 200
        offsets = 0.2 * ARCMIN * np.array(hosts["theta500"])[:, None]
        inside = hosts["vector"] + offsets * rng.standard_normal((len(hosts), 3))
        inside /= np.linalg.norm(inside, axis=1, keepdims=True)
        radio = np.r_[hosts["radio"], 80 / rng.uniform(1 / 500, 1, count)][:, None]
        ln_ghz = np.log(GHZ / 143)
        slope, bend = rng.normal([-0.55, -0.05], [0.3, 0.08], (len(radio), 2)).T[..., None]
        dusty = grey_body(1.6, rng.uniform(15, 35, (count, 1)), GHZ)
        dusty *= 600 / rng.uniform(1 / 200, 1, (count, 1)) / dusty[:, -1:]
        fluxes = np.r_[radio * np.exp(slope * ln_ghz + bend * ln_ghz**2), dusty]
        return np.r_[inside, self.places(2 * count)], fluxes

    def paint(self, maps, vector, radii, profiles):
        pixels = hp.query_disc(self.nside, vector, radii[-1])
        distance = np.linalg.norm(np.transpose(hp.pix2vec(self.nside, pixels)) - vector, axis=1)
        for image, profile in zip(maps, profiles, strict=True):
            image[pixels] += np.interp(distance**2, radii**2, profile)


def write_sky(folder, nside, count, seed):
    """Writes the maps and sz.yaml, and returns the clusters."""
    sphere, shape = Sphere(nside, seed), Gnfw()
    maps, covariance = sphere.diffuse()
    clusters = sphere.clusters(count, sphere.ideal_errors(covariance, shape), shape)
    sigmas, ell = sphere.fwhm[:, None] * ARCMIN / 2.3548, np.arange(1, 5 * nside, 2.0)
    for row in clusters:
        radii = np.linspace(0, 1, 150) ** 1.5 * (5 * row["theta500"] * ARCMIN + 4 * sigmas[0, 0])
        modes = shape(ell, row["theta500"]) * np.exp(-0.5 * (ell * sigmas) ** 2) * ell / np.pi
        profiles = modes @ j0(np.outer(ell, radii)) * SZ[:, None] * row["Y5R500"] * ARCMIN**2
        sphere.paint(maps, row["vector"], radii, profiles)
    radii = np.linspace(0, 6 * sigmas[0, 0], 600)
    beams = np.exp(-0.5 * (radii / sigmas) ** 2) / (2 * np.pi * sigmas**2)
    for vector, fluxes in zip(*sphere.point_sources(clusters), strict=True):
        sphere.paint(maps, vector, radii, beams * fluxes[:, None])

    rms = sphere.depth(hp.pix2vec(nside, np.arange(12 * nside**2))) / hp.nside2resol(nside)
    write, entries = {"coord": "G", "dtype": np.float32, "overwrite": True}, []
    hp.write_map(
        folder / "mask.fits", np.abs(sphere.height) > np.sin(np.radians(MASKED_DEG)), **write
    )
    for band, (ghz, image) in enumerate(zip(GHZ, maps, strict=True)):
        image += WHITE[band] * rms * sphere.rng.standard_normal(len(image))
        unit, scale = ("K_CMB", 1e6 * MICROKELVIN[band]) if ghz < 500 else ("MJy/sr", 1e9)
        hp.write_map(folder / f"{ghz:.0f}.fits", image / scale, column_units=unit, **write)
        entries.append(
            {"path": f"{ghz:.0f}.fits", "mask": "mask.fits", "frequency": f"{ghz} GHz"}
            | {"fwhm": f"{sphere.fwhm[band]} arcmin"}
        )
    (folder / "sz.yaml").write_text(
        yaml.safe_dump({"maps": entries, "source": {"template": "gnfw"}})
    )
    return clusters
