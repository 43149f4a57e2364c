"""Everything that is settled before the first patch is cut."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from psnakes_dist.catalogue.candidates import Compton, candidate_dtype
from psnakes_dist.detection.observation.inputs import Method, SourceModel
from psnakes_dist.errors import Note
from psnakes_dist.model.psf.learnt_beam import LearntBeam
from psnakes_dist.model.sz_profiles import GNFW_EDGE, GnfwTemplate
from psnakes_dist.model.templates import blurred_area
from psnakes_dist.plan.emission import Emission
from psnakes_dist.plan.epochs.epoch import Epoch
from psnakes_dist.plan.layout import Layout
from psnakes_dist.plan.observation import Observation
from psnakes_dist.plan.recipe import Outputs, Recipe
from psnakes_dist.plan.regions import Region
from psnakes_dist.sky.band import Band
from psnakes_dist.sky.geometry.frames import ARCMIN
from psnakes_dist.sky.geometry.projection import Grid


def frequency_label(ghz: float) -> str:
    """Like 143 or 22p7."""
    return f"{ghz:g}".replace(".", "p")


class Detector(NamedTuple):
    """The priors and the method of one zone."""

    model: SourceModel
    method: Method


@dataclass(frozen=True)
class Plan:
    """Paths, and a few numbers about them: small enough to hand to every worker."""

    recipe: Recipe
    observation: Observation
    labels: tuple[str, ...]  # of the bands, if there are several
    layout: Layout
    regions: tuple[Region, ...]
    detectors: tuple[Detector, ...]  # outside the zones, then in each
    notes: tuple[Note, ...]
    learnt: tuple[LearntBeam, ...] | None  # of each band; None while the beams are still to learn
    epochs: tuple[Epoch, ...] = ()  # whose mean is searched; the bands then only stand for them

    @cached_property
    def with_beams(self) -> dict[str, "Plan"]:
        """A cache of this plan with learnt beams. It is no field, which Dask would try to give."""
        return {}

    @property
    def bands(self) -> tuple[Band, ...]:
        return self.observation.bands

    @property
    def emission(self) -> Emission:
        return self.observation.emission

    @property
    def grid(self) -> Grid:
        return self.layout.grid

    @property
    def outputs(self) -> Outputs:
        return self.recipe.outputs

    @property
    def model(self) -> SourceModel:
        """Of the sources outside all zones."""
        return self.detectors[0].model

    @property
    def sigmas(self) -> list[float]:
        """Of the bands' beams."""
        return [band.beam.sigma for band in self.bands]

    @property
    def beam_names(self) -> list[str]:
        """Of the files that the bands' beams are written in."""
        return [f"beam{suffix}.fits" for suffix in self._suffixes]

    @property
    def map_names(self) -> dict[tuple[str, int], list[str]]:
        """Of the files of each kind of map, and band. The first band's has its plain name too."""
        names = {(kind, 0): [f"{kind}.fits"] for kind in self.outputs.maps}
        for kind in (own for own in self.outputs.maps if own in ("residual", "model")):
            for at, suffix in enumerate(filter(None, self._suffixes)):
                names.setdefault((kind, at), []).append(f"{kind}{suffix}.fits")
        return names

    @property
    def _suffixes(self) -> list[str]:
        """Of each band's files. A lone map may have no frequency."""
        hz = self.bands[0].frequency_hz
        return [
            f"_{own}" if own else "" for own in self.labels or [hz and frequency_label(hz / 1e9)]
        ]

    def source_area(self, radius: float) -> float:
        """A source's flux over its peak in the first map. Its radius is before the beam."""
        band = self.bands[0]
        return blurred_area(self.model.template, radius, band.beam, band.map.pixel_area)

    @property
    def candidate_dtype(self) -> np.dtype:
        return candidate_dtype(
            len(self.bands), self.model.size_curves, len(self.observation.polarised)
        )

    @property
    def compton(self) -> Compton | None:
        """Set if the sources are clusters."""
        model, gnfw = self.model, GnfwTemplate()
        if not model.size_curves or self.emission.compton is None:
            return None
        share = (
            gnfw.within(1.0) / gnfw.within(GNFW_EDGE)
            if self.recipe.template_kind == "gnfw"
            else None
        )
        reference = (model.reference_radius or 0) * self.grid.pixel / ARCMIN
        return Compton(self.emission.compton, model.template.area, share, round(reference, 9))

    @property
    def patch_shape(self) -> tuple[int, int, int, int]:
        """(layer, band, y, x). The layers are data, coverage and, with a depth map, variance."""
        return self.observation.layers, len(self.bands), self.grid.size, self.grid.size

    @property
    def disk_bytes(self) -> int:
        """What the run may write, at most. Coverage compresses to almost nothing."""
        layers, bands, size, _ = self.patch_shape
        kept = (layers - 0.8) * bands + 2 * self.outputs.keeps_filtered_maps
        maps = 12 * sum(
            len(names) * self.bands[at].size for (_, at), names in self.map_names.items()
        )
        # The thumbnails, and the report that is made of them.
        pictures = min(24 * len(self.layout) * (size - 2 * self.layout.border) ** 2, 120_000_000)
        touched = sum(own.patches_in(self.layout) for own in self.epochs)
        maps += size**2 * (12 * touched + 32 * bands * len(self.layout) * bool(self.epochs))
        return int(len(self.layout) * (4 * kept * size**2 + 60_000) + maps + pictures + 2_000_000)

    @property
    def memory_bytes(self) -> int:
        """Roughly what each worker needs: the libraries, and some sixty arrays for each band."""
        return 450_000_000 + (400 + 60 * len(self.bands)) * len(self.bands) * self.grid.size**2
