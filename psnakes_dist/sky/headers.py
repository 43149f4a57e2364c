"""What FITS headers say, in the ways that they say it."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from astropy.io import fits
    from astropy.wcs import WCS


def number(header: "fits.Header", key: str, default: float | None = None) -> float | None:
    """A header's number, even if it was written as text."""
    try:
        return float(header[key])
    except (KeyError, ValueError, TypeError):
        return default


def text(header: "fits.Header", *keys: str) -> str:
    """The first of these keys that has a value, without a comment that slipped into it."""
    for key in keys:
        value = str(header.get(key) or "").split("   /")[0].strip()
        if value:
            return value
    return ""


def with_primary(hdus: "fits.HDUList", position: int) -> "fits.Header":
    """An HDU's header, and the primary's keys where it has none of its own."""
    header = hdus[position].header.copy()
    header.extend(hdus[0].header, unique=True)
    return header


def header_beam(header: "fits.Header") -> tuple[float, float, float] | None:
    major = number(header, "BMAJ")
    if major is None or not major > 0:
        return None
    minor = number(header, "BMIN") or major
    return major, minor if minor > 0 else major, number(header, "BPA") or 0.0


def header_frequency(header: "fits.Header", wcs: "WCS") -> float | None:
    if wcs is not None and wcs.wcs.spec >= 0 and wcs.wcs.ctype[wcs.wcs.spec].startswith("FREQ"):
        if all(header.get(f"NAXIS{axis}", 1) == 1 for axis in (3, 4)):
            return float(wcs.spectral.wcs_pix2world([0], 0)[0][0]) or None
        return None
    return number(header, "RESTFRQ") or number(header, "RESTFREQ") or None
