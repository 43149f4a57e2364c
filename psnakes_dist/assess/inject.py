"""Completeness, flux bias and purity, measured on the user's own map with the real pipeline."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from astropy.table import Table
from scipy.spatial import KDTree

from psnakes_dist.assess.curves import Summary, injection_summary
from psnakes_dist.catalogue.columns import Scales
from psnakes_dist.catalogue.matching import one_to_one, pairs_within
from psnakes_dist.catalogue.spectra import with_own_fluxes
from psnakes_dist.catalogue.sz_columns import at_reference
from psnakes_dist.catalogue.writing.writers import encode
from psnakes_dist.compute.choice import Shared, shared_client
from psnakes_dist.errors import InputError, RunError, Setting
from psnakes_dist.io.paths import as_path
from psnakes_dist.model.beams import FWHM_PER_SIGMA
from psnakes_dist.plan.compute import Compute
from psnakes_dist.plan.maps.bands import in_map_unit
from psnakes_dist.plan.plan import Plan
from psnakes_dist.plan.request import on_other_maps
from psnakes_dist.products.populations import SourcePopulation, populations_of
from psnakes_dist.sky.geometry import frames
from psnakes_dist.sky.geometry.frames import ARCMIN, directions_of
from psnakes_dist.sky.maps.pieces import FileLike
from psnakes_dist.sky.painting import Painter
from psnakes_dist.store import jobs
from psnakes_dist.store.catalogue import scales_of
from psnakes_dist.store.folder import Folder
from psnakes_dist.store.outputs import INJECTIONS, log_folder, outputs_of
from psnakes_dist.store.store import Store
from psnakes_dist.survey.jobs.reopening import Reopened
from psnakes_dist.survey.jobs.status import read_status
from psnakes_dist.survey.maps.painters import rows_painters, source_painters
from psnakes_dist.survey.maps.values import altered_in
from psnakes_dist.survey.maps.writing import NewMap
from psnakes_dist.survey.patch.band_sets import as_bits, searchable
from psnakes_dist.survey.reduce.reduction import Reduction, reduce_run
from psnakes_dist.survey.runner import run_survey

SNR_RANGE = (1.5, 40.0)  # of the default fluxes, in the map's median noise
APART = 8.0  # FWHM between injected sources
CLEAR = 2.0  # FWHM from the catalogue's own
AREA_EACH = 250.0  # FWHM² of sky for each source of one round
MOST_ROUNDS = 12
BRIGHT = 30.0  # S/N above which a subtraction may leave a negative source


@dataclass(frozen=True)
class Campaign:
    """What to inject. Amplitudes are in the map's unit."""

    sources: int = 2000
    amplitudes: tuple[float, float] | None = None
    min_latitude_deg: float = 0.0
    seed: int = 0


def campaign_of(
    run: Reopened, sources: int, flux: Sequence[object] | None, min_latitude_deg: float, seed: int
) -> Campaign:
    """`flux` has the lowest and the highest, as fluxes or as peaks."""
    if not 10 <= sources <= 10**7 or seed < 0:
        raise InputError(
            "",
            "Give {} from 10 to 10,000,000, and a {} of 0 or more.",
            Setting("sources"),
            Setting("seed"),
        )
    if flux is None:
        return Campaign(sources, None, min_latitude_deg, seed)
    try:
        ends = [in_map_unit(str(amount), run.plan.bands[0], "flux") for amount in flux]
    except InputError:
        raise
    except ValueError as error:
        raise InputError(str(error)) from None
    if len(ends) != 2 or not 0 < ends[0] <= ends[1]:
        raise InputError("", "{} takes two values above 0, lowest first.", Setting("flux"))
    return Campaign(sources, (ends[0], ends[1]), min_latitude_deg, seed)


def inject(
    run: Reopened,
    campaign: Campaign,
    compute: Compute,
    announce: Callable[[str], None] = lambda _: None,
    own_client: Shared = None,
) -> Summary:
    """Run the campaign, write its table in the run folder, and return its summary.

    Candidates are weighed with the population that the run itself learnt, so the cut is the run's.
    """
    store, plan = run.store, run.plan
    if plan.epochs or any(band.is_weighted for band in plan.bands):
        raise InputError(
            "Sources cannot be added to epochs, nor to rho and kappa. Use a plain map."
        )
    if read_status(store.folder).state != "done":
        raise InputError(f"{store.folder.location} is not finished. Finish the run first.")
    outputs_of(store.folder).require_replaceable([INJECTIONS])
    own, rng = reduce_run(store), np.random.default_rng(campaign.seed)
    real, fwhm, populations = own.rows[own.kept()], _fwhm(plan), populations_of(own)
    per_round = max(int(own.coverage["searched"].sum() / (AREA_EACH * fwhm**2)), 1)
    with (
        store.folder.scratch() as place,
        shared_client(compute, own_client, log_folder(store.folder)) as client,
    ):

        def search(painters: list[Painter], sign: float) -> np.ndarray:
            maps = [as_path(place / f"map{at}.fits") for at in range(len(plan.bands))]
            for path, band, painter in zip(maps, plan.bands, painters, strict=True):
                values = partial(altered_in, plan.layout, band, painter, sign)
                new = NewMap(FileLike.of(band.map, ""), values)
                run.inputs.reading(partial(new.write, path, compute, client))
            request, folder = on_other_maps(plan, maps, compute), Folder(place / "run")
            if run_survey(request, folder, client, overwrite=True).meta["NFAILED"] > len(
                own.missing
            ):
                raise RunError(
                    "Patches failed on the altered map: "
                    f"{next(iter(jobs.failures(folder).values()))}"
                )
            reduction = reduce_run(Store.open(folder), own.populations)
            return reduction.rows[own.passes(reduction.rows, reduction.ln_odds)]

        tables: list[dict[str, np.ndarray]] = []
        while (
            left := campaign.sources - sum(len(part["ra"]) for part in tables)
        ) > 0.05 * campaign.sources and len(tables) < MOST_ROUNDS:
            announce(f"Injecting: {campaign.sources - left} of {campaign.sources} sources done")
            truth = _draw(
                plan,
                own,
                _places(plan, own, real, min(left, per_round), campaign, rng),
                campaign,
                rng,
            )
            if populations:
                truth = _with_spectra(
                    truth, populations, own.rows, campaign.amplitudes is None, rng
                )
            found = search(source_painters(plan, truth), 1.0)
            tables.append(_recovered(truth, found, populations, scales_of(store.manifest), fwhm))
        announce("Searching the inverted map")
        inverted = search(rows_painters(plan, real, -1.0), -1.0)

    table = Table({name: np.concatenate([part[name] for part in tables]) for name in tables[0]})
    _add_units(table, plan)
    inverted = inverted[
        _clear_of(directions_of(inverted), real[real["snr"] > BRIGHT], 1.5 * CLEAR * fwhm)
    ]
    snrs = [rows["snr"][_in_latitude(directions_of(rows), campaign)] for rows in (real, inverted)]
    summary = (
        injection_summary(table, *snrs) if not populations else _of_both(table, populations, snrs)
    )
    outputs_of(store.folder).write(INJECTIONS, encode(table, INJECTIONS))
    store.folder.write_record("injection", dict(summary))
    return summary


def _fwhm(plan: Plan) -> float:
    """Of a typical source in the map, in radians."""
    model, band = plan.model, plan.bands[0]
    size = (
        0.0
        if model.radius is None
        else model.radius.sample(1)[0] * model.template.width * plan.grid.pixel
    )
    return FWHM_PER_SIGMA * math.hypot(max(band.beam.sigma, 0.6 * band.map.spacing), size)


def _in_latitude(vectors: np.ndarray, campaign: Campaign) -> np.ndarray:
    return np.abs(vectors @ frames.to_icrs("galactic")[:, 2]) >= math.sin(
        math.radians(campaign.min_latitude_deg)
    )


def _clear_of(vectors: np.ndarray, rows: np.ndarray, distance: float) -> np.ndarray:
    return KDTree(directions_of(rows)).query(vectors)[0] > distance


def _places(
    plan: Plan,
    own: Reduction,
    real: np.ndarray,
    count: int,
    campaign: Campaign,
    rng: np.random.Generator,
) -> np.ndarray:
    """Random directions in the searched sky, apart from each other, real sources and edges."""
    layout, fwhm, drawn = plan.layout, _fwhm(plan), [np.zeros((0, 3))]
    searched = own.coverage["searched"].sum(axis=1)
    half = layout.grid.half_width - layout.border * layout.grid.pixel
    # Enough are drawn to leave `count`, even if the cut in latitude keeps a fraction.
    density = 8 * count / searched.sum()
    for patch in np.flatnonzero(searched).tolist():
        vectors = layout.plane(patch).deproject(
            *rng.uniform(-half, half, (2, rng.poisson(density * 4 * half**2) + 1))
        )
        drawn.append(vectors[layout.owner(vectors) == patch])
    vectors = rng.permutation(np.concatenate(drawn))
    usable = _in_latitude(vectors, campaign) & _clear_of(vectors, real, CLEAR * fwhm)
    compass = frames.local_axes(*frames.to_angles(vectors))
    for east, north in ((0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)):  # the whole source is on the map
        nearby = vectors + fwhm * (east * compass[:, 0] + north * compass[:, 1])
        usable &= searchable(
            plan.observation, as_bits(np.array([band.has_data(nearby) for band in plan.bands]))
        )
    vectors = vectors[usable]
    kept = np.ones(len(vectors), bool)
    for first, second in sorted(KDTree(vectors).query_pairs(APART * fwhm)):
        kept[second] &= not kept[first]
    if not kept.any():
        raise InputError(
            "There is no room to inject sources.",
            "Lower {}, or use a larger map.",
            Setting("min_latitude"),
        )
    return vectors[kept][:count]


def _draw(
    plan: Plan, own: Reduction, vectors: np.ndarray, campaign: Campaign, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """Amplitudes even in their logarithm, and radii from the prior."""
    noise = own.coverage["noise"][own.coverage["counted"] > 0]
    low, high = campaign.amplitudes or np.multiply(SNR_RANGE, np.median(noise))
    amplitude = np.exp(rng.uniform(math.log(low), math.log(high), len(vectors)))
    prior = plan.model.radius
    radius = (
        np.zeros(len(vectors))
        if prior is None
        else prior.quantiles(rng.random(len(vectors))) * plan.grid.pixel
    )
    ra, dec = np.degrees(frames.to_angles(vectors))
    flux = amplitude * np.array([plan.source_area(size) for size in radius])
    return {"ra": ra, "dec": dec, "amplitude": amplitude, "flux": flux, "radius": radius / ARCMIN}


def _with_spectra(
    truth: dict[str, np.ndarray],
    populations: list[SourcePopulation],
    candidates: np.ndarray,
    by_snr: bool,
    rng: np.random.Generator,
) -> dict[str, np.ndarray]:
    """Every other source is of each population, with one of the spectra that the run found it has.

    Its flux is at that population's frequency. If it was drawn `by_snr`, it is scaled to keep that.
    """
    count, scales = len(truth["flux"]), populations[0].scales
    kinds, gains = np.arange(count) % len(populations), np.ones(count)
    spectra = np.zeros((count, len(scales.bands)))
    for kind, population in enumerate(populations):
        own, weights = kinds == kind, population.weights
        spectra[own] = population.spectra[rng.choice(len(weights), own.sum(), p=weights)]
        gains[own] = np.exp(weights @ np.log(population.errors(candidates))) if by_snr else 1.0
    spectra *= np.divide(scales.intensity or 0.0, [intensity for _, intensity in scales.bands])
    return truth | {
        "amplitude": truth["amplitude"] * gains * spectra[:, 0],
        "flux": truth["flux"] * gains,
        "population": np.array([own.name for own in populations])[kinds],
        "frequency": np.array([own.ghz for own in populations])[kinds],
        "spectra": spectra,
    }


def _of_both(table: Table, populations: list[SourcePopulation], snrs: list[np.ndarray]) -> Summary:
    """That of the synchrotron sources, with that of the dusty ones in it."""
    summaries = []
    for own in populations:
        summaries.append(injection_summary(table[table["population"] == own.name], *snrs))
        summaries[-1]["subject"] = f"{own.name} sources at {own.ghz:.4g} GHz"
    summaries[0]["dusty"] = summaries[1]
    return summaries[0]


def _recovered(
    truth: dict[str, np.ndarray],
    rows: np.ndarray,
    populations: list[SourcePopulation],
    scales: Scales,
    fwhm: float,
) -> dict[str, np.ndarray]:
    found, placed = directions_of(rows), directions_of(truth)
    ours, theirs = one_to_one(*pairs_within(found, placed, fwhm)).T
    table = {name: values for name, values in truth.items() if name != "spectra"}
    table["recovered"], matched = np.isin(np.arange(len(placed)), theirs), rows[ours]
    for population in populations:
        own = truth["population"][theirs] == population.name
        matched[own] = with_own_fluxes(matched[own], population.scales)
    measured = {
        f"measured_{name}": matched[name]
        for name in ("amplitude", "amplitude_err", "flux", "flux_err")
    }
    measured |= {name: rows[name][ours] for name in ("snr", "position_err", "flags")}
    if compton := scales.compton:
        measured["snr_fixed"] = np.divide(*at_reference(rows[ours], compton.reference_radius))
    measured["offset"] = frames.separation(found[ours], placed[theirs]) / ARCMIN
    for name, values in measured.items():
        table[name] = np.full(len(placed), np.nan)
        table[name][theirs] = values
    return table


def _add_units(table: Table, plan: Plan) -> None:
    """Fluxes become mJy, without their sign, or go where the map allows none. Clusters get Y."""
    intensity, map_unit = plan.emission.intensity, plan.bands[0].unit
    for name in table.colnames:
        if "flux" in name and plan.compton is not None:
            table[name.replace("flux", "Y")] = table[name] * abs(plan.compton.per_unit) / ARCMIN**2
            table[name.replace("flux", "Y")].unit = "arcmin2"
        if "flux" in name and intensity is None:
            table.remove_column(name)
        elif "flux" in name and intensity is not None:
            table[name] *= abs(intensity)
            table[name].unit = "mJy"
        elif "amplitude" in name:
            table[name].unit = map_unit.symbol or None
    for name, unit in {
        "ra": "deg",
        "dec": "deg",
        "radius": "arcmin",
        "offset": "arcmin",
        "position_err": "arcmin",
    }.items():
        table[name].unit = unit
    if "frequency" in table.colnames:
        table["frequency"].unit = "GHz"
