"""Finding the map in a FITS file, and reading what its header says."""

import math
import warnings
from typing import Any

import numpy as np

from psnakes_dist.errors import InputError
from psnakes_dist.sky import frames
from psnakes_dist.sky.fits_file import Column, number, open_fits, text
from psnakes_dist.sky.healpix import HealpixMap, sorted_numbers
from psnakes_dist.sky.pixels import Header, MapChoice, SkyMap
from psnakes_dist.sky.wcs_image import WcsImage

LARGEST_NSIDE = 2**17
INDEX_NAMES = ("PIXEL", "PIX", "IPIX", "INDEX", "HPX", "HPXPIX")
INTENSITY_NAMES = ("I_STOKES", "TEMPERATURE", "I", "T", "SIGNAL", "INTENSITY")
IMAGE_NAMES = ("SCI", "IMAGE", "SIGNAL")
_IMAGE_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}


def open_map(choice: MapChoice) -> SkyMap:
    """The map that `choice` names. Only headers are read."""
    with open_fits(choice.path) as hdus:
        notes: list[str] = []
        position = _choose_hdu(hdus, choice, notes)
        hdu = hdus[position]
        read = _read_image if hdu.is_image else _read_healpix
        return read(hdus, position, choice, notes)


def _holds_a_map(hdu: Any) -> bool:
    if hdu.is_image:
        return len(hdu.shape) >= 2 and min(hdu.shape) > 0
    keys = ("NSIDE", "ORDERING", "PIXTYPE")
    return hdu.header.get("XTENSION") == "BINTABLE" and any(key in hdu.header for key in keys)


def _choose_hdu(hdus: Any, choice: MapChoice, notes: list[str]) -> int:
    found = {at: hdu.name.upper() for at, hdu in enumerate(hdus) if _holds_a_map(hdu)}
    if not found:
        raise InputError(
            f"{choice.path} holds no map: no HEALPix table and no 2-D image. "
            "Check that it is the right file, and that it is not truncated."
        )
    listing = ", ".join(f"{at} ({name})" for at, name in found.items())
    wanted = choice.hdu
    if wanted is None and isinstance(choice.field, str) and choice.field.upper() in found.values():
        wanted = choice.field
    if wanted is not None:
        matches = [at for at, name in found.items() if str(wanted).upper() in (str(at), name)]
        if not matches:
            raise InputError(f"{choice.path} has no map in HDU {wanted}. It has: {listing}.")
        return matches[0]
    first = min(found, key=lambda at: found[at] not in IMAGE_NAMES)
    if len(found) > 1:
        notes.append(f"Of the HDUs {listing}, {first} is used. Set {choice.key}.hdu for another.")
    return first


def _read_healpix(hdus: Any, position: int, choice: MapChoice, notes: list[str]) -> HealpixMap:
    hdu, path = hdus[position], choice.path
    header = _with_primary(hdus, position)
    names = [name.upper() for name in hdu.columns.names]
    scheme = text(header, "INDXSCHM").upper()
    explicit = scheme == "EXPLICIT" or (len(names) > 1 and names[0] in INDEX_NAMES)
    if scheme not in ("", "IMPLICIT", "EXPLICIT") or "NUNIQ" in text(header, "ORDERING").upper():
        raise InputError(f"{path} is a sparse or multi-order map. Write it at one NSIDE first.")
    index = (
        next((at for at, name in enumerate(names) if name in INDEX_NAMES), 0) if explicit else None
    )
    fields = [name for at, name in enumerate(names) if at != index]
    at = names.index(_choose_field(fields, choice, notes))
    column = _table_column(hdus, position, at, choice)
    numbers = None if index is None else _table_column(hdus, position, index, choice)

    claimed = number(header, "NSIDE", 0.0 if explicit else math.sqrt(len(column) / 12)) or 0.0
    if not (1 <= claimed <= LARGEST_NSIDE and claimed == int(claimed)):
        raise InputError(
            f"{path} has NSIDE {claimed:.0f}. "
            f"Its header needs a whole NSIDE, up to {LARGEST_NSIDE}."
        )
    nside, first = int(claimed), 0
    if numbers is not None:
        sorted_numbers(numbers, nside, path.stat().st_mtime_ns)
    elif len(column) != 12 * nside**2:
        first = int(number(header, "FIRSTPIX") or 0)
        run = number(header, "LASTPIX") == first + len(column) - 1
        if not (run and text(header, "OBJECT").upper() == "PARTIAL"):
            raise InputError(
                f"{path} has {len(column):,} values, but NSIDE {nside} needs {12 * nside**2:,}. "
                "It is truncated, or its header is wrong."
            )
    frame = _healpix_frame(header, choice, notes)
    unit = text(header, f"TUNIT{at + 1}", "BUNIT")
    facts = Header(unit, _beam(header), _frequency(header, None), tuple(fields), notes)
    nested = _is_nested(header, nside, choice)
    return HealpixMap(column, facts, frame, frames.to_icrs(frame), nside, nested, numbers, first)


def _choose_field(fields: list[str], choice: MapChoice, notes: list[str]) -> str:
    listing, wanted = ", ".join(fields), choice.field
    if wanted is None and fields:
        name = min(fields, key=lambda name: name not in INTENSITY_NAMES)
        if len(fields) > 1:
            notes.append(
                f"Of the columns {listing}, {name} is used. Set {choice.key}.field for another."
            )
        return name
    if isinstance(wanted, int) and 0 <= wanted < len(fields):
        return fields[wanted]
    if isinstance(wanted, str) and wanted.upper() in fields:
        return wanted.upper()
    raise InputError(f"{choice.path} has no field {wanted}. Counting from 0, it has: {listing}.")


def _table_column(hdus: Any, position: int, at: int, choice: MapChoice) -> Column:
    hdu = hdus[position]
    header, layout = hdu.header, hdu.columns.dtype
    dtype, offset = layout.fields[layout.names[at]][:2]
    kind = hdu.columns[at].format.format
    if kind not in "BIJKEDL" or not header["NAXIS2"]:
        raise InputError(f"Column {layout.names[at]} of {choice.path} holds no real numbers.")
    scale, zero = number(header, f"TSCAL{at + 1}") or 1.0, number(header, f"TZERO{at + 1}") or 0.0
    if kind == "L":  # stored as the letters F and T
        scale, zero = 1 / (ord("T") - ord("F")), -ord("F") / (ord("T") - ord("F"))
    return Column(
        choice.path,
        hdus.fileinfo(position)["datLoc"] + offset,
        dtype.base.newbyteorder(">").str,
        rows=header["NAXIS2"],
        repeat=math.prod(dtype.shape),
        stride=header["NAXIS1"],
        scale=scale,
        zero=zero,
        blank=number(header, f"TNULL{at + 1}", number(header, "BAD_DATA")),
    )


def _is_nested(header: Any, nside: int, choice: MapChoice) -> bool:
    ordering = (choice.ordering or text(header, "ORDERING")).upper()
    if ordering != "RING" and not ordering.startswith("NEST"):
        raise InputError(
            f"{choice.path} does not say if its ORDERING is RING or NESTED. "
            f"Give --set {choice.key}.ordering=ring, or =nested."
        )
    if ordering != "RING" and nside & (nside - 1):
        raise InputError(f"{choice.path} is NESTED, but NSIDE {nside} is no power of 2. Check it.")
    return ordering != "RING"


def _healpix_frame(header: Any, choice: MapChoice, notes: list[str]) -> frames.FrameName:
    stated, flag = text(header, "COORDSYS", "SKYCOORD"), f"--set {choice.key}.frame="
    name = choice.frame or ("" if stated.lower() == "unknown" else stated)
    if not name:
        name = choice.default_frame
        notes.append(f"The header names no frame, so it is taken as {name}. If not, give {flag}...")
    frame = frames.frame_named(name)
    if frame is None:
        raise InputError(
            f"{choice.path} has the unknown frame {name!r}. "
            f"Give {flag}galactic, equatorial or ecliptic."
        )
    return frame


def _read_image(hdus: Any, position: int, choice: MapChoice, notes: list[str]) -> WcsImage:
    from astropy.io.fits import CompImageHDU

    hdu, header = hdus[position], _with_primary(hdus, position)
    wcs = _wcs(hdus, position, choice)
    rows, columns = hdu.shape[-2:]
    plane = _choose_plane(hdu.shape[:-2], wcs, choice, notes)
    packed = isinstance(hdu, CompImageHDU)
    dtype = ">f8" if packed else _IMAGE_TYPES[hdu.header["BITPIX"]]
    item, own = np.dtype(dtype).itemsize, {} if packed else hdu.header
    start = (0 if packed else hdus.fileinfo(position)["datLoc"]) + plane * rows * columns * item
    scaling = (number(own, "BSCALE") or 1.0, number(own, "BZERO") or 0.0)
    blank = None if "f" in dtype else number(own, "BLANK")
    column = Column(
        choice.path,
        start,
        dtype,
        rows * columns,
        1,
        item,
        *scaling,
        blank,
        position if packed else None,
    )
    facts = Header(
        text(header, "BUNIT", "SIGUNIT", "ZUNITS"),
        _beam(header),
        _frequency(header, wcs),
        (),
        notes,
    )
    sky = wcs.celestial if wcs.naxis > 2 else wcs
    cards = sky.to_header(relax=True).tostring()
    return WcsImage(column, facts, *_image_frame(sky, choice), cards, (rows, columns))


def _wcs(hdus: Any, position: int, choice: MapChoice) -> Any:
    from astropy.wcs import WCS

    problem = "has no celestial WCS on its first two axes"
    for header in (hdus[position].header, _with_primary(hdus, position)):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                wcs = WCS(header, naxis=2 if "A_ORDER" in header else None)
                wcs.wcs.set()
        except (ValueError, KeyError, MemoryError) as error:
            problem = f"has a WCS that cannot be used ({str(error).strip().splitlines()[-1]})"
            continue
        if {wcs.wcs.lng, wcs.wcs.lat} == {0, 1}:
            return wcs
    raise InputError(
        f"{choice.path} {problem}. Add one, or search the array with psnakes_dist.detect."
    )


def _choose_plane(extra: tuple[int, ...], wcs: Any, choice: MapChoice, notes: list[str]) -> int:
    count, flag = math.prod(extra), f"--set {choice.key}.field=N"
    if isinstance(choice.field, int):
        if not 0 <= choice.field < count:
            raise InputError(f"{choice.path} has planes 0 to {count - 1}, and no {choice.field}.")
        return choice.field
    kinds = [*wcs.wcs.ctype, *[""] * len(extra)][2:]
    long_axes = {kind for kind, size in zip(kinds, extra[::-1], strict=False) if size > 1}
    if count > 4 or long_axes - {"", "STOKES"}:
        raise InputError(f"{choice.path} is a cube of {count} planes. Choose one with {flag}.")
    if count > 1:
        notes.append(f"The first of {count} planes is taken as Stokes I. For another, give {flag}.")
    return 0


def _image_frame(wcs: Any, choice: MapChoice) -> tuple[str, np.ndarray]:
    from astropy.wcs.utils import wcs_to_celestial_frame

    kind = wcs.wcs.ctype[wcs.wcs.lng][:4]
    known = {"GLON": "galactic", "ELON": "ecliptic"}.get(kind, "")
    if name := frames.frame_named(choice.frame or known):
        return name, frames.to_icrs(name)
    if kind != "RA--" or wcs.wcs.radesys not in ("ICRS", "FK5", "FK4", "FK4-NO-E"):
        raise InputError(
            f"{choice.path} has axes of the unknown kind {kind} {wcs.wcs.radesys}. "
            f"Give --set {choice.key}.frame=galactic, equatorial or ecliptic."
        )
    return "equatorial", frames.rotation_of(wcs_to_celestial_frame(wcs))


def _with_primary(hdus: Any, position: int) -> Any:
    """An HDU's header, and the primary's keys where it has none of its own."""
    header = hdus[position].header.copy()
    header.extend(hdus[0].header, unique=True)
    return header


def _beam(header: Any) -> tuple[float, float, float] | None:
    major = number(header, "BMAJ")
    if major is None or not major > 0:
        return None
    minor = number(header, "BMIN") or major
    return major, minor if minor > 0 else major, number(header, "BPA") or 0.0


def _frequency(header: Any, wcs: Any) -> float | None:
    if wcs is not None and wcs.wcs.spec >= 0 and wcs.wcs.ctype[wcs.wcs.spec].startswith("FREQ"):
        if all(header.get(f"NAXIS{axis}", 1) == 1 for axis in (3, 4)):
            return float(wcs.spectral.wcs_pix2world([0], 0)[0][0]) or None
        return None
    return number(header, "RESTFRQ") or number(header, "RESTFREQ") or None
