"""Modes that were filtered out of a map, though its settings do not say so.

They are far quieter than the rest, so the search leans on them, and there a source has no light.
"""

from functools import lru_cache

import numpy as np
from scipy.ndimage import distance_transform_edt, uniform_filter

from psnakes_dist.model.beams import gaussian_transfer
from psnakes_dist.sky.geometry.grid_tiling import GridTiling
from psnakes_dist.store.store import Store
from psnakes_dist.survey.patch.cutting import VALID_COVERAGE

LOOKED_AT = 3  # patches, the fullest
# Where the beam passes this much of the power, the sky's large scales have died away, and noise
# has not. A mode with under GAP of the power there was cut.
FLOOR_BETWEEN, GAP = (0.05, 0.25), 0.1
FEWEST_MODES = 200  # to measure that floor on


def shares_in_gaps(store: Store, searched: np.ndarray) -> list[float]:
    """For each band, the share of a point source's power that would lie in such modes.

    It is NaN for a band whose filter is known.
    """
    if isinstance(store.layout.tiling, GridTiling):  # an array's gaps are part of its beam
        return []
    manifest, fullest = store.manifest, np.argsort(-searched, kind="stable")[:LOOKED_AT]
    images = [store.image("patches", patch) for patch in fullest.tolist()]
    shares, learnt = [], manifest.learnt_beams or []
    has_bowl = [band for band, own in enumerate(learnt) if own.change and own.change.bowl]
    for band, beam in enumerate(manifest.beams):
        # The second moment of the profile would be thrown by a beam's wings.
        sigma = beam["radii"][int(np.argmax(np.array(beam["profile"]) < np.exp(-0.5)))]
        found = [
            share_in_gaps(layers[0, band], layers[1, band] > VALID_COVERAGE, sigma)
            for layers in images
            if layers is not None and not (store.recipe.filtered[band] or band in has_bowl)
        ]
        shares.append(float(np.median(found or [np.nan])))
    return shares


def share_in_gaps(image: np.ndarray, valid: np.ndarray, sigma: float) -> float:
    """Σ B² over the modes whose power is under GAP of the noise's, over Σ B² of all.

    Args:
        image, valid: (y, x): a square patch, and where it has data.
        sigma: Of a point source, whose transform is B, in pixels.
    """
    if not valid.any():
        return 0.0
    window = _window(valid.tobytes(), len(valid))
    modes = np.fft.fft2(np.where(valid, image - image[valid].mean(), 0) * window)
    # Over about four independent modes, so that one in five hundred falls below GAP by chance.
    width = 1 + 2 * round(len(image) / np.sqrt(valid.sum()))
    power = uniform_filter(np.abs(modes) ** 2, width, mode="wrap")
    eta = np.fft.fftfreq(len(image))
    source = gaussian_transfer(2 * sigma**2, np.hypot(eta[:, None], eta))
    floor = power[(source > FLOOR_BETWEEN[0]) & (source < FLOOR_BETWEEN[1])]
    if floor.size * valid.mean() < FEWEST_MODES:
        return 0.0
    is_cut = (power < GAP * np.median(floor)) & (source > FLOOR_BETWEEN[1])
    return float(source[is_cut].sum() / source.sum())


@lru_cache(maxsize=LOOKED_AT)
def _window(valid: bytes, side: int) -> np.ndarray:
    """It rises from the edges and the holes. Most bands share theirs."""
    padded = np.pad(np.frombuffer(valid, bool).reshape(side, -1), 1)
    inside = distance_transform_edt(padded)[1:-1, 1:-1]
    return np.sin(np.pi / 2 * np.minimum(inside / (0.7 * inside.max()), 1)) ** 2
