"""How much each band counts in a cluster's Y, and so what another spectrum does to that."""

from functools import partial

import numpy as np

from psnakes_dist.catalogue.spectra import Bands
from psnakes_dist.model.bandpasses import Bandpass
from psnakes_dist.model.scaling import KELVIN_PER_KEV
from psnakes_dist.model.spectra import relativistic_sz
from psnakes_dist.plan.products.relation import assumed_spectra
from psnakes_dist.store.catalogue import scales_of
from psnakes_dist.store.store import Store

KEVS = np.geomspace(0.1, 40, 12)  # a hotter cluster is taken to have the last


class BandWeights:
    """Of some CANDIDATE rows of a run of clusters whose bands have frequencies.

    With F the inverse of the covariance of a row's fluxes f, and s the spectrum that was sought,
    its Y is sᵀFf / sᵀFs. Nulled spectra are first projected out of F.
    """

    def __init__(self, store: Store, rows: np.ndarray):
        self.passes = [
            Bandpass(np.array(ghz), np.array(own)) for ghz, own in store.manifest.bandpasses
        ]
        self.sought, *nulled = assumed_spectra(store.recipe, self.passes)
        normal = np.ones((len(rows), 1, 1))
        if len(self.passes) > 1:
            normal = Bands.of(_with_covariance(rows), scales_of(store.manifest)).seen().normal
        for spectrum in nulled:
            seen = normal @ spectrum
            normal = normal - seen[:, None] * (seen / (seen @ spectrum)[:, None])[..., None]
        gains = normal @ self.sought
        self.gains = gains / (gains @ self.sought)[:, None]  # (row, band): Y for a unit of flux

    def responses(self) -> np.ndarray:
        """(row, KEVS): the Y that is measured over the true one, at each temperature."""
        spectra = (partial(relativistic_sz, kelvin=kev * KELVIN_PER_KEV) for kev in KEVS)
        return self.gains @ np.array([[own.mean(law) for own in self.passes] for law in spectra]).T


def _with_covariance(rows: np.ndarray) -> np.ndarray:
    """A run that stored none has independent errors."""
    rows, lacking = rows.copy(), np.isnan(rows["band_covariance"]).all(axis=(1, 2))
    errors = rows["band_fluxes"][lacking, 1]
    rows["band_covariance"][lacking] = errors[..., None] ** 2 * np.eye(errors.shape[1])
    return rows
