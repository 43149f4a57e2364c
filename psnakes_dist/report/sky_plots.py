"""The searched sky: its sources, masks and failures, and its depth."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from astropy.table import Table
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from psnakes_dist.catalogue.flags import Flag
from psnakes_dist.catalogue.shapes import outlines_of, spreads_of
from psnakes_dist.plan.layout import Layout
from psnakes_dist.report import drawing
from psnakes_dist.sky import frames
from psnakes_dist.sky.frames import directions_of
from psnakes_dist.sky.projection import Plane
from psnakes_dist.survey.patches import VALID_COVERAGE
from psnakes_dist.survey.reduction import Reduction

MOST_POINTS, MOST_READS = 20_000, 2000
OUTSIDE, SEARCHED, MASKED, FAILED = range(4)
COLOURS = np.array([[255, 255, 255], [233, 239, 247], [150, 154, 162], [226, 96, 96]], np.uint8)


@dataclass(frozen=True)
class SkyView:
    """Hammer's projection in Galactic coordinates, or the tangent plane of a field."""

    reduction: Reduction

    @property
    def _layout(self) -> Layout:
        store = self.reduction.store
        return store.layout

    @cached_property
    def field(self) -> tuple[Plane, float] | None:
        """The plane and half-width of a survey that covers a small part of the sky."""
        layout = self._layout
        used = self.reduction.coverage["searched"].sum(axis=1) > 0
        used[self.reduction.missing] = True
        tiles = layout.tiles[used | ~used.any()]
        centres = layout.tiling.axes(tiles)[:, 2]
        middle = centres.mean(axis=0)
        if np.linalg.norm(middle) < 0.8:
            return None
        plane = Plane.facing(middle / np.linalg.norm(middle))
        reach = np.array([layout.tiling.reach(tile) for tile in tiles.tolist()])
        half = np.abs(plane.project(centres)).max(axis=0) + 0.9 * reach
        return plane, float(half.max())

    @property
    def extent(self) -> tuple[float, float, float, float]:
        if self.field is None:
            return -2.0, 2.0, -1.0, 1.0
        half = float(np.degrees(self.field[1]))
        return -half, half, -half, half

    @property
    def caption(self) -> str:
        if self.field is None:
            return "Galactic coordinates, with longitude rising to the left"
        ra, dec = np.degrees(frames.to_angles(self.field[0].axes[2]))
        return f"Degrees from RA {ra:.3f}, Dec {dec:+.3f}; east is to the left"

    def project(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.field is not None:
            east, north = np.degrees(self.field[0].project(vectors))
            return -east, north
        lon, lat = frames.to_angles(frames.rotate(frames.to_icrs("galactic").T, vectors))
        half = ((lon + np.pi) % (2 * np.pi) - np.pi) / 2
        scale = np.sqrt(1 + np.cos(lat) * np.cos(half))
        return -2 * np.cos(lat) * np.sin(half) / scale, np.sin(lat) / scale

    @cached_property
    def _directions(self) -> tuple[np.ndarray, np.ndarray]:
        """Of each pixel of the picture, and whether it is on the sky."""
        left, right, bottom, top = self.extent
        columns, rows = (600, 300) if self.field is None else (400, 400)
        x, y = np.meshgrid(np.linspace(left, right, columns), np.linspace(bottom, top, rows))
        if self.field is not None:
            return self.field[0].deproject(np.radians(-x), np.radians(y)), np.ones(x.shape, bool)
        squared = x**2 / 4 + y**2
        z = np.sqrt(np.maximum(2 - squared, 0))
        vectors = frames.to_vectors(
            2 * np.arctan2(-z * x / 2, z**2 - 1), np.arcsin(np.clip(z * y, -1, 1))
        )
        return frames.rotate(frames.to_icrs("galactic"), vectors), squared <= 1

    @cached_property
    def patches(self) -> np.ndarray:
        directions, on_sky = self._directions
        return np.where(on_sky, self._layout.owner(directions), -1)

    @cached_property
    def states(self) -> np.ndarray:
        """OUTSIDE, SEARCHED, MASKED or FAILED, at each pixel of the picture."""
        store, (directions, on_sky) = self.reduction.store, self._directions
        layout, searched = store.layout, self.reduction.coverage["searched"].sum(axis=1)
        states = np.where(
            self.patches < 0,
            np.where(on_sky & (self.field is None), MASKED, OUTSIDE),
            np.where(searched[self.patches] > 0, SEARCHED, MASKED),
        )
        states[np.isin(self.patches, self.reduction.missing)] = FAILED
        partial = [
            at
            for at in np.flatnonzero(searched).tolist()
            if searched[at] < 0.9999 * layout.core_area(at)
        ]
        for patch in partial[:MOST_READS]:
            here = self.patches == patch
            if (layers := store.image("patches", patch)) is not None:
                x, y = (
                    np.rint(layout.grid.to_pixels(axis)).astype(int)
                    for axis in layout.plane(patch).project(directions[here])
                )
                states[here] = np.where(
                    layers[1].min(axis=0)[y, x] > VALID_COVERAGE, SEARCHED, MASKED
                )
        return states


def _ellipses(view: SkyView) -> list[np.ndarray]:
    """Those of the extended rows that are large enough to be seen."""
    reduction = view.reduction
    rows = reduction.rows[reduction.kept() & (reduction.rows["major"] > 0)][:MOST_POINTS]
    vectors, width = directions_of(rows), view.extent[1] - view.extent[0]
    compass = frames.local_axes(*frames.to_angles(vectors))[:, :2]
    rings = np.stack(
        view.project(vectors[:, None] + outlines_of(spreads_of(rows, 0.0)) @ compass), -1
    )
    sizes = np.ptp(rings, axis=1).max(axis=1) / width
    return list(rings[(sizes > 1 / 200) & (sizes < 0.5)])  # a larger one lies across the seam


def source_map(view: SkyView, table: Table) -> str:
    figure, panel = _sky_figure(view, "Sources, sized by S/N")
    panel.imshow(COLOURS[view.states], origin="lower", extent=view.extent, interpolation="nearest")
    rows = table["ra", "dec", "snr", "flags"][:MOST_POINTS]
    x, y = view.project(directions_of(rows))
    doubtful, scale = (
        rows["flags"] & ~Flag.BLENDED != 0,
        np.clip(40 / np.sqrt(len(rows) + 1), 0.4, 2.0),
    )
    for size, (low, high) in zip(
        (1.8, 3.0, 5.0), ((-np.inf, 7), (7, 30), (30, np.inf)), strict=True
    ):
        for colour, chosen in ((drawing.BLUE, ~doubtful), (drawing.ORANGE, doubtful)):
            chosen = chosen & (rows["snr"] >= low) & (rows["snr"] < high)
            panel.plot(x[chosen], y[chosen], "o", ms=size * scale, mew=0, color=colour, alpha=0.8)
    panel.add_collection(
        LineCollection(_ellipses(view), colors="black", linewidths=0.6), autolim=False
    )
    handles = [
        Line2D([], [], marker="o", ls="", color=colour) for colour in (drawing.BLUE, drawing.ORANGE)
    ]
    patches = [Patch(color=COLOURS[state] / 255) for state in (MASKED, FAILED)]
    names = ["source", "flagged", "masked or no data", "failed patch"]
    figure.legend(
        [*handles, *patches], names, loc="lower center", ncols=4, frameon=False, fontsize=9
    )
    return drawing.figure_url(figure)


def depth_map(view: SkyView, unit: str, scale: float) -> str:
    """The median error in each patch. `scale` turns an amplitude into `unit`."""
    figure, panel = _sky_figure(view, f"Depth: each patch's median 1σ error ({unit})")
    coverage = view.reduction.coverage
    noise = np.median(
        coverage["noise"][np.arange(len(coverage)), coverage["searched"].argmax(axis=1)], axis=1
    )
    depth = np.where(view.states == SEARCHED, scale * noise[view.patches], np.nan)
    low, high = np.nanquantile(depth, [0.01, 0.97]) if np.isfinite(depth).any() else (0.0, 1.0)
    limits = Normalize(min(low, 0.9 * high), max(high, 1.1 * low))
    image = panel.imshow(
        depth, origin="lower", extent=view.extent, interpolation="nearest", norm=limits
    )
    bar = figure.colorbar(
        image,
        cax=figure.add_axes((0.25, 0.075, 0.5, 0.03)),
        orientation="horizontal",
        ticks=MaxNLocator(6, steps=[1, 2, 5, 10]),  # which three figures give exactly
        format="%.3g",
    )
    bar.ax.tick_params(labelsize=9)
    return drawing.figure_url(figure)


def _sky_figure(view: SkyView, title: str) -> tuple[Figure, Axes]:
    height, bottom = (3.9, 0.12) if view.field is None else (5.6, 0.16)
    figure, (panel,) = drawing.new_figure(
        6.2, height, left=0.01, right=0.99, bottom=bottom, top=0.93
    )
    drawing.label(panel, title, "", "")
    if view.field is None:
        panel.set_axis_off()
    return figure, panel
