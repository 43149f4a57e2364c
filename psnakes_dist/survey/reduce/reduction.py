"""From the store to the catalogue: gather the patches' results, and cut the rows by their odds."""

import json
import math
import zlib
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from astropy.table import Column, Table
from scipy.special import expit

from psnakes_dist.catalogue.columns import build_table, count_at_purity
from psnakes_dist.catalogue.filters import rows_where
from psnakes_dist.catalogue.flags import Flag
from psnakes_dist.catalogue.spectra import posteriors_of, spectrum_columns, with_own_fluxes
from psnakes_dist.detection.measure.findings import Scatter
from psnakes_dist.detection.population.mixture import Population
from psnakes_dist.errors import hide_folders
from psnakes_dist.plan.detectors import KEPT_SNR
from psnakes_dist.plan.recipe import Recipe
from psnakes_dist.sky.geometry.frames import square_degrees, to_angles
from psnakes_dist.store.catalogue import scales_of
from psnakes_dist.store.epochs import EpochStore
from psnakes_dist.store.folder import Record
from psnakes_dist.store.odds import Odds, read_odds, stored_population
from psnakes_dist.store.outputs import Cut, chosen_cut
from psnakes_dist.store.results import COVERAGE, SAMPLE, SAMPLES
from psnakes_dist.store.store import Store
from psnakes_dist.survey.checks.assumptions import Checks
from psnakes_dist.survey.checks.footprint import Areas, stored_footprint
from psnakes_dist.survey.checks.gaps import shares_in_gaps
from psnakes_dist.survey.reduce.light_curves import LightCurves
from psnakes_dist.survey.reduce.weighing import weigh

LISTED_FAILURES = 100
MANY_PATCHES = 750  # from which only some of each one's sampled places are kept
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
    odds: Odds
    coverage: np.ndarray  # (patch, zone)
    missing: list[int]  # patches without a result
    spikes: int
    samples: np.ndarray  # SAMPLE rows, thinned
    sample_patches: np.ndarray  # the patch of each
    cut: Cut  # that of the run's own catalogue
    curves: LightCurves | None = None  # in a run of epochs

    @property
    def recipe(self) -> Recipe:
        return self.store.recipe

    @property
    def ln_odds(self) -> np.ndarray:
        return self.odds.rows["ln_odds"]

    @property
    def populations(self) -> list[Population]:
        return self.odds.populations

    @cached_property
    def checks(self) -> Checks:
        beams, coverage = self.store.manifest.beams, self.coverage
        return Checks(
            beams=beams,
            shown=self.store.shown_beams,
            map_names=[path.name for path in self.recipe.map_paths],
            in_gaps=shares_in_gaps(self.store, coverage["searched"].sum(axis=1)),
            scatter=Scatter(*coverage["scatter"].sum(axis=(0, 1)).tolist()),
            spikes=self.spikes,
            negatives=int(coverage["negatives"].sum()),
            artefacts=int(coverage["artefacts"].sum()),
            rough_area=square_degrees(coverage["rough"].sum()),
            cirrus=self.odds.cirrus,
            areas=Areas(
                square_degrees(coverage["searched"].sum()),
                square_degrees(coverage["unsearched"].sum()),
                square_degrees(sum(map(self.store.layout.core_area, self.missing))),
                stored_footprint(self.store.folder),
            ),
            of_epochs=self.curves.warnings() if self.curves else (),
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
        least = math.log(threshold) if threshold else self._zones_ln_odds(self.rows)
        return _above(self.rows, self.ln_odds, least)

    def passes(self, rows: np.ndarray, ln_odds: np.ndarray) -> np.ndarray:
        """Whether each of some other candidates would be in this run's catalogue."""
        least = self.lowest_ln_odds(rows)
        return ln_odds > least if self.cut.purity else _above(rows, ln_odds, least)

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
        groups = self.odds.rows["group"][kept].astype(int)
        rows = self.rows[kept]
        posteriors = scales.spectra and posteriors_of(rows, scales, self.populations)
        shown = with_own_fluxes(rows, scales, posteriors) if scales.has_free_spectra else rows
        table = build_table(shown, self.ln_odds[kept], groups, scales, prefix)
        if scales.bands:
            table.update(spectrum_columns(rows, scales, posteriors))
        if self.curves:
            description = "That its flux changes from epoch to epoch"
            table["variable_probability"] = Column(
                self.curves.probability[kept], description=description
            )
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
        header |= {"NEPOCHS": len(manifest.epochs)} if manifest.epochs else {}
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


def _above(rows: np.ndarray, ln_odds: np.ndarray, least: np.ndarray | float) -> np.ndarray:
    """A threshold of 1 or less also keeps all that is not noise, but may be emission."""
    clear = rows["flags"].astype(int) & Flag.MAYBE_EMISSION > 0
    return (ln_odds > least) | (clear & (np.asarray(least) <= 0))


def reduce_run(store: Store, known: list[Population] | None = None) -> Reduction:
    """The stored odds serve while they are those of the stored candidates.

    With `known` populations, one for each zone, the candidates are weighed by those.
    """
    rules, count = store.recipe.zones, store.manifest.patches
    coverage = np.zeros((count, len(rules)), COVERAGE)
    found, missing = [np.zeros(0, store.candidate_dtype)], []
    spikes, epochs, curves, of_epochs = 0, EpochStore(store), {}, np.zeros_like(coverage)
    # A stride that shares no factor with SAMPLES takes each rank of noise as often.
    stride, samples = (7 if count > MANY_PATCHES else 1), {0: np.zeros(0, SAMPLE)}
    for patch, result in enumerate(store.results()):
        if result and store.manifest.epochs:
            if (own := epochs.read_curves(patch, result.candidates)) is None:
                result = None
            else:
                curves[patch], of_epochs[patch] = own, own.coverage
        if result is None:
            missing.append(patch)
        else:
            coverage[patch] = result.coverage
            found.append(result.candidates)
            spikes += result.spikes
            some = result.samples[-patch * SAMPLES % stride :: stride]
            samples[patch] = some[some["area"] > 0]
    candidates = np.concatenate(found)
    del found
    checksum = zlib.crc32(repr(missing).encode(), zlib.crc32(candidates.view("u1").data))
    checksum = zlib.crc32(of_epochs.tobytes(), checksum) if curves else checksum
    if taken := store.manifest.populations:
        checksum = zlib.crc32(json.dumps(taken).encode(), checksum)
    stored = None if known else read_odds(store.folder, checksum)
    known = known or list(map(stored_population, taken or ()))
    odds = stored or weigh(store, candidates, coverage, checksum, known, of_epochs)
    first = np.searchsorted(candidates["patch"], odds.rows["patch"])
    rows = candidates[first + odds.rows["serial"].astype(int)]
    rows["mean_flux"] = odds.rows["mean_flux"]
    rows["flags"] = rows["flags"].astype(int) | odds.rows["flags"].astype(int)
    return Reduction(
        store=store,
        rows=rows,
        odds=odds,
        coverage=coverage,
        missing=missing,
        spikes=spikes,
        samples=np.concatenate(list(samples.values())),
        sample_patches=np.repeat(list(samples), list(map(len, samples.values()))),
        cut=chosen_cut(store.folder) or Cut(purity=store.recipe.outputs.purity),
        curves=LightCurves(store, rows, odds, curves) if store.manifest.epochs else None,
    )
