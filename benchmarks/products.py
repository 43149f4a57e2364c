"""Residuals against the source-free maps of a field that other code made; its mask and tables."""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from astropy.io import fits, votable
from astropy.io.votable.ucd import check_ucd
from astropy.table import Table
from astropy.wcs import WCS
from mocpy import MOC

import psnakes_dist
from benchmarks.hard_cases import CASES
from benchmarks.processes import PSNAKES
from benchmarks.verdicts import Verdicts

BRIGHT, RADIUS, PIXEL = 20, 5.0, 0.5  # an S/N; and of a hole and a pixel, in arcmin
NEAR = np.mgrid[-2:3, -2:3].reshape(2, -1, 1)


def check_maps(folder, rows, verdicts):
    wcs = WCS(fits.getheader(folder / "f150.fits"))
    y, x = wcs.world_to_array_index_values(rows["ra"], rows["dec"])
    for ghz in (90, 150, 220):
        free = fits.getdata(folder / f"f{ghz}_sourcefree.fits")
        peaks = (fits.getdata(path := folder / f"f{ghz}.fits") - free)[y, x]
        for title, left, most in (
            ("residual", fits.getdata(folder / "run" / f"residual_{ghz}.fits"), 0.06),
            ("subtract", psnakes_dist.subtract(folder / "run", path), 0.1),
        ):
            worst = np.abs(left - free)[y + NEAR[0], x + NEAR[1]].max(axis=0)
            name = f"{ghz} GHz, {title}: worst pixels over peaks, summed"
            verdicts.check(name, worst.sum() / peaks.sum(), most=most)
            verdicts.check("  their median ratio", np.median(worst / peaks))
    kept = psnakes_dist.mask(folder / "run", path, radius=f"{RADIUS} arcmin", where=f"snr>{BRIGHT}")
    verdicts.check("sources that the mask leaves", np.count_nonzero(kept[y, x]), most=0)
    discs = len(rows) * np.pi * (RADIUS / PIXEL) ** 2
    verdicts.check("its holes over their discs' area", np.sum(kept == 0) / discs, 0.9, 1.01)


def check_tables(folder, table, verdicts):
    for name in ("rows.mrt", "rows.vot"):
        command = [*PSNAKES, "cut", "run", "--out", name]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
    read = Table.read(folder / "rows.mrt", format="ascii.mrt")
    verdicts.check("rows that the MRT lacks", len(table) - len(read), 0, 0)
    columns = votable.parse_single_table(folder / "rows.vot").fields
    valid = [bool(own.ucd) and check_ucd(own.ucd, True) for own in columns]
    verdicts.check(f"of {len(valid)} columns, with a valid UCD", np.mean(valid), 0.95)
    area = MOC.from_fits(folder / "run" / "footprint.moc.fits").sky_fraction * 360**2 / np.pi
    verdicts.check("the MOC's area over AREA", area / table.meta["AREA"], 0.97, 1.03)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=Path, default=CASES)
    parser.add_argument("--seed", default="1")
    arguments, verdicts = parser.parse_args(), Verdicts()
    for survey in ("so", "spt"):
        with tempfile.TemporaryDirectory() as name:
            make = [sys.executable, arguments.cases / "three_bands.py", "make", name]
            run = [*PSNAKES, "run", "--config", "settings.yaml", "--set", "output.maps=residual"]
            for command in ([*make, "--survey", survey, "--seed", arguments.seed], run):
                subprocess.run(command, cwd=name, check=True, capture_output=True)
            table = Table.read(Path(name, "run", "catalogue.fits"))
            rows = table[table["snr"] > BRIGHT]
            print(f"{survey.upper()}: {len(rows)} rows above S/N {BRIGHT}")
            check_maps(Path(name), rows, verdicts)
            check_tables(Path(name), table, verdicts)
    verdicts.exit()


if __name__ == "__main__":
    main()
