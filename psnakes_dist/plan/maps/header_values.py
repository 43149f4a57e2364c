"""What a header adds to a map's settings. A number is used only if it is plausible for that map."""

import math

from psnakes_dist.errors import InputError, Message, Note, map_setting
from psnakes_dist.settings.loading import validate
from psnakes_dist.settings.maps import MapSettings
from psnakes_dist.sky.maps.healpix import HealpixMap
from psnakes_dist.sky.maps.pixels import HeaderBeam, HeaderFrequency, SkyMap
from psnakes_dist.sky.units import MapUnit, parse_unit

HEADER_KEYS = (
    ("unit",),
    ("frame",),
    ("frequency",),
    ("fwhm", "beam"),
    ("own_mask",),
)  # by what they give
CMB_BANDS_GHZ = (10.0, 1000.0)
LARGEST_AXIS_RATIO = 30.0
FEWEST_BEAMS = 25  # in a map
WIDEST_DEG, MOST_PIXELS = 4.0, 20.0  # a FWHM beyond both is no beam
FEWEST_PIXELS = 0.25  # to the FWHM, for values to be per beam


def with_header(settings: MapSettings, sky_map: SkyMap, key: str, notes: list[Note]) -> MapSettings:
    """The settings, with the header's unit, frame, frequency and beam where they are silent."""
    header, given = sky_map.header, settings.model_dump(mode="json", exclude_none=True)
    found: dict[str, object] = {"unit": header.unit or None}
    unit = parse_unit(settings.unit or header.unit)
    if isinstance(sky_map, HealpixMap):
        found["frame"] = sky_map.frame
    if header.frequency is not None and settings.frequency is None:
        found["frequency"] = _frequency(header.frequency, unit, settings.path.name, key, notes)
    if header.beam is not None and not settings.given("fwhm", "beam"):
        _check_beam(header.beam, sky_map, unit, settings.path.name, key)
        notes += header.beam.notes
        major, minor, angle = (f"{value} deg" for value in header.beam[:3])
        found |= (
            {"fwhm": major}
            if major == minor
            else {"beam": {"major": major, "minor": minor, "angle": angle}}
        )
    return validate(MapSettings, found | given)


def _frequency(
    stated: HeaderFrequency, unit: MapUnit, name: str, key: str, notes: list[Note]
) -> str | None:
    if stated.hz is not None:
        return f"{stated.hz} Hz"
    if unit.kind == "cmb" and CMB_BANDS_GHZ[0] <= stated.number <= CMB_BANDS_GHZ[1]:
        setting = map_setting(key, "frequency")
        notes.append(
            Message(f"{stated.origin} is taken as GHz.", "If it is not, give {}.", setting)
        )
        return f"{stated.number} GHz"
    if unit.kind in ("cmb", "rj", "kelvin"):
        raise InputError(
            f"{name} has {stated.origin}, which is no frequency in Hz, and fluxes depend on it.",
            "Give it with its unit, like {}.",
            map_setting(key, "frequency", f"{stated.number:g}GHz"),
        )
    notes.append(f"{stated.origin} is no frequency in Hz, and is not used.")
    return None


def _check_beam(beam: HeaderBeam, sky_map: SkyMap, unit: MapUnit, name: str, key: str) -> None:
    pixel = math.degrees(math.sqrt(sky_map.pixel_area))
    major, minor = max(beam[:2]), min(beam[:2])
    beams = len(sky_map.column) * pixel**2 / (1.133 * major * minor)
    cure = "Give the beam: {}, or beam.major, beam.minor and beam.angle."
    setting = map_setting(key, "fwhm")
    if beams < FEWEST_BEAMS or (major > WIDEST_DEG and major > MOST_PIXELS * pixel):
        problem = f"{major / pixel:,.0f} pixels wide, too wide for this map"
        for word, size in (("arcsec", 3600), ("arcmin", 60)):
            if 1 < major / size / pixel < MOST_PIXELS and major == minor:
                cure = f"If it is in {word}, give {{}}."
                setting = setting._replace(value=f"{major:g}{word}")
    elif unit.kind == "per_beam" and major < FEWEST_PIXELS * pixel:
        problem = f"{major / pixel:.2g} of a pixel, too narrow for a map in {unit.text}"
    elif major > LARGEST_AXIS_RATIO * minor:
        problem = f"{major / minor:,.0f} times its minor axis"
    elif math.isnan(beam.angle):
        problem = "an ellipse without a position angle"
    elif abs(beam.angle) > 360:
        problem = f"at an angle of {beam.angle:g} degrees"
    else:
        return
    raise InputError(
        f"The beam of {name} ({beam.origin}) was read as {major:g} degrees: {problem}.",
        cure,
        setting,
    )
