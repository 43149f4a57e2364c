"""The probes of the beams in one patch."""

import logging
from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from psnakes_dist.compute.blas import one_blas_thread
from psnakes_dist.detection.beam.probes import MOST_PASSES, PROBE, peaks_in, probes_of, usable
from psnakes_dist.detection.observation.component import Component
from psnakes_dist.detection.observation.inputs import Patch
from psnakes_dist.errors import InputError, JobInputError
from psnakes_dist.model.beams import FWHM_PER_SIGMA
from psnakes_dist.plan.plan import Plan
from psnakes_dist.sky.band import Band
from psnakes_dist.survey.patch.cutting import band_alone
from psnakes_dist.survey.patch.preload import compile_detector
from psnakes_dist.survey.patch.site import Site

logger = logging.getLogger(__name__)

MOST_PER_PATCH = 60
DECREMENT = -3.5  # S/N in a band where clusters are hollows; a peak there in another band is one


def bands_to_learn(plan: Plan) -> list[int]:
    """Those with `fit_beam`, and pixels that show it.

    Where the sources are said to be wider than the beam, only their sign tells them from points.
    """
    can_tell = plan.recipe.points or _hollow_bands(plan)
    return [at for at, band in enumerate(plan.bands) if can_tell and band.fits_beam]


def _point_signs(plan: Plan) -> np.ndarray:
    """In each map."""
    emission = plan.emission
    return emission.sign * np.sign(emission.of_points.spectra.sum(axis=0))


def _hollow_bands(plan: Plan) -> list[int]:
    """Where the sources that are sought have the other sign than points."""
    sought = plan.emission.sign * np.array(plan.emission.spectrum)
    return [] if plan.recipe.points else np.flatnonzero(sought * _point_signs(plan) < 0).tolist()


@one_blas_thread()
def probe_patch(
    plan: Plan,
    sigmas: Sequence[float],
    index: int,
    bands: Sequence[int],
    layers: np.ndarray | None = None,
) -> dict[int, np.ndarray]:
    """The PROBE rows in a patch's core, for each of some bands. `sigmas` are of the stated beams.

    The patch is cut, unless its `layers` are given. If it fails, its search records why.
    """
    compile_detector()
    try:
        return _probes(plan, sigmas, index, bands, layers)
    except JobInputError:
        raise
    except (ArithmeticError, ValueError, InputError):
        logger.info("Patch %d gave no probes", index, exc_info=True)
        return {}


def _probes(
    plan: Plan, sigmas: Sequence[float], index: int, bands: Sequence[int], layers: np.ndarray | None
) -> dict[int, np.ndarray]:
    site, hollow, signs = Site(plan.layout, index), _hollow_bands(plan), _point_signs(plan)
    found = {}
    for at in sorted({*bands, *hollow}):
        patch = _alone(site, plan.bands[at], signs[at], None if layers is None else layers[:, at])
        # One pass shows the decrements, which are all that is wanted of a settled band.
        found[at] = peaks_in(patch, MOST_PASSES if at in bands else 1)
    seen = [own for at in hollow if (own := found[at])]
    decrements = [
        np.argwhere(own.residual.local_snr(own.residual.psf.typical_radius) < DECREMENT)
        for own in seen
    ]
    probes = {}
    for at in bands:
        band, probes[at] = plan.bands[at], np.zeros(0, PROBE)
        if (peaks := found[at]) is None or (hollow and not seen):
            continue
        chosen = usable(peaks)
        if hollow and at not in hollow:
            chosen = _clear_of(
                chosen,
                np.concatenate(decrements)[:, ::-1],
                FWHM_PER_SIGMA * band.beam.sigma / site.grid.pixel,
            )
        if chosen:
            vectors = site.directions_at(*np.transpose([own.place for own in chosen]))
            kept = np.flatnonzero(site.owns(vectors))[:MOST_PER_PATCH]
            to_patch = band.to_patch(site.plane, site.grid) * sigmas[at]
            probes[at] = probes_of(peaks, [chosen[n] for n in kept], vectors[kept], to_patch)
            # Only ratios are used. In a unit per beam, a learnt beam changes the scale.
            probes[at]["flux"] *= abs(band.intensity or 1.0)
    return probes


def _clear_of(points: list[Component], places: np.ndarray, distance: float) -> list[Component]:
    tree = KDTree(places)
    return [own for own in points if tree.query(own.place)[0] > distance]


def _alone(site: Site, band: Band, sign: float, layers: np.ndarray | None) -> Patch:
    plane, grid = site.plane, site.grid
    if layers is None:
        layers = band.cut_out(band.pixels_for(plane, grid), plane, grid, sign < 0).layers
    return band_alone(site, band, layers, sign)
