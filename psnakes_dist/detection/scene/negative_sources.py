"""Things of the other sign. The filter rings around them, and the ring would pass for sources."""

import math
from itertools import chain

import numpy as np

from psnakes_dist.detection.likelihood.matched_filter import snr_at
from psnakes_dist.detection.observation.component import Component
from psnakes_dist.detection.observation.profiles import correlate_grid
from psnakes_dist.detection.population.validator import Validator
from psnakes_dist.detection.scene.hypotheses import select
from psnakes_dist.detection.scene.own_spectra import reversed_spectrum
from psnakes_dist.detection.scene.peaks import Validated, weigh_at
from psnakes_dist.detection.scene.residual import Residual
from psnakes_dist.detection.scene.sources import Source
from psnakes_dist.detection.search.prefilter import Heights
from psnakes_dist.detection.search.snakes import highest_tails
from psnakes_dist.kernels.spatial_index import SpatialIndex

CLEAR_NEGATIVE = 6.0  # S/N; Gaussian noise reaches it in one patch of several thousand
# A source has negative lobes, deep ones if its spectrum is not the one sought.
# A negative source must pass these multiples of any peak within reach, of a source subtracted
# there, and of any peak at all.
# Within two FWHM of a subtracted source, it must be deeper than that source is high.
OF_NEAR, OF_SUBTRACTED, OF_ANY = 1.6, 0.25, 0.1
LOBE_REACH = 10.0  # peak widths


def negatives_in(heights: Heights, accepted: SpatialIndex[Source]) -> list[tuple[float, float]]:
    """(x, y) of the hollows in a prefiltered map that are no peak's lobe, deepest first."""
    if heights.lowest.min() > -CLEAR_NEGATIVE:
        return []
    reach, floor, negatives = round(LOBE_REACH * heights.peak_width), heights.rungs[0].floor, []
    least = max(CLEAR_NEGATIVE, OF_ANY * (heights.height.max() + floor))
    for x, y in highest_tails(-heights.lowest - least, 3 * heights.peak_width).astype(int).tolist():
        around = slice(max(y - reach, 0), y + reach + 1), slice(max(x - reach, 0), x + reach + 1)
        rivals = [
            source.peak.snr
            * (
                1
                if math.dist(source.component.place, (x, y)) < 2 * source.resolution
                else OF_SUBTRACTED
            )
            for source in accepted.within(x, y, reach)
        ]
        rivals.append(OF_NEAR * (heights.height[around].max() + floor))
        if (depth := -heights.lowest[y, x]) > max(rivals):
            negatives.append((depth, float(x), float(y)))
    return [(x, y) for _, x, y in sorted(negatives, reverse=True)]


def fit_hollow(
    residual: Residual,
    validator: Validator,
    accepted: SpatialIndex[Source],
    start: Component,
    is_known: bool,
) -> tuple[list[Component], Component | None]:
    """A hollow is a peak of the map turned over, and gets its shape in the same way.

    In several bands it may be what one filter makes of a source of another spectrum.

    Returns:
        Its components, if it is clearly there; and else the start of that source, if there is one.
    """
    with residual.turned_over():
        seen = weigh_at(residual, validator, start)
        positive = _source_behind(seen)
        # One that is known may fall a little short, so that it does not come and go.
        is_clear = seen.free.snr > CLEAR_NEGATIVE - is_known and not positive
        objects = select(seen, validator, accepted, ()).best.objects if is_clear else ()
    parts = [own._replace(flux=-own.flux) for own in chain(*objects) if own.flux > 0]
    return parts, positive and Component(*positive[:2], start.radius, 0.0, spectrum=positive[2])


def _source_behind(hollow: Validated) -> tuple[float, float, tuple[float, ...]] | None:
    """The x, y and spectrum of a source that the prefilter did not see, but for this hollow.

    The hollow was fitted in the maps turned over. It may be that source, or its lobe.
    """
    residual, (x, y, radius, depth) = hollow.residual, hollow.peak
    if not residual.spectrum:
        return None
    if spectrum := reversed_spectrum(residual):
        return x, y, spectrum
    offsets = np.linspace(-1, 1, 41) * LOBE_REACH * residual.peak_width
    likelihood = hollow.likelihood
    sums = correlate_grid(likelihood.weighted, likelihood.profile, x + offsets, y + offsets, radius)
    row, column = divmod(int(sums.argmin()), len(offsets))
    x, y = x + offsets.item(column), y + offsets.item(row)
    return (x, y, residual.spectrum) if -snr_at(likelihood, x, y, radius) > depth else None
