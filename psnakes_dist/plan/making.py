"""From the settings and the headers to the plan."""

from collections.abc import Sequence
from itertools import combinations
from pathlib import Path

import numpy as np

from psnakes_dist.errors import InputError
from psnakes_dist.model.psf.learnt_beam import LearntBeam
from psnakes_dist.plan.detectors import (
    method_of,
    radius_prior,
    rules_of,
    source_model,
    template_of,
    with_defaults,
    with_inherited,
)
from psnakes_dist.plan.emission import emission_of
from psnakes_dist.plan.epochs.epoch import Epoch
from psnakes_dist.plan.geometry import choose_geometry
from psnakes_dist.plan.given_noise import given_spectrum
from psnakes_dist.plan.layout import Layout
from psnakes_dist.plan.maps.bands import open_band, with_masks_shared
from psnakes_dist.plan.maps.polarisation import with_polarisation
from psnakes_dist.plan.observation import Observation
from psnakes_dist.plan.plan import Detector, Plan, frequency_label
from psnakes_dist.plan.recipe import recipe_of
from psnakes_dist.plan.regions import region_of
from psnakes_dist.plan.tiles import tiles_over
from psnakes_dist.settings.config import Config
from psnakes_dist.sky.band import Band
from psnakes_dist.sky.geometry.frames import ARCMIN, directions_of
from psnakes_dist.sky.geometry.projection import Grid

MOST_PATCHES = 5_000_000


def make_plan(
    config: Config,
    learnt: Sequence[LearntBeam] | None = None,
    epochs: Sequence[Epoch] = (),
    layout: Layout | None = None,
) -> Plan:
    """Read the headers, fill in the defaults, and check everything that can be checked now.

    The beams are the stated ones, unless those of all the bands have been `learnt`. With `epochs`,
    the settings have one map for each band. Without a `layout`, one is made to cover them all.
    """
    if len(config.maps) > 1 and any(entry.noise for entry in config.maps):
        raise InputError(
            "With several bands the noise is estimated from the maps. Leave out `noise`."
        )
    opened = [
        open_band(entry, f"maps.{index}", learnt[index] if learnt else None)
        for index, entry in enumerate(config.maps)
    ]
    for index, (band, entry, assumed) in enumerate(opened):
        band, entry, more = with_polarisation(band, entry, f"maps.{index}")
        opened[index] = band, entry, assumed + more
        if band.polarised and config.source.template not in ("point", "gaussian"):
            raise InputError("polarisation needs source.template point or gaussian. Leave it out.")
    bands = with_masks_shared([band for band, _, _ in opened], config.maps)
    notes = [note for _, _, band_notes in opened for note in band_notes]
    _refuse_repeats(bands)
    template = template_of(config.source)
    source = with_defaults(config.source, template, bands)
    config = with_inherited(config.model_copy(update={"source": source}))
    rules, emission = rules_of(config), emission_of(source, bands)
    priors = [radius_prior(rule.source) for rule in rules]
    ranges = [(0.0, 0.0) if prior is None else (prior.lower, prior.upper) for prior in priors]
    typical = min((lower * upper) ** 0.5 for lower, upper in ranges) * template.width
    largest = max(upper for _, upper in ranges) * template.width
    geometry = choose_geometry(config.tiling, bands, typical, largest)
    config = config.model_copy(
        update={"maps": tuple(entry for _, entry, _ in opened), "tiling": geometry}
    )

    assert geometry.pixel and geometry.patch_size and geometry.border
    grid = Grid(geometry.patch_size, geometry.pixel * ARCMIN)
    core = (grid.size - 2 * geometry.border) * grid.pixel
    if max(band.area for band in bands) / core**2 > MOST_PATCHES:
        raise InputError(f"This tiling has over {MOST_PATCHES:,} patches. Raise tiling.patch_size.")
    if layout is None:
        covered = [*bands, *(own.map for own in epochs if not own.has_model_pixels)]
        layout = Layout(grid, geometry.border, *tiles_over(covered, core, notes))

    regions = []
    for index, zone in enumerate(config.zones):
        region, assumed = region_of(zone, f"zones.{index}", bands[0].map)
        regions.append(region)
        notes += assumed
    detectors = tuple(
        Detector(
            source_model(rule.source, template, bands[0], grid.pixel),
            method_of(rule, grid.pixel),
        )
        for rule in rules
    )
    if (detectors[0].model.reference_radius or 0) * template.width > grid.size / 4:
        raise InputError("A cluster of source.reference_radius does not fit a patch. Lower it.")
    given = config.maps[0].noise
    noise = None if given is None else given_spectrum(given, bands[0], grid.pixel)
    listed = _listed_sources([item for item in source.subtract if isinstance(item, Path)])
    finds_contaminants = "auto" in source.subtract and emission.compton is not None
    return Plan(
        recipe=recipe_of(config, template),
        observation=Observation(bands, emission, noise, listed, finds_contaminants, bool(epochs)),
        labels=_band_labels(config),
        layout=layout,
        regions=tuple(regions),
        detectors=detectors,
        notes=tuple(notes),
        learnt=None if learnt is None else tuple(learnt),
        epochs=tuple(epochs),
    )


def _refuse_repeats(bands: Sequence[Band]) -> None:
    """Two bands with the same noise would be taken to cancel it. So would a scaled copy."""
    samples = [np.nan_to_num(band.map.column.sample()) for band in bands] if len(bands) > 1 else []
    for first, second in combinations(range(len(samples)), 2):
        ours, theirs = (samples[at] / (np.abs(samples[at]).max() or 1) for at in (first, second))
        alike = np.ptp(ours) > 0 and np.allclose(ours, theirs, rtol=1e-5, atol=0)
        if alike or bands[first].map.column == bands[second].map.column:
            raise InputError(
                f"maps.{second} ({bands[second].name}) is the same data as maps.{first}.",
                "Correct its path, or leave it out.",
            )


def _listed_sources(paths: list[Path]) -> np.ndarray:
    """The directions of all the rows of these tables."""
    vectors = [np.zeros((0, 3))]
    for path in paths:
        from psnakes_dist.catalogue.reading.sources import read_sources

        table = read_sources(path)
        if "ra" not in table.colnames:
            raise InputError(f"{path} has no sky positions. source.subtract needs ra and dec.")
        vectors.append(directions_of(table))
    return np.concatenate(vectors)


def _band_labels(config: Config) -> tuple[str, ...]:
    """The frequencies, with the map's number if two are the same."""
    if len(config.maps) == 1:
        return ()
    labels = [frequency_label(entry.frequency or 0.0) for entry in config.maps]
    return tuple(
        label if labels.count(label) == 1 else f"{label}_{at}" for at, label in enumerate(labels)
    )
