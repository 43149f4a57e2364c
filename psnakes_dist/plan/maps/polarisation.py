"""Where a band's Q and U are, and what their signs and units mean."""

from dataclasses import replace

from psnakes_dist.errors import InputError, Message, Note, Setting, about
from psnakes_dist.plan.maps.bands import in_map_unit
from psnakes_dist.settings.maps import MapSettings, StokesFile
from psnakes_dist.sky.band import Band
from psnakes_dist.sky.maps.healpix import HealpixMap
from psnakes_dist.sky.maps.pixels import MapChoice, SkyMap
from psnakes_dist.sky.polarisation import Polarised
from psnakes_dist.sky.reading.map_file import open_map
from psnakes_dist.sky.units import parse_unit

SAME_BEAM = 0.05  # the difference in FWHM that a cube's own planes may have


def with_polarisation(
    band: Band, settings: MapSettings, key: str
) -> tuple[Band, MapSettings, list[Note]]:
    """The band with its Q and U, its settings with their convention, and the assumptions made."""
    if (given := settings.polarisation) is None:
        return band, settings, []
    key, notes = f"{key}.polarisation", list[Note]()
    q, u = (
        _open(letter, file or StokesFile(), band.map, settings, key)
        for letter, file in (("Q", given.q), ("U", given.u))
    )
    if len({band.map.column, q.column, u.column}) < 3:
        raise InputError(f"The map, its Q and its U are not three different maps. Check {key}.")
    if not (given.q or q.header.stokes.own):
        notes.append("Its second and third planes are taken as Q and U.")
    convention = given.convention or _convention(u, band.map, key, notes)
    factors = (
        _unit_factor(q, band, key),
        _unit_factor(u, band, key) * (1 if convention == "iau" else -1),
    )
    resolved = given.model_copy(update={"convention": convention})
    return (
        replace(band, polarised=Polarised(q, u, factors)),
        settings.model_copy(update={"polarisation": resolved}),
        [about(band.name, note) for note in notes],
    )


def _open(letter: str, file: StokesFile, own: SkyMap, settings: MapSettings, key: str) -> SkyMap:
    path, key = file.path or settings.path, f"{key}.{letter.lower()}"
    choice = MapChoice(path, file.field, file.hdu, settings.frame, settings.ordering, key, own)
    if file.path is None and file.hdu is None and file.field is not None:
        choice = replace(choice, hdu=settings.hdu)
    if file.field is None:
        first = own if file.path is None and file.hdu is None else open_map(choice)
        if letter in first.header.stokes.places and file.hdu is None:
            hdu, field = first.header.stokes.places[letter]
            choice = replace(choice, hdu=hdu, field=field)
        elif letter in first.header.stokes.places:
            choice = replace(choice, field=first.header.stokes.places[letter][1])
        elif first is own:
            listing = f" Its columns are {', '.join(own.header.fields)}." * bool(own.header.fields)
            raise InputError(
                f"{path} has no Stokes {letter} that can be recognised.{listing}",
                "Say where Q and U are, like {} {}.",
                *(Setting(f"polarisation.{name}", f"{name}.fits") for name in "qu"),
            )
    found = open_map(choice)
    # Files of one map each often keep the name or the axis that the program gave to I.
    if (named := found.header.stokes.own) not in ("", "I", letter):
        raise InputError(f"{key} is Stokes {named}, by the header of {path}. Give Stokes {letter}.")
    if not own.same_pixels(found):
        raise InputError(f"{path} does not have the pixels of {settings.path}. Reproject it.")
    beams = own.header.beam, found.header.beam
    if beams[0] and beams[1] and abs(beams[1].major / beams[0].major - 1) > SAME_BEAM:
        raise InputError(
            f"The beam of Stokes {letter} ({beams[1].origin}) is not that of the map "
            f"({beams[0].origin}). Smooth them to one beam."
        )
    return found


def _convention(u: SkyMap, own: SkyMap, key: str, notes: list[Note]) -> str:
    stated = (u.header.stokes.convention or own.header.stokes.convention).lower()
    if stated in ("iau", "cosmo", "healpix"):
        return "iau" if stated == "iau" else "cosmo"
    setting = Setting(f"{key}.convention", "iau")
    if stated:
        cause = f"{u.column.path} has the unknown POLCCONV {stated!r}."
        raise InputError(cause, "Give {}, or cosmo.", setting)
    # pixell writes COSMO's sign with no card that says so, whatever the file that it read had.
    # What it never writes is a STOKES axis, and radio packages give a file of U alone its beam.
    apart = not u.header.stokes.places or bool(u.header.stokes.own)
    if isinstance(u, HealpixMap):
        usual, other, why = "cosmo", "iau", "HEALPix"
    elif u.header.stokes.on_axis or (apart and u.header.beam):
        usual, other, why = "iau", "cosmo", "radio images"
    else:
        raise InputError(
            f"{u.column.path} has no POLCCONV, and the wrong sign of U mirrors every angle.",
            "Give {}; or cosmo, which is what pixell writes.",
            setting,
        )
    taken = f"There is no POLCCONV, so U's sign is taken as {usual.upper()}, the standard in {why}."
    notes.append(Message(taken, "If it is not, give {}.", setting._replace(value=other)))
    return usual


def _unit_factor(sky_map: SkyMap, band: Band, key: str) -> float:
    """A unit that is not stated, or is stated like the map's, is the map's."""
    stated = sky_map.header.unit
    if not parse_unit(stated).symbol or stated == band.map.header.unit:
        return 1.0
    return in_map_unit(f"1 {stated}", band, key)
