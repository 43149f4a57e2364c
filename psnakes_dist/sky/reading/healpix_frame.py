"""The frame of a HEALPix map: from its cards, its mission, or the Galactic plane in it."""

import re
from dataclasses import replace
from typing import TYPE_CHECKING, get_args

import numpy as np

from psnakes_dist.errors import InputError, Note, map_setting
from psnakes_dist.sky.geometry import frames
from psnakes_dist.sky.geometry.frames import FrameName
from psnakes_dist.sky.maps.healpix import HealpixMap
from psnakes_dist.sky.maps.pixels import MapChoice, sample
from psnakes_dist.sky.reading.headers import text

if TYPE_CHECKING:
    from astropy.io import fits

MISSIONS = {
    "WMAP": r"\bWMAP",
    "Planck": r"\bPLANCK|\b[HL]FI\b",
    "ACT": r"\bACT(POL)?\b",
    "SPT": r"\bSPT",
}
ALWAYS_GALACTIC = ("WMAP", "Planck")
# The plane is looked for in sectors of longitude, and in three belts of |b| in degrees.
SECTORS, PLANE, FLANK, FAR = 36, (0.0, 2.0), (8.0, 14.0), (25.0, 60.0)
# A sector of pure CMB shows it one time in six, so that one map in a million passes by chance.
FEWEST_SECTORS, LEAST_SHARE = 18, 0.7


def mission_of(header: "fits.Header") -> str:
    """The CMB experiment that a header names; empty if none."""
    if text(header, "EXTNAME").upper() == "ARCHIVE MAP TABLE":  # as WMAP's archive has it
        return "WMAP"
    names = " ".join(text(header, key) for key in ("TELESCOP", "INSTRUME", "MISSION")).upper()
    return next((name for name, pattern in MISSIONS.items() if re.search(pattern, names)), "")


def frame_of(
    header: "fits.Header", pixels: HealpixMap, choice: MapChoice, notes: list[Note]
) -> FrameName:
    """`pixels` is the map in any frame. A mask or a depth map may take that of its own map."""
    stated = (text(header, key) for key in ("COORDSYS", "SKYCOORD", "COORD"))
    name = choice.frame or next(
        (word for word in stated if word.lower() not in ("", "unknown")), ""
    )
    if frame := frames.frame_named(name):
        return frame
    if name:
        raise unknown_frame(f"{choice.path} has the unknown frame {name!r}.", choice)
    if (mission := mission_of(header)) in ALWAYS_GALACTIC:
        frame, why = "galactic", f"{mission}'s maps are"
    elif frame := frame_by_galactic_plane(pixels):
        why = "the Galactic plane in it shows"
    elif isinstance(choice.beside, HealpixMap):
        frame, why = frames.frame_named(choice.beside.frame), "the map is"
    if frame is None:
        raise unknown_frame(
            f"{choice.path} names no frame, and every position depends on it.", choice
        )
    notes.append(f"The header names no frame. It is {frame}, as {why}.")
    return frame


def unknown_frame(cause: str, choice: MapChoice) -> InputError:
    """The error that asks for the frame of this file."""
    setting = map_setting(choice.key, "frame", "galactic")
    return InputError(cause, "Give {}, or equatorial, or ecliptic.", setting)


def frame_by_galactic_plane(pixels: HealpixMap) -> FrameName | None:
    """The one frame in which the map has a thin bright band, or a masked one, along b = 0."""
    found = [
        frame
        for frame in get_args(FrameName)
        if _shows_the_plane(replace(pixels, to_icrs=frames.to_icrs(frame)))
    ]
    return found[0] if len(found) == 1 else None


def _shows_the_plane(sky_map: HealpixMap) -> bool:
    plane, flank, far = (_belt(sky_map, *belt) for belt in (PLANE, FLANK, FAR))
    testable = (far.count(axis=-1) > far.shape[-1] / 2).all(axis=0)  # data on both sides
    masked = plane.count(axis=(0, 2)) < 0.2 * plane[:, 0].size
    peak = np.ma.median(plane, axis=(0, 2))
    beside, floor = (np.ma.median(belt, axis=-1) for belt in (flank, far))
    # Zodiacal light and a survey's pattern of depth are broad: their flanks lie above half height.
    bright = (peak - beside > np.maximum(beside - floor, 0)).filled(False).all(axis=0)
    return testable.sum() >= FEWEST_SECTORS and (masked | bright)[testable].mean() >= LEAST_SHARE


def _belt(sky_map: HealpixMap, low: float, high: float) -> np.ma.MaskedArray:
    """Values as (north or south, sector, sample), masked where they are missing or 0."""
    rng, shape = np.random.default_rng(0), (2, SECTORS, 40)
    lon = (np.arange(SECTORS)[:, None] + rng.random(shape)) * 2 * np.pi / SECTORS
    lat = np.radians(rng.uniform(low, high, shape)) * np.array([1, -1])[:, None, None]
    values = sample(sky_map, frames.rotate(frames.to_icrs("galactic"), frames.to_vectors(lon, lat)))
    return np.ma.masked_where(~(np.abs(values) > 0), values)
