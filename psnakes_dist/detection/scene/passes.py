"""When a patch is swept again, and when its background is measured again."""

from collections.abc import Iterator

from psnakes_dist.detection.noise.interface import Known
from psnakes_dist.detection.scene.scene import Scene

MAX_PASSES, MAX_SWEEPS = 6, 10  # backgrounds and sweeps; a crowded patch could go on for ever
PROVISIONAL = 2  # backgrounds may be; these mostly serve to take the bright sources out
HIDES_OTHERS = 6.0  # S/N; once a brighter source is subtracted, the sweep is made again
# The background is measured again if newly subtracted sources held this share of its variance,
# or if a source has moved this many standard errors' worth of light into a hole.
STALE_SPECTRUM, STALE_HOLES = 0.02, 0.1


class Passes:
    """The fits of one patch, each in a background that was measured without the one before."""

    def __init__(self) -> None:
        self._latest: Scene | None = None
        self._count, self._sweep, self._settled = 0, 0, False

    def sweeps(self) -> Iterator[int]:
        """Numbers from 0: at least two, and more while sources or the noise still move."""
        for sweep in range(MAX_SWEEPS):
            self._sweep = sweep
            yield sweep
            assert self._latest is not None
            if sweep and self._latest.brightest_new < HIDES_OTHERS and not self.background_is_due():
                return

    def background_is_due(self) -> bool:
        if (fit := self._latest) is None:
            return True
        # The first background has had no trial fit, so it takes a group of points for noise.
        noise = fit.residual.noise
        may_hide_points = self._count == 1 and not noise.is_even
        return noise.is_provisional or may_hide_points or (not self._settled and _is_stale(fit))

    def may_be_last(self) -> bool:
        """Of the latest fit. Once another background is due, it stays so."""
        return self._sweep == MAX_SWEEPS - 1 or not self.background_is_due()

    def may_be_provisional(self) -> bool:
        """Of the next background."""
        return self._count < PROVISIONAL

    def known(self) -> Known:
        return Known() if self._latest is None else self._latest.known()

    def begin(self, fit: Scene) -> Scene:
        """Carry the sources over into a fit with a new background."""
        fit.refit_known(self._latest)
        earlier, self._latest, self._count = self._latest, fit, self._count + 1
        self._settled = self._count == MAX_PASSES or (
            earlier is not None and self._count > 2 and _same_noise(earlier, fit)
        )
        return fit


def _is_stale(fit: Scene) -> bool:
    estimated = fit.apodised.noise is None
    return fit.change_at_holes > STALE_HOLES or (
        estimated and fit.unexplained_share() > STALE_SPECTRUM
    )


def _same_noise(earlier: Scene, later: Scene) -> bool:
    """In a crowded patch, marginal sources come and go for ever without moving the noise."""
    radius = later.psf.typical_radius
    change = earlier.background.typical_error(radius) / later.background.typical_error(radius) - 1
    return bool(abs(change) < STALE_SPECTRUM and later.change_at_holes < 5 * STALE_HOLES)
