"""The curves that an injection campaign gives."""

from itertools import pairwise
from typing import NotRequired, TypedDict

import numpy as np
from astropy.table import Table
from scipy.optimize import isotonic_regression

BINS = 12
PURITY_SNRS = (4.0, 4.5, 5.0, 6.0, 7.0, 10.0)
UNBOOSTED = 2.0  # times the 90% level: brighter sources are found whatever the noise does


class Bin(TypedDict):
    """The injected sources in one range of brightness. Too few leave figures at None."""

    level: float
    injected: int
    completeness: float
    completeness_err: float
    bias: float | None
    bias_err: float | None
    pull_width: float | None
    offset_arcmin: float | None


class Purity(TypedDict):
    """Rows above one S/N, in the map and in the inverted map."""

    snr: float
    rows: int
    inverted: int
    purity: float | None


class Summary(TypedDict):
    quantity: str
    unit: str
    level_50: float | None
    level_90: float | None
    bright: Bin
    bins: list[Bin]
    purity: list[Purity]
    subject: NotRequired[str]  # the population and its frequency, where there are two
    dusty: NotRequired["Summary"]


def injection_summary(table: Table, real_snr: np.ndarray, inverted_snr: np.ndarray) -> Summary:
    """Completeness, bias and position error against flux, and purity against S/N.

    In each bin the completeness is k/n, with the standard deviation of Beta(k + 1, n − k + 1) as
    its error, and the bias is the median of measured over true, less 1. The purity above an S/N is
    1 − inverted rows / rows.

    Args:
        table: The injected sources, as injections.fits has them.
        real_snr, inverted_snr: Of the rows of the map, and of those of the inverted map.
    """
    name = next(name for name in ("Y", "flux", "amplitude") if name in table.colnames)
    level, found = np.array(table[name]), np.array(table["recovered"])
    edges = np.geomspace(level.min(), level.max() * (1 + 1e-9), BINS + 1)
    members = [(level >= low) & (level < high) for low, high in pairwise(edges)]
    half, most = (level_reaching(level, found, share) for share in (0.5, 0.9))
    bright = level >= min(UNBOOSTED * (most or np.inf), np.quantile(level, 0.8))
    purity: list[Purity] = []
    for snr in PURITY_SNRS:
        rows, false = int(np.sum(real_snr > snr)), int(np.sum(inverted_snr > snr))
        purity.append(
            {
                "snr": snr,
                "rows": rows,
                "inverted": false,
                "purity": max(1 - false / rows, 0) if rows else None,
            }
        )
    return {
        "quantity": name,
        "unit": str(table[name].unit or ""),
        "level_50": half,
        "level_90": most,
        "bright": _figures(table[bright], name),
        "bins": [_figures(table[chosen], name) for chosen in members if chosen.any()],
        "purity": purity,
    }


def level_reaching(level: np.ndarray, found: np.ndarray, share: float) -> float | None:
    """Where the isotonic regression of the recoveries passes `share`; None if it never does.

    Args:
        level: The true brightness of each injected source, in any unit. The result has the same.
        found: Whether each was recovered.
    """
    order = np.argsort(level)
    curve = isotonic_regression(found[order].astype(float))
    if curve.x[-1] < share or curve.x[0] >= share:
        return None
    middles = np.add.reduceat(np.log(level[order]), curve.blocks[:-1]) / np.diff(curve.blocks)
    # The last step is a long plateau at 100%, which begins where the last source is missed.
    middles[-1] = np.log(level[order][curve.blocks[-2]])
    return float(np.exp(np.interp(share, curve.x[curve.blocks[:-1]], middles)))


def _figures(table: Table, name: str) -> Bin:
    found = table[table["recovered"]]
    share, count = len(found) / len(table), len(table)
    figures: Bin = {
        "level": float(np.exp(np.mean(np.log(table[name])))),
        "injected": count,
        "completeness": share,
        "completeness_err": float(
            np.sqrt((len(found) + 1) * (count - len(found) + 1) / (count + 3)) / (count + 2)
        ),
        "bias": None,
        "bias_err": None,
        "pull_width": None,
        "offset_arcmin": None,
    }
    if len(found) > 2:
        ratio = np.array(found[f"measured_{name}"] / found[name])
        pulls = np.array((found[f"measured_{name}"] - found[name]) / found[f"measured_{name}_err"])
        figures |= {
            "bias": float(np.median(ratio) - 1),
            "bias_err": float(1.25 * ratio.std() / np.sqrt(len(ratio))),
            "pull_width": float(pulls.std()),
            "offset_arcmin": float(np.sqrt(np.mean(found["offset"] ** 2))),
        }
    return figures
