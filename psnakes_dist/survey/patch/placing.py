"""From a patch's searches, in its pixels, to what is stored of them on the sky."""

from collections.abc import Iterable

import numpy as np

from psnakes_dist.catalogue.candidates import add_beam_errors, on_the_sky
from psnakes_dist.catalogue.flags import Flag
from psnakes_dist.detection.observation.component import Component
from psnakes_dist.plan.observation import Observation
from psnakes_dist.store.results import PatchResult
from psnakes_dist.survey.patch.band_sets import members
from psnakes_dist.survey.patch.coverage import CoreCoverage
from psnakes_dist.survey.patch.polarimetry import Polarimeter
from psnakes_dist.survey.patch.search import Search
from psnakes_dist.survey.patch.site import Site


def put_on_sky(
    site: Site,
    observation: Observation,
    searches: Iterable[Search],
    core: CoreCoverage,
    spikes: np.ndarray,
    dtype: np.dtype,
) -> PatchResult:
    """The candidates, as records of `dtype`, and all else that the merge needs of a patch.

    `spikes` are the directions of the pixels that were masked as such.
    """
    found, first = [np.zeros(0, dtype)], observation.bands[0]
    polarimeter, maps, mapped = Polarimeter(site, observation.bands), None, set[int]()
    for search in searches:
        (zone, bits), findings = search.part, search.findings
        core.add(search.part, findings)
        if findings is not None:
            used, measured = members(bits), search.measured
            floor = observation.bands[used[0]].position_variance
            rows, vectors = on_the_sky(measured, site.plane, site.grid, floor, dtype, used)
            add_beam_errors(rows, observation.beam_errors)
            if first.drifts:
                _refer_to_own_beam(rows, first.peak_ratios(site.plane, vectors))
            rows["patch"], rows["zone"], rows["bands"] = site.number, zone, bits
            # A close pair has one owner, since the next patch may take it for a single source.
            owners = core.owners_at(*measured["middle"].T)
            rows["owner"], rows["owner_zone"], rows["owner_bands"] = owners
            rows["flags"] += Flag.IN_FLAG_MASK * observation.is_flagged(vectors)
            if observation.polarised:
                shapes = [Component(*row) for row in measured["component"].tolist()]
                rows["stokes"] = polarimeter.at(shapes, findings.components(), search.model)
            found.append(rows)
            if maps is None or bits not in mapped:
                own = findings.maps()
                own[2:] *= observation.emission.sign * (0 in used)
                maps = own if maps is None else np.where(core.sets == bits, own, maps)
        mapped.add(bits)
    rows = found[1] if len(found) == 2 else np.concatenate(found)  # joining records is slow
    return PatchResult(rows, core.coverage(), int(site.owns(spikes).sum()), core.samples(), maps)


def _refer_to_own_beam(rows: np.ndarray, peak_ratios: np.ndarray) -> None:
    """Amplitudes as they stand in the map, where the beam is not that of the patch's centre."""
    rows["amplitude"] *= peak_ratios
    rows["amplitude_err"] *= peak_ratios
    rows["covariance"][:, 2] *= peak_ratios[:, None]
    rows["covariance"][:, :, 2] *= peak_ratios[:, None]
