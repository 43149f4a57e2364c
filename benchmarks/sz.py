"""Sunyaev-Zel'dovich clusters in six simulated Planck bands, against the ideal filter."""

import argparse
import tempfile
from pathlib import Path

import numpy as np

import psnakes_dist
from benchmarks.coloured_cirrus import add_cirrus
from benchmarks.verdicts import Verdicts
from psnakes_dist.assess.score import score
from psnakes_dist.assess.simulate.sz_field import PIXEL, simulate_clusters


def cluster_figures(catalogues, truths):
    """Rows match within θ500 or 7′, whichever is larger."""
    found, snr, ratios, pulls, free_pulls, efficiency, real = [], [], [], [], [], [], []
    for table, truth in zip(catalogues, truths, strict=True):
        reach = truth.copy()
        reach["radius"] = np.maximum(truth["radius"], 7.0) / 2
        result = score(table, reach)
        found, snr, real = [*found, *result.found], [*snr, *truth["snr"]], [*real, *result.real]
        for row, true in zip(table[result.pairs[:, 0]], truth[result.pairs[:, 1]], strict=True):
            if true["snr"] > 10:
                at = (np.log(true["radius"]), np.log(row["sizes"]))
                value, error = (
                    np.interp(*at, row[name]) for name in ("Y_at_size", "Y_at_size_err")
                )
                ratios.append(value / true["Y5R500"])
                pulls.append((value - true["Y5R500"]) / error)
                free_pulls.append((row["Y5R500"] - true["Y5R500"]) / row["Y5R500_err"])
                efficiency.append(value / error / true["snr"])
    return {
        "rows": len(real),
        "above_10": len(ratios),
        "complete": np.mean(np.array(found)[np.array(snr) > 7]),
        "false": len(real) - np.sum(real),
        "predicted": sum(np.sum(1 - table["probability"]) for table in catalogues),
        "false_share": 1 - np.mean(real),
        "snr_over_ideal": np.mean(efficiency),
        "bias": np.mean(ratios) - 1,
        "coverage": np.mean(np.abs(pulls) < 1),
        "coverage_free_size": np.mean(np.abs(free_pulls) < 1),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fields", type=int, default=4)
    parser.add_argument("--size", type=int, default=1024)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cirrus", type=float, default=0, help="its strength")
    arguments, catalogues, truths = parser.parse_args(), [], []
    for number in range(arguments.fields):
        with tempfile.TemporaryDirectory() as folder:
            truths.append(simulate_clusters(Path(folder), arguments.size, arguments.seed + number))
            if arguments.cirrus:
                add_cirrus(Path(folder), arguments.seed + number, arguments.cirrus)
            catalogues.append(psnakes_dist.run(f"{folder}/config.yaml", f"{folder}/run"))
    figures, verdicts = cluster_figures(catalogues, truths), Verdicts()
    area = arguments.fields * (arguments.size * PIXEL / 60) ** 2
    print(f"{area:.0f} deg², {figures['rows']} rows, {figures['above_10']} clusters above S/N 10")
    false = figures["false"]
    verdicts.check(
        f"false rows ({false}) over Σ(1 − probability)", false / figures["predicted"], 1 / 1.5, 1.5
    )
    if arguments.cirrus:  # the ideal filter does not know of that
        verdicts.check("bias of Y at the true size", figures["bias"], least=-0.03, most=0.03)
        verdicts.check("68% coverage, at the true size", figures["coverage"], least=0.55, most=0.80)
        verdicts.exit()
    verdicts.check("found, above an ideal S/N of 7", figures["complete"], least=0.95)
    verdicts.check("false rows", figures["false_share"], most=0.10)
    verdicts.check("S/N over the ideal filter's", figures["snr_over_ideal"], least=0.90)
    verdicts.check("bias of Y at the true size", figures["bias"], least=-0.03, most=0.03)
    verdicts.check("68% coverage, at the true size", figures["coverage"], least=0.60, most=0.76)
    verdicts.check(
        "68% coverage, with the size free", figures["coverage_free_size"], least=0.60, most=0.76
    )
    verdicts.exit()


if __name__ == "__main__":
    main()
