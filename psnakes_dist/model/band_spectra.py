"""What it takes to read a spectrum from a source's fluxes in a survey's bands."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from psnakes_dist.model.bandpasses import Bandpass
from psnakes_dist.model.spectra import power_law
from psnakes_dist.model.spectrum_prior import SpectrumPrior

LEAST_INDEX, MOST_INDEX = -6.0, 9.0  # of the even prior on a source's own


class BandSpectra(NamedTuple):
    prior: SpectrumPrior  # in flux density
    passes: tuple[Bandpass, ...]
    reference_ghz: float
    is_free: bool  # whether the search assumed no spectrum

    def ln_responses(self, indices: np.ndarray) -> np.ndarray:
        """(..., band): each one's flux, for power laws that are 1 at the reference frequency."""
        from scipy.interpolate import CubicSpline

        nodes = np.linspace(LEAST_INDEX, MOST_INDEX, 16)
        laws = [partial(power_law, index=index) for index in nodes]
        means = [
            [own.mean(law) / law(np.array(self.reference_ghz)) for own in self.passes]
            for law in laws
        ]
        return np.asarray(CubicSpline(nodes, np.log(np.abs(means)))(indices))

    def record(self) -> dict[str, Any]:
        """In plain values, which `of` reads."""
        passes = [(own.ghz.tolist(), own.weights.tolist()) for own in self.passes]
        return self._asdict() | {"prior": [own.tolist() for own in self.prior], "passes": passes}

    @classmethod
    def of(cls, record: dict[str, Any]) -> "BandSpectra":
        prior = SpectrumPrior._make(map(np.array, record["prior"]))
        passes = tuple(Bandpass(np.array(ghz), np.array(own)) for ghz, own in record["passes"])
        return cls(prior, passes, record["reference_ghz"], record["is_free"])
