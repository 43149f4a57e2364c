"""Runs the demo and the guides, and takes the manual's pictures from what they write."""

import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from matplotlib.figure import Figure
from PIL import Image

from benchmarks.browser import chromium, opened, settle
from benchmarks.processes import PATH
from docs.guides import script

PICTURES = Path(__file__).with_name("pictures")
# name: the run, the layer, and the gallery's source to choose.
VIEWS = {
    "demo": ("demo-run", "Map", 3),
    "healpix": ("run", "S/N", 5),
    "clusters": ("sz", "S/N", 0),
    "radio": ("radio", "Map", 0),
}
STEPS = """
psnakes simulate ground-bands --out steps --size 400
psnakes run steps/map145.fits --fwhm 1.4arcmin --frequency 145GHz --out steps-run \\
    --set output.maps=snr,residual
psnakes cut steps-run --threshold 0.001 --out peaks.fits
"""


def draw_the_steps(folder):
    """Of the field that the commands of STEPS have searched."""
    run, sky = folder / "steps-run", folder / "steps/map145.fits"
    wcs, rows = WCS(fits.getheader(sky)), Table.read(run / "catalogue.fits")
    peaks, sky = Table.read(folder / "peaks.fits"), fits.getdata(sky)
    figure = Figure((13, 3.7), 100, layout="constrained")
    first, second, third, last = figure.subplots(1, 4)
    low, high = np.quantile(sky, [0.002, 0.998])
    for panel, title, image, limits in (
        (first, "1. The map", sky, (low, high)),
        (second, "2. Its S/N, with the rows", fits.getdata(run / "snr.fits"), (-3, 8)),
        (last, "4. The map less the rows", fits.getdata(run / "residual.fits"), (low, high)),
    ):
        panel.imshow(image, "gray", origin="lower", clim=limits)
        panel.set_title(title, loc="left"), panel.set_axis_off()
    places = wcs.world_to_pixel_values(rows["ra"], rows["dec"])
    second.scatter(*places, s=130, fc="none", ec="#39ff88")
    colours = np.where(peaks["probability"] > 0.5, "#00803a", "#8a8f98")
    third.scatter(peaks["snr"], peaks["probability"], s=18, c=colours)
    third.axhline(0.5, color="#8a8f98", lw=0.8)
    third.set(xlim=(3.3, 8), xlabel="S/N", ylabel="probability of being real")
    third.set_title("3. The faint peaks, weighed", loc="left")
    figure.savefig(folder / "steps.png")


def main():
    with tempfile.TemporaryDirectory() as name, chromium() as browser:
        folder, commands = Path(name), f"set -e\npsnakes demo\n{STEPS}{script()}"
        subprocess.run(
            ["bash", "-c", commands], cwd=folder, env=os.environ | {"PATH": PATH}, check=True
        )
        (folder / "sources.png").rename(folder / "python.png")
        draw_the_steps(folder)
        for picture, (run, layer, source) in VIEWS.items():
            with opened(browser, folder / run / "report.html", (1366, 820)) as page:
                page.locator("[data-row]").nth(source).click()
                page.get_by_label(layer, exact=True).check()
                page.click("[name=whole]")
                page.evaluate("scrollTo(0, 0)"), page.mouse.move(0, 0), settle(page)
                page.screenshot(path=folder / f"{picture}.png")
        for picture in (*VIEWS, "python", "steps"):
            image = Image.open(folder / f"{picture}.png").convert("RGB")
            image.save(PICTURES / f"{picture}.webp", quality=88)


if __name__ == "__main__":
    main()
