"""The ways in which a beam may differ from the stated one, each with its parameters' prior.

Lengths are in the stated beam's sigma, and variances in its square.
"""

import math
from typing import NamedTuple

import numpy as np

from psnakes_dist.model.psf.drift import TERMS, Drift, Field
from psnakes_dist.model.psf.learnt_beam import BeamChange

Values = dict[str, np.ndarray]  # of each term's parameters


class Parameter(NamedTuple):
    """It has a normal prior, within limits."""

    mean: float
    scatter: float
    lowest: float = -1.0
    highest: float = 1.0


def _width(usual: float, lowest: float, highest: float) -> Parameter:
    return Parameter(math.log(usual), 0.6, math.log(lowest), math.log(highest))


# A restoring beam is Gaussian, and only these can befall it.
GAUSSIAN_TERMS = {
    "width": [Parameter(0.0, 0.3, -0.7, 8.0)],
    "ellipticity": [Parameter(0.0, 0.15, -0.6, 0.6)] * 2,
    "slope": [Parameter(0.0, 0.15)] * 3,  # of the width across the map
    "curve": [Parameter(0.0, 0.1)] * 6,
    "turning": [Parameter(0.0, 0.1)] * 6,  # a slope of the ellipticity
    "smear": [Parameter(0.0, 0.4, 0.0, 2.0)],
}
ALL_TERMS = GAUSSIAN_TERMS | {
    "wings": [Parameter(0.1, 0.3, 0.0, 0.8), _width(3.0, 1.2, 10.0)],
    "far wings": [Parameter(0.02, 0.06, 0.0, 0.4), _width(7.0, 4.0, 14.0)],
    "airy": [Parameter(0.5, 0.6, 0.0, 1.0), Parameter(0.0, 0.1, -0.4, 0.4)],
    "bowl": [
        Parameter(0.4, 0.5, 0.0, 1.0),
        _width(3.0, 1.8, 15.0),
        Parameter(math.log(2), 0.4, 0.0, math.log(8)),
        Parameter(0.05, 0.4, 0.001, 1.0),
    ],
}


def may_add(term: str, chosen: Values) -> bool:
    """Light that a filter takes and wings put back would leave the flux unknown."""
    needs, excludes = {"far wings": "wings"}, {"wings": "bowl", "bowl": "wings"}
    has_needed = term not in needs or needs[term] in chosen
    return excludes.get(term) not in chosen and has_needed


def change_of(values: Values, sigma: float, field: Field, mean_terms: np.ndarray) -> BeamChange:
    """`mean_terms` is the mean of the probes' `polynomial_terms`, where the drift is to be 0."""
    own = {name: values.get(name, np.zeros(len(terms))) for name, terms in GAUSSIAN_TERMS.items()}
    coefficients = np.zeros((TERMS, 3))
    coefficients[1:, 0] = np.r_[own["slope"], own["curve"]]
    coefficients[1:4, 1:] = own["turning"].reshape(3, 2)
    coefficients[0] = -mean_terms @ coefficients
    drifts = values.keys() & {"slope", "curve", "turning", "smear"}
    wings = [values[name].tolist() for name in ("wings", "far wings") if name in values]
    airy, bowl = values.get("airy"), values.get("bowl")
    return BeamChange(
        sigma,
        tuple((np.r_[own["width"], own["ellipticity"]] * sigma**2).tolist()),
        tuple(part for share, width in wings for part in (share, sigma * math.exp(width))),
        () if airy is None else (float(airy[0]), math.exp(airy[1])),
        ()
        if bowl is None
        else (float(bowl[0]), sigma * math.exp(bowl[1]), math.exp(bowl[2]), float(bowl[3])),
        Drift(field, coefficients * sigma**2, float(own["smear"][0]) * sigma**2)
        if drifts
        else None,
    )
