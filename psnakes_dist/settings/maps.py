"""The settings of one entry of `maps`."""

import re
from pathlib import Path
from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from psnakes_dist.settings.quantities import Amount, Arcmin, Degrees, FilePath, Gigahertz
from psnakes_dist.settings.section import Section, Word
from psnakes_dist.sky.geometry.frames import FrameName, frame_named

# The keys that give a map's depth, and the power of each that is a variance.
DEPTH_KEYS = {"variance": 1, "inverse_variance": -1, "error": 2, "hits": -1}


def _is_path(given: object) -> bool:
    return isinstance(given, str | Path)


class MapFile(Section):
    """One field of a FITS file. A bare path serves too."""

    path: FilePath
    field: int | str | None = Field(
        None, description="Column name or number from 0, or a cube's plane."
    )
    hdu: int | str | None = Field(None, description="HDU name or number.")
    frame: FrameName | None = Field(None, description="In place of the header's.")
    ordering: Word[Literal["ring", "nested"]] | None = Field(
        None, description="In place of the header's."
    )

    @classmethod
    def from_short_form(cls, given: object) -> object:
        return {"path": given} if _is_path(given) else given

    @field_validator("frame", mode="before")
    @classmethod
    def _any_spelling(cls, value: object) -> object:
        return frame_named(str(value)) or value


class BeamSettings(Section):
    """A beam that one FWHM does not describe. A bare path is a b_ell, or an image."""

    transfer: FilePath | None = Field(None, description="A b_ell file, FITS or text.")
    filtered: bool | None = Field(
        None, description="The b_ell includes a filter, and is not scaled."
    )
    profile: FilePath | None = Field(None, description="A text file of radius and response.")
    unit: Word[Literal["arcsec", "arcmin", "deg", "rad"]] | None = Field(
        None, description="Of the profile's radii."
    )
    image: FilePath | None = Field(None, description="A FITS image of a point source.")
    pixel: Arcmin | None = Field(None, description="Of that image, in place of its header's.")
    hdu: int | str | None = Field(None, description="Of the file: a name, or a number from 0.")
    column: int | str | None = Field(None, description="Of the file: a name, or a number from 0.")
    major: Arcmin | None = Field(None, description="FWHM of an elliptical Gaussian.")
    minor: Arcmin | None = Field(None, description="Its other FWHM.")
    angle: Degrees | None = Field(
        None, description="Of the major axis, or the image's y, from north through east."
    )

    @classmethod
    def from_short_form(cls, given: object) -> object:
        if isinstance(given, dict) and given.get("unit") and not given.get("profile"):
            # As from `--beam FILE --set beam.unit=deg`.
            return given | {"profile": given.get("transfer"), "transfer": None}
        if (
            isinstance(given, dict)
            and given.get("transfer")
            and (given.get("pixel") or given.get("angle"))
        ):
            return given | {"image": given["transfer"], "transfer": None}
        return {"transfer": given} if _is_path(given) else given

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        kinds = (
            ["transfer"],
            ["transfer", "filtered"],
            ["profile", "unit"],
            ["image"],
            ["major", "minor", "angle"],
        )
        given, parts = self.given(*type(self).model_fields), self.given("hdu", "column")
        of_image = ("pixel", "angle") if self.image else ()
        given = [name for name in given if name not in (*parts, *of_image)]
        if given == ["profile"]:
            raise ValueError(
                "give the unit of the profile's radii too: deg (as ACT's), arcmin or arcsec"
            )
        if given not in kinds or (parts and "major" in given):
            raise ValueError(
                "give transfer; or profile and unit; or image; or major, minor and angle"
            )
        return self


class FilterSettings(Section):
    """What the map has been through, besides its beam. A bare path is a transfer function."""

    transfer: FilePath | None = Field(None, description="A file of ell and transfer, FITS or text.")
    ell: float | None = Field(None, ge=0, description="Modes below this ell were cut out.")
    lx: float | None = Field(None, ge=0, description="Modes with |ell_x| below this were.")
    ly: float | None = Field(None, ge=0, description="Modes with |ell_y| below this were.")

    @classmethod
    def from_short_form(cls, given: object) -> object:
        return {"transfer": given} if _is_path(given) else given


class BandpassSettings(Section):
    """The map's response to each frequency. A bare path serves too."""

    path: FilePath = Field(description="A text file of GHz and response.")
    response: Word[Literal["intensity", "rayleigh_jeans"]] | None = Field(
        None, description="What the response is to. By default, what the file's heading says."
    )
    index: float = Field(
        -1.0,
        ge=-20,
        le=20,
        description="Of the spectrum that a map in flux units is calibrated on.",
    )

    @classmethod
    def from_short_form(cls, given: object) -> object:
        return {"path": given} if _is_path(given) else given


class SpectrumFile(Section):
    """A text file of two columns."""

    path: FilePath
    form: Word[Literal["cl", "dl", "p_eta"]] = Field(
        description="(ell, C_ell); (ell, D_ell); or (cycles per arcmin, power in unit² arcmin²)."
    )
    unit: str | None = Field(
        None, description="Whose square the power is in; by default the map's."
    )


class NoiseSettings(Section):
    """A known background. Its parts add up."""

    white: Amount | None = Field(None, description="White noise, like `33 uK arcmin`.")
    sky: SpectrumFile | None = Field(
        None, description="A spectrum that the beam is still to smooth."
    )
    observed: SpectrumFile | None = Field(None, description="A spectrum as it stands in the map.")
    rms: Amount | None = Field(None, description="Total rms per pixel of the paper's background.")
    s0: Arcmin | None = Field(None, description="Its correlation length.")
    w_instrument: float | None = Field(None, gt=0, le=1, description="Its share of white variance.")

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if len(self.given("rms", "s0", "w_instrument")) not in (0, 3):
            raise ValueError("give rms, s0 and w_instrument together")
        if not self.given("white", "observed", "rms"):
            raise ValueError("give the instrument's noise: white, observed or rms")
        return self


class StokesFile(Section):
    """Where Q or U is. A bare path serves too, and so does a field of the map's own file."""

    path: FilePath | None = Field(None, description="By default, the map's own file.")
    field: int | str | None = None
    hdu: int | str | None = None

    @classmethod
    def from_short_form(cls, given: object) -> object:
        if isinstance(given, int | str) and not isinstance(given, bool) and is_field(given):
            return {"field": given}
        return {"path": given} if _is_path(given) else given


def is_field(given: object) -> bool:
    """Whether a bare value names a column or a plane, and no file."""
    return not isinstance(given, Path) and re.fullmatch(r"[\w -]+", str(given)) is not None


class PolarisationSettings(Section):
    """`true` finds Q and U in the map's own file. A list of the two serves too."""

    q: StokesFile | None = None
    u: StokesFile | None = None
    convention: Word[Literal["iau", "cosmo"]] | None = Field(
        None, description="Of U's sign, in place of POLCCONV."
    )

    @classmethod
    def from_short_form(cls, given: object) -> object:
        if isinstance(given, list | tuple) and len(given) == 2:
            return dict(zip("qu", given, strict=True))
        if given is True or isinstance(given, dict | PolarisationSettings):
            return {} if given is True else given
        raise ValueError("give true, or where Q and U are, like {q: q.fits, u: u.fits}")

    @model_validator(mode="after")
    def _both(self) -> Self:
        if len(self.given("q", "u")) == 1:
            raise ValueError("give both q and u")
        return self


class MapSettings(MapFile):
    """One band."""

    fwhm: Arcmin | None = Field(None, description="The beam as it stands in the map.")
    beam: BeamSettings | None = None
    beam_fixed_on: Word[Literal["sky", "grid"]] | None = Field(
        None, description="By default the grid for a restoring beam, and else the sky."
    )
    filter: FilterSettings | None = None
    fit_beam: bool = Field(True, description="Learn the beam from the map's bright sources.")
    pixel_window: bool | None = Field(
        None,
        description="Add the pixel's own smoothing to the beam. By default, to a b_ell.",
    )
    frequency: Gigahertz | None = Field(None, description="Needed for fluxes from temperatures.")
    bandpass: BandpassSettings | None = None
    unit: str | None = Field(None, description="In place of the header's.")
    mask: MapFile | None = Field(None, description="Pixels above 0.5 are kept, in all bands.")
    own_mask: Word[Literal["bad", "good", "ignore"]] | None = Field(
        None, description="What a value other than 0 means in the file's own MASK extension."
    )
    footprint: MapFile | None = Field(None, description="The same, for this band alone.")
    flag_mask: MapFile | None = Field(
        None, description="Rows are flagged where it is not above 0.5."
    )
    variance: MapFile | None = Field(None, description="Of each pixel.")
    inverse_variance: MapFile | None = Field(None, description="Of each pixel.")
    error: MapFile | None = Field(None, description="Standard error of each pixel.")
    hits: MapFile | None = Field(None, description="Samples in each pixel.")
    noise: NoiseSettings | None = Field(None, description="By default, estimated in each patch.")
    polarisation: PolarisationSettings | None = None
    rho: FilePath | None = Field(None, description="A filtered map, in place of path.")
    kappa: MapFile | None = Field(None, description="Its weight: flux is rho / kappa.")
    time: float | MapFile | None = Field(None, description="Of an epoch: an MJD, or a map of them.")

    @classmethod
    def from_short_form(cls, given: object) -> object:
        if isinstance(given, dict) and given.get("rho") and not given.get("path"):
            return given | {"path": given["rho"]}
        return super().from_short_form(given)

    @field_validator("polarisation", mode="before")
    @classmethod
    def _false_is_none(cls, value: object) -> object:
        return None if value is False else value

    @model_validator(mode="after")
    def _no_rivals(self) -> Self:
        for rivals in (
            self.given("fwhm", "beam"),
            self.given(*DEPTH_KEYS, "kappa"),
            self.given("rho", "filter"),
            self.given("rho", "polarisation"),
            self.given("rho", "path") if self.rho != self.path else [],
        ):
            if len(rivals) > 1:
                raise ValueError(f"give only one of {' and '.join(rivals)}")
        if len(self.given("rho", "kappa")) == 1:
            raise ValueError("give both rho and kappa, in place of path")
        return self
