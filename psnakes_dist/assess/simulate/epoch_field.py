"""Many simulated scans of one field, with steady sources, variable ones, and flares."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy.table import Table

from psnakes_dist.assess.forecast import cmb_spectrum
from psnakes_dist.assess.simulate.flat_fields import Field
from psnakes_dist.assess.simulate.skies import finish, flat_wcs, make_room, write_image
from psnakes_dist.model import spectra
from psnakes_dist.model.beams import FWHM_PER_SIGMA, gaussian_transfer
from psnakes_dist.sky.geometry.frames import ARCMIN

PIXEL, KNEE = 0.5, 2500.0  # arcmin; and the multipole below which the atmosphere outgrows the rest
BEAMS = {150: 1.4, 90: 2.1}  # GHz: FWHM in arcmin
DEPTHS = (60.0, 140.0)  # µK arcmin, in the middle of a scan
SOURCES, FAINTEST, BRIGHTEST = 4.0, 8.0, 2000.0  # per deg²; and mJy
VARIABLES, VARIATION, INDEX = 0.3, 0.3, -0.5  # their share; the scatter of ln flux; and all spectra


class Campaign(NamedTuple):
    """How a field is scanned. Each epoch has its own errors, which are Gaussian."""

    epochs: int = 12
    bands: int = 1
    flares: tuple[float, ...] = (20.0, 9.0)  # the S/N of each, in its one epoch and the first band
    gain_err: float = 0.0
    pointing_err: float = 0.0  # arcmin, along each axis
    sky: float = 1.0  # times the CMB


USUAL = Campaign()


def simulate_epochs(folder: Path, size: int, seed: int, campaign: Campaign = USUAL) -> Table:
    """Write the maps, and return the truth. Its `curve` and `seen` have a value for each epoch."""
    epochs, bands = campaign.epochs, list(BEAMS)[: campaign.bands]
    make_room(folder, "--size", 8 * epochs * len(bands) * size**2, 150 * size**2)
    rng, field, wcs = np.random.default_rng(seed), Field(size, PIXEL), flat_wcs(size, PIXEL)
    steady, flares = round(SOURCES * (size * PIXEL / 60) ** 2), len(campaign.flares)
    places = rng.uniform(20, size - 20, (steady + flares, 2))
    kind = np.where(rng.random(steady) < VARIABLES, "variable", "steady")
    mean = np.r_[np.minimum(FAINTEST / rng.random(steady) ** 1.2, BRIGHTEST), np.zeros(flares)]
    kind = np.r_[kind, ["flare"] * flares]
    scatter = VARIATION * (kind == "variable")[:, None]
    curve = mean[:, None] * np.exp(
        scatter * rng.standard_normal((len(mean), epochs)) - scatter**2 / 2
    )

    # A scan is a straight band across the field, whose noise rises to twice as much at its edges.
    angle, offset = rng.uniform(0, np.pi, epochs), rng.uniform(-0.25, 0.25, epochs) * size
    half, white = rng.uniform(0.3, 0.55, epochs) * size, rng.uniform(*DEPTHS, epochs)

    def depth(at: int, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        across = (x - size / 2) * np.cos(angle[at]) + (y - size / 2) * np.sin(angle[at])
        across = (across - offset[at]) / half[at]
        return np.where(np.abs(across) < 1, white[at] * (1 + across**6), np.inf)

    ell = np.maximum(2 * np.pi * field.radial / ARCMIN, 300)
    air, cmb = 1 + (ell / KNEE) ** -3.0, field.random(cmb_spectrum()(ell) / ARCMIN**2, rng)
    per_mjy = spectra.CMB_KELVIN * 1e6 / spectra.cmb_anisotropy(np.array(bands, float)) / ARCMIN**2
    variances = (np.array([BEAMS[ghz] for ghz in bands]) / FWHM_PER_SIGMA) ** 2
    power = gaussian_transfer(2 * variances[0], field.radial) / air
    errors = np.transpose([depth(at, *np.rint(places).T) for at in range(epochs)]) / per_mjy[0]
    errors /= np.sqrt(np.trapezoid(2 * np.pi * field.radial * power, field.radial))
    for at, snr in enumerate(campaign.flares, steady):
        epoch = rng.choice(np.flatnonzero(errors[at] <= np.sort(errors[at])[epochs // 3]))
        curve[at, epoch] = snr * np.nan_to_num(errors[at, epoch], posinf=0)

    mjd = 60500 + np.cumsum(rng.uniform(1, 5, epochs))
    for at in range(epochs):
        rms, header = depth(at, *np.indices((size, size))[::-1]), wcs.to_header()
        gain, (dx, dy) = 1 + campaign.gain_err * rng.normal(), rng.normal(0, 1, 2)
        shift = np.exp(2j * np.pi * campaign.pointing_err * (dx * field.eta_x + dy * field.eta_y))
        header.update({"MJD-OBS": mjd[at], "BUNIT": "uK_CMB"})
        for ghz, variance, scale in zip(bands, variances, per_mjy, strict=True):
            points = field.points(places, curve[:, at] * scale * (ghz / bands[0]) ** INDEX)
            sky = (campaign.sky * cmb + points) * shift * gaussian_transfer(variance, field.eta)
            noise = field.image(field.random(air, rng)) * np.nan_to_num(rms, posinf=np.nan)
            write_image(folder, f"map{ghz}_{at:03}.fits", gain * field.image(sky) + noise, header)
            write_image(folder, f"ivar{ghz}_{at:03}.fits", (PIXEL / rms) ** 2, wcs.to_header())

    ra, dec = wcs.wcs_pix2world(*places.T, 0)
    truth = Table(
        {"ra": ra, "dec": dec, "kind": kind, "flux": mean, "curve": curve}
        | {"seen": np.isfinite(errors), "ideal_err": errors},
        units={"ra": "deg", "dec": "deg"} | dict.fromkeys(("flux", "curve", "ideal_err"), "mJy"),
    )
    maps = [
        {"path": f"map{ghz}_*.fits", "inverse_variance": f"ivar{ghz}_*.fits"}
        | {"fwhm": f"{BEAMS[ghz]} arcmin", "frequency": f"{ghz} GHz"}
        for ghz in bands
    ]
    finish(folder, truth, {"maps": maps, "epochs": True})
    return truth
