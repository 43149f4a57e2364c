"""Reading the header of a HEALPix table."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from psnakes_dist.errors import InputError, Note, Setting
from psnakes_dist.io.fits_file import Column
from psnakes_dist.io.paths import version_of
from psnakes_dist.sky.geometry.systems import Reference, reference_of, system_of
from psnakes_dist.sky.maps.healpix import HealpixMap, runs_of
from psnakes_dist.sky.maps.pixels import Header, MapChoice, OwnDepth, Stokes
from psnakes_dist.sky.reading.frequencies import header_frequency
from psnakes_dist.sky.reading.header_beams import header_beam
from psnakes_dist.sky.reading.headers import DEPTH_POWERS, first_depth, number, text, with_primary
from psnakes_dist.sky.reading.healpix_frame import frame_of, mission_of
from psnakes_dist.sky.reading.stokes_names import convention_of, parameter_in, q_and_u
from psnakes_dist.sky.reading.times import header_mjd

if TYPE_CHECKING:
    from astropy.io import fits

LARGEST_NSIDE = 2**17
INDEX_NAMES = ("PIXEL", "PIX", "IPIX", "INDEX", "HPX", "HPXPIX")
INTENSITY_NAMES = ("I_STOKES", "TEMPERATURE", "I", "T", "SIGNAL", "INTENSITY")


def read_healpix(
    hdus: "fits.HDUList", position: int, choice: MapChoice, notes: list[Note]
) -> HealpixMap:
    """The map in the table at `position`. What is assumed is added to `notes`."""
    hdu, path = hdus[position], choice.path
    header = with_primary(hdus, position)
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
        runs_of(numbers, nside, version_of(path))
    elif len(column) != 12 * nside**2:
        first = int(number(header, "FIRSTPIX") or 0)
        run = number(header, "LASTPIX") == first + len(column) - 1
        if not (run and text(header, "OBJECT").upper() == "PARTIAL"):
            raise InputError(
                f"{path} has {len(column):,} values, but NSIDE {nside} needs {12 * nside**2:,}. "
                "It is truncated, or its header is wrong."
            )
    unit = text(header, f"TUNIT{at + 1}", "BUNIT")
    depth = first_depth(
        (
            OwnDepth(
                name,
                DEPTH_POWERS[name],
                _table_column(hdus, position, names.index(name), choice),
                position,
                name,
            )
            for name in DEPTH_POWERS
            if name in fields and name != names[at]
        ),
        column,
    )
    beam, frequency = header_beam(hdus, position), header_frequency(header)
    others = {letter: (position, name) for letter, name in q_and_u(fields, names[at]).items()}
    stokes = Stokes(parameter_in(names[at])[0], dict(others), convention_of(header))
    facts = Header(
        unit,
        beam,
        frequency,
        tuple(fields),
        notes,
        depth,
        stokes=stokes,
        mission=mission_of(header),
        mjd=header_mjd(header),
    )
    nested = _is_nested(header, nside, choice)
    pixels = HealpixMap(column, facts, "equatorial", np.eye(3), nside, nested, numbers, first)
    frame = frame_of(header, pixels, choice, notes)
    # J2000 and ICRS differ by 0.03″, far less than any pixel.
    reference = (
        Reference() if frame == "galactic" else reference_of("", text(header, "EQUINOX"), str(path))
    )
    equinox = None if reference.equinox == 2000 else reference.equinox
    to_icrs = system_of(frame, reference if equinox else Reference()).to_icrs
    notes += reference.note(frame)
    return replace(pixels, frame=frame, to_icrs=to_icrs, equinox=equinox)


def _choose_field(fields: list[str], choice: MapChoice, notes: list[Note]) -> str:
    listing, wanted = ", ".join(fields), choice.field
    if wanted is None and fields:
        unwanted = DEPTH_POWERS if choice.beside is None else ()
        name = min(fields, key=lambda name: (name not in INTENSITY_NAMES, name in unwanted))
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


def _table_column(hdus: "fits.HDUList", position: int, at: int, choice: MapChoice) -> Column:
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


def _is_nested(header: "fits.Header", nside: int, choice: MapChoice) -> bool:
    ordering = (choice.ordering or text(header, "ORDERING")).upper()
    if ordering != "RING" and not ordering.startswith("NEST"):
        raise InputError(
            f"{choice.path} does not say if its ORDERING is RING or NESTED.",
            "Give {}, or nested.",
            Setting(f"{choice.key}.ordering", "ring"),
        )
    if ordering != "RING" and nside & (nside - 1):
        raise InputError(f"{choice.path} is NESTED, but NSIDE {nside} is no power of 2. Check it.")
    return ordering != "RING"
