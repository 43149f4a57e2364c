"""Map units as headers spell them, and their value in flux."""

import re
import warnings
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal

from psnakes_dist.errors import InputError, Message, Note, Setting, map_setting
from psnakes_dist.model.bandpasses import Bandpass
from psnakes_dist.model.spectra import cmb_anisotropy, power_law

if TYPE_CHECKING:
    from astropy.units import UnitBase

Kind = Literal["cmb", "rj", "kelvin", "intensity", "per_beam", "per_pixel", "compton_y", "other"]

_PREFIXES = {"": "", "k": "k", "m": "m", "milli": "m", "u": "u", "mu": "u", "micro": "u", "n": "n"}
_PREFIX = "(|k|milli|micro|mu|m|u|n)"
_THERMODYNAMIC = "cmb|tcmb|thermodynamic|thermodynamictemperature|thermo|therm|th"
_RAYLEIGH_JEANS = "rj|rayleighjeans|antenna|antennatemperature|ant|brightness|tb|b|tmb"
# 10**-6, 10^(-6), 10-6 or 1e-6
_FACTOR = re.compile(
    r"\s*(?:10(?:\*\*|\^|(?=[-+]))[({]?([-+]?\d+)[)}]?|(\d+\.?\d*(?:[eE][-+]?\d+)?))[\s*.]*"
)
_AREAS = {
    "sr": "sr",
    "ster": "sr",
    "steradian": "sr",
    "deg2": "deg2",
    "arcmin2": "arcmin2",
    "arcsec2": "arcsec2",
}


@dataclass(frozen=True)
class MapUnit:
    """`symbol` is the unit in astropy's spelling; empty if it is none that astropy knows."""

    text: str
    kind: Kind
    symbol: str = ""
    assumption: Note = ""

    def millijansky_per_sr(
        self,
        frequency_hz: float | None,
        beam_sr: float,
        pixel_sr: float,
        bandpass: Bandpass | None = None,
    ) -> float | None:
        """The intensity of one unit, or None where the unit or the frequency does not allow it.

        With a bandpass it is the mean over that.
        """
        from astropy import units as u

        if bandpass is not None and frequency_hz is not None:
            spectrum = {"cmb": cmb_anisotropy}.get(
                self.kind, lambda ghz: power_law(ghz, 2 if self.kind == "rj" else bandpass.slope)
            )
            nominal = self.millijansky_per_sr(frequency_hz, beam_sr, pixel_sr)
            ratio = bandpass.mean(spectrum) / Bandpass.at(frequency_hz / 1e9).mean(spectrum)
            return nominal and nominal * float(ratio)
        if self.kind in ("per_beam", "per_pixel"):
            flux = u.Unit(self.symbol).to(u.mJy / (u.beam if self.kind == "per_beam" else u.pix))
            return float(flux / (beam_sr if self.kind == "per_beam" else pixel_sr))
        if self.kind == "intensity":
            return float(u.Unit(self.symbol).to(u.mJy / u.sr))
        if self.kind not in ("cmb", "rj") or frequency_hz is None:
            return None
        frequency = frequency_hz * u.Hz
        if self.kind == "rj":
            law = u.brightness_temperature(frequency)
        else:
            law = u.thermodynamic_temperature(frequency, 2.7255 * u.K)
        return float((1 * u.Unit(self.symbol)).to_value(u.mJy / u.sr, law))


def parse_unit(text: str) -> MapUnit:
    """Read a unit, whatever its letter case and punctuation, and any factor ahead of it."""
    found = _FACTOR.match(text)
    if not found or not (unit := _without_factor(text[found.end() :])).symbol:
        return _without_factor(text)
    from astropy import units as u

    factor = float(f"1e{found[1]}" if found[1] else found[2])
    if not 1e-60 < factor < 1e60:
        return MapUnit(text, "other")
    return replace(unit, text=text, symbol=_symbol(u.Unit(factor * u.Unit(unit.symbol))))


def _without_factor(text: str) -> MapUnit:
    plain = re.sub(r"[\s_,()\[\]{}$\\^*.]|mathrm|\brm\b", "", re.sub("[µμΜ]", "u", text)).lower()
    if found := re.fullmatch(
        f"{_PREFIX}(?:k|kelvin)-?(?:({_THERMODYNAMIC})|({_RAYLEIGH_JEANS}))?",
        plain.replace("-", ""),
    ):
        kind: Kind = "cmb" if found[2] else "rj" if found[3] else "kelvin"
        return MapUnit(text, kind, _PREFIXES[found[1]] + "K")
    if found := re.fullmatch(
        f"{_PREFIX}(?:jy|jansky)(?:(?:/|per)([a-z]+2?)|([a-z]+)-([12]))", plain
    ):
        per = found[2] or found[3] + found[4].strip("1")
        return _flux_unit(text, _PREFIXES[found[1]], per)
    if found := re.fullmatch(f"([a-z]+)-([12]){_PREFIX}jy", plain):
        return _flux_unit(text, _PREFIXES[found[3]], found[1] + found[2].strip("1"))
    if plain in ("y", "comptony", "compton-y", "ycompton", "ysz"):
        return MapUnit(text, "compton_y")
    return _other_unit(text)


def settle_kelvin(unit: MapUnit, frequency_hz: float | None, mission: str, key: str) -> MapUnit:
    """Decide whether a bare kelvin is thermodynamic or Rayleigh-Jeans, where it matters.

    The CMB missions publish thermodynamic temperatures, and no other field works in µK.
    """
    if unit.kind != "kelvin" or frequency_hz is None:
        return unit
    cmb, rj = (MapUnit(unit.text, kind, unit.symbol) for kind in ("cmb", "rj"))
    values = [option.millijansky_per_sr(frequency_hz, 1, 1) or 0.0 for option in (cmb, rj)]
    if values[0] > 0.99 * values[1]:
        return rj
    cures = [map_setting(key, "unit", f"{unit.symbol}_{kind}") for kind in ("CMB", "RJ")]
    if mission or unit.symbol == "uK":
        taken = f"{unit.text} is taken as thermodynamic" + f", as {mission}'s are" * bool(mission)
        return replace(cmb, assumption=Message(f"{taken}.", "If it is not, give {}.", cures[1]))
    raise InputError(
        f"The unit {unit.text!r} may be thermodynamic or Rayleigh-Jeans, which changes the fluxes.",
        "Give {} or {}.",
        *cures,
    )


def _flux_unit(text: str, prefix: str, per: str) -> MapUnit:
    note: Note = ""
    if prefix == "m" and "MJy" in text:
        prefix = "M"
    elif prefix == "m" and "mJy" not in text and "milli" not in text.lower():
        # With the case lost, use decides: nobody writes mJy/sr, or MJy/beam.
        prefix = "M" if _AREAS.get(per) == "sr" else "m"
        taken = f"{text} is taken as {prefix}Jy/{per}."
        note = Message(taken, "If it is not, give {}.", Setting("unit"))
    if per in ("beam", "bm"):
        return MapUnit(text, "per_beam", f"{prefix}Jy/beam", note)
    if per in ("pix", "pixel", "px"):
        return MapUnit(text, "per_pixel", f"{prefix}Jy/pix", note)
    if per in _AREAS:
        return MapUnit(text, "intensity", f"{prefix}Jy/{_AREAS[per]}", note)
    return _other_unit(text)


def _other_unit(text: str) -> MapUnit:
    from astropy import units as u

    kinds: dict[Kind, u.UnitBase] = {
        "intensity": u.Jy / u.sr,
        "per_beam": u.Jy / u.beam,
        "per_pixel": u.Jy / u.pix,
        "kelvin": u.K,
    }
    for style in ("generic", "fits", "cds", "ogip") if text else ():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            unit = u.Unit(text, format=style, parse_strict="silent")
        if isinstance(unit, u.UnitBase) and not isinstance(unit, u.UnrecognizedUnit):
            kind = next((name for name, like in kinds.items() if unit.is_equivalent(like)), None)
            return MapUnit(text, kind or "other", str(unit))
    return MapUnit(text, "other")


def _symbol(unit: "UnitBase") -> str:
    """With a prefix in place of the factor, if one of the usual units is the same."""
    from astropy import units as u

    for base in ("K", "Jy/beam", "Jy/pix", "Jy/sr"):
        for prefix in ("", "M", "k", "m", "u", "n"):
            if u.Unit(prefix + base) == unit:
                return prefix + base
    return str(unit)
