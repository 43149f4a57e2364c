"""The paper's four scenarios, and what the search and its jumps achieve."""

import argparse
from dataclasses import replace

import numpy as np
from astropy.table import Table
from scipy.ndimage import maximum_filter

import psnakes_dist
from benchmarks.verdicts import Verdicts
from psnakes_dist.assess.score import score
from psnakes_dist.assess.simulate.scenarios import SCENARIOS, SIZE
from psnakes_dist.compute.choice import executor_for
from psnakes_dist.compute.fan_out import FanOut
from psnakes_dist.detection.search import snakes
from psnakes_dist.plan.compute import Compute

# Detections, spurious and total error in the paper; then our limits for the box and for position.
PAPER = {
    "LISNR-16-fix": (67.41, 9.60, 42.19),
    "LISNR-16-var": (56.41, 8.62, 52.20),
    "HMcL": (82.95, 8.19, 25.15),
}
LIMITS = {
    "LISNR-16-fix": (46.5, 39.5),
    "LISNR-16-var": (55, 49.5),
    "HMcL": (26.5, 22),
    "coloured": (32, 28.5),
}
EVIDENCES, RULES, BATCH = ("exact", "laplace"), ("box", "position"), 25
# The paper's hardest background. Its sources are scaled to stay near the threshold.
STEEP = replace(
    SCENARIOS["coloured"],
    amplitude=(0.12, 0.4),
    background=psnakes_dist.ColouredBackground(11.57, 0.01),
)


def score_patches(seeds, name):
    """(sources, rows, matches) by patch, evidence and rule; and each row's (probability, real)."""
    scenario, counts, calibration = SCENARIOS[name], [], []
    for seed in seeds:
        image, truth = scenario.simulate(np.random.default_rng(seed))
        for evidence in EVIDENCES:
            table = psnakes_dist.detect(
                image, **scenario.arguments(), evidence=evidence, phi=scenario.phi, seed=seed
            )
            scores = [score(table, Table(truth), rule) for rule in RULES]
            counts += [(len(truth), len(table), len(result.pairs)) for result in scores]
            if evidence == "exact":
                calibration += zip(table["probability"], scores[1].real, strict=True)
    return np.reshape(counts, (-1, len(EVIDENCES), len(RULES), 3)), np.reshape(calibration, (-1, 2))


def per_cent(counts, sources):
    """A ratio of sums, with its sampling error from the scatter between patches."""
    ratio = counts.sum() / sources.sum()
    return 100 * ratio, 100 * np.sqrt(np.sum((counts - ratio * sources) ** 2)) / sources.sum()


def filtered(image, scenario, radius):
    """The matched filter's S/N, by numpy alone."""
    eta = np.hypot(np.fft.fftfreq(SIZE)[:, None], np.fft.fftfreq(SIZE))
    template, power = np.exp(-2 * (np.pi * radius * eta) ** 2), scenario.background(eta)
    return np.fft.ifft2(np.fft.fft2(image) * template / power).real / np.sqrt(
        np.mean(template**2 / power)
    )


def against_exhaustive(seeds, scenario):
    """Accepted peaks when a snake starts on every pixel, and how many the usual search has too."""
    total = found = 0
    for seed in seeds:
        image = scenario.simulate(np.random.default_rng(seed))[0]
        usual = psnakes_dist.detect(image, **scenario.arguments(), seed=seed)
        # The low threshold also lowers the floor under which peaks are passed over.
        every = psnakes_dist.detect(
            image, **scenario.arguments(), snakes=2 * SIZE**2, jumps=False, threshold=1e-2
        )
        every = every[every["ln_odds"] > 0]
        total, found = total + len(every), found + len(score(usual, every).pairs)
    return total, found


def snakes_alone(seeds, scenario, counts):
    """Peaks above S/N 4, and how many are reached by blind snakes without and with jumps."""
    radius, total, reached = np.mean(scenario.radius), 0, np.zeros((len(counts), 2))
    for seed in seeds:
        rng = np.random.default_rng(seed)
        height = filtered(scenario.simulate(rng)[0], scenario, radius) - 4
        width = np.sqrt(np.var(height) / np.var(np.diff(height)))
        peaks = np.argwhere(
            (height == maximum_filter(height, 2 * round(width) + 1)) & (height > 0)
        )[:, ::-1]
        total += len(peaks)
        for row, count in enumerate(counts):
            tails = snakes.jittered_tails(height, SIZE / np.sqrt(count), rng, level=-np.inf)
            for column, jump in enumerate((0.0, 3 * width)):
                heads = snakes.find_peaks(height, tails, width, jump)[:, :2]
                reached[row, column] += np.sum(
                    (np.linalg.norm(peaks[:, None] - heads, axis=2) < width).any(axis=1)
                )
    return total, reached


def report_scenarios(over_patches, verdicts):
    rows = []
    print(
        f"{'':14}{'evidence':9}{'rule':9}{'detections':>13}{'spurious':>13}{'total error':>13}   "
        "the paper"
    )
    totals = {}
    for name in SCENARIOS:
        counts, calibration = (
            np.concatenate(part) for part in zip(*over_patches(score_patches, name), strict=True)
        )
        rows.append(calibration)
        for e, evidence in enumerate(EVIDENCES):
            for r, rule in enumerate(RULES):
                sources, found, matched = counts[:, e, r].T
                shares = [
                    per_cent(n, sources)
                    for n in (matched, found - matched, sources + found - 2 * matched)
                ]
                paper = (
                    "{} / {} / {}".format(*PAPER[name]) if name in PAPER and rule == "box" else ""
                )
                cells = "".join(f"{value:8.1f} ±{error:3.1f}" for value, error in shares)
                print(f"{name:14}{evidence:9}{rule:9}{cells}   {paper}", flush=True)
                totals[name, evidence, rule] = shares[2][0]
    for name, limits in LIMITS.items():
        for rule, limit in zip(RULES, limits, strict=True):
            verdicts.check(
                f"{name}: total error, exact, {rule}", totals[name, "exact", rule], most=limit
            )
    probability, real = np.concatenate(rows).T
    for level, half in ((0.6, 0.05), (0.8, 0.05), (0.95, 0.025)):
        near = np.abs(probability - level) < half
        verdicts.check(
            f"real, of {near.sum()} rows of probability near {level}",
            real[near].mean(),
            level - 0.05,
            level + 0.05,
        )


def report_search(over_patches, verdicts):
    cases = {
        "LISNR-16-fix": SCENARIOS["LISNR-16-fix"],
        "HMcL": SCENARIOS["HMcL"],
        "wI = 0.01": STEEP,
    }
    for name, scenario in cases.items():
        total, found = np.sum(over_patches(against_exhaustive, scenario), axis=0)
        verdicts.check(
            f"{name}: found, of {total} peaks of an exhaustive search", found / total, least=0.99
        )
    counts = np.array([9, 16, 25, 36, 49, 64, 100, 144, 196, 289, 400, 625, 900])
    print(
        "Peaks reached by snakes alone, per cent\n"
        + f"{'snakes':24}"
        + "".join(f"{n:6}" for n in counts)
    )
    for name, scenario in cases.items():
        totals, reached = zip(*over_patches(snakes_alone, scenario, counts), strict=True)
        shares = 100 * np.sum(reached, axis=0).T / sum(totals)
        for label, share in zip(("no jumps", "jumps"), shares, strict=True):
            print(f"{name + ', ' + label:24}" + "".join(f"{value:6.1f}" for value in share))
        without, jumping = (
            np.exp(np.interp(90, np.maximum.accumulate(share), np.log(counts))) for share in shares
        )
        print(
            f"  to reach 90%: {without:.0f} snakes without jumps, {jumping:.0f} with: "
            f"{1 - jumping / without:+.0%} saved"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--patches", type=int, default=1500, help="for each scenario")
    parser.add_argument("--search-patches", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cluster", default="local")
    arguments, verdicts = parser.parse_args(), Verdicts()
    with executor_for(Compute(spec=arguments.cluster), None, 1 << 20) as executor:

        def over(count):
            seeds = np.array_split(
                1_000_000 * arguments.seed + np.arange(count), -(-count // BATCH)
            )
            return lambda task, *shared: executor.compute(
                FanOut(
                    lambda more, part: task(part, *more),
                    shared,
                    [(part.tolist(),) for part in seeds],
                    lambda _, results: results,
                ),
                lambda _: None,
            )

        report_scenarios(over(arguments.patches), verdicts)
        report_search(over(arguments.search_patches), verdicts)
    verdicts.exit()


if __name__ == "__main__":
    main()
