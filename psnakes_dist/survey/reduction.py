"""From the store to the catalogue: merge, learn the population, weigh, and cut."""

import json
import math
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from astropy.table import Table
from scipy.special import expit

from psnakes_dist.catalogue.columns import build_table, count_at_purity
from psnakes_dist.catalogue.filters import rows_where
from psnakes_dist.catalogue.flags import Flag
from psnakes_dist.catalogue.groups import groups_of
from psnakes_dist.catalogue.merge import merge
from psnakes_dist.detection.measure.findings import Scatter
from psnakes_dist.detection.validation.lumps import CUT
from psnakes_dist.detection.validation.population import (
    LEVELS,
    SHALLOWEST,
    Exposure,
    Peaks,
    Population,
    learn,
)
from psnakes_dist.errors import (
    hide_folders,
)
from psnakes_dist.model.priors import SNR_PRIOR
from psnakes_dist.plan.detectors import KEPT_SNR
from psnakes_dist.plan.recipe import Acceptance, Recipe
from psnakes_dist.sky.frames import ARCMIN, directions_of, square_degrees, to_angles
from psnakes_dist.store.folder import Record
from psnakes_dist.store.outputs import Cut, chosen_cut
from psnakes_dist.store.results import COVERAGE, SAMPLE, SAMPLES, SKY_PROBE
from psnakes_dist.store.scales import scales_of
from psnakes_dist.store.store import Store
from psnakes_dist.survey.beam_fit import fit_beam
from psnakes_dist.survey.checks import Checks
from psnakes_dist.survey.footprint import Areas, stored_footprint
from psnakes_dist.survey.gaps import shares_in_gaps

LISTED_FAILURES = 100
KEPT_SAMPLES = 6000
FLOOR_REACHED = (
    "This cut has reached the floor of the stored candidates: below the run's own threshold, only "
    f"peaks above S/N {KEPT_SNR} were kept. To go deeper, run again with a lower "
    "validation.threshold."
)


@dataclass(frozen=True)
class Reduction:
    """Every candidate once, with its odds, best first. Densities are per steradian."""

    store: Store
    rows: np.ndarray
    serials: np.ndarray  # the number of each among the candidates of its patch
    ln_odds: np.ndarray
    populations: list[Population]  # by zone
    coverage: np.ndarray  # (patch, zone)
    missing: list[int]  # patches without a result
    probes: list[np.ndarray]  # SKY_PROBE rows of each band
    spikes: int
    samples: np.ndarray  # SAMPLE rows, thinned
    sample_patches: np.ndarray  # the patch of each
    cut: Cut  # that of the run's own catalogue

    @property
    def recipe(self) -> Recipe:
        return self.store.recipe

    @cached_property
    def groups(self) -> np.ndarray:
        """They do not depend on the cut."""
        beam_sigma = self.store.manifest.beam_pixels * self.store.grid.pixel
        return groups_of(self.rows, self.ln_odds > 0, beam_sigma)

    @cached_property
    def checks(self) -> Checks:
        beams, coverage, lumps = self.store.manifest.beams, self.coverage, 0.0
        for zone, population in enumerate(self.populations):
            counted = self.rows[(self.rows["zone"] == zone) & (self.rows["snr"] > CUT)]
            lumps += population.lump_probability(population.in_company(peaks_of(counted))).sum()
        return Checks(
            beams=beams,
            beam_fits=[fit_beam(*pair) for pair in zip(self.probes, beams, strict=False)],
            map_names=[path.name for path in self.recipe.map_paths],
            in_gaps=shares_in_gaps(self.store, coverage["searched"].sum(axis=1)),
            scatter=Scatter(*coverage["scatter"].sum(axis=(0, 1)).tolist()),
            spikes=self.spikes,
            dips=int(coverage["dips"].sum()),
            rough_area=square_degrees(coverage["rough"].sum()),
            lumps=float(lumps),
            points=self.recipe.points,
            areas=Areas(
                square_degrees(coverage["searched"].sum()),
                square_degrees(coverage["unsearched"].sum()),
                square_degrees(sum(map(self.store.layout.core_area, self.missing))),
                stored_footprint(self.store.folder),
            ),
        )

    @cached_property
    def table(self) -> Table:
        """The run's own catalogue. It is shared: do not change it."""
        return self.catalogue()

    def kept(self, cut: Cut | None = None) -> np.ndarray:
        """Whether each row is above the threshold, or within the purity."""
        threshold, purity = cut or self.cut
        if purity:
            return np.arange(len(self.rows)) < count_at_purity(expit(self.ln_odds), purity)
        return self.ln_odds > (math.log(threshold) if threshold else self._zones_ln_odds(self.rows))

    def lowest_ln_odds(self, rows: np.ndarray) -> np.ndarray | float:
        """What these rows would have to beat to be in this run's catalogue."""
        if self.cut.purity:
            return float(self.ln_odds[self.kept()].min(initial=np.inf))
        return math.log(self.cut.threshold) if self.cut.threshold else self._zones_ln_odds(rows)

    def reaches_floor(self, cut: Cut) -> bool:
        """Whether the cut would also take peaks that were too faint to be stored."""
        kept, unwanted = self.kept(cut), ~self.kept(Cut())
        thresholds = [zone.threshold for zone in self.recipe.zones]
        if kept.all():
            return bool(cut.purity) or (cut.threshold or math.inf) < max(thresholds)
        return bool(np.any(kept & unwanted & (self.rows["snr"] < KEPT_SNR)))

    def catalogue(self, cut: Cut | None = None, where: str = "") -> Table:
        """The table of the rows that are kept, and then pass the filter `where`."""
        (threshold, purity), kept = cut or self.cut, self.kept(cut)
        scales, prefix = scales_of(self.store.manifest), self.recipe.outputs.prefix
        table = build_table(self.rows[kept], self.ln_odds[kept], self.groups[kept], scales, prefix)
        threshold = threshold or self.recipe.zones[0].threshold
        table.meta = self._header() | ({"PURITY": purity} if purity else {"THRESH": threshold})
        if where.strip():
            table = table[rows_where(table, where)]
            table.meta["WHERE"] = where
        return table

    def _zones_ln_odds(self, rows: np.ndarray) -> np.ndarray:
        return np.log([zone.threshold for zone in self.recipe.zones])[rows["zone"].astype(int)]

    def _header(self) -> Record:
        manifest, layout = self.store.manifest, self.store.layout
        header: Record = {"CREATOR": "psnakes-dist", "VERSION": manifest.version}
        header["DETECTOR"] = manifest.detector
        for number, (path, facts) in enumerate(manifest.inputs.items(), 1):
            header |= {f"INPUT{number}": Path(path).name, f"SHA{number}": facts["sha256"]}
        header |= {
            f"NOTE{number}": hide_folders(note) for number, note in enumerate(manifest.notes, 1)
        }
        header |= {f"FLAG{flag.value}": str(flag.name) for flag in Flag}
        header |= {
            "RADESYS": "ICRS",
            "MAPUNIT": manifest.unit_text,
            "SETTINGS": json.dumps(manifest.shareable_settings(), separators=(",", ":")),
            "NPATCH": len(layout),
            **self.checks.areas.cards(),
            "NFAILED": len(self.missing),
        }
        if (compton := scales_of(manifest).compton) is not None:
            header["REFRAD"] = compton.reference_radius
        if self.missing:
            header["MISSING"] = "; ".join(map(self._describe, self.missing[:LISTED_FAILURES]))
        for zone, population in enumerate(self.populations):
            header[f"DENS{zone}"] = population.density / square_degrees(1.0)
            if population.slope is not None:
                header |= {
                    f"SLOPE{zone}": round(population.slope, 3),
                    f"NOISE{zone}": population.noise,
                }
        return header | self.checks.cards()

    def _describe(self, patch: int) -> str:
        layout = self.store.layout
        ra, dec = np.degrees(to_angles(layout.plane(patch).axes[2]))
        area = square_degrees(layout.core_area(patch))
        return f"patch {patch}: {area:.4g} deg2 around RA {ra:.3f}, Dec {dec:+.3f}"


def reduce_run(store: Store, known: list[Population] | None = None) -> Reduction:
    """With `known` populations, one for each zone, none is learnt."""
    rules, count = store.recipe.zones, store.manifest.patches
    coverage, found, missing = (
        np.zeros((count, len(rules)), COVERAGE),
        [np.zeros(0, store.candidate_dtype)],
        [],
    )
    probes, spikes = [[np.zeros(0, SKY_PROBE)] for _ in store.recipe.map_paths], 0
    # A stride that shares no factor with SAMPLES takes each rank of noise as often.
    stride, samples = 1 + 6 * (count * SAMPLES // (6 * KEPT_SAMPLES)), {0: np.zeros(0, SAMPLE)}
    for patch in range(count):
        if (result := store.result(patch)) is None:
            missing.append(patch)
        else:
            coverage[patch] = result.coverage
            found.append(result.candidates)
            spikes += result.spikes
            some = result.samples[-patch * SAMPLES % stride :: stride]
            samples[patch] = some[some["area"] > 0]
            for kept, own in zip(probes, result.probes, strict=True):
                kept.append(own[own["snr"] > 0])
    rows, serials = np.concatenate(found), np.concatenate([np.arange(len(own)) for own in found])
    del found
    rows, serials = rows[merged := merge(rows)], serials[merged]
    ln_odds, populations = np.zeros(len(rows)), []
    for zone, rule in enumerate(rules):
        here = rows["zone"] == zone
        population = (
            known[zone]
            if known
            else _population(rows[here], coverage[:, zone], rule, store.manifest.detector)
        )
        ln_odds[here] = population.ln_odds(population.in_company(peaks_of(rows[here])))
        rows["mean_flux"][here] *= population.deboosting(rows["snr"][here])
        populations.append(population)
    order = np.lexsort((rows["dec"], rows["ra"], -ln_odds))
    return Reduction(
        store,
        rows[order],
        serials[order],
        ln_odds[order],
        populations,
        coverage,
        missing,
        list(map(np.concatenate, probes)),
        spikes,
        np.concatenate(list(samples.values())),
        np.repeat(list(samples), list(map(len, samples.values()))),
        chosen_cut(store.folder) or Cut(purity=store.recipe.outputs.purity),
    )


def peaks_of(rows: np.ndarray) -> Peaks:
    return Peaks.of(rows, directions_of(rows), rows["match_radius"] * ARCMIN)


def _population(
    rows: np.ndarray, coverage: np.ndarray, rules: Acceptance, detector: int
) -> Population:
    density = None if rules.density is None else rules.density * square_degrees(1.0)
    coverage, lump_beams = coverage[coverage["counted"] > 0], coverage["lump_beams"].sum(axis=0)
    if not len(coverage):
        return Population(density or 1 / (4 * math.pi))
    exposure = Exposure(
        np.repeat(coverage["counted"] / LEVELS, LEVELS),
        coverage["noise"].ravel(),
        coverage["detectable"].ravel(),
        lump_beams,
    )
    used, shallowest = rows["snr"] < SNR_PRIOR.upper, SHALLOWEST
    if detector == 1:  # it knew no lumps, and left emission out; its runs keep their odds
        used, shallowest = used & (rows["flags"].astype(int) & Flag.NON_GAUSSIAN == 0), 5.0
    return learn(peaks_of(rows[used]), exposure, rules.default_amplitudes, density, shallowest)
