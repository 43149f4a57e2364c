"""The part of a run's catalogue that is to be described: a cut in S/N, and a part of the sky."""

import io
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy import units as u
from astropy.table import Table

from psnakes_dist.catalogue.filters import comparisons, rows_where
from psnakes_dist.errors import InputError, Setting
from psnakes_dist.plan.products.other_map import OtherMap
from psnakes_dist.sky.geometry.frames import directions_of, rotate, to_angles, to_icrs
from psnakes_dist.sky.maps.pixels import SkyMap, sample
from psnakes_dist.store.outputs import FOOTPRINT
from psnakes_dist.survey.reduce.reduction import Reduction

PLACES = ("ra", "dec", "glon", "glat")
# Points that the area of a part of the sky is counted on: in all, and at least for each patch.
POINTS, POINTS_EACH = 400_000, 64


class Sample(NamedTuple):
    """Rows above both limits, at places that pass the terms `sky` and lie where `mask` is 1."""

    snr: float = 0.0
    snr_fixed: float = 0.0
    sky: str = ""
    mask: SkyMap | None = None

    @property
    def where(self) -> str:
        """The filter that chooses its rows, but for the mask."""
        limits = [
            f"{name}>{own:g}" for name, own in zip(self._fields[:2], self, strict=False) if own
        ]
        return " ".join([*limits, self.sky]).strip()

    @property
    def is_whole_sky(self) -> bool:
        return not self.sky and self.mask is None

    def holds(self, vectors: np.ndarray) -> np.ndarray:
        """Whether each direction lies in its part of the sky."""
        angles = [*to_angles(vectors), *to_angles(rotate(to_icrs("galactic").T, vectors))]
        kept = rows_where(Table(list(np.degrees(angles)), names=PLACES), self.sky)
        return kept if self.mask is None else kept & (sample(self.mask, vectors) > 0.5)


WHOLE = Sample()  # all the rows of a run's present cut


def sample_of(
    where: str, mask: Path | None, frame: str | None, min_latitude_arcmin: float | None
) -> Sample:
    """`frame` is the mask's. Raises an InputError for a term whose effect cannot be foreseen."""
    limits, sky = {"snr": 0.0, "snr_fixed": 0.0}, []
    for term, name, lowest in comparisons(where):
        if name in limits and lowest is not None:
            limits[name] = max(limits[name], float(lowest))
        elif name in PLACES:
            sky.append(term)
        else:
            raise InputError(
                f"The effect of {term!r} cannot be worked out from the noise.",
                "In {}, give only lower limits on snr and snr_fixed, and terms in "
                f"{', '.join(PLACES)}. For other cuts, use the table of `inject`.",
                Setting("where"),
            )
    if min_latitude_arcmin:
        sky.append(f"|glat|>{min_latitude_arcmin / 60:g}")
    pixels = None if mask is None else OtherMap.at(mask, frame).pixels()
    return Sample(limits["snr"], limits["snr_fixed"], " ".join(sky), pixels)


def places_in(
    chosen: Sample, reduction: Reduction, places: np.ndarray, patches: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Those of a run's SAMPLE rows that stand for the sample's sky, and their patches.

    Each patch's share out the area that it has there. If none of them lies there, they all serve.
    """
    areas, inside = reduction.coverage["searched"].sum(axis=1), np.ones(len(places), bool)
    if not chosen.is_whole_sky:
        areas, inside = areas * _shares(chosen, reduction), chosen.holds(directions_of(places))
        inside |= (np.bincount(patches, inside, len(areas)) == 0)[patches]
    inside &= areas[patches] > 0
    places, patches = places[inside], patches[inside]
    places["area"] *= areas[patches] / np.bincount(patches, places["area"])[patches]
    return places, patches


def _shares(chosen: Sample, reduction: Reduction) -> np.ndarray:
    """Of each patch's searched area, counted on a jittered grid."""
    from mocpy import MOC

    layout, rng = reduction.store.layout, np.random.default_rng(0)
    searched = np.flatnonzero(reduction.coverage["searched"].any(axis=1)).tolist()
    side = math.isqrt(max(POINTS // len(searched), POINTS_EACH))
    half = layout.grid.half_width - (layout.border - 1) * layout.grid.pixel
    vectors, weights = [], []
    for patch in searched:
        steps = np.indices((side, side)).reshape(2, -1) + rng.random((2, side**2))
        plane, offsets = layout.plane(patch), half * (2 * steps / side - 1)
        own, stretch = plane.deproject(*offsets), plane.stretch(*offsets)
        in_core = layout.holds(patch, own) & (stretch > 0)
        vectors.append(own[in_core])
        weights.append(stretch[in_core])
    patches = np.repeat(searched, list(map(len, weights)))
    every, weight = np.concatenate(vectors), np.concatenate(weights)
    if content := reduction.store.folder.read(FOOTPRINT):
        moc = MOC.from_fits(io.BytesIO(content))
        has_data = moc.contains_lonlat(*(to_angles(every) * u.rad))
        # A patch with only a sliver of data may have no point on it.
        weight *= has_data | (np.bincount(patches, has_data) == 0)[patches]
    within, total = (
        np.bincount(patches, own, len(layout)) for own in (weight * chosen.holds(every), weight)
    )
    return within / np.maximum(total, 1e-300)
