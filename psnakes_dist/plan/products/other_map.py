"""A map that sources are taken out of, or masked in. A run may know its band and its beam."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from psnakes_dist.errors import InputError, Message, Note, map_setting
from psnakes_dist.model.bandpasses import Bandpass
from psnakes_dist.model.psf.learnt_beam import LearntBeam
from psnakes_dist.plan.emission import spectrum_of
from psnakes_dist.plan.maps.bands import open_band, open_file
from psnakes_dist.plan.maps.beams import SAME_BEAM
from psnakes_dist.plan.recipe import Recipe
from psnakes_dist.settings.config import Config
from psnakes_dist.settings.loading import load_config, validate
from psnakes_dist.settings.maps import MapFile, MapSettings
from psnakes_dist.settings.sources import SpectrumSettings
from psnakes_dist.sky.band import Band
from psnakes_dist.sky.maps.pixels import HeaderBeam, SkyMap
from psnakes_dist.sky.maps.wcs_image import WcsImage

KEY = "maps.0"
SAME_BAND = 0.03  # frequencies that differ by a smaller share are one band's, named in two ways
BEAM_KEYS = ("fwhm", "beam", "filter", "pixel_window")


class Origin(NamedTuple):
    """What a run says of its own bands."""

    recipe: Recipe
    learnt: Sequence[LearntBeam]  # empty if it learnt none
    same_files: Sequence[int]  # the bands whose file has the other map's bytes

    @property
    def config(self) -> Config:
        return validate(Config, self.recipe.settings)

    @property
    def first_ghz(self) -> float | None:
        """The frequency of its column `flux`."""
        config = self.config
        return config.source.reference_frequency or config.maps[0].frequency


@dataclass(frozen=True)
class OtherMap:
    """One entry of `maps`."""

    _entry: MapSettings

    @classmethod
    def of(cls, config: Config) -> "OtherMap":
        if config.maps[0].rho:
            raise InputError("This takes the map itself, and not its rho and kappa.")
        return cls(config.maps[0])

    @classmethod
    def at(cls, path: Path, frame: str | None) -> "OtherMap":
        return cls.of(load_config({"maps": [{"path": path, "frame": frame}]}))

    @property
    def path(self) -> Path:
        return self._entry.path

    @property
    def files(self) -> list[Path]:
        return Config(maps=(self._entry,)).inputs()

    def pixels(self, origin: Origin | None = None) -> SkyMap:
        return open_file(self._read_as_by(origin), KEY)

    def band(self, origin: Origin | None) -> tuple[Band, list[Note]]:
        """With the beam and the frequency of the run's band that it is in, where it gives none."""
        entry, learnt, notes = self._read_as_by(origin), None, list[Note]()
        sky_map = open_file(entry, KEY)
        if origin and (at := self._band_in(origin, sky_map, notes)) is not None:
            own, names = origin.config.maps[at], ["frequency", "bandpass"]
            names += ["unit"] * (at in origin.same_files or not sky_map.header.unit)
            has_own_beam = at not in origin.same_files and _differs(sky_map.header.beam, own)
            if not (entry.given("fwhm", "beam") or has_own_beam):
                names += [*BEAM_KEYS, *["beam_fixed_on"] * isinstance(sky_map, WcsImage)]
                learnt = origin.learnt[at] if origin.learnt else None
            entry = _filled(entry, own, [name for name in names if name != "unit" or not own.rho])
        band, _, assumed = open_band(entry, KEY, learnt)
        return band, notes + assumed

    def _read_as_by(self, origin: Origin | None) -> MapSettings:
        if not (origin and origin.same_files):
            return self._entry
        return _filled(
            self._entry, origin.config.maps[self._same_map(origin)], list(MapFile.model_fields)
        )

    def _same_map(self, origin: Origin) -> int:
        """Of the bands in the same file, the one that agrees with all that was given."""
        maps, given = origin.config.maps, self._entry.given("field", "hdu", "frequency")
        agreeing = [
            at
            for at in origin.same_files
            if all(getattr(maps[at], name) == getattr(self._entry, name) for name in given)
        ]
        if len(origin.same_files) > 1 and len(agreeing) != 1:
            raise InputError(
                f"{self.path.name} holds several of the run's bands.",
                "Give the {} of one.",
                map_setting(KEY, "frequency"),
            )
        return (agreeing or origin.same_files)[0]

    def _band_in(self, origin: Origin, sky_map: SkyMap, notes: list[Note]) -> int | None:
        if origin.same_files:
            return self._same_map(origin)
        theirs = [own.frequency for own in origin.config.maps]
        ghz = self._entry.frequency or (sky_map.header.frequency_hz or 0) / 1e9
        if ghz and theirs[0]:
            apart = [abs(math.log(ghz / (own or ghz))) for own in theirs]
            return apart.index(min(apart)) if min(apart) < SAME_BAND else None
        setting = map_setting(KEY, "frequency")
        if len(theirs) > 1:
            raise InputError(
                f"{self.path.name} has no frequency, and the run has several.", "Give {}.", setting
            )
        notes.append(
            Message(
                f"{self.path.name} is taken to be in the run's own band.",
                "If not, give {}.",
                setting,
            )
        )
        return 0


def _filled(entry: MapSettings, other: MapSettings, names: Sequence[str]) -> MapSettings:
    silent = [name for name in names if getattr(entry, name) is None]
    return entry.model_copy(update={name: getattr(other, name) for name in silent})


def _differs(beam: HeaderBeam | None, own: MapSettings) -> bool:
    """Whether a header has another beam than a run was given."""
    if beam is None:
        return False
    major, minor = (own.fwhm, own.fwhm) if own.beam is None else (own.beam.major, own.beam.minor)
    stated = math.sqrt((major or 0) * (minor or 0))
    return not math.isclose(60 * math.sqrt(beam.major * beam.minor), stated, rel_tol=SAME_BEAM)


def per_compton_y(band: Band, origin: Origin | None) -> float:
    """The value in a map of y = 1, with the run's spectrum if there is one."""
    if band.unit.kind == "compton_y":
        return 1.0
    if band.intensity is None or band.frequency_hz is None:
        raise InputError(
            f"Clusters need the frequency and the unit of {band.name}.",
            "Give {} and {}.",
            map_setting(KEY, "frequency"),
            map_setting(KEY, "unit"),
        )
    ghz = band.frequency_hz / 1e9
    spectrum = (origin and origin.config.source.spectrum) or SpectrumSettings(kind="sz")
    seen = (band.bandpass or Bandpass.at(ghz)).mean(spectrum_of(spectrum, (ghz, ghz)))
    return float(seen) / band.intensity
