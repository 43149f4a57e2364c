"""What a likelihood of clusters' counts needs: each tile's noise, and the filter's mismatch."""

import numpy as np
from astropy.table import Column, Table

from psnakes_dist.errors import InputError
from psnakes_dist.products.selection.depth import Errors
from psnakes_dist.products.selection.mismatch import correlations
from psnakes_dist.sky.geometry.frames import square_degrees
from psnakes_dist.store.catalogue import scales_of
from psnakes_dist.survey.reduce.reduction import Reduction

BEYOND, SIZES = (0.1, 3.0), 50  # Q is given from and to these times the least and the most sought
SLOPE = 1.5  # the number of clusters above a Y falls about as this power of it
NEEDS_SIZES = "This needs a run of clusters, with a range as source.radius."


def tiles_of(
    reduction: Reduction, places: np.ndarray, patches: np.ndarray, errors: Errors
) -> Table:
    """A row for each patch and radius. Its noise is the even one that gives as many clusters."""
    compton, radii = scales_of(reduction.store.manifest).compton, errors.radii
    assert compton is not None and radii is not None
    usable = np.isfinite(places["noise"])
    tiles, members = np.unique(patches[usable], return_inverse=True)
    areas, values = places["area"][usable], errors.values[usable, :, 0]
    area = np.bincount(members, areas)
    counts = np.transpose([np.bincount(members, areas * own**-SLOPE) / area for own in values.T])
    total_y = counts ** (-1 / SLOPE)
    columns = {
        "patch": (tiles[:, None], None, "As in the catalogue"),
        "area": (square_degrees(1.0) * area[:, None], "deg2", "Of the sample, in that patch"),
        "radius": (radii, "arcmin", "Of the filter and of the cluster; θ500 for GNFW"),
        "y0_err": (total_y / (compton.area * radii**2), None, "Standard error of y0"),
        "Y_err": (total_y, "arcmin2", "Standard error of the total Y"),
    }
    if compton.share_within_r500:
        columns["Y500_err"] = compton.share_within_r500 * total_y, "arcmin2", "And of Y500"
    return Table(
        [
            Column(np.broadcast_to(data, total_y.shape).ravel(), name, unit=unit, description=text)
            for name, (data, unit, text) in columns.items()
        ]
    )


def mismatch_of(reduction: Reduction, errors: Errors) -> Table | None:
    """Q, which is y0_fixed over the true y0, for the run's mean filter. None if it has none."""
    if not _has_sizes(errors):
        return None
    assert errors.radii is not None
    radii = np.geomspace(BEYOND[0] * errors.radii[0], BEYOND[1] * errors.radii[-1], SIZES)
    correlation, error = _against_reference(reduction, errors, radii)
    q = correlation / error * (radii / _reference(reduction)) ** 2
    return Table(
        [
            Column(radii, "radius", unit="arcmin", description="Of the cluster; θ500 for GNFW"),
            Column(q, "Q", description="y0_fixed over the true y0"),
        ]
    )


def correlations_of(reduction: Reduction, errors: Errors) -> np.ndarray:
    """For a cluster of each of the radii: its true snr_fixed, over its true snr."""
    if not _has_sizes(errors):
        raise InputError(f"There is no snr_fixed to cut. {NEEDS_SIZES}")
    assert errors.radii is not None
    return _against_reference(reduction, errors, errors.radii)[0]


def _has_sizes(errors: Errors) -> bool:
    return errors.fixed is not None and errors.values.shape[1] > 1


def _reference(reduction: Reduction) -> float:
    compton = scales_of(reduction.store.manifest).compton
    assert compton is not None
    return compton.reference_radius


def _against_reference(
    reduction: Reduction, errors: Errors, wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    assert errors.fixed is not None and errors.radii is not None
    usable, reference = np.isfinite(errors.fixed), _reference(reduction)
    growth = np.exp(np.log(errors.values[usable, :, 0] / errors.fixed[usable, None]).mean(axis=0))
    radii = np.append(errors.radii, reference)
    return correlations(reduction.recipe.template, radii, np.append(growth, 1), reference, wanted)
