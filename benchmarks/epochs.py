"""Light curves, variables and flares against the truth; and time and memory against the epochs."""

import argparse
import subprocess
import sys
import tempfile
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np
import yaml
from astropy.coordinates import SkyCoord
from astropy.table import Table

from benchmarks.hard_cases import CASES
from benchmarks.processes import PSNAKES, timed
from benchmarks.verdicts import Verdicts
from psnakes_dist.assess.simulate.epoch_field import Campaign, simulate_epochs
from psnakes_dist.catalogue.flags import Flag

CAMPAIGNS = {
    "plain": Campaign(40),
    "gains": Campaign(40, gain_err=0.1),
    "pointing": Campaign(40, gain_err=0.03, pointing_err=0.3),
    "bright_sky": Campaign(40, sky=30.0),
    "two_bands": Campaign(40, bands=2),
}
SURE, BRIGHT = 0.9, 60.0  # a probability; and mJy, from which a variable must be known as one


def tally(truth, rows, curves):
    """Counts of what was found; and the pulls of the first band's points."""
    true, found = (SkyCoord(own["ra"], own["dec"], unit="deg") for own in (truth, rows))
    nearest, apart, _ = true.match_to_catalog_sky(found)
    is_found, rows_of = apart.arcmin < 1, rows[nearest]
    is_false = found.match_to_catalog_sky(true)[1].arcmin > 1
    is_alone = true.match_to_catalog_sky(true, 2)[1].arcmin > 1.5
    mean = np.mean(truth["curve"], axis=1)
    varies = is_found & (rows_of["variable_probability"] > SURE)
    is_transient, kind = rows["flags"] & Flag.TRANSIENT > 0, np.array(truth["kind"], str)
    counts = Counter(
        sources=is_found.sum(),
        flares=np.sum(kind == "flare"),
        flares_found=np.sum((kind == "flare") & is_found & is_transient[nearest]),
        others_transient=np.sum((kind != "flare") & is_found & is_transient[nearest]),
        false_sure=np.sum(is_false & (rows["probability"] > SURE)),
        false_transients=np.sum(is_false & is_transient),
        variables=np.sum(bright := (kind == "variable") & (mean > BRIGHT)),
        variables_found=np.sum(bright & varies),
        steady_varying=np.sum((kind == "steady") & varies & is_alone),
    )
    curves, pulls = curves[curves["frequency"] == curves["frequency"].max()], []
    for source, row in zip(truth[is_found & is_alone], rows_of[is_found & is_alone], strict=True):
        points = curves[curves["name"] == row["name"]]
        seen = source["seen"][at := np.array(points["scan"])]
        counts.update(covered=source["seen"].sum(), points=seen.sum(), uncovered=np.sum(~seen))
        pulls += list(((points["flux"] - source["curve"][at]) / points["flux_err"])[seen])
    return counts, pulls


def results(run):
    """The catalogue, and the light curves with the number that each point's file is named by."""
    curves, epochs = (Table.read(run / "lightcurves.fits", hdu) for hdu in (1, "EPOCHS"))
    mjds = np.unique(epochs["mjd"].round(1))
    curves["scan"] = np.searchsorted(mjds, epochs["mjd"].round(1))[curves["epoch"]]
    return Table.read(run / "catalogue.fits"), curves


def lightcurves(folder):
    """The seconds that the command takes, and the MB of its largest process."""
    return timed([*PSNAKES, "lightcurves", "config.yaml"], cwd=folder)


def shared_field(folder, seed, epochs=40):
    script = [sys.executable, CASES / "epochs.py", folder, "--seed", seed, "--epochs", epochs]
    subprocess.run(list(map(str, script)), check=True, capture_output=True)
    entry = {"path": "e*_map.fits", "inverse_variance": "e*_ivar.fits", "time": "e*_time.fits"}
    entry |= {"fwhm": "1.4 arcmin", "frequency": "150 GHz"}
    (folder / "config.yaml").write_text(yaml.safe_dump({"maps": [entry]}))


def check_fields(write, seeds, verdicts):
    total, pulls, worst = Counter(), [], Counter()
    for seed in seeds:
        with tempfile.TemporaryDirectory() as name:
            write(folder := Path(name), seed=seed)
            lightcurves(folder)
            counts, own = tally(Table.read(folder / "truth.fits"), *results(folder / "run"))
        total.update(counts)
        pulls, worst = pulls + own, worst | counts
    check = verdicts.check
    check(
        f"points, of {total['covered']:,} that were covered",
        total["points"] / total["covered"],
        0.97,
    )
    check("points that were not", total["uncovered"], most=0)
    check("pull width", np.std(pulls), 0.85, 1.2)
    check("pulls beyond 4σ", np.sum(np.abs(pulls) > 4))
    check(f"flares found, of {total['flares']}", total["flares_found"], total["flares"])
    check("other sources that are called TRANSIENT", total["others_transient"])
    check("false transients", total["false_transients"])
    check("sure false rows, in the worst field", worst["false_sure"], most=1)
    check(
        f"bright variables known, of {total['variables']}",
        total["variables_found"],
        total["variables"],
    )
    check("steady sources called variable, in the worst field", worst["steady_varying"], most=1)


def check_growth(verdicts):
    figures = {}
    for epochs in (40, 400):
        with tempfile.TemporaryDirectory() as name:
            simulate_epochs(folder := Path(name), 480, 0, Campaign(epochs + 1))
            last = folder / f"map150_{epochs:03}.fits"
            last.rename(hidden := folder / "later")
            seconds, megabytes = lightcurves(folder)
            hidden.rename(last)
            figures[epochs], added = (seconds, megabytes), lightcurves(folder)[0]
        print(f"  {epochs} epochs: {seconds:.1f} s, {megabytes:.0f} MB; one more: {added:.1f} s")
    verdicts.check("time of ten times the epochs", figures[400][0] / figures[40][0], most=11)
    verdicts.check("MB of the largest process", max(own[1] for own in figures.values()), most=500)


def main():
    parser, kinds = argparse.ArgumentParser(description=__doc__), ["shared", *CAMPAIGNS, "growth"]
    parser.add_argument("--seeds", type=int, nargs="+", default=range(1, 5))
    parser.add_argument("--only", choices=kinds, nargs="+", default=kinds)
    arguments, verdicts = parser.parse_args(), Verdicts()
    for kind in arguments.only:
        print(kind.replace("_", " ").capitalize())
        if kind == "growth":
            check_growth(verdicts)
        elif kind in CAMPAIGNS:
            write = partial(simulate_epochs, size=480, campaign=CAMPAIGNS[kind])
            check_fields(write, arguments.seeds, verdicts)
        elif CASES.is_dir():
            check_fields(shared_field, arguments.seeds, verdicts)
    verdicts.exit()


if __name__ == "__main__":
    main()
