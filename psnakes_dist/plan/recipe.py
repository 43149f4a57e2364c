"""What a run's resolved settings say, as plain values. No map is read for it."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from psnakes_dist.catalogue.names import PREFIX
from psnakes_dist.io.paths import BucketPath
from psnakes_dist.model.templates import Mixture
from psnakes_dist.plan.compute import NEVER_STORED, compute_of
from psnakes_dist.plan.detectors import rules_of, template_of
from psnakes_dist.settings.config import Config
from psnakes_dist.settings.loading import validate


@dataclass(frozen=True)
class Outputs:
    """What is written beside catalogue.fits."""

    formats: tuple[str, ...] = ()
    maps: tuple[str, ...] = ()
    purity: float | None = None  # to cut the catalogue at, in place of the thresholds
    prefix: str = PREFIX

    @property
    def keeps_filtered_maps(self) -> bool:
        """Whether each patch must store its S/N and noise maps."""
        return "snr" in self.maps or "noise" in self.maps


@dataclass(frozen=True)
class Acceptance:
    """How the candidates of one zone become rows."""

    threshold: float
    density: float | None  # per deg²; None if it is to be learnt
    default_amplitudes: bool  # whether their prior is the power law in S/N


@dataclass(frozen=True)
class Recipe:
    """All that the tasks, the reduction and the report need of the settings."""

    settings: dict[str, Any]  # as config.yaml has them, to be written down and shown
    science: dict[str, Any]  # those that decide the candidates, by dotted key
    inputs: tuple[Path, ...]
    map_paths: tuple[Path, ...]
    frequencies: tuple[float | None, ...]  # of the maps, in GHz
    filtered: tuple[bool, ...]  # whether each map is said to have been through a filter
    template: Mixture
    template_kind: str  # point, gaussian, beta, gnfw or table
    zones: tuple[Acceptance, ...]  # outside the zones, then in each
    outputs: Outputs
    seed: int
    population: Path | None  # the run whose populations are taken

    @property
    def reads_a_bucket(self) -> bool:
        return any(isinstance(path, BucketPath) for path in self.inputs)

    @property
    def points(self) -> bool:
        return self.template_kind == "point"


def recipe_of(config: Config, template: Mixture | None = None) -> Recipe:
    """`template` saves expanding the settings' own again."""
    source, output, settings = config.source, config.output, config.as_mapping()
    settings["cluster"] |= NEVER_STORED
    if compute_of(config.cluster).kind == "scheduler":  # its address is no part of the run
        settings["cluster"]["spec"] = "local"
    zones = tuple(
        Acceptance(rules.validation.threshold, rules.source.density, rules.source.amplitude is None)
        for rules in rules_of(config)
    )
    return Recipe(
        settings=settings,
        science=config.science(),
        inputs=tuple(config.inputs()),
        map_paths=tuple(entry.path for entry in config.maps),
        frequencies=tuple(entry.frequency for entry in config.maps),
        filtered=tuple(
            bool(m.filter or m.rho or (m.beam and m.beam.filtered)) for m in config.maps
        ),
        template=template or template_of(source),
        template_kind=source.template if isinstance(source.template, str) else "table",
        zones=zones,
        outputs=Outputs(output.formats, output.maps, output.purity, output.prefix),
        seed=config.seed,
        population=source.population,
    )


def stored_recipe(settings: Mapping[str, Any]) -> Recipe:
    """The recipe of a run, from the settings in its manifest."""
    return recipe_of(validate(Config, settings))
