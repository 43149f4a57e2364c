"""A smooth change of the beam across a map."""

from typing import NamedTuple

import numpy as np

PAIRS = np.triu_indices(3)
TERMS = 10  # of a polynomial in a place: a constant, three that are linear, and six products


def polynomial_terms(places: np.ndarray) -> np.ndarray:
    """(..., TERMS), from (..., 3)."""
    products = places[..., PAIRS[0]] * places[..., PAIRS[1]]
    return np.concatenate([np.ones_like(places[..., :1]), places, products], axis=-1)


def radial_spread(places: np.ndarray) -> np.ndarray:
    """(..., mean, plus or cross) of a line along the radius, whose variance is the radius²."""
    east, north = places[..., 0], places[..., 1]
    return np.stack([(east**2 + north**2) / 2, (east**2 - north**2) / 2, east * north], axis=-1)


class Field(NamedTuple):
    """Coordinates of about ±1 over a map: to the east, to the north, and outwards from its centre.

    They stop at `limits`, so that nothing is extrapolated far from where it was measured.
    """

    axes: np.ndarray  # (3, 3), of ICRS unit vectors, over the map's half width
    origin: np.ndarray
    limits: np.ndarray  # (lowest or highest, 3)

    def places(self, vectors: np.ndarray) -> np.ndarray:
        return np.clip(vectors @ self.axes.T - self.origin, *self.limits)


class Drift(NamedTuple):
    """A Gaussian of either sign that spreads the beam: a polynomial, and a smear along the radius.

    Its covariance is in radians², in the beam's own east and north.
    """

    field: Field
    coefficients: np.ndarray  # (TERMS, mean, plus or cross)
    smear: float

    def spread(self, vectors: np.ndarray) -> np.ndarray:
        """(..., mean, plus or cross) in each direction."""
        places = self.field.places(vectors)
        return polynomial_terms(places) @ self.coefficients + self.smear * radial_spread(places)

    def widening(self, vectors: np.ndarray) -> np.ndarray:
        """The mean variance, without the smear."""
        return polynomial_terms(self.field.places(vectors)) @ self.coefficients[:, 0]

    def numbers(self) -> list[float]:
        """For a file."""
        return np.concatenate([*self.field, self.coefficients, [self.smear]], axis=None).tolist()

    @classmethod
    def of(cls, numbers: list[float]) -> "Drift":
        """The reverse of `numbers`."""
        axes, origin, limits, coefficients, smear = np.split(np.array(numbers), [9, 12, 18, -1])
        field = Field(axes.reshape(3, 3), origin, limits.reshape(2, 3))
        return cls(field, coefficients.reshape(TERMS, 3), float(smear[0]))
