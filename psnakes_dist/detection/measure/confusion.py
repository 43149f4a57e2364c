"""The part of the measured noise that is sources too faint to have been subtracted.

They belong in a flux's error. But the odds count them as sources already, so a peak is weighed
against the noise without them. Noise is symmetric and sources are not: for sources of S/N s, n to a
beam, the filtered map gains the cumulants 2n⟨s⟩, n⟨s²⟩ and 2n⟨s³⟩/3. So the third gives the others.
"""

import math
from typing import NamedTuple

import numpy as np

from psnakes_dist.detection.scene.residual import Residual
from psnakes_dist.detection.scene.scene import Scene

# S/N. Fainter sources are put back, since taking out the highest peaks of noise would skew it.
FAINT = 5.5
# Under the default prior: the mean and the variance that those add, over their third cumulant.
# Both are an eighth above the integrals, as simulations show: the cut at FAINT lowers the skew.
PER_SKEW = (0.25, 0.46)
SPARSE_SKEW = 0.08  # of a sky with a source above S/N 2 in every 200 beams or so
MOST_SKEW, LEAST_VARIANCE = 1.0, 0.7  # beyond these, a sky has emission or artefacts


class Confusion(NamedTuple):
    """Of ν at a place that has no source: its mean and its variance."""

    mean: float = 0.0
    variance: float = 1.0

    def ln_gain(self, snr: np.ndarray) -> np.ndarray:
        """What that adds to the ln evidence of a peak with this measured S/N."""
        return ((snr - self.mean) ** 2 / self.variance - snr**2) / 2


def confusion_of(scene: Scene, residual: Residual) -> Confusion:
    """In the quiet parts of a patch that was searched for points, with a measured noise."""
    background, radius = residual.background, scene.psf.typical_radius
    quiet = scene.apodised.usable[::2, ::2] & background.gaussian[::2, ::2]
    if not (scene.psf.points and scene.apodised.noise is None and quiet.any()):
        return Confusion()
    snr = residual.local_snr(radius)[::2, ::2][quiet]
    if faint := [own.parts[0] for own in scene.accepted if own.free.snr < FAINT]:
        modes = residual.modes() + residual.modes_of(faint)
        snr = background.local_snr(radius, modes)[::2, ::2][quiet]
    snr = snr.clip(-FAINT, FAINT)
    offsets = snr - snr.mean()
    skew = np.clip(np.mean(offsets * offsets * offsets), 0, MOST_SKEW)
    mean, variance = np.subtract((snr.mean(), snr.var()), np.multiply(PER_SKEW, skew))
    # It is phased in from one standard error. Without faint sources, the odds are too high already.
    error = math.sqrt(math.pi * residual.peak_width**2 / len(snr))
    share = np.clip((skew - error) / SPARSE_SKEW, 0, 1)
    return Confusion(
        float(share * mean), float(1 - share * (1 - np.clip(variance, LEAST_VARIANCE, 1)))
    )
