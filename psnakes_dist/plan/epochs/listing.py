"""The entries of `maps`, with one for each file that a pattern matches."""

import re
from pathlib import Path
from typing import Any, NamedTuple

from psnakes_dist.errors import InputError, Setting
from psnakes_dist.io.paths import as_path, is_full_path, matching
from psnakes_dist.settings.config import Config, flatten
from psnakes_dist.settings.loading import validate
from psnakes_dist.settings.maps import MapSettings

MOST_EPOCHS = 20_000  # maps, of all the bands; it is part of the store's format
WILDCARD = r"\*|\?|\[[^]/]+\]"


class Listed(NamedTuple):
    """One epoch's entry, before any file is read."""

    settings: dict[str, Any]  # as a settings file would hold it
    science: dict[str, object]  # by dotted key, with files as Paths

    @property
    def files(self) -> list[Path]:
        """The map's comes first."""
        return list(dict.fromkeys(own for own in self.science.values() if isinstance(own, Path)))


def listed_epochs(config: Config) -> list[Listed]:
    """In the settings' order, and then by name."""
    _check(config)
    entries = [own for entry in config.maps for own in _matching(entry)]
    if len(entries) > MOST_EPOCHS:
        raise InputError(f"There are {len(entries):,} maps. Give at most {MOST_EPOCHS:,} to a run.")
    return [
        Listed(own.model_dump(mode="json", exclude_none=True), dict(flatten(own.model_dump())))
        for own in entries
    ]


def _matching(entry: MapSettings) -> list[MapSettings]:
    """What the path's wildcards have matched goes into those of the entry's other files."""
    pattern = str(entry.path)
    if entry.path.exists() or not re.search(WILDCARD, pattern):
        return [entry]
    if not (paths := matching(entry.path)):
        raise InputError(f"No file matches {pattern}. Check the pattern.")
    wildcards, parts = re.findall(WILDCARD, pattern), re.split(WILDCARD, pattern)
    groups = ["([^/]*)" if own == "*" else "(.)" for own in wildcards]
    reader = "".join(
        re.escape(own) + group for own, group in zip(parts, [*groups, ""], strict=True)
    )

    def filled(value: object, texts: tuple[str, ...]) -> object:
        if isinstance(value, dict):
            return {key: filled(item, texts) for key, item in value.items()}
        if not isinstance(value, str) or not is_full_path(value) or as_path(value).exists():
            return value
        if len(between := re.split(WILDCARD, value)) == 1:
            return value
        if len(between) != len(parts):
            raise InputError(f"{value} needs as many wildcards as {pattern}, to be paired with it.")
        return "".join(own + text for own, text in zip(between, [*texts, ""], strict=True))

    given = entry.model_dump(mode="json", exclude_none=True)
    matches = filter(None, (re.fullmatch(reader, path) for path in paths))
    return [validate(MapSettings, filled(given, own.groups())) for own in matches]


def _check(config: Config) -> None:
    source = config.source
    for key, is_given in {
        "source.template": source.template != "point",
        "source.null": source.null,
        "source.spectrum": source.spectrum and source.spectrum.kind == "sz",
        "output.maps": config.output.maps,
        "maps.0.polarisation": any(own.polarisation for own in config.maps),
        "maps.0.noise": any(own.noise for own in config.maps),
    }.items():
        if is_given:
            raise InputError(
                "Light curves are of points, in total intensity and in the noise that is measured.",
                "Leave out {}.",
                Setting(key),
            )
