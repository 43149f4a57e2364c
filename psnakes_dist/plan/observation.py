"""A survey's maps: all that it takes to cut a patch, and to describe it to the detector."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from psnakes_dist.model.backgrounds import Spectrum
from psnakes_dist.plan.emission import Emission
from psnakes_dist.sky.band import Band


class Observation(NamedTuple):
    """The bands, and what the sources and their contaminants are like in them."""

    bands: tuple[Band, ...]
    emission: Emission
    noise: Spectrum | None  # if the settings give it
    contaminants: np.ndarray  # directions of the point sources that the settings list
    finds_contaminants: bool  # whether each patch is searched for more of them
    is_mean: bool = False  # of epochs, whose weights are a map of depth

    @property
    def layers(self) -> int:
        """Of a patch: data, coverage and, if any band has a map of depth, variance."""
        return 2 + (self.is_mean or any(band.depth for band in self.bands))

    @property
    def polarised(self) -> list[int]:
        """The bands that have Q and U."""
        return [at for at, band in enumerate(self.bands) if band.polarised]

    @property
    def beam_errors(self) -> np.ndarray:
        """The share of each band's fluxes that its learnt beam leaves uncertain."""
        return np.array([band.systematics.flux for band in self.bands])

    def is_flagged(self, vectors: np.ndarray) -> np.ndarray:
        """Whether any band's flag mask holds each of these directions."""
        return np.any([band.is_flagged(vectors) for band in self.bands], axis=0)

    def can_search(self, bands: Sequence[int]) -> bool:
        """Whether a place that only these bands cover can be searched with them."""
        emission = self.emission
        if len(bands) == len(self.bands):
            return True
        seen = len(bands) > len(emission.nulled) and any(emission.spectrum[at] for at in bands)
        return seen and (not self.finds_contaminants or emission.can_tell_points(bands))
