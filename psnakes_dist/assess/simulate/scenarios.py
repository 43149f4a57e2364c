"""The paper's four simulated scenarios."""

from dataclasses import dataclass

import numpy as np

from psnakes_dist.model.backgrounds import ColouredBackground, WhiteBackground

SIZE = 200
TRUTH = np.dtype([(name, float) for name in ("x", "y", "amplitude", "radius")])


@dataclass(frozen=True)
class Scenario:
    """Gaussian sources with uniform amplitudes and radii, kept apart, in a 200 × 200 patch."""

    amplitude: tuple[float, float]
    radius: tuple[float, float]
    counts: tuple[int, int]  # the number of sources is uniform between these
    spacing: float  # the paper's gamma: squares of half-side gamma · R do not overlap
    background: WhiteBackground | ColouredBackground
    phi: float  # as the paper used it

    @property
    def border(self) -> float:
        return 2 * self.radius[1]

    def arguments(self) -> dict[str, object]:
        """The true priors and noise, as arguments of `detect`."""
        return {
            "amplitude": self.amplitude,
            "radius": self.radius,
            "expected_sources": sum(self.counts) / 2,
            "noise": self.background,
            "border": self.border,
        }

    def simulate(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """An image and its TRUTH rows."""
        truth = self._sources(rng)
        eta = np.hypot(np.fft.fftfreq(SIZE)[:, None], np.fft.rfftfreq(SIZE))
        white = np.fft.rfft2(rng.standard_normal((SIZE, SIZE)))
        image = np.fft.irfft2(white * np.sqrt(self.background(eta)), (SIZE, SIZE))
        for x, y, amplitude, radius in truth.tolist():
            down, across = (np.exp(-0.5 * ((np.arange(SIZE) - at) / radius) ** 2) for at in (y, x))
            image += amplitude * np.outer(down, across)
        return image, truth

    def _sources(self, rng: np.random.Generator) -> np.ndarray:
        truth = np.zeros(rng.integers(self.counts[0], self.counts[1] + 1), TRUTH)
        truth["amplitude"] = rng.uniform(*self.amplitude, len(truth))
        truth["radius"] = rng.uniform(*self.radius, len(truth))
        placed = failures = 0
        while placed < len(truth):
            x, y = rng.uniform(self.border - 0.5, SIZE - 0.5 - self.border, 2)
            others = truth[:placed]
            apart = np.maximum(np.abs(others["x"] - x), np.abs(others["y"] - y))
            if (apart >= self.spacing * (others["radius"] + truth["radius"][placed])).all():
                truth["x"][placed], truth["y"][placed] = x, y
                placed += 1
            elif (failures := failures + 1) % 2000 == 0:
                placed = 0  # the earlier ones left no room
        return truth


SCENARIOS = {
    "LISNR-16-fix": Scenario((0.22, 0.8), (3.21, 5.4), (16, 16), 1.5, WhiteBackground(1.0), 0.75),
    "LISNR-16-var": Scenario((0.2, 0.76), (3.21, 5.4), (0, 16), 1.5, WhiteBackground(1.0), 0.66),
    "HMcL": Scenario((0.5, 1.0), (5.0, 10.0), (0, 8), 2.5, WhiteBackground(2.0), 0.66),
    "coloured": Scenario(
        (0.9, 1.0), (3.2, 5.0), (16, 16), 1.5, ColouredBackground(11.57, 0.8), 0.75
    ),
}
