"""What a beam and a background allow, before there is a map."""

import math
from collections.abc import Callable
from importlib.resources import files

import numpy as np
from scipy.special import erfc

from psnakes_dist.errors import InputError
from psnakes_dist.model.backgrounds import Spectrum
from psnakes_dist.model.beams import FWHM_PER_SIGMA, gaussian_transfer
from psnakes_dist.model.prior_table import PriorTable, tabulate
from psnakes_dist.sky.geometry.frames import ARCMIN
from psnakes_dist.sky.units import parse_unit


def nisnr(radius: float, spectrum: Spectrum) -> float:
    """√α, the S/N of a Gaussian source of unit peak, where α = ∫ |t(η)|² / P(η) d²η.

    Args:
        radius: The source's standard deviation, in the spectrum's unit of length.
        spectrum: P, of η in cycles per that unit.
    """
    eta = (np.arange(4000) + 0.5) / 4000 * 1.2 / radius
    template = 2 * np.pi * radius**2 * gaussian_transfer(radius**2, eta)
    return math.sqrt(np.sum(2 * np.pi * eta * template**2 / spectrum(eta)) * (eta[1] - eta[0]))


def loss_bound(isnr: np.ndarray | float) -> np.ndarray:
    """The least chance of a wrong decision, were all of a source's parameters known.

    erfc(|ISNR| / √8) / 2, where ISNR = A√α is the source's expected S/N
    """
    return erfc(np.abs(isnr) / math.sqrt(8)) / 2


def mean_loss_bound(lowest: float, highest: float) -> float:
    """`loss_bound` averaged over a uniform range of ISNR, in closed form."""
    if lowest == highest:
        return float(loss_bound(lowest))

    def integral(u: float) -> float:
        return float(u * loss_bound(u)) - math.sqrt(2 / math.pi) * math.exp(-(u**2) / 8)

    return (integral(highest) - integral(lowest)) / (highest - lowest)


def over_priors(amplitude: PriorTable, radius: PriorTable, spectrum: Spectrum) -> dict[str, float]:
    """NISNR, ISNR and the bound on the loss, averaged over the priors.

    Args:
        amplitude: On the peak, in the unit whose square the spectrum has.
        radius: In the spectrum's unit of length.
    """
    unit_snrs = np.array(
        [nisnr(size, spectrum) for size in radius.sample(1 if radius.fixed else 64)]
    )
    isnr = np.outer(unit_snrs, amplitude.sample(2000))
    if np.ptp(amplitude.ln_density) == 0:
        mean_loss = np.mean(
            [mean_loss_bound(amplitude.lower * s, amplitude.upper * s) for s in unit_snrs]
        )
    else:
        mean_loss = loss_bound(isnr).mean()
    return {
        "nisnr": float(unit_snrs.mean()),
        "isnr": float(isnr.mean()),
        "loss_bound": float(loss_bound(isnr.mean())),
        "mean_loss_bound": float(mean_loss),
    }


def cmb_spectrum() -> Callable[[np.ndarray], np.ndarray]:
    """The CMB's C_ell in µK², as a function of ell."""
    ell, dl = np.loadtxt(str(files(__package__) / "cmb_tt.txt")).T
    return lambda at: (
        np.interp(at, ell, dl, left=0, right=0) * 2 * np.pi / np.maximum(at * (at + 1), 1)
    )


def sky_spectrum(beam_sigma: float, white: float, cmb: bool) -> Spectrum:
    """P = white² + C_ℓ B²(η) in µK² sr, at ℓ = 2πη − ½, for η in cycles per radian.

    Args:
        beam_sigma: In radians.
        white: The noise, in µK radians.
        cmb: Whether to include the CMB.
    """
    cl = cmb_spectrum()
    return lambda eta: (
        white**2
        + cmb * cl(np.maximum(2 * np.pi * eta - 0.5, 2)) * gaussian_transfer(2 * beam_sigma**2, eta)
    )


def sky_forecast(
    fwhm_arcmin: float,
    white_uk_arcmin: float,
    frequency_ghz: float | None,
    cmb: bool,
    snr: float,
    flux_mjy: tuple[float, float] | None,
) -> dict[str, float]:
    """What point sources a survey reaches, by the matched filter in `sky_spectrum`.

    Args:
        frequency_ghz: Without it there are only amplitudes, in µK, and no fluxes.
        cmb: Whether the CMB is part of the background.
        snr: At which the reach is given.
        flux_mjy: The ends of a uniform range of flux, to average the loss over.
    """
    sigma = fwhm_arcmin * ARCMIN / FWHM_PER_SIGMA
    spectrum = sky_spectrum(sigma, white_uk_arcmin * ARCMIN, cmb)
    unit_snr = nisnr(sigma, spectrum)
    figures = {
        "nisnr_per_uK": unit_snr,
        "amplitude_err_uK": 1 / unit_snr,
        "amplitude_reach_uK": snr / unit_snr,
    }
    figures |= {"isnr": snr, "loss_bound": float(loss_bound(snr))}
    if frequency_ghz is None:
        if flux_mjy is not None:
            raise InputError("--flux needs --frequency.")
        return figures
    peak_flux = (
        2
        * np.pi
        * sigma**2
        * (parse_unit("uK_CMB").millijansky_per_sr(frequency_ghz * 1e9, 1, 1) or 0.0)
    )
    figures |= {"flux_err_mJy": peak_flux / unit_snr, "flux_reach_mJy": snr * peak_flux / unit_snr}
    if flux_mjy is not None:
        figures |= over_priors(
            tabulate(flux_mjy, "flux").scaled(1 / peak_flux), tabulate(sigma, "radius"), spectrum
        )
        del figures["nisnr"]
    return figures
