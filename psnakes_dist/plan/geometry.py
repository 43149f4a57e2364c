"""The pixel, size and border of the patches, where the settings leave them open."""

import math
from collections.abc import Sequence

from psnakes_dist.errors import InputError
from psnakes_dist.kernels.fourier import fast_size
from psnakes_dist.model.beams import FWHM_PER_SIGMA, KERNEL
from psnakes_dist.plan.tiles import tiles_over
from psnakes_dist.settings.config import LARGEST_PATCH, SMALLEST_PATCH, TilingSettings
from psnakes_dist.settings.loading import validate
from psnakes_dist.sky.band import Band
from psnakes_dist.sky.geometry.frames import ARCMIN

PIXELS_PER_FWHM = 2.5  # the beam's power has fallen to 0.2% where such a grid starts to alias
# A grid may be this much coarser for sources that are wider than the beam. Point sources must still
# be told from them, which sets the limit.
MOST_COARSENING = 1.25
NARROWEST = 1.1  # pixels; a source of a smaller sigma is aliased, so it gets a finer grid
# Half of a border tapers the patch, and half is the filter's reach. Sources that are wider than the
# beam lean on larger scales, and with the narrower one would lose half a per cent of their S/N.
BORDER_FWHMS, WIDE_BORDER_FWHMS = 6.0, 7.0
BORDER_SOURCE_SIGMAS = 3.0
USUAL_SIZE = 256
FEWEST_FWHMS = 42.0  # across a patch, and more in proportion where the border has more
# Patches shrink to these angles (degrees), as long as they keep this many pixels.
ANGLE_LIMITS = ((25.0, 128), (60.0, 48))
# A wide survey in fine pixels has larger patches, if each is within so many degrees and it fills so
# many. They overlap less, and find a few per cent less in dust.
SURVEY_SIZE, SURVEY_ANGLE, SURVEY_PATCHES = 400, 4.0, 100
WHOLE_GROWTH = 1.5  # up to this factor in size, one patch takes a whole field
# A field of a few patches may fit fewer, of up to this factor in size. One spectrum serves a larger
# patch less well, so they must save this share of the pixels.
FEW_ACROSS, MOST_GROWTH, WORTH_GROWING = 8, 1.25, 0.2
WIDEST_PATCH = 90.0  # degrees
FEWEST_PIXELS = 400


def choose_geometry(
    given: TilingSettings, bands: Sequence[Band], typical_sigma: float, largest_sigma: float
) -> TilingSettings:
    """All three settings. The sigmas are the widths of sources, before the beam."""
    finest = min(_natural_pixel(band, typical_sigma) for band in bands)
    # Through text, so that the stored settings give exactly this pixel again.
    pixel_arcmin = given.pixel or float(f"{finest / ARCMIN:.6g}")
    pixel = pixel_arcmin * ARCMIN
    _check_sampling(bands, pixel)
    sigma = max(
        math.hypot(band.beam.sigma, KERNEL * max(band.map.spacing, pixel)) for band in bands
    )
    fwhms = WIDE_BORDER_FWHMS if largest_sigma else BORDER_FWHMS
    reach = fwhms * FWHM_PER_SIGMA * sigma + BORDER_SOURCE_SIGMAS * largest_sigma
    border = given.border or math.ceil(reach / pixel)
    curved = not all(band.flat_image for band in bands)
    size = given.patch_size or _size(bands, pixel, curved, border, FEWEST_FWHMS / fwhms)
    if given.border is None:
        border = _fitting_border(border, size)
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


def _fitting_border(border: int, size: int) -> int:
    """It leaves at least half of a patch's width to the core."""
    return min(border, size // 4)


def _natural_pixel(band: Band, source_sigma: float = 0.0) -> float:
    sigma = band.beam.narrowest
    resampled = math.hypot(sigma, KERNEL * band.map.spacing)
    seen = min(math.hypot(sigma, source_sigma), MOST_COARSENING * sigma)
    return max(
        min(band.map.spacing, resampled / NARROWEST), FWHM_PER_SIGMA * seen / PIXELS_PER_FWHM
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


def _size(bands: Sequence[Band], pixel: float, curved: bool, border: int, borders: float) -> int:
    """It spans so many `borders`, unless the sky's curvature forbids."""
    bend = math.degrees(max(pixel * curved, 1e-12))  # across a pixel; none in an image's own plane
    size, across = USUAL_SIZE, max(band.map.width() for band in bands) / pixel
    is_wide = max(band.area for band in bands) > SURVEY_PATCHES * (SURVEY_SIZE * pixel) ** 2
    if curved and is_wide and SURVEY_SIZE * bend <= SURVEY_ANGLE:
        size = SURVEY_SIZE
    for degrees, fewest in ANGLE_LIMITS:
        size = min(size, max(int(degrees / bend), fewest))
    size = max(size, int(min(borders * border, ANGLE_LIMITS[-1][0] / bend)))
    # A field that is not much larger than one core is better searched whole.
    whole = across * (1.02 + math.radians(across * bend) / 4) + 2 * border + 1
    if whole < WHOLE_GROWTH * size and whole * bend < ANGLE_LIMITS[-1][0]:
        return fast_size(max(math.ceil(whole), 4 * border, SMALLEST_PATCH))
    fast = [side for side in range(SMALLEST_PATCH, LARGEST_PATCH + 1, 8) if fast_size(side) == side]
    usual = max(side for side in fast if side <= size)
    largest = min(MOST_GROWTH * usual, ANGLE_LIMITS[0][0] / bend) * (across < FEW_ACROSS * usual)
    if not (grown := [side for side in fast if usual < side <= largest]):
        return usual

    def cost(side: int) -> float:
        tiles = tiles_over(bands, (side - 2 * _fitting_border(border, side)) * pixel, [])[1]
        return len(tiles) * side**2 * (1 - WORTH_GROWING * (side == usual))

    return min([usual, *grown], key=cost)
