"""Settings from a file, a mapping and flags, with errors that name the key."""

import copy
import difflib
import re
from collections.abc import Hashable, Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar, get_args

import yaml
from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from psnakes_dist.errors import InputError
from psnakes_dist.io.fits_file import is_fits
from psnakes_dist.io.paths import as_path
from psnakes_dist.io.text_file import read_text
from psnakes_dist.settings.config import Config
from psnakes_dist.settings.maps import MapSettings, is_field

ConfigLike = Config | Mapping[str, Any] | str | PathLike[str]
Model = TypeVar("Model", bound=BaseModel)

LARGEST_FILE, DEEPEST, MOST_VALUES = 1 << 20, 20, 200_000
_FILE_KEYS = {
    "path",
    "mask",
    "footprint",
    "flag_mask",
    "bandpass",
    "variance",
    "inverse_variance",
    "error",
    "hits",
    "rho",
    "kappa",
    "time",
    "beam",
    "filter",
    "transfer",
    "profile",
    "labels",
    "subtract",
    "population",
    "ca_file",
    "cert",
    "key",
}
# In place of pydantic's names for Python's types.
_KINDS = {
    "tuple_type": "a list, like [a, b]",
    "model_type": "keys and values, like {key: value}",
    "path_type": "a file's path",
    "string_type": "text",
    **dict.fromkeys(("int_type", "int_parsing", "int_from_float"), "a whole number"),
    **dict.fromkeys(("float_type", "float_parsing"), "a plain number"),
    **dict.fromkeys(("bool_type", "bool_parsing"), "true or false"),
}
# What people call a key, where the nearest in spelling would be another, or its opposite.
_OTHER_NAMES = (
    dict.fromkeys(
        ("ivar", "invvar", "inv_var", "weight", "weights", "wht", "div"), "inverse_variance"
    )
    | dict.fromkeys(("err", "sigma", "uncertainty"), "error")
    | dict.fromkeys(("passband", "transmission"), "bandpass")
    | dict.fromkeys(("psf", "bl", "b_ell"), "beam")
)


def load_config(given: ConfigLike | None, changes: Mapping[str, Any] | None = None) -> Config:
    """Read and check settings. `changes` has dotted keys; a map's own key applies to every map."""
    folder = Path.cwd()
    if isinstance(given, Config):
        given = given.as_mapping()
    elif isinstance(given, str | PathLike):
        folder = as_path(given).expanduser().resolve().parent
        given = read_settings(Path(given))
    settings = _plain_settings(given)
    if not isinstance(settings.get("maps"), list):
        settings["maps"] = [] if settings.get("maps") is None else [settings["maps"]]
    for key, value in (changes or {}).items():
        # Paths in flags are relative to where the command was typed.
        _assign(settings, key.lower(), _from_here(key.lower(), value))
    for key in ("fit_beam", "pixel_window", "polarisation"):
        if key in settings:
            _assign(settings, key, settings.pop(key))
    return validate(Config, settings, folder)


def names_settings(path: Path) -> bool:
    """Whether a path that was given for a map is that of a settings file."""
    return path.suffix.lower() in (".yaml", ".yml")


def is_a_map(path: Path) -> bool:
    """Whether a path that was given for settings is that of a FITS file."""
    if re.search(r"\.(fits?|fts)(\.\w+)?$", path.name, re.IGNORECASE):
        return True
    return path.is_file() and is_fits(path)


def read_settings(path: Path) -> dict[str, Any]:
    """A settings file, unchecked."""
    path = as_path(path).expanduser()
    return _plain_settings(parse_yaml(read_text(path, LARGEST_FILE), str(path)))


def _plain_settings(given: object) -> dict[str, Any]:
    if not isinstance(given, Mapping | None):
        raise InputError("The settings must be keys and values, starting with `maps:`.")
    return dict(_plain_copy(given or {}, [MOST_VALUES]))


def validate(model: type[Model], settings: object, folder: Path | None = None) -> Model:
    """The settings as a `model`, with paths taken from `folder`; or an InputError."""
    try:
        return model.model_validate(settings, context={"folder": folder or Path.cwd()})
    except ValidationError as error:
        problems = sorted(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        raise InputError(_explain(problems[0], model)) from None


def parse_assignment(text: str) -> tuple[str, object]:
    """The key and value of `--set KEY=VALUE`."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set {text!r} is not KEY=VALUE. Write it like --set seed=1.")
    structured = re.match(r"\s*[\[{\"']|(?!\s*\*)[^#:]*$", value)  # a pattern is no alias
    return key.strip(), parse_yaml(value, f"--set {key}") if structured else value


class _Loader(yaml.SafeLoader):
    """Refuses repeated keys, and leaves 01:30:00 and 0123 as text."""

    def construct_mapping(
        self, node: yaml.MappingNode, deep: bool = False
    ) -> dict[Hashable, object]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key.value, str) and key.value.lower() in seen:
                raise yaml.MarkedYAMLError(
                    problem=f"{key.value} is given twice", problem_mark=key.start_mark
                )
            seen.add(str(key.value).lower() if isinstance(key.value, str) else id(key))
        return super().construct_mapping(node, deep)

    def construct_whole_number(self, node: yaml.ScalarNode) -> int | str:
        return int(node.value) if re.fullmatch(r"[-+]?(0|[1-9]\d*)", node.value) else node.value


_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_whole_number)


def parse_yaml(text: str, origin: str) -> Any:
    """YAML as people type it. `origin` names it in messages."""
    text = re.sub(r"(?m)[ \t]+$", "", text).expandtabs(2)
    try:
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{origin}{line}: {error.problem}. Correct the YAML.") from None
    except RecursionError:
        raise InputError(f"{origin} is nested more than {DEEPEST} deep.") from None
    except (yaml.YAMLError, ValueError) as error:
        raise InputError(f"{origin} is not YAML: {str(error).splitlines()[0]}.") from None


def _plain_copy(value: Any, budget: list[int], depth: int = 0) -> Any:
    """A copy with lower-case keys. The limits also stop YAML aliases that multiply."""
    budget[0] -= 1
    if depth > DEEPEST or budget[0] < 0:
        raise InputError(
            f"The settings are nested more than {DEEPEST} deep, or hold over {MOST_VALUES:,} "
            "values."
        )
    if isinstance(value, Mapping):
        return {
            str(key).strip().lower(): _plain_copy(item, budget, depth + 1)
            for key, item in value.items()
        }
    if isinstance(value, list | tuple):
        return [_plain_copy(item, budget, depth + 1) for item in value]
    return value


def _from_here(key: str, value: object) -> object:
    """The value of a dotted key, with its paths made absolute."""
    if isinstance(value, dict):
        return {name: _from_here(f"{key}.{name}".lower(), item) for name, item in value.items()}
    if isinstance(value, list):
        return [_from_here(key, item) for item in value]
    name = re.sub(r"\.\d+|\[\d+\]", "", key)
    is_file = name == "maps" or name.rpartition(".")[2] in _FILE_KEYS
    is_file |= bool(re.search(r"(^|\.)polarisation(\.[qu])?$", name)) and not is_field(value)
    if is_file and isinstance(value, str | Path) and value != "auto":
        return as_path(value).expanduser().resolve()
    return value


def _assign(settings: dict[str, Any], key: str, value: object) -> None:
    parts = re.sub(r"\[(\d+)\]", r".\1", key).split(".")
    if parts[0] in MapSettings.model_fields:
        for index in range(max(len(settings["maps"]), 1)):
            _assign(settings, f"maps.{index}.{key}", value)
        return
    if len(parts) > DEEPEST:
        raise InputError(f"The setting {key[:40]}... is nested more than {DEEPEST} deep.")
    place: Any = settings
    for depth, part in enumerate(parts):
        name: Any = part
        if isinstance(place, list):
            if not part.isdecimal() or int(part) > len(place):
                raise InputError(
                    f"In {key}, {parts[depth - 1]} is a list. "
                    f"Follow it with a number up to {len(place)}."
                )
            name = int(part)
            place += [None] * (name + 1 - len(place))
        if depth == len(parts) - 1:
            if depth == 2 and parts[0] == "maps" and name in ("fwhm", "beam"):
                place.pop("beam" if name == "fwhm" else "fwhm", None)
            place[name] = copy.copy(value)
            return
        inner = place[name] if isinstance(place, list) else place.get(name)
        if part == "polarisation" and isinstance(inner, list):
            inner = dict(zip("qu", inner, strict=False))
        if part in ("q", "u") and isinstance(inner, int | str) and is_field(inner):
            inner = {"field": inner}
        if isinstance(inner, str | Path):  # a section in its short form
            inner = {
                {
                    "beam": "transfer",
                    "filter": "transfer",
                    "cluster": "spec",
                    "cosmology": "name",
                }.get(part, "path"): inner
            }
        if not isinstance(inner, dict | list):
            inner = [] if parts[depth + 1].isdecimal() else {}
        place[name] = place = inner


def all_keys(model: type[BaseModel], prefix: str = "") -> Iterator[str]:
    """Every dotted key of a section, with 0 for a list's index."""
    for name, field in model.model_fields.items():
        yield prefix + name
        listed = "0." if getattr(field.annotation, "__origin__", None) is tuple else ""
        for inner in (field.annotation, *get_args(field.annotation)):
            if isinstance(inner, type) and issubclass(inner, BaseModel):
                yield from all_keys(inner, f"{prefix}{name}.{listed}")


def _explain(problem: ErrorDetails, model: type[BaseModel]) -> str:
    # pydantic adds the member of a union that it tried to the location.
    parts = [str(part) for part in problem["loc"]]
    unknown = problem["type"] == "extra_forbidden"
    parts = [
        p
        for p in parts[:-1] + parts[-1:] * (not unknown)
        if not re.search(r"[\[-]|^[A-Z]|^(int|str)$", p)
    ] + parts[-1:] * unknown
    key = ".".join(parts)
    if unknown:
        parent = "".join(("0" if part.isdecimal() else part) + "." for part in parts[:-1])
        meant = _OTHER_NAMES.get(parts[-1], parts[-1])

        def likeness(valid: str) -> float:
            home, _, name = valid.rpartition(".")
            bonus = 0.25 * (f"{home}.".lstrip(".") == parent) - 0.01 * valid.count(".")
            return difflib.SequenceMatcher(None, name, meant).ratio() + bonus

        return (
            f"Unknown setting {key!r}. "
            f"The nearest valid key is {max(all_keys(model), key=likeness)!r}."
        )
    if key == "maps" and problem["type"] in ("missing", "too_short"):
        return "No map was given. Name a FITS file, or list it under `maps:` in the settings."
    if problem["type"] == "missing":
        return f"The setting {key} is missing. Add it."
    limits = problem.get("ctx", {})
    if problem["type"] == "too_long":
        cure = " Give many regions one zone, with a map of labels." if key == "zones" else ""
        count, most = len(problem["input"]), limits["max_length"]
        return f"Setting {key} has {count:,} entries. Give at most {most}.{cure}"
    if problem["type"] == "too_short":
        return f"Setting {key} has too few entries. Give at least {limits['min_length']}."
    if problem["type"] in _KINDS:
        return f"Setting {key}: give {_KINDS[problem['type']]}, not {str(problem['input'])[:40]!r}."
    message = problem["msg"].removeprefix("Value error, ").rstrip(".")
    message = message.replace("Input should be", "it must be")
    if problem["type"] == "string_pattern_mismatch":
        message = (
            "Give a size like 4GB"
            if key.endswith("memory")
            else "Give one word, without spaces or quotes"
        )
    if problem["type"] != "value_error":
        message += f", not {str(problem['input'])[:40]!r}"
    return f"Setting {key}: {message}." if key else f"Setting {message}."
