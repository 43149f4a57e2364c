"""A catalogue against a reference table."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from astropy.table import Table

from psnakes_dist.catalogue.matching import one_to_one, pairs_within
from psnakes_dist.errors import InputError, Setting
from psnakes_dist.sky.geometry import frames
from psnakes_dist.sky.geometry.frames import ARCMIN, directions_of

Rule = Literal["position", "box"]
BOX_SIGMAS = 3.0
RADII = 2.0  # the default reach of a match by position


@dataclass(frozen=True)
class Score:
    """`pairs` has the rows (catalogue, reference) that match."""

    catalogue: Table
    reference: Table
    pairs: np.ndarray
    offsets: np.ndarray  # arcmin on the sky, or pixels

    @property
    def found(self) -> np.ndarray:
        """Whether each reference source is matched."""
        return np.isin(np.arange(len(self.reference)), self.pairs[:, 1])

    @property
    def real(self) -> np.ndarray:
        """Whether each row of the catalogue is matched."""
        return np.isin(np.arange(len(self.catalogue)), self.pairs[:, 0])

    def figures(self) -> dict[str, float]:
        """Shares are per cent of the reference sources, as in the paper, but for the purity."""
        rows, sources, matched = len(self.catalogue), len(self.reference), len(self.pairs)
        figures: dict[str, float] = {"rows": rows, "reference_sources": sources, "matched": matched}
        if sources:
            counts = {
                "detections": matched,
                "spurious": rows - matched,
                "total_error": sources + rows - 2 * matched,
            }
            figures |= {f"{name}_percent": 100 * count / sources for name, count in counts.items()}
        if rows:
            figures["purity_percent"] = 100 * matched / rows
        if matched:
            figures["median_offset"] = float(np.median(self.offsets))
        for name in sorted(
            {"flux", "amplitude", "Y5R500"}
            & set(self.catalogue.colnames)
            & set(self.reference.colnames)
        ):
            ours = _values(self.catalogue, name)[self.pairs[:, 0]]
            theirs = _values(self.reference, name)[self.pairs[:, 1]]
            usable = ours * theirs > 0
            if usable.any():
                figures[f"median_{name}_ratio"] = float(np.median(ours[usable] / theirs[usable]))
        return figures

    def table(self) -> Table:
        """The matched pairs, side by side."""
        ours, theirs = self.catalogue[self.pairs[:, 0]], self.reference[self.pairs[:, 1]]
        columns = {name: ours[name] for name in ours.colnames}
        return Table(
            columns
            | {f"reference_{name}": theirs[name] for name in theirs.colnames}
            | {"offset": self.offsets}
        )


def score(
    catalogue: Table, reference: Table, rule: Rule = "position", reach: float | None = None
) -> Score:
    """Match a catalogue to a reference table, one to one, at the least total distance.

    Args:
        catalogue, reference: Both have `ra` and `dec` in degrees with sizes in arcmin, or `x` and
            `y` with sizes in pixels.
        rule: Within `reach`, or within the paper's box of 3σ in position, brightness and radius.
        reach: In the sizes' unit; by default twice the radius.
    """
    on_sky = all("ra" in table.colnames for table in (catalogue, reference))
    if not on_sky and not all("x" in table.colnames for table in (catalogue, reference)):
        raise InputError(
            "One table has sky positions and the other has pixels. Give both in one form."
        )
    ours, theirs = (_points(table, on_sky) for table in (catalogue, reference))
    if rule == "box":
        errors = _position_errors(catalogue, on_sky)
        in_reference, in_catalogue, distance = pairs_within(
            theirs, ours, BOX_SIGMAS * np.hypot(*errors)
        )
    else:
        in_catalogue, in_reference, distance = pairs_within(
            ours, theirs, reach or _default_reach(catalogue, reference)
        )
    allowed = np.ones(len(distance), bool)
    if "image" in catalogue.colnames and "image" in reference.colnames:
        allowed &= (
            _values(catalogue, "image")[in_catalogue] == _values(reference, "image")[in_reference]
        )
    if rule == "box":
        shift = theirs[in_reference] - ours[in_catalogue]
        if on_sky:
            shift = np.einsum(
                "nij,nj->ni", frames.local_axes(*frames.to_angles(ours[in_catalogue]))[:, :2], shift
            )
        allowed &= (np.abs(shift) <= BOX_SIGMAS * errors.T[in_catalogue]).all(axis=1)
        for name in _boxed_columns(catalogue, reference):
            difference = (
                _values(catalogue, name)[in_catalogue] - _values(reference, name)[in_reference]
            )
            error = _values(catalogue, f"{name}_err")[in_catalogue]
            allowed &= ~(np.abs(difference) > BOX_SIGMAS * error) | (error == 0)
    pairs = one_to_one(in_catalogue[allowed], in_reference[allowed], distance[allowed])
    return Score(
        catalogue, reference, pairs, np.linalg.norm(ours[pairs[:, 0]] - theirs[pairs[:, 1]], axis=1)
    )


def away_from_the_plane(table: Table, latitude_deg: float) -> np.ndarray:
    """Whether each row lies more than this far from the Galactic plane."""
    if "ra" not in table.colnames:
        raise InputError("A cut in latitude needs sky positions, and this table has pixels.")
    return np.abs(directions_of(table) @ frames.to_icrs("galactic")[:, 2]) > np.sin(
        np.radians(latitude_deg)
    )


def _values(table: Table, name: str) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(table[name], dtype=float), np.nan).view(np.ndarray)


def _points(table: Table, on_sky: bool) -> np.ndarray:
    return (
        directions_of(table) / ARCMIN if on_sky else np.c_[_values(table, "x"), _values(table, "y")]
    )


def _position_errors(catalogue: Table, on_sky: bool) -> np.ndarray:
    names = ["position_err"] * 2 if on_sky else ["x_err", "y_err"]
    if not set(names) <= set(catalogue.colnames):
        raise InputError(
            f"The box rule needs {' and '.join(sorted(set(names)))} in the catalogue. "
            "Match by position."
        )
    return np.nan_to_num([_values(catalogue, name) for name in names])


def _boxed_columns(catalogue: Table, reference: Table) -> list[str]:
    shared = [
        n
        for n in ("amplitude", "flux", "radius")
        if n in reference.colnames and {n, f"{n}_err"} <= set(catalogue.colnames)
    ]
    return [name for name in shared if name != "flux" or "amplitude" not in shared]


def _default_reach(catalogue: Table, reference: Table) -> np.ndarray | float:
    if "radius" in reference.colnames:
        return RADII * np.nan_to_num(_values(reference, "radius"))
    if "radius" in catalogue.colnames:
        return RADII * float(np.nanmedian(_values(catalogue, "radius"))) if len(catalogue) else 0.0
    raise InputError(
        "Neither table has a radius.", "Give one, like {}.", Setting("radius", "5arcmin")
    )
