"""What is at a place, by the evidence of all the bands: the target, a point source, or both.

A point's fluxes have a Gaussian prior, whose covariance is the second moment of the spectra of its
kind. So each evidence is a closed form. All is in units of the noise.
"""

from typing import NamedTuple

import numpy as np

from psnakes_dist.kernels.compiled import compiled
from psnakes_dist.model.systematics import SYSTEMATICS

# In ln evidence, what the data must make up for: a target of some size, and a point.
TARGET_COST, POINT_COST = 8.0, 5.0
ODD_COST = 3.0  # and further, a point whose spectrum is of no kind
SUSPICION = 2.0  # a point that falls short by less is not subtracted, but is told of
VARIABILITY = 0.05  # of a point's flux in each band, about its spectrum
BRIGHTNESSES = np.geomspace(3, 1e6, 23)  # S/N of the priors that are tried
DISTINCT = 1e-3  # of a target's information must lie outside a point's, for the two to be fitted


class Classification(NamedTuple):
    """A point that is to be subtracted. One that is only suspected has no fluxes or covariance."""

    fluxes: np.ndarray
    covariance: np.ndarray  # of those, if the target were known


class Classifier:
    """For points whose fluxes have this `normal` matrix, and `spectra` (kind, sample, band)."""

    def __init__(self, normal: np.ndarray, target: np.ndarray, spectra: np.ndarray):
        bands, scale = len(normal), np.sqrt(np.maximum(np.diag(normal), 1e-300))
        correlation = normal / np.outer(scale, scale) + 1e-9 * np.eye(bands)
        self._root = scale[:, None] * np.linalg.cholesky(correlation)
        self._whiten = np.linalg.inv(self._root)
        self._target = _unit(target @ self._root)
        self.usual: list[np.ndarray] = []  # the mean spectrum of each kind, at an S/N of 1
        moments, self._signs = [], []
        for samples in spectra:
            samples = samples / np.linalg.norm(samples @ self._root, axis=1, keepdims=True)
            moment = samples.T @ samples / len(samples)
            moments.append(
                self._root.T @ (moment * (1 + VARIABILITY**2 * np.eye(bands))) @ self._root
            )
            self._signs.append(_unit(samples.mean(axis=0) @ self._root))
            self.usual.append(self._signs[-1] @ self._whiten)
        # Any spectrum at all. The target's own is no point's, which takes several bands to tell.
        moments.append(np.eye(bands) / bands)
        variances, self._axes = np.linalg.eigh(moments)
        variances = np.maximum(variances, 0)[:, None] * BRIGHTNESSES[:, None] ** 2
        self._shrink = variances / (1 + variances)  # (kind, brightness, axis)
        self._costs = POINT_COST + np.log1p(variances).sum(axis=-1) / 2
        self._costs[-1] += ODD_COST

    def is_worth_weighing(self, fluxes: np.ndarray) -> np.ndarray:
        """Whether (place, band) fluxes are too large to be noise."""
        return np.sum((fluxes @ self._root) ** 2, axis=1) > 2 * POINT_COST

    def decide(
        self, fluxes: np.ndarray, snr: np.ndarray, overlap: np.ndarray
    ) -> Classification | None:
        """None if no point is needed. `fluxes` are those of a point alone, free in every band.

        At each of its sizes, the target alone has this `snr`, and this `overlap` (size, band)
        with a point of unit flux.
        """
        seen, overlap = fluxes @ self._root, overlap @ self._whiten.T
        alone = self._target_alone(seen, snr, overlap)
        along, across = np.einsum("b,kba->ka", seen, self._axes), self._axes.mT @ overlap.T
        as_point = np.einsum("kva,ka->kv", self._shrink, along**2) / 2 - self._costs
        gain, sizes, fitted = _best_targets(snr, self._shrink, along, np.ascontiguousarray(across))
        added = (gain - SYSTEMATICS.beam**2 * np.maximum(2 * as_point, 0)) / 2 - TARGET_COST
        evidence = as_point + np.maximum(added, 0)
        for kind in np.argsort(-evidence.max(axis=1)).tolist():
            best = kind, int(evidence[kind].argmax())
            if evidence[best] <= alone - SUSPICION:
                break
            both = added[best] > 0
            own = seen - overlap[sizes[best]] * fitted[best] if both else seen
            if self._is_of_kind(own, kind):
                if evidence[best] <= alone:
                    return Classification(0 * own, 0 * self._whiten) if both else None
                axes = self._axes[kind]
                kept = axes * self._shrink[best] @ axes.T if both else np.eye(len(own))
                return Classification(
                    own @ kept @ self._whiten, self._whiten.T @ kept @ self._whiten
                )
        return None

    def _target_alone(self, seen: np.ndarray, snr: np.ndarray, overlap: np.ndarray) -> float:
        """The ln evidence without a point. The target's centre may be a little off its profile."""
        centre, shared = seen @ self._target, overlap @ self._target
        shrink = 1 - 1 / (1 + (SYSTEMATICS.centre * max(snr.max(), 0)) ** 2)
        rest = np.maximum(snr - shrink * shared * centre, 0) ** 2 / (1 - shrink * shared**2)
        # A target that is smaller than its prior allows is still no point source.
        chi2 = max(shrink * centre**2 + rest.max(), max(centre, 0) ** 2)
        return max(
            chi2 * (1 + SYSTEMATICS.spectrum**2) / 2 - TARGET_COST, min(chi2 / 2, TARGET_COST / 2)
        )

    def _is_of_kind(self, seen: np.ndarray, kind: int) -> bool:
        """A point of a kind has a positive flux. One of no kind must differ from the target."""
        if kind < len(self._signs):
            return bool(seen @ self._signs[kind] > 0)
        unlike = seen @ seen - max(seen @ self._target, 0) ** 2
        return bool(unlike > 2 * TARGET_COST + len(seen))


@compiled
def _best_targets(
    snr: np.ndarray, shrink: np.ndarray, along: np.ndarray, across: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For a point of each (kind, brightness): the most χ² that a target beside it gains, at which
    size, and the target's flux there over its error alone."""
    kinds, brightnesses, axes = shrink.shape
    gains, fitted = np.zeros((kinds, brightnesses)), np.zeros((kinds, brightnesses))
    sizes = np.zeros((kinds, brightnesses), np.int64)
    for kind in range(kinds):
        for level in range(brightnesses):
            rest, apart = snr.copy(), np.ones(len(snr))
            for axis in range(axes):
                share, seen = shrink[kind, level, axis], along[kind, axis]
                shared = across[kind, axis]
                for size in range(len(snr)):
                    rest[size] -= share * seen * shared[size]
                    apart[size] -= share * shared[size] ** 2
            for size in range(len(snr)):
                counts = apart[size] > DISTINCT and rest[size] > 0
                if counts and rest[size] ** 2 > gains[kind, level] * apart[size]:
                    sizes[kind, level], fitted[kind, level] = size, rest[size] / apart[size]
                    gains[kind, level] = rest[size] * fitted[kind, level]
    return gains, sizes, fitted


def _unit(vector: np.ndarray) -> np.ndarray:
    return vector / np.linalg.norm(vector)
