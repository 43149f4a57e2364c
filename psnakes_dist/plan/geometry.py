"""The pixel, size and border of the patches, where the settings leave them open."""

import math
from collections.abc import Sequence

from psnakes_dist.detection.patch.fourier import fast_size
from psnakes_dist.errors import InputError
from psnakes_dist.model.beams import FWHM_PER_SIGMA, KERNEL
from psnakes_dist.settings.config import LARGEST_PATCH, SMALLEST_PATCH, TilingSettings
from psnakes_dist.settings.loading import validate
from psnakes_dist.sky.band import Band
from psnakes_dist.sky.frames import ARCMIN

PIXELS_PER_FWHM = 2.5  # the beam's power has fallen to 0.2% where such a grid starts to alias
NARROWEST = 1.1  # pixels; a source of a smaller sigma is aliased, so it gets a finer grid
BORDER_FWHMS = 7.0  # half to taper the patch, and half for the filter's reach
BORDER_SOURCE_SIGMAS = 3.0
USUAL_SIZE = 256
# Patches shrink to these angles (degrees), as long as they keep this many pixels.
ANGLE_LIMITS = ((25.0, 128), (60.0, 48))
WIDEST_PATCH = 90.0  # degrees
FEWEST_PIXELS = 400


def choose_geometry(
    given: TilingSettings, bands: Sequence[Band], largest_sigma: float
) -> TilingSettings:
    """All three settings. `largest_sigma` is the width of the largest source, before the beam."""
    finest = min(_natural_pixel(band) for band in bands)
    # Through text, so that the stored settings give exactly this pixel again.
    pixel_arcmin = given.pixel or float(f"{finest / ARCMIN:.6g}")
    pixel = pixel_arcmin * ARCMIN
    _check_sampling(bands, pixel)
    sigma = max(
        math.hypot(band.beam.sigma, KERNEL * max(band.map.spacing, pixel)) for band in bands
    )
    reach = BORDER_FWHMS * FWHM_PER_SIGMA * sigma + BORDER_SOURCE_SIGMAS * largest_sigma
    border = given.border or math.ceil(reach / pixel)
    curved = not all(band.flat_image for band in bands)
    width = max(band.map.width() for band in bands)
    size = given.patch_size or _size(pixel * curved, border, width / pixel)
    if given.border is None:
        border = min(border, size // 4)
    if size - 2 * border < 8:
        raise InputError(
            f"A border of {border} leaves no core in a patch of {size} pixels. Lower tiling.border."
        )
    if curved and math.degrees(size * pixel) > WIDEST_PATCH:
        raise InputError(
            f"A patch of {size} pixels of {pixel_arcmin:.3g} arcmin is over {WIDEST_PATCH:.0f}° "
            "wide, too wide to be "
            "flat. Lower tiling.patch_size, or check the beam and use a map of NSIDE 32 or more."
        )
    if largest_sigma / pixel > size / 8:
        raise InputError(
            "The largest source does not fit a patch. "
            "Lower source.radius, or raise tiling.pixel or tiling.patch_size."
        )
    return validate(
        TilingSettings, {"pixel": f"{pixel_arcmin!r} arcmin", "patch_size": size, "border": border}
    )


def _natural_pixel(band: Band) -> float:
    sigma = band.beam.narrowest
    resampled = math.hypot(sigma, KERNEL * band.map.spacing)
    return max(
        min(band.map.spacing, resampled / NARROWEST), FWHM_PER_SIGMA * sigma / PIXELS_PER_FWHM
    )


def _check_sampling(bands: Sequence[Band], pixel: float) -> None:
    for band in bands:
        name, count = band.name, band.size
        beams = count * band.map.pixel_area / max(band.beam.area(), band.map.pixel_area)
        if count < FEWEST_PIXELS or beams < 25:
            raise InputError(
                f"{name} is too small to search: it has {count:,} pixels, or {beams:.0f} beams, "
                "and "
                f"its noise needs {FEWEST_PIXELS} pixels and 25 beams. "
                "Give a larger map, or check the beam."
            )
    natural = min(_natural_pixel(band) for band in bands)
    if not natural / 4 <= pixel <= natural * 16:
        raise InputError(
            f"tiling.pixel is too far from the {natural / ARCMIN:.3g} arcmin that suits this map. "
            "Keep it between a quarter of that and 16 times that."
        )


def _size(pixel: float, border: int, field_pixels: float) -> int:
    """`pixel` is the angle by which each curves: 0 in an image's own plane."""
    pixel, size = max(pixel, 1e-12), USUAL_SIZE
    for degrees, fewest in ANGLE_LIMITS:
        size = min(size, max(int(math.radians(degrees) / pixel), fewest))
    size = max(size, min(6 * border, int(math.radians(ANGLE_LIMITS[-1][0]) / pixel)))
    # A field that is not much larger than one core is better searched whole.
    whole = field_pixels * (1.02 + field_pixels * pixel / 4) + 2 * border + 1
    if whole < 1.5 * size and math.degrees(whole * pixel) < ANGLE_LIMITS[-1][0]:
        return fast_size(max(math.ceil(whole), 4 * border, SMALLEST_PATCH))
    return min(
        max(n for n in range(SMALLEST_PATCH, size + 1, 8) if fast_size(n) == n), LARGEST_PATCH
    )
