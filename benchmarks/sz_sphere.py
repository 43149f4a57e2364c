"""Clusters on the whole sphere, in dust and among point sources: Y, purity and masses."""

import argparse
import tempfile
from itertools import pairwise
from pathlib import Path

import numpy as np
from astropy.table import Table

import psnakes_dist
from benchmarks.processes import psnakes
from benchmarks.skies import ARCMIN, catalogue_vectors
from benchmarks.sz_sky import FWHM, MASKED_DEG, write_sky
from benchmarks.verdicts import Verdicts
from psnakes_dist.catalogue.flags import Flag
from psnakes_dist.catalogue.matching import one_to_one, pairs_within

BINS = (10, 20, 40, 80, 150)  # of the ideal S/N
MARGIN_DEG = 1.0  # beside the mask, where a true cluster need not be found


def matched(table, truth, nside):
    """Whether each row is real; and the clusters outside the mask, with what was measured.

    A row matches within θ500 or the 143 GHz beam, whichever is larger.
    """
    reach = np.maximum(truth["theta500"], FWHM[1] * 2048 / nside) * ARCMIN
    ours, theirs = one_to_one(*pairs_within(catalogue_vectors(table), truth["vector"], reach)).T
    truth = truth.copy()
    truth["row"], truth["Y"], truth["Y_err"], truth["flagged"] = -1, np.nan, np.nan, False
    for at, row, true in zip(theirs, table[ours], truth[theirs], strict=True):
        sizes = np.log(true["theta500"]), np.log(row["sizes"])
        error = np.exp(np.interp(*sizes, np.log(row["Y_at_size_err"])))
        snr = np.interp(*sizes, row["Y_at_size"] / row["Y_at_size_err"])
        truth["Y"][at], truth["Y_err"][at] = snr * error, error
    truth["row"][theirs] = ours
    truth["flagged"][theirs] = table["flags"][ours] & Flag.CONTAMINATED > 0
    truth["pull"] = (truth["Y"] - truth["Y5R500"]) / truth["Y_err"]
    real = np.isin(np.arange(len(table)), ours)
    return real, truth[np.abs(truth["glat"]) > MASKED_DEG + MARGIN_DEG]


def check_y(truth, verdicts):
    bright = truth[(truth["snr"] > BINS[0]) & (truth["row"] >= 0)]
    clean, hosts = bright[bright["radio"] == 0], bright[bright["radio"] > 0]
    for low, high in pairwise(BINS):
        these = clean[(clean["snr"] > low) & (clean["snr"] <= high)]
        print(f"Y at the true size: {len(these)} clusters of S/N {low} to {high}")
        verdicts.check("mean bias", np.mean(these["Y"] / these["Y5R500"]) - 1, -0.02, 0.02)
        verdicts.check("pull width", np.std(these["pull"]), 0.8, 1.3)
    print(f"All {len(bright)} above S/N {BINS[0]}")
    verdicts.check("beyond 5σ", np.mean(np.abs(bright["pull"]) > 5), most=0.005)
    verdicts.check("flagged, of those without a radio source", np.mean(clean["flagged"]))
    print(f"The {len(hosts)} of them with a radio source of 0.1 to 5 Jy inside")
    verdicts.check("median bias", np.median(hosts["Y"] / hosts["Y5R500"]) - 1)
    verdicts.check("pull width", np.std(hosts["pull"]))
    verdicts.check("flagged", hosts["flagged"].sum())
    verdicts.check(
        "beyond 3σ without the flag", np.sum(~hosts["flagged"] & (abs(hosts["pull"]) > 3))
    )


def check_rows(table, real, truth, verdicts):
    print(f"{len(table)} rows")
    verdicts.check(
        f"false rows ({np.sum(~real)}) over the sum of 1 − probability",
        np.sum(~real) / np.sum(1 - table["probability"]),
        1 / 1.6,
        1.6,
    )
    verdicts.check("false above probability 0.99", np.sum(~real & (table["probability"] > 0.99)))
    found = truth["row"][truth["snr"] > 7] >= 0
    verdicts.check(f"found, of {len(found)} above an ideal S/N of 7", found.mean(), least=0.97)


def check_masses(folder, truth, verdicts):
    truth = truth[(truth["snr"] > 7) & (truth["row"] >= 0)]
    truth["glon", "glat", "z"].write(folder / "z.csv", overwrite=True)
    files = [folder / "run", folder / "z.csv", "--out", folder / "masses.fits", "--overwrite"]
    # These clusters have one spectrum, and masses that follow no mass function.
    psnakes("mass", *files, "--set", "relativistic=false").check_returncode()
    masses = Table.read(folder / "masses.fits", mask_invalid=False)
    for scattered, name in ((False, "M500_err"), (True, "M500_err_total")):
        these = truth["scattered"] == scattered
        mass, error, true = (
            masses["M500_uncorrected"][these],
            masses[name][these],
            truth["M500"][these],
        )
        print(f"Masses: {these.sum()} clusters {'with' if scattered else 'without'} scatter")
        verdicts.check("without a mass", np.isnan(mass).sum())
        verdicts.check("median bias", np.nanmedian(mass / true) - 1, -0.03, 0.03)
        verdicts.check(f"within {name}", np.mean(np.abs(mass - true) < error), 0.6, 0.76)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nside", type=int, default=1024)
    parser.add_argument("--clusters", type=int, default=1500)
    parser.add_argument("--seed", type=int, default=0)
    arguments, verdicts = parser.parse_args(), Verdicts()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        truth = write_sky(folder, arguments.nside, arguments.clusters, arguments.seed)
        table = psnakes_dist.run(folder / "sz.yaml", folder / "run")
        real, truth = matched(table, truth, arguments.nside)
        check_y(truth, verdicts)
        check_rows(table, real, truth, verdicts)
        check_masses(folder, truth, verdicts)
    verdicts.exit()


if __name__ == "__main__":
    main()
