"""Settings that carry units. Each is held as a number in one unit, and written back with it."""

import math
import re
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field, PlainSerializer, ValidationInfo

from psnakes_dist.errors import InputError
from psnakes_dist.io.paths import as_path
from psnakes_dist.model.scaling import KELVIN_PER_KEV
from psnakes_dist.sky.geometry.frames import ARCMIN

_NUMBER_AND_UNIT = re.compile(
    r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*?)\s*", re.DOTALL
)

# The size of each spelling, in the unit that the setting is held in. Spellings are in lower case.
ANGLES = {
    **dict.fromkeys(["arcmin", "arcmins", "arcminute", "arcminutes", "amin", "'", "′", "’"], 1.0),
    **dict.fromkeys(["arcsec", "arcsecs", "arcsecond", "arcseconds", "asec", '"', "″"], 1 / 60),
    **dict.fromkeys(["deg", "degree", "degrees", "°"], 60.0),
    **dict.fromkeys(["rad", "radian", "radians"], 1 / ARCMIN),
    "mas": 1 / 60_000,
}
FLUXES = {"jy": 1e3, "mjy": 1.0, "ujy": 1e-3}
FREQUENCIES = {"hz": 1e-9, "khz": 1e-6, "mhz": 1e-3, "ghz": 1.0, "thz": 1e3}
_WAVELENGTHS = {
    "m": 1.0,
    "cm": 1e-2,
    "mm": 1e-3,
    "um": 1e-6,
    "µm": 1e-6,
    "μm": 1e-6,
    "micron": 1e-6,
}
_DENSITIES = {
    spelling.format(area): size
    for area, size in (("deg", 1.0), ("arcmin", 3600.0))
    for spelling in ("/{}2", "1/{}2", "{}-2", "per{}2")
} | dict.fromkeys(["/sr", "1/sr", "sr-1", "persr"], math.radians(1) ** 2)
_DURATIONS = {"s": 1.0, "sec": 1.0, "min": 60.0, "h": 3600.0, "hr": 3600.0, "d": 86400.0}


def split_quantity(value: Any) -> tuple[float, str]:
    """The number and the unit's text of a string, a plain number or an astropy quantity."""
    if hasattr(value, "unit"):
        return float(value.value), str(value.unit)
    found = _NUMBER_AND_UNIT.fullmatch(str(value).replace("\u2212", "-"))
    if not found or found[2].startswith(",") or not math.isfinite(float(found[1])):
        raise ValueError(f"{value!r} is not a number with a unit; use a point for decimals")
    return float(found[1]), found[2]


def convert(value: object, sizes: dict[str, float], example: str) -> float:
    """A quantity's number, times the size that `sizes` gives its unit."""
    number, unit = split_quantity(value)
    key = re.sub(r"[\s^*]", "", unit).lower()
    if sizes is FREQUENCIES and key in _WAVELENGTHS and number > 0:
        number, key = 0.299792458 / (number * _WAVELENGTHS[key]), "ghz"
    if key not in sizes:
        cause = f"{unit!r} is not a unit for this" if unit else f"{value!r} needs a unit"
        raise ValueError(f"{cause}; write it like {example}")
    # Rounded, so that 1.05 deg and 63 arcmin are the same setting.
    return float(f"{number * sizes[key]:.13g}")


def positive_quantity(name: str, value: object, kind: str, example: str) -> float:
    """An angle in arcmin, a frequency in GHz or a flux in mJy, from the flag or argument `name`."""
    try:
        number = convert(value, {"angle": ANGLES, "flux": FLUXES}.get(kind, FREQUENCIES), example)
    except ValueError as error:
        raise InputError(f"{name}: {error}.") from None
    if number <= 0:
        raise InputError(f"{name} must be above 0.")
    return number


def _reader(sizes: dict[str, float], example: str) -> BeforeValidator:
    return BeforeValidator(lambda value: convert(value, sizes, example))


def _writer(unit: str, size: float = 1.0) -> PlainSerializer:
    return PlainSerializer(lambda value: f"{value / size:.13g} {unit}", return_type=str)


def _seconds(value: object) -> float:
    if found := re.fullmatch(r"(?:(\d+)-)?(\d+):(\d\d):(\d\d)", str(value)):
        return sum(
            int(n or 0) * size for n, size in zip(found.groups(), (86400, 3600, 60, 1), strict=True)
        )
    return convert(value, _DURATIONS, "90 s, 30 min or 02:00:00")


def _absolute(path: Path, info: ValidationInfo) -> Path:
    if not (path := as_path(path).expanduser()).is_absolute():
        path = (info.context or {}).get("folder", Path.cwd()) / path
    return path.resolve()


def _as_text(value: object) -> str:
    number, unit = split_quantity(value)
    return f"{number!r} {unit}".strip()


Arcmin = Annotated[float, Field(gt=0), _reader(ANGLES, "7.22arcmin"), _writer("arcmin")]
Degrees = Annotated[
    float, _reader({key: size / 60 for key, size in ANGLES.items()}, "20deg"), _writer("deg")
]
Gigahertz = Annotated[float, Field(gt=0), _reader(FREQUENCIES, "143GHz"), _writer("GHz")]
PerSquareDegree = Annotated[float, Field(gt=0), _reader(_DENSITIES, "0.1/deg2"), _writer("/deg2")]
Kelvin = Annotated[
    float, Field(gt=0), _reader({"k": 1.0, "kev": KELVIN_PER_KEV}, "20K or 5keV"), _writer("K")
]
Seconds = Annotated[float, Field(gt=0), BeforeValidator(_seconds), _writer("s")]
FilePath = Annotated[Path, AfterValidator(_absolute)]
# Its meaning depends on the map, so it stays text until the map has been read.
Amount = Annotated[str, BeforeValidator(_as_text)]
