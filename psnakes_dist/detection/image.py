"""`psnakes_dist.detect`: the detector on one plain array."""

import math
from dataclasses import replace
from numbers import Real
from typing import Literal

import numpy as np
from astropy.table import Table
from scipy.special import expit

from psnakes_dist.detection.measure.findings import Findings
from psnakes_dist.detection.observation.inputs import Method, Patch, Phi, SourceModel
from psnakes_dist.detection.observation.spikes import find_spikes
from psnakes_dist.detection.pipeline import detect_patch
from psnakes_dist.detection.population.mixture import Peaks, Population, learn
from psnakes_dist.detection.quantities import in_pixels, in_unit, plain_image
from psnakes_dist.errors import InputError
from psnakes_dist.kernels import fourier
from psnakes_dist.model.backgrounds import Spectrum, WhiteBackground
from psnakes_dist.model.prior_table import PriorLike, PriorTable, tabulate
from psnakes_dist.model.templates import GaussianTemplate, Mixture, Template, expand

NARROWEST = 0.5  # pixels; the least standard deviation of a source


def detect(
    image: np.ndarray,
    *,
    radius: PriorLike,
    amplitude: PriorLike | None = None,
    expected_sources: float | None = None,
    noise: float | Spectrum | None = None,
    border: float = 0,
    evidence: Literal["exact", "laplace"] = "exact",
    phi: Phi = 1.0,
    seed: int = 0,
    template: Template | None = None,
    threshold: float = 1.0,
    position_prior: Literal["uniform", "delta"] = "uniform",
    snakes: int | None = None,
    jumps: bool = True,
    jump_length: float | None = None,
) -> Table:
    """Find the sources in a 2-D array. Lengths are in pixels.

    Args:
        image: An array, a quantity, a CCDData or an HDU. NaN, healpy's UNSEEN and masked pixels
            are holes. If it has a unit, `amplitude` and `noise` may be quantities.
        radius: A prior, a (lower, upper) pair for a uniform one, or a number to fix it.
        amplitude: The same for the peak value; below 0 for negative sources. By default, a
            power law from twice the amplitude's error upwards.
        expected_sources: How many lie inside the border. By default, learnt from the image.
        noise: The rms of white noise, or the power P(eta) with eta in cycles per pixel, white
            noise being rms². By default, estimated from the image.
        border: Sources within this distance of an edge are subtracted, and not reported.
        evidence: "exact", or the paper's "laplace".
        phi: Laplace's tuning parameter: a number, "golden" or "integral".
        seed: Of the snakes' starts and jumps.
        template: The sources' shape. By default, a Gaussian with `radius` as its sigma.
        threshold: The odds that a source must beat: the cost of a false one over a missed one.
        position_prior: "delta" takes the fitted position as exact.
        snakes: How many to start in the whole image. By default, one for each beam area.
        jumps: Whether snakes may tunnel out of a well.
        jump_length: The mean jump at the bottom of a well. By default, three peak widths.

    Returns:
        One row for each source, best first: x (column) and y (row) from zero, amplitude and
        radius, their `*_err`, snr, ln_odds, probability, and the covariance of those four. `meta`
        counts the spikes that were masked, and the negative sources that were taken out.
    """
    data, unit = plain_image(image)
    amplitude, noise = in_unit(amplitude, unit, "amplitude"), in_unit(noise, unit, "noise")
    radius, border = in_pixels(radius, "radius"), in_pixels(border, "border")
    jump_length = in_pixels(jump_length, "jump_length")
    _check_choice("evidence", evidence, ("exact", "laplace"))
    _check_choice("position_prior", position_prior, ("uniform", "delta"))
    if isinstance(phi, str):
        _check_choice("phi", phi, ("golden", "integral"))
    numbers = {"expected_sources": expected_sources, "threshold": threshold, "snakes": snakes}
    _check_positive(phi=None if isinstance(phi, str) else phi, **numbers)
    _check_positive(noise=None if callable(noise) else noise, jump_length=jump_length or None)
    if not 0 <= 2 * border < min(data.shape):
        raise InputError(f"A border of {border} does not fit a {data.shape} image. Give a smaller.")

    mixture = expand(template or GaussianTemplate())
    sign, amplitudes = _amplitude_prior(amplitude)
    area = (data.shape[0] - 2 * border) * (data.shape[1] - 2 * border)
    density = None if expected_sources is None else expected_sources / area
    model = SourceModel(mixture, _radius_prior(radius, mixture, data.shape), amplitudes, density)
    method = Method(evidence, phi, position_prior, threshold, snakes=snakes)
    method = replace(method, jump_length=jump_length if jumps else 0.0)
    assert model.radius is not None
    spikes = _mask_spikes(data, mixture.width * model.radius.lower, dips_are_sought=sign < 0)
    patch, corner = _padded(sign * data, model, noise, border)

    findings = _search(patch, model, method, seed)
    population = _learn(findings, patch.valid[0], area, model)
    if density is None:
        findings = _search(patch, replace(model, density=population.density), method, seed)
    table = _table(findings.candidates, population, threshold, corner, sign, amplitudes is not None)
    table.meta = {"NSPIKES": spikes, "NDIPS": len(findings.negatives())}
    return table


def _mask_spikes(data: np.ndarray, narrowest: float, dips_are_sought: bool) -> int:
    y, x = np.indices(data.shape, float).reshape(2, -1)
    spikes = find_spikes(x, y, data.ravel(), narrowest, dips_are_sought)
    data.flat[spikes] = np.nan
    return len(spikes)


def _check_choice(name: str, value: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"{name} is {value!r}. Give {' or '.join(map(repr, choices))}.")


def _check_positive(**values: object) -> None:
    for name, value in values.items():
        if value is not None and not (isinstance(value, Real) and 0 < float(value) < math.inf):
            raise InputError(f"{name} is {value!r}. Give a number above 0.")


def _amplitude_prior(amplitude: PriorLike | None) -> tuple[float, PriorTable | None]:
    """The sign of the sources, and the prior on their absolute amplitude."""
    if amplitude is None:
        return 1.0, None
    table = tabulate(amplitude, "amplitude")
    if table.lower < 0 < table.upper or table.lower == table.upper == 0:
        raise InputError("The amplitude prior must lie to one side of 0. Search each sign apart.")
    return (1.0, table) if table.upper > 0 else (-1.0, table.scaled(-1.0))


def _radius_prior(radius: PriorLike, template: Mixture, shape: tuple[int, ...]) -> PriorTable:
    table, least = tabulate(radius, "radius"), NARROWEST / template.width
    if (
        table.lower < 0
        or table.upper < least
        or template.width * table.sample(1)[0] > max(shape) / 4
    ):
        raise InputError(
            f"The radius prior runs from {table.lower:g} to {table.upper:g}. Give radii in pixels, "
            f"from {least:.2g} up to a quarter of the image's size."
        )
    return table.between(least, max(shape) / 4 / template.width)


def _padded(
    data: np.ndarray, model: SourceModel, noise: float | Spectrum | None, border: float
) -> tuple[Patch, np.ndarray]:
    """The image within a hole that parts its opposite edges, and (x, y) of its first pixel."""
    assert model.radius is not None
    gap = math.ceil(min(max(16, 4 * model.template.width * model.radius.upper), max(data.shape)))
    extra = [fourier.fast_size(size + gap) - size for size in data.shape]
    padded = np.pad(data, [(n // 2, n - n // 2) for n in extra], constant_values=np.nan)[None]
    top, left = extra[0] // 2, extra[1] // 2
    inset = border - 0.5
    box = (
        left + inset,
        left + data.shape[1] - 1 - inset,
        top + inset,
        top + data.shape[0] - 1 - inset,
    )
    spectrum = noise if noise is None or callable(noise) else WhiteBackground(noise)
    patch = Patch(padded, np.isfinite(padded), wanted=box, confined=True, noise=spectrum)
    return patch, np.array([left, top])


def _search(patch: Patch, model: SourceModel, method: Method, seed: int) -> Findings:
    findings = detect_patch(patch, model, method, np.random.default_rng(seed))
    if findings is None:
        raise InputError(
            "The image is blank, or too small beside the radius to estimate its noise. "
            "Give `noise`, or a larger image."
        )
    return findings


def _peaks(rows: np.ndarray) -> Peaks:
    return Peaks.of(rows, np.c_[rows["x"], rows["y"]], rows["resolution"])


def _learn(findings: Findings, valid: np.ndarray, area: float, model: SourceModel) -> Population:
    if model.density is not None and not findings.has_emission:
        return Population(model.density)
    exposure = findings.exposure(valid, min(area, float(valid.sum())))
    return learn(_peaks(findings.candidates), exposure, model.amplitude is None, model.density)


def _table(
    rows: np.ndarray,
    population: Population,
    threshold: float,
    corner: np.ndarray,
    sign: float,
    amplitude_prior_given: bool,
) -> Table:
    ln_odds = population.ln_odds(population.with_nearby_cirrus(_peaks(rows)))
    order = np.argsort(-ln_odds, kind="stable")
    order = order[(ln_odds[order] > math.log(threshold)) & (rows["support"][order] > 0.25)]
    rows, ln_odds = rows[order], ln_odds[order]
    flip = np.array([1, 1, sign, 1])
    columns = {
        "x": rows["x"] - corner[0],
        "y": rows["y"] - corner[1],
        "amplitude": sign * rows["mean_amplitude" if amplitude_prior_given else "amplitude"],
        "radius": rows["radius"],
    }
    errors = np.sqrt(np.diagonal(rows["covariance"], axis1=1, axis2=2))
    columns |= {f"{name}_err": errors[:, index] for index, name in enumerate(list(columns))}
    columns |= {"snr": rows["snr"], "ln_odds": ln_odds, "probability": expit(ln_odds)}
    return Table(columns | {"covariance": rows["covariance"] * np.outer(flip, flip)}, copy=False)
