"""An ellipse on a tilted floor, fitted to the pixels around an object far larger than the beam.

Such an object is no Gaussian, and it spoils the spectrum that weights would come from. So all
pixels weigh alike, as in aperture photometry, and the errors are read from what the fit leaves.
"""

import math
from typing import NamedTuple

import numpy as np

from psnakes_dist.detection.observation.apodisation import ApodisedPatch
from psnakes_dist.detection.observation.component import Component
from psnakes_dist.detection.observation.ellipses import Spread
from psnakes_dist.kernels import fourier
from psnakes_dist.kernels.compiled import compiled
from psnakes_dist.kernels.inversion import inverse

WINDOW, APERTURE = 6.0, 4.0  # standard deviations
LEAST_STRIDE = 2  # between the pixels that are fitted; the image is smoothed by a point's width
MISFIT = 0.7  # the relative error of the flux and the size, over the rms that the fit misplaces

WINGS = 1.6  # the light that a Gaussian misses of an exponential disc, over what the aperture shows


class Pixels(NamedTuple):
    """A sample of a patch's valid pixels around an object."""

    x: np.ndarray
    y: np.ndarray
    support: np.ndarray  # the taper, which the model goes through as the data have


class LargeFit(NamedTuple):
    component: Component
    pixels: Pixels
    estimators: np.ndarray  # (parameter, pixel): what each pixel adds to each, as in `Gaussians`
    misfit: float  # the relative error that comes of its not being a Gaussian


def gaussian_at(component: Component, base: float, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Without wrapping around the patch."""
    return component.flux / component.area(base) * component.falloff(base, x, y)


def fit_large(
    image: np.ndarray,
    base: float,
    apodised: ApodisedPatch,
    start: Component,
    radii: tuple[float, float],
) -> LargeFit | None:
    """`image` is tapered, and a profile in it has this `base`.

    None if it shows no object with both axes between the two `radii`.
    """
    component = start
    for _ in range(2):  # the window follows the size
        pixels = _pixels_around(component, base, apodised)
        if len(pixels.x) < 30:
            return None
        data, origin = image[pixels.y, pixels.x], component.place
        for _ in range(15):
            terms = _terms(*pixels, origin, component.place, component.spread(base), component.flux)
            covariance = inverse(terms @ terms.T, 1e-12)[:6]
            step = covariance @ (terms @ data)
            step[0] -= component.flux
            scale = base + component.radius**2 - math.hypot(component.plus, component.cross)
            length = np.abs(step / [component.flux, *[scale**0.5] * 2, *[scale] * 3]).max()
            values = [
                component.flux,
                *component.place,
                component.radius**2,
                *component[4:6],
            ] + step / max(3 * length, 1)
            flux, x, y, size, plus, cross = values.tolist()
            stretch = math.hypot(plus, cross)
            if not radii[0] ** 2 + stretch < size < radii[1] ** 2 - stretch:
                return None
            component = Component(x, y, math.sqrt(size), flux, plus, cross)
            if length < 0.005:
                break
    model = gaussian_at(component, base, pixels.x, pixels.y) * pixels.support
    return LargeFit(
        component, pixels, covariance @ terms, _misfit(data - model, model, terms[6:].T)
    )


def _misfit(left: np.ndarray, model: np.ndarray, floor: np.ndarray) -> float:
    """The larger of what is misplaced, and of what an aperture has beyond the model."""
    outside = model < math.exp(-(APERTURE**2) / 2) * model.max()
    outside = outside if 4 * outside.sum() > len(outside) else model <= np.quantile(model, 0.25)
    left = left - floor @ np.linalg.lstsq(floor[outside], left[outside])[0]
    noise = np.mean(left[outside] ** 2)
    misplaced = (np.average(left**2, weights=model) - noise) / np.average(model**2, weights=model)
    missed = (WINGS * left[~outside].sum() / model.sum()) ** 2
    return math.sqrt(max(MISFIT**2 * misplaced, missed, 0.0))


def covariance_of(fit: LargeFit, left: np.ndarray, apodised: ApodisedPatch) -> np.ndarray:
    """What the fit would scatter by across the modes `left`, and what its misfit adds."""
    responses, image, component = [], np.zeros(apodised.shape), fit.component
    for estimator in fit.estimators:
        image[fit.pixels.y, fit.pixels.x] = estimator
        responses.append((fourier.forward(image) * left).ravel())
    weights = np.broadcast_to(fourier.mode_measure(apodised.shape), left.shape).ravel()
    noise = np.real(np.conj(responses) * weights @ np.transpose(responses)) / apodised.support_power
    scales = np.r_[
        component.flux,
        [component.radius / 3] * 2,
        component.radius**2,
        [component.radius**2 / 3] * 2,
    ]
    return noise + np.diag((fit.misfit * scales) ** 2)


def _pixels_around(component: Component, base: float, apodised: ApodisedPatch) -> Pixels:
    stretch = math.hypot(component.plus, component.cross)
    stride = max(int(math.sqrt(base + component.radius**2 - stretch) / 3), LEAST_STRIDE)
    y, x = np.ogrid[: apodised.shape[0] : stride, : apodised.shape[1] : stride]
    reach = WINDOW * math.sqrt(base + component.radius**2 + stretch / 2)
    support = apodised.support[::stride, ::stride]
    kept = ((x - component.x) ** 2 + (y - component.y) ** 2 < reach**2) & (support > 0)
    row, column = np.nonzero(kept)
    return Pixels(stride * column, stride * row, support[kept])


@compiled
def _terms(
    x: np.ndarray,
    y: np.ndarray,
    support: np.ndarray,
    origin: tuple[float, float],
    centre: tuple[float, float],
    spread: Spread,
    flux: float,
) -> np.ndarray:
    """(term, pixel): the Gaussian's slopes by its six parameters, and then the floor's three."""
    (xx, xy, yy), terms = spread, np.empty((9, len(x)))
    determinant = xx * yy - xy * xy
    a, b, c = yy / determinant, -xy / determinant, xx / determinant
    peak = flux / (2 * math.pi * math.sqrt(determinant))
    for at in range(len(x)):
        dx, dy = x[at] - centre[0], y[at] - centre[1]
        u, v = a * dx + b * dy, b * dx + c * dy
        light = peak * math.exp(-(u * dx + v * dy) / 2) * support[at]
        uu, uv, vv = light * (u * u - a), light * (u * v - b), light * (v * v - c)
        terms[0, at], terms[1, at], terms[2, at] = light / flux, light * u, light * v
        terms[3, at], terms[4, at], terms[5, at] = (uu + vv) / 2, (uu - vv) / 2, uv
        terms[6, at] = support[at]
        terms[7, at], terms[8, at] = (
            (x[at] - origin[0]) * support[at],
            (y[at] - origin[1]) * support[at],
        )
    return terms
