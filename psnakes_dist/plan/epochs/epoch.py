"""One map of one band, at one time."""

import json
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from psnakes_dist.errors import InputError, Setting
from psnakes_dist.io.paths import FileVersion, as_path, version_of
from psnakes_dist.plan.layout import Layout
from psnakes_dist.plan.maps.bands import open_band, open_companion
from psnakes_dist.plan.tiles import OVERHANG
from psnakes_dist.settings.loading import validate
from psnakes_dist.settings.maps import MapFile, MapSettings
from psnakes_dist.sky.band import Band
from psnakes_dist.sky.reading.times import JULIAN, PLAUSIBLE, Times, times_in

KEY = "maps.0"


class Epoch(NamedTuple):
    """Plain values, as the store keeps them. Its files are opened only where they are needed."""

    settings: dict[str, Any]  # its entry of `maps`
    files: list[str]
    key: int  # a digest of those, wherever they lie
    band: int
    is_model: bool  # whether its band has its unit and its beam
    has_model_pixels: bool
    scale: float  # from its values to its band's
    scatter: float  # of its values, in that unit
    mjd: float  # in the median
    cap: list[float]  # a circle around its data: the centre's unit vector, and the radius

    @property
    def name(self) -> str:
        return Path(self.settings["path"]).name

    @property
    def map(self) -> Band:
        return opened(self.settings)[0]

    @property
    def times(self) -> Times:
        return opened(self.settings)[1]

    def lies_in(self, layout: Layout) -> bool:
        """Whether those patches hold all of its data."""
        return bool(
            self.has_model_pixels or np.mean(layout.owner(self.map.some_places()) < 0) <= OVERHANG
        )

    def patches_in(self, layout: Layout) -> int:
        """Roughly how many of them it has data in."""
        reach = min(self.cap[3] + layout.grid.half_width, np.pi)
        return min(int(2 * np.pi * (1 - np.cos(reach)) / layout.core_area(0)) + 1, len(layout))

    def may_touch(self, layout: Layout, patch: int) -> bool:
        apart = np.arccos(np.clip(layout.plane(patch).axes[2] @ self.cap[:3], -1, 1))
        return bool(apart < self.cap[3] + 1.6 * layout.grid.half_width)


def opened(settings: dict[str, Any]) -> tuple[Band, Times]:
    """The map of an entry, and when each place in it was seen."""
    return _opened(json.dumps(settings), version_of(as_path(settings["path"])))


@lru_cache(maxsize=64)
def _opened(settings: str, _version: FileVersion) -> tuple[Band, Times]:
    entry = validate(MapSettings, json.loads(settings))
    band, time = open_band(entry, KEY)[0], entry.time
    if isinstance(time, MapFile):
        times = open_companion(time, f"{KEY}.time", band.map, [])
        return band, times_in(times, band.map.header.mjd)
    if (mjd := time or band.map.header.mjd) is None:
        raise InputError(
            f"{band.name} has no MJD-OBS, nor a DATE-OBS like 2024-03-01T12:00:00.",
            "Give an MJD or a map of times as {}.",
            Setting(f"{KEY}.time"),
        )
    if not PLAUSIBLE[0] < (mjd := mjd + JULIAN * (mjd > -JULIAN)) < PLAUSIBLE[1]:
        raise InputError(f"The time of {band.name} is {mjd:g}. Give an MJD, like 60371.5.")
    return band, Times(mjd)
