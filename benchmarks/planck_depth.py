"""Completeness in the real Planck field, with its sampling error."""

import argparse
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from astropy.table import Table

from benchmarks.observed import prepared
from benchmarks.processes import PSNAKES
from benchmarks.workloads import planck_field
from psnakes_dist.assess.curves import level_reaching
from psnakes_dist.store.outputs import INJECTIONS


def injected(folder, count):
    """The table of injections, and the catalogue."""
    for arguments in (
        ["run", "--config", "settings.yaml"],
        ["inject", "run", "--sources", str(count), "--min-latitude", "10deg"],
    ):
        subprocess.run([*PSNAKES, *arguments], capture_output=True, cwd=folder, check=True)
    return Table.read(folder / "run" / INJECTIONS), Table.read(folder / "run/catalogue.fits")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sources", type=int, default=1200)
    count, rng = parser.parse_args().sources, np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as name:
        table, rows = injected(prepared(planck_field, Path(name, "field")), count)
    flux, found = np.array(table["flux"]), np.array(table["recovered"])
    high = np.sum(np.abs(rows["glat"]) > 10)
    print(
        f"{high} rows at |b| > 10°; {rows.meta['DENS0']:.2f} sources per deg² learnt; "
        f"{len(flux)} injected, with a median error of "
        f"{np.nanmedian(np.array(table['measured_flux_err'])):.1f} mJy"
    )
    for share in (0.5, 0.9):
        errors = [
            np.std([level_reaching(flux[some], found[some], share) for some in draws])
            for draws in (rng.integers(len(flux), size=(300, n)) for n in (len(flux), 800))
        ]
        print(
            f"  {share:.0%} complete at {level_reaching(flux, found, share):.0f} ± "
            f"{errors[0]:.0f} mJy; a draw of 800 scatters by {errors[1]:.0f}"
        )


if __name__ == "__main__":
    main()
