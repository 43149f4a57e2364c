"""A patch's candidates on the sky: the rows that the store keeps."""

from functools import cache
from typing import NamedTuple

import numpy as np

from psnakes_dist.catalogue.flags import Flag
from psnakes_dist.catalogue.shapes import SHAPE_COLUMNS, axes_on_sky
from psnakes_dist.detection.measure.goodness import POOR
from psnakes_dist.detection.measure.photometer import NODES
from psnakes_dist.sky.geometry.frames import ARCMIN, to_angles
from psnakes_dist.sky.geometry.projection import Grid, Plane

BLEND_DISTANCE = 2.5  # FWHM
ACCURACY = 1e-3  # of a flux after projection and resampling; it matters above S/N 500
CLEAR_SURROUNDINGS = 0.99
STOKES_VALUES = 5

# Angles are in degrees, sizes and their errors in arcmin, amplitudes in the unit of the map, and
# fluxes in that unit times steradians.
CANDIDATE = np.dtype(
    [
        ("patch", float),  # that measured it
        ("zone", float),  # whose settings it was measured with
        ("owner", float),  # the patch whose core holds it
        ("owner_zone", float),
        ("ra", float),
        ("dec", float),
        ("position_err", float),
        ("match_radius", float),  # within which another patch's candidate is the same source
        ("amplitude", float),
        ("amplitude_err", float),
        ("flux", float),  # the total of the shape that was chosen
        ("flux_err", float),
        ("point_flux", float),
        ("point_flux_err", float),
        ("mean_flux", float),  # the posterior mean
        ("radius", float),
        ("extended_flux", float),
        ("extended_flux_err", float),
        ("covariance", float, (4, 4)),  # east, north, amplitude, radius
        ("halo", float, (6,)),  # its flux; its offset to the east and north; and its spread there
        ("snr", float),
        ("quiet_snr", float),  # if there were no emission around it
        ("ln_evidence", float),  # ln odds at one source per steradian
        ("noise", float),
        ("flags", float),
        ("knot_odds", float),  # these five as in `Peaks`
        ("foreground", float),
        ("ln_cirrus_ratio", float),
        ("ln_wide_ratio", float),
        ("cirrus_weight", float),
        ("reduced_chi2", float),
        ("bands", float),  # that measured it, as bits from the first map's on; 0 stands for all
        ("owner_bands", float),  # that its place is to be searched with
        *((name, float) for name in SHAPE_COLUMNS),
    ]
)


class Compton(NamedTuple):
    """What turns the detector's flux into Compton parameters."""

    per_unit: float  # y in one unit of the first map
    area: float  # total Y over y0 · radius²
    share_within_r500: float | None  # of the total, for a GNFW profile
    reference_radius: float = 2.4  # arcmin

    def central(self, flux: np.ndarray, radius_arcmin: np.ndarray | float) -> np.ndarray:
        """y0 of a cluster with this flux, in the first map's unit times steradians."""
        return flux * self.per_unit / (self.area * (radius_arcmin * ARCMIN) ** 2)


@cache
def candidate_dtype(bands: int, size_curves: bool, polarised: int = 0) -> np.dtype:
    """CANDIDATE, with the bands' (flux, error) and covariance, and clusters' fluxes at each size.

    The errors include a share `common_error` of all the fluxes. The covariance leaves that out,
    since it says nothing of the spectrum. Each polarised band has Q and U from ICRS north, their
    variances, and their covariance.
    """
    in_bands = [
        ("band_fluxes", float, (2, bands)),
        ("band_covariance", float, (bands, bands)),
        ("common_error", float),
    ]
    fields = (
        in_bands * (bands > 1)
        + [
            ("size_curve", float, (3, NODES)),
            ("at_reference", float, (2,)),
        ]
        * size_curves
    )
    fields += [("stokes", float, (polarised, STOKES_VALUES))] * (polarised > 0)
    return np.dtype(CANDIDATE.descr + fields)


def on_the_sky(
    measured: np.ndarray,
    plane: Plane,
    grid: Grid,
    position_variance: float,
    dtype: np.dtype,
    bands: list[int],
) -> tuple[np.ndarray, np.ndarray]:
    """CANDIDATE rows, but for their patches and zones, and their directions."""
    x, y = grid.to_offsets(measured["x"]), grid.to_offsets(measured["y"])
    vectors, pixel = plane.deproject(x, y), grid.pixel / ARCMIN
    rows = np.zeros(len(measured), dtype)
    rows["ra"], rows["dec"] = np.degrees(to_angles(vectors))
    for name in (
        "amplitude",
        "snr",
        "quiet_snr",
        "noise",
        "knot_odds",
        "foreground",
        "ln_wide_ratio",
        "cirrus_weight",
        "reduced_chi2",
    ):
        rows[name] = measured[name]
    area = measured["area"] * grid.pixel**2
    rows["point_flux"] = measured["amplitude"] * area
    rows["amplitude_err"] = np.hypot(measured["amplitude_err"], ACCURACY * rows["amplitude"])
    rows["point_flux_err"] = np.hypot(
        measured["flux_err"] * grid.pixel**2, ACCURACY * rows["point_flux"]
    )
    rows["extended_flux"] = measured["free_flux"] * grid.pixel**2
    rows["extended_flux_err"] = np.hypot(
        measured["free_flux_err"] * grid.pixel**2, ACCURACY * rows["extended_flux"]
    )
    for name in ("flux", "flux_err"):
        rows[name] = np.where(measured["extended"], rows[f"extended_{name}"], rows[f"point_{name}"])
    rows["mean_flux"] = rows["flux"] * measured["mean_amplitude"] / measured["amplitude"]
    rows["radius"] = measured["radius"] * pixel
    rows["match_radius"] = measured["resolution"] * pixel
    ln_pixel_area = np.log(plane.stretch(x, y) * grid.pixel**2)
    rows["ln_evidence"] = measured["ln_evidence"] + ln_pixel_area
    rows["ln_cirrus_ratio"] = measured["ln_cirrus_ratio"] - ln_pixel_area
    if "band_fluxes" in (dtype.names or ()):
        put_bands(
            rows,
            measured["band_fluxes"][:, 0],
            measured["band_covariance"],
            bands,
            grid,
            measured["common_error"],
        )
    if "size_curve" in (dtype.names or ()):
        rows["at_reference"] = measured["at_reference"] * grid.pixel**2
        rows["size_curve"] = measured["size_curve"] * np.array(
            [[pixel], [grid.pixel**2], [grid.pixel**2]]
        )

    to_sky = np.zeros((len(rows), 4, 4))
    to_sky[:, :2, :2], to_sky[:, 2, 2], to_sky[:, 3, 3] = plane.jacobian(x, y) * pixel, 1, pixel
    floor = position_variance / ARCMIN**2
    rows["covariance"] = np.einsum("nij,njk,nlk->nil", to_sky, measured["covariance"], to_sky)
    rows["covariance"] += np.diag([floor, floor, 0, 0])
    moves = to_sky[:, :2, :2]
    spread = np.einsum("nij,njk,nik->n", moves, measured["position_covariance"], moves) / 2
    rows["position_err"] = np.sqrt(spread + floor)
    for name, values in axes_on_sky(measured["size"], measured["size_covariance"], moves).items():
        rows[name] = values
    rows["halo"] = _halo_on_sky(measured["halo"], moves, grid.pixel)
    rows["flags"] = (
        Flag.EXTENDED * measured["extended"]
        + Flag.BLENDED * (measured["neighbour"] < BLEND_DISTANCE)
        + Flag.NEAR_EDGE * (measured["surroundings"] < CLEAR_SURROUNDINGS)
        + Flag.NON_GAUSSIAN * measured["non_gaussian"]
        + Flag.OUTSIDE_PRIOR * measured["outside_prior"]
        + Flag.POOR_FIT * (measured["reduced_chi2"] > POOR)
        + Flag.CONTAMINATED * measured["contaminated"]
        + Flag.MAYBE_PAIR * measured["maybe_pair"]
    )
    return rows, vectors


def put_bands(
    rows: np.ndarray,
    fluxes: np.ndarray,
    covariance: np.ndarray,
    bands: list[int],
    grid: Grid,
    common_error: np.ndarray | float = 0.0,
) -> None:
    """Set the rows' fields of the bands from a patch's. Other bands are NaN."""
    covariance = covariance + (ACCURACY * fluxes[..., None]) ** 2 * np.eye(len(bands))
    errors = np.hypot(np.diagonal(covariance, axis1=1, axis2=2).T ** 0.5, fluxes.T * common_error).T
    rows["band_fluxes"] = rows["band_covariance"] = np.nan
    rows["band_fluxes"][..., bands] = np.stack([fluxes, errors], axis=1) * grid.pixel**2
    rows["band_covariance"][:, np.c_[bands], bands] = covariance * grid.pixel**4
    rows["common_error"] = common_error


def add_beam_errors(rows: np.ndarray, shares: np.ndarray) -> None:
    """Raise the errors of whichever fluxes the rows have, by these `shares` of each band's.

    A flux from several bands takes the largest.
    """
    names = rows.dtype.names or ()
    for name in {"flux", "point_flux", "extended_flux"}.intersection(names):
        rows[f"{name}_err"] = np.hypot(rows[f"{name}_err"], shares.max() * rows[name])
    if "band_fluxes" in names:
        errors = shares * rows["band_fluxes"][:, 0]
        rows["band_fluxes"][:, 1] = np.hypot(rows["band_fluxes"][:, 1], errors)
        rows["band_covariance"] += np.nan_to_num(errors[..., None]) ** 2 * np.eye(len(shares))


def _halo_on_sky(halo: np.ndarray, to_sky: np.ndarray, pixel: float) -> np.ndarray:
    """`to_sky` is d(east, north in arcmin) / d(x, y) for each row, and `pixel` is in radians."""
    spread = to_sky @ halo[:, [[3, 4], [4, 5]]] @ to_sky.mT
    offset = np.einsum("nij,nj->ni", to_sky, halo[:, 1:3])
    return np.c_[halo[:, 0] * pixel**2, offset, spread[:, 0], spread[:, 1, 1]]
