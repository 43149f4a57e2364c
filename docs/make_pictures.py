"""Runs the demo and the guides, and takes the manual's pictures from what they write."""

import os
import subprocess
import tempfile
from pathlib import Path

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


def main():
    with tempfile.TemporaryDirectory() as name, chromium() as browser:
        folder, commands = Path(name), f"set -e\npsnakes demo\n{script()}"
        subprocess.run(
            ["bash", "-c", commands], cwd=folder, env=os.environ | {"PATH": PATH}, check=True
        )
        (folder / "sources.png").rename(folder / "python.png")
        for picture, (run, layer, source) in VIEWS.items():
            with opened(browser, folder / run / "report.html") as page:
                page.locator("[data-row]").nth(source).click()
                page.get_by_label(layer, exact=True).check()
                page.click("[name=whole]")
                page.evaluate("scrollTo(0, 0)"), page.mouse.move(0, 0), settle(page)
                top = 0 if picture == "demo" else page.locator("#viewer").bounding_box()["y"] - 8
                table = page.locator(".scroll").bounding_box()
                clip = {
                    "x": 0,
                    "y": top,
                    "width": 1280,
                    "height": table["y"] + table["height"] - top,
                }
                page.screenshot(path=folder / f"{picture}.png", clip=clip, full_page=True)
        for picture in (*VIEWS, "python"):
            image = Image.open(folder / f"{picture}.png").convert("RGB")
            image.save(PICTURES / f"{picture}.webp", quality=88)


if __name__ == "__main__":
    main()
