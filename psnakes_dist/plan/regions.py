"""Where the zones lie. Directions are ICRS unit vectors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from psnakes_dist.errors import Note, about
from psnakes_dist.plan.maps.bands import open_file
from psnakes_dist.settings.zones import ZoneSettings
from psnakes_dist.sky.geometry import frames
from psnakes_dist.sky.maps.pixels import SkyMap, sample


@dataclass(frozen=True)
class Latitudes:
    to_icrs: np.ndarray  # of their frame
    lowest_deg: float
    highest_deg: float

    def holds(self, vectors: np.ndarray) -> np.ndarray:
        latitude = np.degrees(frames.to_angles(frames.rotate(self.to_icrs.T, vectors))[1])
        return (latitude >= self.lowest_deg) & (latitude <= self.highest_deg)


@dataclass(frozen=True)
class Disc:
    to_icrs: np.ndarray  # of the frame that `centre` is in
    centre: np.ndarray
    radius_deg: float

    def holds(self, vectors: np.ndarray) -> np.ndarray:
        own = frames.rotate(self.to_icrs.T, vectors)
        return np.degrees(frames.separation(own, self.centre)) <= self.radius_deg


@dataclass(frozen=True)
class Labelled:
    labels: SkyMap
    label: int | None

    def holds(self, vectors: np.ndarray) -> np.ndarray:
        return np.rint(sample(self.labels, vectors)) == self.label


Region = Latitudes | Disc | Labelled


def region_of(zone: ZoneSettings, key: str, beside: SkyMap) -> tuple[Region, list[Note]]:
    """The region, and what was assumed in reading it. `beside` is the first map."""
    if zone.labels is not None:
        labels = open_file(zone.labels, f"{key}.labels", beside)
        notes: list[Note] = [about(f"{key}.labels", note) for note in labels.header.assumptions]
        return Labelled(labels, zone.label), notes
    if (disc := zone.disc) is not None:
        centre = frames.to_vectors(math.radians(disc.lon), math.radians(disc.lat))
        return Disc(frames.to_icrs(zone.frame), centre, disc.radius), []
    assert zone.latitude is not None
    return Latitudes(frames.to_icrs(zone.frame), *zone.latitude), []


def zone_of(regions: Sequence[Region], vectors: np.ndarray) -> np.ndarray:
    """The number, from 1, of the first region that holds each direction; 0 if none does."""
    zone = np.zeros(vectors.shape[:-1], int)
    for number in range(len(regions), 0, -1):
        zone[regions[number - 1].holds(vectors)] = number
    return zone
