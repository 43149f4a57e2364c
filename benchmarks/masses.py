"""Masses of clusters that are drawn from a mass function, in two bands like ACT's."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from astropy.cosmology import FlatLambdaCDM
from astropy.table import Table, vstack

import psnakes_dist
from benchmarks.sz_sky import SCATTER, Gnfw, on_the_relation
from benchmarks.verdicts import Verdicts
from psnakes_dist.assess.forecast import cmb_spectrum
from psnakes_dist.assess.simulate.flat_fields import Field
from psnakes_dist.assess.simulate.skies import flat_wcs, write_image
from psnakes_dist.model import spectra

COSMOLOGY, PIXEL = FlatLambdaCDM(70, 0.3), 0.5
BANDS = ((98.0, 2.1, 15.0), (150.0, 1.4, 15.0))  # GHz, FWHM in arcmin, and µK arcmin
CROWDING = 3  # times the real density, which saves that much area
Z_ERROR = 0.04  # over 1 + z


def tinker(mass, z):
    """dn / d ln M500 in Mpc⁻³, by Tinker et al. (2008), with the BBKS power spectrum."""
    k, h = np.geomspace(1e-4, 30, 600), 0.7
    q = k / (0.3 * h * h * np.exp(-0.048 * (1 + np.sqrt(2 * h) / 0.3)))
    terms = 1 + 3.89 * q + (16.1 * q) ** 2 + (5.46 * q) ** 3 + (6.71 * q) ** 4
    power = k**3.965 * (np.log1p(2.34 * q) / (2.34 * q)) ** 2 / np.sqrt(terms)
    density = 0.3 * COSMOLOGY.critical_density0.to_value("solMass/Mpc3")

    def sigma(radius):
        x = np.multiply.outer(radius, k)
        return np.sqrt(((np.sin(x) - x * np.cos(x)) / x**3) ** 2 @ power)

    def growth(z):
        matter = COSMOLOGY.Om(z)
        return matter / (
            matter ** (4 / 7) - 1 + matter + (1 + matter / 2) * (1 + (1 - matter) / 70)
        )

    radius = np.cbrt(mass / (4 / 3 * np.pi * density))
    s = 0.81 * sigma(radius) / sigma(np.array(8 / h)) * growth(z) / growth(0) / (1 + z)
    slope = np.log(sigma(radius) / sigma(1.01 * radius)) / (3 * np.log(1.01))
    delta = 500 / COSMOLOGY.Om(z)
    height, a, b, c = (
        np.interp(delta, (400, 600, 800, 1200, 1600, 2400), values)
        for values in (
            (0.212, 0.218, 0.248, 0.255, 0.260, 0.260),
            (1.56, 1.61, 1.87, 2.13, 2.30, 2.53),
            (2.05, 1.87, 1.59, 1.51, 1.46, 1.44),
            (1.34, 1.45, 1.58, 1.80, 1.97, 2.24),
        )
    )
    b *= (1 + z) ** -(10 ** -((0.75 / np.log10(delta / 75)) ** 1.2))
    f = height * (1 + z) ** -0.14 * ((s / b) ** -(a * (1 + z) ** -0.06) + 1) * np.exp(-c / s**2)
    return f * density / mass * slope


def drawn(area_deg2, rng):
    """Masses from 7 × 10¹³, and redshifts from 0.15 to 1.3."""
    ln_mass, z = np.arange(np.log(7e13), np.log(3e15), 0.02), np.arange(0.15, 1.3, 0.01)
    volume = COSMOLOGY.differential_comoving_volume(z).to_value("Mpc3/deg2") * area_deg2 * 0.01
    mean = np.array([tinker(np.exp(ln_mass), own) for own in z]) * volume[:, None] * 0.02
    cells = np.repeat(np.arange(mean.size), rng.poisson(CROWDING * mean.ravel()))
    return np.exp(ln_mass[cells % len(ln_mass)]), z[cells // len(ln_mass)]


def write_field(folder, size, seed):
    """The settings, and the clusters. Each has the spectrum of its own temperature."""
    rng, field, shape = np.random.default_rng(seed), Field(size, PIXEL), Gnfw()
    mass, z = drawn((size * PIXEL / 60) ** 2, rng)
    theta, y500 = on_the_relation(mass, z)
    total = y500 / shape.within_r500 * np.exp(SCATTER * rng.standard_normal(len(z)))
    places, kev = (
        rng.uniform(0, size, (len(z), 2)),
        5 * (mass * COSMOLOGY.efunc(z) / 3.84e14) ** 0.585,
    )
    kevs, steps = np.linspace(1, 20, 10), np.rint(np.log(theta) / 0.03)
    cmb = field.random(cmb_spectrum()(21600 * field.radial) * (10800 / np.pi) ** 2, rng)
    wcs, maps = flat_wcs(size, PIXEL), []
    (header := wcs.to_header())["BUNIT"] = "uK_CMB"
    for ghz, fwhm, white in BANDS:
        at = np.array([ghz])
        intensity = [spectra.relativistic_sz(at, 1.16045e7 * own)[0] for own in kevs]
        heights = total * np.interp(kev, kevs, intensity) / spectra.cmb_anisotropy(at) * 2.7255e6
        sky = cmb + sum(
            field.points(places[steps == step], heights[steps == step])
            * shape(21600 * field.eta, np.exp(0.03 * step))
            for step in np.unique(steps)
        )
        image = field.image(sky * np.exp(-2 * (np.pi * fwhm / 2.3548 * field.eta) ** 2))
        image += white / PIXEL * rng.standard_normal(image.shape)
        write_image(folder, name := f"{ghz:.0f}.fits", image, header)
        maps.append({"path": folder / name, "fwhm": f"{fwhm} arcmin", "frequency": f"{ghz} GHz"})
    ra, dec = wcs.wcs_pix2world(*places.T, 0)
    source = {"template": "gnfw", "radius": ["0.8 arcmin", "10 arcmin"]}
    return {"maps": maps, "source": source}, Table({"ra": ra, "dec": dec, "z": z, "true": mass})


def check(masses, verdicts):
    for title, low, high in (("Near the limit", 0, 6), ("Then", 6, 10), ("Bright", 10, np.inf)):
        own = masses[(masses["snr"] > low) & (masses["snr"] <= high)]
        print(
            f" {title}: {len(own)} clusters of S/N {own['snr'].min():.1f} to {own['snr'].max():.0f}"
        )
        mass, true = np.array(own["M500"]), np.array(own["true"])
        pulls = np.log(mass / true) * mass / np.array(own["M500_err_total"])
        verdicts.check("bias of M500", np.exp(np.log(mass / true).mean()) - 1, -0.05, 0.05)
        verdicts.check(
            "of M500_uncorrected", np.exp(np.log(own["M500_uncorrected"].data / true).mean()) - 1
        )
        verdicts.check("pull width", pulls.std(), 0.8, 1.3)
        verdicts.check("beyond 4σ", np.sum(np.abs(pulls) > 4))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fields", type=int, default=4)
    parser.add_argument("--size", type=int, default=1200)
    parser.add_argument("--seed", type=int, default=0)
    arguments, verdicts = parser.parse_args(), Verdicts()
    results = {"Exact redshifts": [], f"Redshifts with errors of {Z_ERROR} (1 + z)": []}
    for seed in range(arguments.seed, arguments.seed + arguments.fields):
        with tempfile.TemporaryDirectory() as name:
            settings, truth = write_field(Path(name), arguments.size, seed)
            psnakes_dist.run(settings, folder := Path(name, "run"))
            blurred, rng = truth.copy(), np.random.default_rng([seed, 1])
            blurred["z_err"] = Z_ERROR * (1 + truth["z"])
            blurred["z"] += blurred["z_err"] * rng.standard_normal(len(truth))
            for tables, given in zip(results.values(), (truth, blurred), strict=True):
                found = psnakes_dist.open_run(folder).mass(given)
                tables.append(found[found["note"] == ""])
    for title, tables in results.items():
        print(title)
        check(vstack(tables, metadata_conflicts="silent"), verdicts)
    verdicts.exit()


if __name__ == "__main__":
    main()
