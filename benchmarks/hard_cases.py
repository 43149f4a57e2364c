"""Reference inputs that break the model, against their truth. They are not part of the project."""

import argparse
import json
import runpy
import tempfile
from pathlib import Path

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

import psnakes_dist
from benchmarks import flat_skies
from benchmarks.hard_skies import check_probabilities, check_stripes
from benchmarks.real_skies import DATA, against
from benchmarks.verdicts import Verdicts

CASES = DATA.parent / "cases"
STRIPES_IDEAL = 0.633  # mJy


def field_figures(cases, name, table, ideal_error=np.nan):
    path, truth = cases / f"fields/{name}.fits", Table.read(cases / f"fields/{name}.csv")
    wcs = WCS(fits.getheader(path))
    places = np.transpose(wcs.wcs_world2pix(truth["ra"], truth["dec"], 0))
    sky = flat_skies.FlatSky(
        fits.getdata(path), places, np.array(truth["flux_mJy"]), 3.0, ideal_error
    )
    return flat_skies.figures(sky, table, wcs)


def image_truth(cases, name):
    (case,) = (
        one for one in json.loads((cases / "images/cases.json").read_text()) if one["name"] == name
    )
    truth = Table(case["truth"])
    return SkyCoord(truth["ra"], truth["dec"], unit="deg"), np.array(truth["flux_mJy"])


def fields_and_images(cases, run, verdicts):
    found = field_figures(cases, "cirrus", run("cirrus", {"maps": [cases / "fields/cirrus.fits"]}))
    check_probabilities(found, verdicts)
    verdicts.check(
        "true rows ahead of the 20th false one", found["true_before_20_false"], least=1150
    )
    table = run("stripes", {"maps": [cases / "fields/stripes.fits"]})
    check_stripes(field_figures(cases, "stripes", table, STRIPES_IDEAL), verdicts)
    for name in ("dirty_sources", "cleaned_image", "one_fill_pixel"):
        table, (places, fluxes) = (
            run(name, {"maps": [cases / f"images/{name}.fits"]}),
            image_truth(cases, name),
        )
        rows, ratios = against(table, places, fluxes, 6.0)
        verdicts.check(f"found, of {len(fluxes)}", len(rows), least=len(fluxes))
        verdicts.check("other rows", len(table) - len(rows), most=1)
        verdicts.check("median flux ratio", np.median(ratios), 0.9, 1.1)
        verdicts.check(
            "median error over the rms of 0.1 mJy",
            np.median(rows["flux_err"].value.data) / 0.1,
            0.7,
            1.3,
        )


def act_like(cases, folder, run, verdicts):
    script = runpy.run_path(str(cases / "actlike.py"))

    def searched(kind, noise, seeds):
        fields = [folder / f"{noise}{seed}" for seed in seeds]
        for seed, field in zip(seeds, fields, strict=True):
            if not field.exists():
                script["make"](field, seed, noise)
            table = run(f"ACT-like: {kind}, {field.name}", field / f"{kind}.yaml")
            table[[name for name in table.colnames if table[name].ndim == 1]].write(
                field / f"{kind}.ecsv"
            )
        return list(map(str, fields))

    def scored(kind, fields):
        return script["score"](kind, fields, {"psnakes": f"{kind}.ecsv"})["psnakes"]

    for kind in ("points", "clusters"):
        figures = scored(kind, fields := searched(kind, "stripy", (1, 2, 3)))
        verdicts.check(
            "S/N over the ideal filter's", float(figures["  S/N over ideal"]), least=0.94
        )
        rows = [script["matched"](field, f"{kind}.ecsv", kind)[0] for field in fields]
        false = sum(np.sum((own["id"] < 0) & (own["probability"] > 0.99)) for own in rows)
        verdicts.check(
            "false rows above probability 0.99", false, most=1 if kind == "points" else None
        )
    # The targets are the first release's counts, and Nemo's are 91 and 237.
    for some, least in ((fields[:1], 97), (searched("clusters", "aniso", (1, 2)), 284)):
        figures = scored("clusters", some)
        true = int(figures[f"true at {5 * len(some)} false"].rstrip("+"))
        verdicts.check("true clusters at 5 false to a field", true, least=least)
    figures = scored("clusters", fields + some[:2])
    verdicts.check(
        "bias of y0, per cent", float(figures["S/N 7-50: median bias %"].split()[0]), -5, 5
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=Path, default=CASES)
    cases, verdicts = parser.parse_args().cases.resolve(), Verdicts()
    with tempfile.TemporaryDirectory() as folder:

        def run(title, settings):
            print(title)
            return psnakes_dist.run(settings, Path(folder, "run"), overwrite=True)

        fields_and_images(cases, run, verdicts)
        act_like(cases, Path(folder), run, verdicts)
    verdicts.exit()


if __name__ == "__main__":
    main()
