"""The arguments of `find`, as settings. What they hold in memory is written to files."""

from collections.abc import Callable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from psnakes_dist.errors import InputError
from psnakes_dist.plan.maps.bands import open_file
from psnakes_dist.settings.loading import validate
from psnakes_dist.settings.maps import DEPTH_KEYS, MapFile, MapSettings
from psnakes_dist.sky.maps.in_memory import FORMS, Pixelling, is_one_map, write_map

COMPANIONS = ("mask", "footprint", "flag_mask", *DEPTH_KEYS)
ORDERINGS = {"ring": "ring", "nest": "nested", "nested": "nested"}
CURVES = ("beam", "filter")  # an array of these has a value for each ell from 0


class _Written(NamedTuple):
    name: str


def settings_of(
    sky: Any, given: Mapping[str, Any], folder: Path
) -> Callable[[Path], dict[str, Any]]:
    """Write the arrays in `folder`. The result gives the settings for wherever that is moved."""
    given = {key: value for key, value in given.items() if value is not None}
    for key in given.keys() & {"maps", "path"}:
        raise InputError(f"find takes no {key}. Give the map, or a list of them, as `sky`.")
    own = {key: given.pop(key) for key in MapSettings.model_fields if key in given}
    skies = [sky] if is_one_map(sky) else list(sky)
    if not skies:
        raise InputError(f"sky is empty. Give {FORMS}.")
    shares = {key: _for_each(key, value, len(skies), is_one_map(sky)) for key, value in own.items()}
    files, maps = _Files(folder, len(skies) > 1), []
    for band, one in enumerate(skies):
        entry = {key: values[band] for key, values in shares.items() if values[band] is not None}
        maps.append(files.entry(one, entry, band))

    def placed(place: Path) -> dict[str, Any]:
        def moved(value: object) -> object:
            return place / value.name if isinstance(value, _Written) else value

        return given | {"maps": [{k: moved(v) for k, v in entry.items()} for entry in maps]}

    return placed


def _for_each(key: str, value: Any, bands: int, is_alone: bool) -> list[Any]:
    is_quantities = key in ("fwhm", "frequency") and isinstance(value, np.ndarray) and value.ndim
    if is_alone or (is_one_map(value) and not is_quantities):
        return [value] * bands
    if len(value) != bands:
        raise InputError(
            f"{key} has {len(value)} values, and there are {bands} maps. Give one, or one for each."
        )
    return list(value)


class _Files:
    """Writes each object once, so that a mask that all the bands have is one file."""

    def __init__(self, folder: Path, are_numbered: bool):
        self._folder, self._are_numbered = folder, are_numbered
        self._written: dict[tuple[int, str, Pixelling], _Written] = {}

    def entry(self, sky: Any, entry: dict[str, Any], band: int) -> dict[str, Any]:
        if entry.get("unit") is not None:
            entry["unit"] = str(entry["unit"])
        if (ordering := entry.get("ordering")) is not None:
            if (ordering := ORDERINGS.get(str(ordering).lower())) is None:
                raise InputError(f'ordering is {entry["ordering"]!r}. Give "ring" or "nested".')
            entry["ordering"] = ordering
        entry["path"] = self._file(sky, "sky", band, Pixelling(ordering))
        for key in (*COMPANIONS, *CURVES):
            value = entry.get(key)
            if value is not None and not isinstance(value, Mapping | str | PathLike):
                beside = self._pixelling_of(entry, key, value)
                entry[key] = self._file(value, key, band, beside)
        return entry

    def _pixelling_of(self, entry: Mapping[str, Any], key: str, value: object) -> Pixelling:
        if key in CURVES:
            return Pixelling()
        choice = {name: entry.get(name) for name in MapFile.model_fields}
        if isinstance(choice["path"], _Written):
            choice["path"] = self._folder / choice["path"].name
        own = open_file(validate(MapFile, choice), "maps.0")
        # A bare array is RING, as healpy reads it, whatever the map's own file is.
        return Pixelling(entry.get("ordering"), getattr(own, "shape", None), own.frame)

    def _file(self, value: Any, key: str, band: int, pixelling: Pixelling) -> object:
        if isinstance(value, str | PathLike):
            return value
        if (known := (id(value), key, pixelling)) not in self._written:
            stem = key + str(band) * self._are_numbered
            is_image = key == "beam" and getattr(value, "ndim", 2) == 2 and is_one_map(value)
            path = self._folder / f"{stem}.{'txt' if key in CURVES and not is_image else 'fits'}"
            if is_image:
                write_map(value, path, key, Pixelling(shape=getattr(value, "shape", None)))
            elif key in CURVES:
                _write_curve(value, path, key)
            else:
                write_map(value, path, key + f"[{band}]" * self._are_numbered, pixelling)
            self._written[known] = _Written(path.name)
        return self._written[known]


def _write_curve(values: Any, path: Path, key: str) -> None:
    if not (isinstance(values, np.ndarray) and values.ndim == 1 and values.dtype.kind == "f"):
        raise InputError(f"Give {key} as a path, a mapping, or an array with a value for each ell.")
    np.savetxt(path, np.c_[np.arange(len(values)), values], "%d %.17g")
