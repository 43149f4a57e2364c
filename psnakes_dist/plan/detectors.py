"""The priors and the method that hold in each zone."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

from psnakes_dist.detection.observation.inputs import Method, SourceModel
from psnakes_dist.errors import InputError
from psnakes_dist.model.beams import FWHM_PER_SIGMA
from psnakes_dist.model.prior_table import PriorTable
from psnakes_dist.model.sz_profiles import BetaTemplate, GnfwTemplate
from psnakes_dist.model.templates import GAUSSIAN, Mixture, Template, expand
from psnakes_dist.plan.maps.bands import in_map_unit, is_flux
from psnakes_dist.settings.config import Config
from psnakes_dist.settings.methods import SearchSettings, ValidationSettings
from psnakes_dist.settings.priors import PriorSettings
from psnakes_dist.settings.quantities import ANGLES, convert
from psnakes_dist.settings.section import Section
from psnakes_dist.settings.sources import SourceSettings, SpectrumSettings
from psnakes_dist.sky.band import Band
from psnakes_dist.sky.geometry.frames import ARCMIN

KEPT_SNR = 3.75  # every peak above it is stored, so that the threshold can be moved afterwards
DEFAULT_WIDTHS = (0.12, 3.5)  # of an extended source, as a Gaussian's sigma, in the sharpest FWHM
AnySection = TypeVar("AnySection", bound=Section)


@dataclass(frozen=True)
class Rules:
    """The settings in force in one zone."""

    source: SourceSettings
    search: SearchSettings
    validation: ValidationSettings


def with_inherited(config: Config) -> Config:
    """The settings with each zone's search and validation spelled out."""
    zones = tuple(
        zone.model_copy(
            update={
                name: _overlaid(getattr(config, name), getattr(zone, name))
                for name in ("search", "validation")
            }
        )
        for zone in config.zones
    )
    return config.model_copy(update={"zones": zones})


def rules_of(config: Config) -> list[Rules]:
    """The rules outside all zones, then those of each zone."""
    return [Rules(config.source, config.search, config.validation)] + [
        Rules(
            _overlaid(config.source, zone.source),
            zone.search or config.search,
            zone.validation or config.validation,
        )
        for zone in config.zones
    ]


def template_of(source: SourceSettings) -> Mixture:
    """The settings' template, expanded in Gaussians."""
    if not isinstance(source.template, str):
        return expand(source.template)
    clusters: dict[str, Template] = {"beta": BetaTemplate(source.beta), "gnfw": GnfwTemplate()}
    return expand(clusters[source.template]) if source.template in clusters else GAUSSIAN


def with_defaults(
    source: SourceSettings, template: Mixture, bands: Sequence[Band]
) -> SourceSettings:
    """The settings with a spectrum, and with a radius prior unless the sources are points."""
    defaults: dict[str, Section] = {}
    if source.spectrum is None:
        is_free = source.template == "point" and len(bands) > 1
        defaults["spectrum"] = SpectrumSettings(
            kind="sz" if source.template == "gnfw" else "free" if is_free else "flat"
        )
    if source.radius is None and source.template != "point":
        fwhm = FWHM_PER_SIGMA * min(max(band.beam.sigma, 0.6 * band.map.spacing) for band in bands)
        widths = (
            DEFAULT_WIDTHS[0] * fwhm,
            min(DEFAULT_WIDTHS[1] * fwhm, bands[0].map.width() / 10),
        )
        lower, upper = (f"{width / template.width / ARCMIN:.2g} arcmin" for width in sorted(widths))
        defaults["radius"] = PriorSettings(prior="power_law", slope=1.0, lower=lower, upper=upper)
    return source.model_copy(update=defaults)


def radius_prior(source: SourceSettings) -> PriorTable | None:
    """In radians; None for point sources."""
    if source.template == "point" and source.radius is not None:
        raise InputError(
            "Point sources have no radius. Set source.template, or leave out source.radius."
        )
    if source.radius is None:
        return None
    try:
        table = source.radius.table(lambda text: convert(text, ANGLES, "3arcmin"), "radius")
    except ValueError as error:
        raise InputError(f"Setting source.radius: {str(error).rstrip('.')}.") from None
    if table.lower < 0 or table.upper <= 0:
        raise InputError("Setting source.radius: give radii above 0.")
    return table.scaled(ARCMIN)


def source_model(
    source: SourceSettings, template: Mixture, band: Band, pixel: float
) -> SourceModel:
    """The priors in a patch's pixels and the band's unit."""
    radius, amplitude = radius_prior(source), None
    if radius is not None:
        # Far below the beam, every size looks the same.
        radius = radius.scaled(1 / pixel)
        radius = radius.between(min(0.02 / template.width, radius.upper / 2), math.inf)
    if source.amplitude is not None:

        def read(amount: str) -> float:
            if radius is not None and is_flux(amount):
                raise InputError(
                    "With a free size the amplitude prior is on the peak. "
                    "Give it in the map's unit."
                )
            return in_map_unit(amount, band, "source.amplitude")

        amplitude = source.amplitude.table(read, "amplitude")
        if amplitude.lower < 0 or amplitude.upper <= 0:
            raise InputError(
                "Give source.amplitude above 0. For negative sources, set source.sign to negative."
            )
    density = None if source.density is None else source.density * math.degrees(pixel) ** 2
    clusters = radius is not None and source.spectrum is not None and source.spectrum.kind == "sz"
    reference = source.reference_radius * ARCMIN / pixel if clusters else None
    return SourceModel(template, radius, amplitude, density, reference)


def method_of(rules: Rules, pixel: float) -> Method:
    """One zone's settings of the search and the validation, for a `pixel` in radians."""
    search, validation = rules.search, rules.validation
    length = None if search.jump_length is None else search.jump_length * ARCMIN / pixel
    return Method(
        validation.evidence,
        validation.phi,
        validation.position_prior,
        validation.threshold,
        search.snakes_per_beam,
        jump_length=length if search.jumps else 0.0,
        keep_snr=KEPT_SNR,
    )


def _overlaid(base: AnySection, changes: Section | None) -> AnySection:
    names = changes.model_fields_set if changes is not None else set()
    return base.model_copy(update={name: getattr(changes, name) for name in names})
