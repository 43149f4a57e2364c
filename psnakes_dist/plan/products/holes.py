"""The holes that a mask is asked to have."""

from typing import NamedTuple

from psnakes_dist.errors import InputError, Setting
from psnakes_dist.settings.quantities import positive_quantity

GROWTH = 1 / 3  # a radius that goes as flux to this power keeps a wing of θ⁻³ at one level


class Holes(NamedTuple):
    """Each has the radius · max(|flux| / grow_from, 1)^growth. Angles are in arcmin."""

    radius: float
    grow_from: float | None  # mJy
    growth: float
    apodise: float  # the width of a cosine edge, outside the radius


def holes_of(radius: object, grow_from: object, growth: float | None, apodise: object) -> Holes:
    """From quantities, or text like "5 arcmin". All but the radius may be None."""
    if growth is not None and (grow_from is None or not 0 < growth <= 1):
        raise InputError(
            "",
            "{} is a power above 0 and up to 1, and needs {}.",
            Setting("growth"),
            Setting("grow_from", "100mJy"),
        )
    return Holes(
        positive_quantity("radius", radius, "angle", "5arcmin"),
        None
        if grow_from is None
        else positive_quantity("the flux to grow from", grow_from, "flux", "100mJy"),
        growth or GROWTH,
        0.0 if apodise is None else positive_quantity("apodise", apodise, "angle", "10arcmin"),
    )
