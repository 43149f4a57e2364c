"""The frequency of one plane of a map, from its spectral axis or from a card."""

import re
import warnings
from typing import TYPE_CHECKING

from psnakes_dist.sky.maps.pixels import HeaderFrequency
from psnakes_dist.sky.reading.headers import number, text, unit_in_comment
from psnakes_dist.sky.reading.wcs_cards import axis_value, of_axes

if TYPE_CHECKING:
    from astropy.io import fits

HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "thz": 1e12}
PLAUSIBLE_HZ = (1e6, 1e16)  # from what the ionosphere lets through, to the ultraviolet
KEYS = ("RESTFRQ", "RESTFREQ", "FREQ", "FREQUENC")
SPECTRAL = r"FREQ|ENER|WAVN|VRAD|WAVE|VOPT|ZOPT|AWAV|VELO|BETA|FELO"


def header_frequency(
    header: "fits.Header", axis: int | None = None, channel: int = 0
) -> HeaderFrequency | None:
    """The first that is plausible, or else the first that is not. `axis` counts from 1."""
    found = [_on_axis(header, axis, channel) if axis else None]
    found += [_on_card(header, key) for key in KEYS if key in header]
    return min(filter(None, found), key=lambda frequency: frequency.hz is None, default=None)


def _stated(value: float, unit: str, origin: str) -> HeaderFrequency | None:
    hz = value * HERTZ.get(unit.lower(), 1.0)
    if not hz > 1:  # 0 and 1 are what an axis has when nothing is known of it
        return None
    return HeaderFrequency(value, hz if PLAUSIBLE_HZ[0] <= hz <= PLAUSIBLE_HZ[1] else None, origin)


def _on_card(header: "fits.Header", key: str) -> HeaderFrequency | None:
    value, unit = number(header, key), ""
    if found := re.fullmatch(r"(\d+\.?\d*)\s*([kmgt]?hz)", text(header, key).lower()):
        value, unit = float(found[1]), found[2]
    if value is None:
        return None
    if not unit and value < PLAUSIBLE_HZ[0]:
        unit = text(header, "UNITFREQ") or unit_in_comment(header, key, HERTZ)
    return _stated(value, unit, f"{key} = {text(header, key)}")


def _on_axis(header: "fits.Header", axis: int, channel: int) -> HeaderFrequency | None:
    kind, unit = text(header, f"CTYPE{axis}").upper(), text(header, f"CUNIT{axis}")
    origin = f"CRVAL{axis} = {text(header, f'CRVAL{axis}')}"
    if kind.startswith("FREQ") and not re.search(r"-(LOG|TAB|.2.)$", kind):
        return _stated(axis_value(header, axis, channel), unit, origin)
    from astropy.wcs import WCS

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            wcs = WCS(of_axes(header, [axis]))
            if not kind.startswith("FREQ"):
                wcs.wcs.sptr("FREQ-???")
            return _stated(float(wcs.wcs_pix2world([channel], 0)[0][0]), "", origin)
    except (ValueError, KeyError, MemoryError):  # a dummy axis, or a velocity with no line
        return None
