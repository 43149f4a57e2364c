"""What a row's fluxes in the bands say of its spectrum."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from astropy.table import Column
from scipy.special import chdtri, softmax

from psnakes_dist.catalogue.columns import Scales, known
from psnakes_dist.detection.population.mixture import Population
from psnakes_dist.detection.population.spectra import Seen, Weighed, weigh_spectra
from psnakes_dist.model.band_spectra import LEAST_INDEX, MOST_INDEX, BandSpectra
from psnakes_dist.model.priors import SNR_PRIOR
from psnakes_dist.model.spectrum_prior import Kind

SPECTRUM_COLUMNS = {
    "spectral_index": ("", "Of the best power law: flux goes as frequency to this power"),
    "spectral_index_err": ("", "Standard error of spectral_index"),
    "dusty_probability": ("", "That its spectrum is thermal, and not synchrotron"),
}
CHUNK = 2048  # rows, each with a few values for every band and spectrum
NO_POWER_LAW = 0.01  # a misfit that is this improbable widens the error of the index
SAME_FREQUENCY = 0.03  # in its logarithm; such bands measure one flux
UNKNOWN_INDEX = 1.5  # with a larger error, a flux is carried to another frequency as if flat


class Bands(NamedTuple):
    """Some rows' fluxes in mJy, with the sign that makes a source positive. NaN if not measured."""

    fluxes: np.ndarray  # (row, band)
    covariance: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray, scales: Scales) -> "Bands":
        units = np.array([intensity for _, intensity in scales.bands])
        return cls(
            rows["band_fluxes"][:, 0] * units, rows["band_covariance"] * np.outer(units, units)
        )

    def seen(self) -> Seen:
        """A band that was not measured has no weight."""
        errors = np.sqrt(np.diagonal(self.covariance, axis1=1, axis2=2))
        scales, one = errors[:, None] * errors[..., None], np.eye(errors.shape[1])
        correlations = np.nan_to_num(self.covariance / scales) * (1 - one) + (1 + 1e-12) * one
        normal = np.nan_to_num(np.linalg.inv(correlations) / scales)
        return Seen(np.einsum("nab,nb->na", normal, np.nan_to_num(self.fluxes)), normal)

    def chunks(self) -> Iterator["Bands"]:
        for start in range(0, max(len(self.fluxes), 1), CHUNK):
            yield Bands._make(own[start : start + CHUNK] for own in self)

    def weighed(self, spectra: BandSpectra, slope: float | None = None) -> Iterator[Weighed]:
        """A chunk at a time."""
        for chunk in self.chunks():
            yield weigh_spectra(chunk.seen(), spectra.prior, slope=slope or SNR_PRIOR.slope)

    def ln_evidences(self, spectra: BandSpectra) -> np.ndarray:
        """(row, entry of the prior)."""
        return np.concatenate([own.ln_evidence for own in self.weighed(spectra)])

    def indices(self, spectra: BandSpectra) -> np.ndarray:
        """(spectral index or its error, row). NaN for a row that has one frequency."""
        return np.concatenate([_indices(chunk, spectra) for chunk in self.chunks()], axis=1)


class Posteriors(NamedTuple):
    """Under the spectra and the counts that each row's zone was found to have."""

    dusty: np.ndarray
    fluxes: np.ndarray  # (row, band), as in `Bands`


def posteriors_of(
    rows: np.ndarray, scales: Scales, populations: Sequence[Population]
) -> Posteriors:
    assert scales.spectra is not None
    prior, dusty = scales.spectra.prior, np.zeros(len(rows))
    fluxes = np.zeros((len(rows), len(scales.bands)))
    for zone, population in enumerate(populations):
        weights, at = (
            np.array(population.spectra or prior.weights),
            np.flatnonzero(rows["zone"] == zone),
        )
        for number, weighed in enumerate(
            Bands.of(rows[at], scales).weighed(scales.spectra, population.slope)
        ):
            own, ln_shares = (
                at[number * CHUNK : (number + 1) * CHUNK],
                weighed.ln_evidence + np.log(weights),
            )
            of_a_kind = prior.kinds <= Kind.DUSTY
            dusty[own] = softmax(ln_shares[:, of_a_kind], axis=1) @ prior.kinds[of_a_kind]
            fluxes[own] = weighed.mean_fluxes(weights)
    return Posteriors(
        dusty.clip(0, 1), np.where(np.isnan(rows["band_fluxes"][:, 0]), np.nan, fluxes)
    )


def spectrum_columns(
    rows: np.ndarray, scales: Scales, posteriors: Posteriors | None
) -> dict[str, Column]:
    """Those of several bands, beside their fluxes. Some need the `posteriors`."""
    bands, columns = Bands.of(rows, scales), {}
    if scales.spectra is not None:
        values = [*bands.indices(scales.spectra), *([posteriors.dusty] if posteriors else [])]
        for (name, details), own in zip(SPECTRUM_COLUMNS.items(), values, strict=False):
            columns[name] = known(own, *details)
    for at, (label, _) in enumerate(scales.bands):
        if posteriors is not None:
            description = f"Posterior mean of flux_{label}, under the run's spectra and counts"
            columns[f"flux_{label}_deboosted"] = known(
                scales.sign * posteriors.fluxes[:, at], "mJy", description
            )
    if not len(rows) or not np.isnan(bands.covariance).all():  # a run of format 4 has none
        common = bands.fluxes * rows["common_error"][:, None]
        columns["band_covariance"] = known(
            bands.covariance + common[:, None] * common[..., None], "mJy2", "Of the bands' fluxes"
        )
    return columns


def at_reference(rows: np.ndarray, scales: Scales, fluxes: np.ndarray | None = None) -> np.ndarray:
    """(flux or error, row) at the reference frequency, in the unit of a row's own flux.

    It is that of the nearest frequency that was measured, carried along the row's power law. Other
    `fluxes` may stand for the measured ones.
    """
    spectra, bands = scales.spectra, Bands.of(rows, scales)
    assert spectra is not None and scales.intensity is not None
    index, error = np.nan_to_num(bands.indices(spectra), nan=UNKNOWN_INDEX)
    ln_ratios = np.log([own.centre / spectra.reference_ghz for own in spectra.passes])
    nearest = ln_ratios[np.where(np.isnan(bands.fluxes), np.inf, np.abs(ln_ratios)).argmin(axis=1)]
    used = np.where(np.abs(ln_ratios - nearest[:, None]) < SAME_FREQUENCY, 1.0, np.nan)
    chosen = Bands(
        used * (bands.fluxes if fluxes is None else fluxes),
        bands.covariance * used[:, None] * used[..., None],
    )
    (rho, normal), laws = (
        chosen.seen(),
        np.exp(spectra.ln_responses(index * (error < UNKNOWN_INDEX))),
    )
    with np.errstate(divide="ignore", invalid="ignore"):  # a place may have no band
        variance = 1 / np.einsum("na,nab,nb->n", laws, normal, laws)
        flux = variance * np.sum(laws * rho, axis=1)
    shares = np.hypot(nearest * error, rows["common_error"])
    return np.array([flux, np.sqrt(variance + (flux * shares) ** 2)]) / scales.intensity


def with_own_fluxes(
    rows: np.ndarray, scales: Scales, posteriors: Posteriors | None = None
) -> np.ndarray:
    """CANDIDATE records whose spectra were free, with their fluxes at the reference frequency.

    As stored, each has the flux and the amplitude of a flat spectrum with its S/N.
    """
    own, (flux, error) = rows.copy(), at_reference(rows, scales)
    first = np.where(
        np.isnan(rows["band_fluxes"][..., 0]), np.c_[flux, error], rows["band_fluxes"][..., 0]
    )
    for name in ("flux", "point_flux", "extended_flux", "amplitude"):
        value, noise = first.T if name == "amplitude" else (flux, error)
        own[name] *= value / rows["flux"]
        own[f"{name}_err"] *= noise / rows["flux_err"]
    scale = first[:, 1, None] / rows["flux_err"][:, None]
    own["covariance"][:, 2] *= scale
    own["covariance"][:, :, 2] *= scale
    own["mean_flux"] = at_reference(rows, scales, posteriors.fluxes)[0] if posteriors else flux
    return own


def _indices(bands: Bands, spectra: BandSpectra) -> np.ndarray:
    """The mean and the width of the likelihood along the index, on a grid that closes in on it."""
    (rho, normal), steps = bands.seen(), np.linspace(0, 1, 41)
    low, high = np.full(len(rho), LEAST_INDEX), np.full(len(rho), MOST_INDEX)
    for _ in range(4):
        indices = low[:, None] + (high - low)[:, None] * steps
        laws = np.exp(spectra.ln_responses(indices))
        weight = np.maximum(np.sum(laws @ normal * laws, axis=-1), 1e-300)
        chi2 = np.maximum(np.einsum("nib,nb->ni", laws, rho), 0) ** 2 / weight
        near, step = chi2 > chi2.max(axis=1, keepdims=True) - 25, (high - low) / (len(steps) - 1)
        low = np.maximum(np.where(near, indices, np.inf).min(axis=1) - step, LEAST_INDEX)
        high = np.minimum(np.where(near, indices, -np.inf).max(axis=1) + step, MOST_INDEX)
    shares, count = softmax(chi2 / 2, axis=1), np.sum(~np.isnan(bands.fluxes), axis=1)
    mean = np.sum(shares * indices, axis=1)
    variance = np.sum(shares * (indices - mean[:, None]) ** 2, axis=1)
    misfit = np.sum(rho * np.nan_to_num(bands.fluxes), axis=1) - chi2.max(axis=1)
    freedom = np.maximum(count - 2, 1)
    variance *= np.where(misfit > chdtri(freedom, NO_POWER_LAW), misfit / freedom, 1)
    ln_ghz = np.ma.masked_invalid(0 * bands.fluxes + np.log([own.centre for own in spectra.passes]))
    return np.where(
        np.ma.ptp(ln_ghz, axis=1).filled(0) > SAME_FREQUENCY, [mean, np.sqrt(variance)], np.nan
    )
