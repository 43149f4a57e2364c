"""The spectra that a source may have, and how common each is taken to be before the data."""

from collections.abc import Sequence
from enum import IntEnum
from functools import partial
from typing import NamedTuple

import numpy as np

from psnakes_dist.model.bandpasses import Bandpass
from psnakes_dist.model.spectra import modified_black_body, power_law

INDICES = np.arange(-2.0, 5.01, 0.35)  # of the power laws; the scatter bridges their steps
THERMAL_INDEX = 1.5  # above it, a power law is the Rayleigh-Jeans side of something thermal
DUST_BETA, DUST_KELVINS = 1.7, (4, 6, 9, 13, 20, 30, 45)  # as observed, so at any redshift
# Of each band's flux about its spectrum: for calibration and curvature, and for a source that has
# varied between the bands' epochs. With each, the share of the sources that has it.
SCATTERS = {0.08: 0.75, 0.3: 0.25}
ANY_SCATTERS = (0.4, 2.0)  # for a source of no spectrum: of its whole S/N, in each band
ALONE, ANY = 0.02, 0.01  # the shares of the sources that are in one band, and of those
EVEN_GHZ = 250.0  # a survey that reaches this frequency sees as many of each population


class Kind(IntEnum):
    """The two populations, and what belongs to neither."""

    SYNCHROTRON = 0
    DUSTY = 1
    ONE_BAND = 2
    ANY = 3


class SpectrumPrior(NamedTuple):
    """A mixture, with an entry for each spectrum. The fluxes are its multiple, with a scatter."""

    spectra: np.ndarray  # (entry, band), in any scale; 0 for the kind ANY
    scatters: np.ndarray
    weights: np.ndarray
    kinds: np.ndarray

    @classmethod
    def exactly(cls, spectrum: Sequence[float]) -> "SpectrumPrior":
        return cls(np.array([spectrum], float), np.zeros(1), np.ones(1), np.zeros(1, int))

    def in_bands(self, bands: Sequence[int], factors: np.ndarray | float = 1.0) -> "SpectrumPrior":
        """For some of the bands, after each of all has been multiplied by a factor."""
        return self._replace(spectra=np.ascontiguousarray((self.spectra * factors)[:, list(bands)]))


def spectrum_prior(passes: Sequence[Bandpass]) -> SpectrumPrior:
    """In flux density, averaged over each of these bands."""
    centres = np.array([own.centre for own in passes])
    laws = [partial(power_law, index=index) for index in INDICES]
    laws += [partial(modified_black_body, beta=DUST_BETA, kelvin=own) for own in DUST_KELVINS]
    spectra = np.array([[own.mean(law) for own in passes] for law in laws]) + 1e-300
    dusty = np.r_[INDICES > THERMAL_INDEX, np.ones(len(DUST_KELVINS), bool)]
    # Radio sources gather around an index of −0.5, and dusty ones around 3.3, with long tails.
    weights = 1 / (1 + (INDICES - np.where(INDICES > THERMAL_INDEX, 3.3, -0.5)) ** 2 / 0.8) ** 2
    weights = np.r_[weights, np.full(len(DUST_KELVINS), 0.6)]
    share = np.clip(1 / (1 + (EVEN_GHZ / centres.max()) ** 2), 0.05, 0.8)
    weights *= np.where(dusty, share / weights[dusty].sum(), (1 - share) / weights[~dusty].sum())
    entries = [
        (spectrum / np.abs(spectrum).max(), scatter, (1 - ALONE - ANY) * weight * part, kind)
        for scatter, part in SCATTERS.items()
        for spectrum, weight, kind in zip(spectra, weights, dusty.astype(int), strict=True)
    ]
    entries += [(own, 0.0, ALONE / len(passes), Kind.ONE_BAND) for own in np.eye(len(passes))]
    entries += [(0 * centres, own, ANY / len(ANY_SCATTERS), Kind.ANY) for own in ANY_SCATTERS]
    return SpectrumPrior._make(map(np.array, zip(*entries, strict=True)))
