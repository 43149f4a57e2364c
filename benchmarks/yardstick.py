"""Real maps and quick skies of every kind: rows against the truth, beside earlier releases'.

Each map is drawn with its rows, and so is its residual. The earlier releases' catalogues are kept
in the output folder, so only the first run takes their time.
"""

import argparse
import json
import os
import subprocess
from pathlib import Path

import healpy
import numpy as np
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from matplotlib.figure import Figure

from benchmarks.processes import PSNAKES, unpack_release
from benchmarks.real_skies import DATA
from benchmarks.verdicts import Verdicts
from benchmarks.yardstick_cases import Score, all_cases, coordinates
from psnakes_dist.compute.choice import shared_client
from psnakes_dist.plan.compute import Compute
from psnakes_dist.plan.request import Request
from psnakes_dist.store.folder import Folder
from psnakes_dist.survey.runner import run_survey

RELEASES = ("72aacca", "418dfc5")
HEADING = (
    f"{'rows':>6}{'true':>6}{'others':>7}{'predicted':>10}{'sure':>6}{'wanted':>12}{'outliers':>11}"
)
PLANE_STEP, PLANE_HEIGHT = 0.2, 25  # degrees, of the strip that is drawn of a whole sky


def released_catalogue(commit, case, folder):
    """None if that release cannot run the case."""
    run, log = folder / commit, folder / f"{commit}.log"
    if not log.exists():
        code = unpack_release(commit, folder.parent / commit)
        (folder / "settings.yaml").write_text(json.dumps({"maps": [case.entry]}, default=str))
        command = [*PSNAKES, "run", "--config", "settings.yaml", "--out", commit, "--overwrite"]
        environment = os.environ | {"PYTHONPATH": str(code)}
        log.write_bytes(
            subprocess.run(command, cwd=folder, env=environment, capture_output=True).stderr
        )
    return Table.read(run / "catalogue.fits") if (run / "catalogue.fits").exists() else None


def picture_of(path):
    """A map's image, and what gives (x, y) in it for places. A whole sky shows its plane."""
    with fits.open(path) as file:
        hdu = next(hdu for hdu in file if hdu.data is not None)
        if hdu.is_image:
            return np.squeeze(hdu.data).astype(float), WCS(hdu.header, naxis=2).world_to_pixel
    sky = healpy.read_map(path)
    lon, lat = np.meshgrid(
        np.arange(180, -180, -PLANE_STEP), np.arange(-PLANE_HEIGHT, PLANE_HEIGHT, PLANE_STEP)
    )
    smooth = healpy.smoothing(sky, fwhm=np.radians(2))

    def pixels(places):
        lon, lat = places.galactic.l.deg, places.galactic.b.deg
        return (180 - lon) % 360 / PLANE_STEP, (lat + PLANE_HEIGHT) / PLANE_STEP

    return healpy.get_interp_val(sky - smooth, lon, lat, lonlat=True), pixels


def draw(score, residual, target):
    """Green rings are true rows, and red ones the others. Crosses are wanted sources with none."""
    (image, pixels), left = picture_of(score.case.entry["path"]), picture_of(residual)[0]
    middle, wide = np.nanmedian(image), image.shape[1] > 2 * image.shape[0]
    scale = 3 * np.nanmedian(np.abs(image - middle))
    figure = Figure((20, 7 if wide else 10), layout="constrained")
    panels = figure.subplots(*((2, 1) if wide else (1, 2)))
    for axes, shown in zip(panels, (image, left), strict=True):
        axes.imshow(np.arcsinh((shown - middle) / scale), "gray", vmin=-2, vmax=4, origin="lower")
        axes.set_autoscale_on(False)
    x, y = pixels(coordinates(score.table))
    colours, widths = np.where(score.true, "lime", "red"), 0.3 + score.probability
    panels[0].scatter(x, y, 70, "none", edgecolors=colours, linewidths=widths)
    panels[0].scatter(*pixels(score.case.places[score.wanted & ~score.found]), c="cyan", marker="x")
    figure.savefig(target, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", help="the beginnings of the cases' names; by default all"
    )
    parser.add_argument("--data", type=Path, default=DATA)
    parser.add_argument("--out", type=Path, default=Path("build/yardstick"))
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--releases", nargs="*", default=RELEASES)
    arguments, verdicts = parser.parse_args(), Verdicts()
    print(f"{'':<28}{HEADING}")
    with shared_client(Compute()) as client:
        for name, make in all_cases(arguments.seed).items():
            if not name.startswith(tuple(arguments.names) or ""):
                continue
            (folder := arguments.out.resolve() / name).mkdir(parents=True, exist_ok=True)
            case = make(arguments.data.resolve(), folder)
            request = Request.of({"maps": [case.entry], "output": {"maps": ["residual"]}})
            tables = {"now": run_survey(request, Folder.at(folder / "now"), client, True)}
            tables |= {own: released_catalogue(own, case, folder) for own in arguments.releases}
            for title, table in tables.items():
                line = Score(case, table).line() if table else "  no rows"
                print(f"{name * (title == 'now'):<20}{title:<8}{line}", flush=True)
            if failed := tables["now"].meta["NFAILED"]:
                verdicts.check("patches that failed", failed, most=0)
            if not tables["now"]:
                verdicts.check("rows", 0, least=1)
                continue
            score = Score(case, tables["now"])
            for check in case.checks:
                check(score, verdicts)
            draw(score, folder / "now/residual.fits", folder.with_suffix(".png"))
    verdicts.exit()


if __name__ == "__main__":
    main()
