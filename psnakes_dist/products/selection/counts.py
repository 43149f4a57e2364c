"""Number counts of point sources, corrected for purity, completeness and the boost of noise."""

import numpy as np
from astropy import units as u
from astropy.table import Column, Table

from psnakes_dist.model.priors import SNR_PRIOR

BIN = 0.2  # dex
LEAST_COMPLETE = 0.2  # a fainter bin would say more of the prior than of the sky
ERRORS = np.linspace(-4, 4, 65)  # by which a true flux may differ from the measured one


def number_counts(
    measured: np.ndarray,
    snr: np.ndarray,
    probability: np.ndarray,
    levels: Column,
    completeness: np.ndarray,
    area_deg2: float,
    slope: float,
) -> Table:
    """Differential and cumulative counts per deg², in bins of BIN dex.

    Each row adds its probability, spread over the bins by the posterior of its true S/N s. With ν
    its measured S/N, that is ∝ s^−slope exp(−(s − √(ν² − 2))² / 2). A bin's sum is then divided by
    its completeness, its width and the area.

    Args:
        measured: The brightness of each row, in the unit of `levels`.
        snr, probability: Of each row.
        levels: True brightnesses, rising. The column also names the quantity and its unit.
        completeness: At each of the `levels`.
        slope: Of the differential counts, as a positive number.
    """
    top = max(measured.max(initial=0) * 1.01, levels[0] * 10**BIN)
    edges = 10 ** (BIN * np.arange(np.floor(np.log10(levels[0]) / BIN), np.log10(top) / BIN + 1))
    # Fitting the position adds 2 to the square of an S/N.
    true_snr = np.sqrt(np.maximum(snr**2 - 2, 1))[:, None] + ERRORS
    weight = (
        np.exp(-(ERRORS**2) / 2) * np.maximum(true_snr, 1) ** -slope * (true_snr > SNR_PRIOR.lower)
    )
    weight *= (probability / weight.sum(axis=1))[:, None]
    shares = np.zeros((len(snr), len(edges) + 1))
    bins = np.digitize(true_snr * (measured / snr)[:, None], edges)
    np.add.at(shares, (np.arange(len(snr))[:, None], bins), weight)
    shares = shares[:, 1:-1]

    within = np.geomspace(edges[:-1], edges[1:], 20)
    found = np.interp(np.log(within), np.log(levels), completeness, left=0)
    found = np.average(found, axis=0, weights=within ** (1 - slope))
    used = found > LEAST_COMPLETE
    count, error = (
        total[used] / (area_deg2 * found[used])
        for total in (shares.sum(axis=0), np.sqrt(np.maximum(shares.sum(axis=0), 1)))
    )
    low, high, unit, name = edges[:-1][used], edges[1:][used], levels.unit, levels.name
    per_level = 1 / (u.deg**2 * (unit if isinstance(unit, u.UnitBase) else u.one))
    columns = {
        name: (np.sqrt(low * high), unit, "The middle of the bin"),
        f"{name}_low": (low, unit, "Its lower edge"),
        f"{name}_high": (high, unit, "Its upper edge"),
        "rows": (np.histogram(measured, edges)[0][used], None, "Of the catalogue, as measured"),
        "completeness": (found[used], None, "The mean over the bin"),
        "counts": (count / (high - low), per_level.unit, "Corrected, differential"),
        "counts_err": (error / (high - low), per_level.unit, "Its Poisson error"),
        "brighter": (np.cumsum(count[::-1])[::-1], "deg-2", "Corrected, above the lower edge"),
    }
    return Table(
        [
            Column(data, key, unit=own, description=text)
            for key, (data, own, text) in columns.items()
        ]
    )
