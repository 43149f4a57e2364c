"""Everything that is settled before the first patch is cut."""

import math
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from psnakes_dist.catalogue.candidates import Compton, candidate_dtype
from psnakes_dist.detection.inputs import Method, SourceModel
from psnakes_dist.errors import InputError
from psnakes_dist.model.backgrounds import Spectrum
from psnakes_dist.model.cluster_profiles import GNFW_EDGE, GnfwTemplate
from psnakes_dist.model.templates import blurred_area
from psnakes_dist.sky import frames
from psnakes_dist.sky.band import Band
from psnakes_dist.sky.frames import ARCMIN
from psnakes_dist.sky.projection import Grid, Plane
from psnakes_dist.sky.tiling import Tiling
from psnakes_dist.survey import zones
from psnakes_dist.survey.bands import open_band, open_file
from psnakes_dist.survey.contamination import listed_sources
from psnakes_dist.survey.emission import Emission, emission_of
from psnakes_dist.survey.geometry import choose_geometry
from psnakes_dist.survey.given_noise import given_spectrum
from psnakes_dist.survey.settings import Config

MOST_PATCHES = 5_000_000


@dataclass(frozen=True)
class Layout:
    """The patches of a run. Patch i is the tile tiles[i]."""

    grid: Grid
    border: int
    tiling: Tiling
    tiles: np.ndarray

    def __len__(self) -> int:
        return len(self.tiles)

    def plane(self, patch: int) -> Plane:
        return Plane(self._axes[patch])

    @cached_property
    def _axes(self) -> np.ndarray:
        return self.tiling.axes(self.tiles)

    def core_area(self, patch: int) -> float:
        return self.tiling.area(self.tiles[patch])

    def owner(self, vectors: np.ndarray) -> np.ndarray:
        """The patch whose core holds each direction, or −1."""
        tile = self.tiling.owner(vectors)
        patch = np.minimum(np.searchsorted(self.tiles, tile), len(self) - 1)
        return np.where(self.tiles[patch] == tile, patch, -1)


class Detector(NamedTuple):
    """The priors and the method of one zone."""

    model: SourceModel
    method: Method


@dataclass(frozen=True)
class Plan:
    """Paths, and a few numbers about them: small enough to hand to every worker."""

    config: Config  # resolved
    bands: tuple[Band, ...]
    layout: Layout
    regions: tuple[zones.Region, ...]
    detectors: tuple[Detector, ...]  # outside the zones, then in each
    noise: Spectrum | None
    emission: Emission
    contaminants: np.ndarray  # directions of the point sources that the settings list
    notes: tuple[str, ...]

    def source_area(self, radius: float) -> float:
        """A source's flux over its peak in the first map. Its radius is before the beam."""
        band = self.bands[0]
        return blurred_area(
            self.detectors[0].model.template, radius, band.beam, band.map.pixel_area
        )

    @property
    def candidate_dtype(self) -> np.dtype:
        return candidate_dtype(len(self.bands), self.detectors[0].model.size_curves)

    @property
    def compton(self) -> Compton | None:
        """Set if the sources are clusters."""
        model, gnfw = self.detectors[0].model, GnfwTemplate()
        if not model.size_curves or self.emission.compton is None:
            return None
        share = (
            gnfw.within(1.0) / gnfw.within(GNFW_EDGE)
            if self.config.source.template == "gnfw"
            else None
        )
        return Compton(self.emission.compton, model.template.area, share)

    @property
    def patch_shape(self) -> tuple[int, int, int, int]:
        """(layer, band, y, x). The layers are data, coverage and, with a depth map, variance."""
        size, layers = self.layout.grid.size, 2 + any(band.depth for band in self.bands)
        return layers, len(self.bands), size, size

    @property
    def disk_bytes(self) -> int:
        """What the run may write, at most. Coverage compresses to almost nothing."""
        layers, bands, size, _ = self.patch_shape
        wanted = self.config.output.maps
        kept = (layers - 0.8) * bands + 2 * self.config.output.keeps_filtered_maps
        maps = 12 * len(wanted) * len(self.bands[0].map.column)
        return int(len(self.layout) * (4 * kept * size**2 + 30_000) + maps + 2_000_000)

    @property
    def memory_bytes(self) -> int:
        """Roughly what each worker needs: the libraries, and some sixty arrays for each band."""
        return (
            300_000_000 + (400 + 60 * len(self.bands)) * len(self.bands) * self.layout.grid.size**2
        )


def make_plan(config: Config) -> Plan:
    """Read the headers, fill in the defaults, and check everything that can be checked now."""
    if len(config.maps) > 1 and any(entry.noise for entry in config.maps):
        raise InputError(
            "With several bands the noise is estimated from the maps. Leave out `noise`."
        )
    opened = [open_band(entry, f"maps.{index}") for index, entry in enumerate(config.maps)]
    bands = tuple(band for band, _, _ in opened)
    notes = [note for _, _, band_notes in opened for note in band_notes]
    template = zones.template_of(config.source)
    source = zones.with_defaults(config.source, template, bands)
    config = zones.with_inherited(config.model_copy(update={"source": source}))
    rules, emission = zones.rules_of(config), emission_of(source, bands)
    priors = [zones.radius_prior(rule.source) for rule in rules]
    largest = max(0.0 if prior is None else prior.upper * template.width for prior in priors)
    geometry = choose_geometry(config.tiling, bands, largest)
    config = config.model_copy(
        update={"maps": tuple(entry for _, entry, _ in opened), "tiling": geometry}
    )

    assert geometry.pixel and geometry.patch_size and geometry.border
    grid = Grid(geometry.patch_size, geometry.pixel * ARCMIN)
    core = (grid.size - 2 * geometry.border) * grid.pixel
    if len(bands[0].map.column) * bands[0].map.pixel_area / core**2 > MOST_PATCHES:
        raise InputError(f"This tiling has over {MOST_PATCHES:,} patches. Raise tiling.patch_size.")
    layout = Layout(grid, geometry.border, *bands[0].map.tile(core))

    regions = []
    for index, zone in enumerate(config.zones):
        labels = (
            None
            if zone.labels is None
            else open_file(zone.labels, f"zones.{index}.labels", bands[0].map.frame)
        )
        notes += [
            f"zones.{index}.labels: {note}"
            for note in (labels.header.assumptions if labels else [])
        ]
        regions.append(zones.Region(zone, frames.to_icrs(zone.frame), labels))
    detectors = tuple(
        Detector(
            zones.source_model(rule.source, template, bands[0], grid.pixel),
            zones.method_of(rule, grid.pixel),
        )
        for rule in rules
    )
    given = config.maps[0].noise
    noise = None if given is None else given_spectrum(given, bands[0], grid.pixel)
    listed = listed_sources([item for item in source.subtract if isinstance(item, Path)])
    return Plan(
        config, bands, layout, tuple(regions), detectors, noise, emission, listed, tuple(notes)
    )


def square_degrees(steradians: float) -> float:
    return steradians * math.degrees(1) ** 2
