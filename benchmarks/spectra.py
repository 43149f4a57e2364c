"""Point sources of both populations in several bands, against the ideal filter of each."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import hstack, vstack

import psnakes_dist
from benchmarks.coloured_cirrus import add_cirrus
from benchmarks.verdicts import Verdicts
from psnakes_dist.assess.simulate.band_field import GROUND, PLANCK, simulate_bands
from psnakes_dist.catalogue.flags import Flag
from psnakes_dist.settings.loading import load_config
from psnakes_dist.store.folder import Folder
from psnakes_dist.store.jobs import latest_job

CIRRUS = 3.0  # times the rms at 857 GHz; the ideal filter does not know of it
HIGH_BANDS = PLANCK._replace(
    ghz=PLANCK.ghz[3:], fwhm=PLANCK.fwhm[3:], white=PLANCK.white[3:], beams_each=300
)
IDEAL_CUT = 4.5  # what the ideal filter must read, for a source to count as found by it
# The survey, the scatter of each band's flux, and the spectrum that the search is given.
CASES = {
    "ground": (GROUND, 0.0, "free"),
    "planck": (PLANCK, 0.0, "free"),
    "planck from 100 GHz, in cirrus": (HIGH_BANDS, 0.0, "free"),
    "ground, variable": (GROUND, 0.3, "free"),
    "ground, given as flat": (GROUND, 0.0, "flat"),
    "ground, given as dust": (GROUND, 0.0, "dust"),
}


def matched(table, truth, survey):
    """The isolated sources beside their rows, whose columns end in _row; and which rows are false.

    A row matches within 0.7 of the sharpest FWHM, or three errors of its position.
    """
    ours, theirs = (SkyCoord(own["ra"], own["dec"]) for own in (table, truth))
    reach = np.maximum(0.7 * min(survey.fwhm), 3 * np.array(table["position_err"]))
    nearest, distance, _ = theirs.match_to_catalog_sky(ours)
    both = hstack(
        [truth, table[nearest]], table_names=["", "_row"], uniq_col_name="{col_name}{table_name}"
    )
    both["found"] = distance.arcmin < reach[nearest]
    alone = theirs.match_to_catalog_sky(theirs, 2)[1].arcmin > 4 * min(survey.fwhm)
    both.meta = {}
    return both[alone], ours.match_to_catalog_sky(theirs)[1].arcmin > reach


def pulls(rows, name):
    return np.array((rows[f"{name}_row"] - rows[name]) / rows[f"{name}_err"])


def check(sources, survey, is_smooth, is_ideal, verdicts):
    limits = (0.8, 1.3) if is_smooth else (0.7, 1.4)
    for name, own in (
        ("synchrotron", sources[~sources["dusty"]]),
        ("dusty", sources[sources["dusty"]]),
    ):
        clear, bright = own[own["snr"] > 5], own[(own["snr"] > 10) & own["found"]]
        print(f" {name}: {len(clear)} isolated above S/N 5, and {len(bright)} found above 10")
        ideal = np.sum(clear["ideal_reading"] > IDEAL_CUT)
        verdicts.check(
            "found, over what the ideal filter finds", clear["found"].sum() / ideal, 0.93 * is_ideal
        )
        each = np.array([pulls(bright, f"flux_{ghz}") for ghz in survey.ghz])
        verdicts.check("narrowest pull of a band", each.std(axis=1).min(), *limits)
        verdicts.check("widest", each.std(axis=1).max(), *limits)
        verdicts.check("fluxes beyond 4σ", np.mean(np.abs(each) > 4), most=0.005)
        verdicts.check("called EXTENDED", np.mean(bright["flags"] & Flag.EXTENDED > 0), most=0.02)
        if is_ideal:
            verdicts.check(
                "S/N over the ideal filter's", np.median(bright["snr_row"] / bright["snr"])
            )
        if is_smooth:
            right = (bright["dusty_probability"] > 0.5) == bright["dusty"]
            verdicts.check("in the right class", right.mean(), least=0.98)
        if is_smooth and np.isfinite(bright["spectral_index"]).all():
            verdicts.check("pull of the index", pulls(bright, "spectral_index").std(), 0.7, 1.4)


def timed_run(folder, spectrum):
    """The catalogue, and the seconds that its patches took."""
    settings = load_config(folder / "config.yaml", {"source.spectrum": spectrum})
    table = psnakes_dist.run(settings, folder / spectrum)
    return table, sum(latest_job(Folder.at(folder / spectrum)).read("timings")["seconds"].values())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fields", type=int, default=3)
    parser.add_argument("--size", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", choices=CASES, nargs="+", default=CASES)
    arguments, verdicts = parser.parse_args(), Verdicts()
    for name in arguments.only:
        (survey, variability, spectrum), sources, false, predicted = CASES[name], [], 0, 0.0
        for number in range(arguments.fields):
            with tempfile.TemporaryDirectory() as place:
                folder, seed = Path(place), arguments.seed + number
                truth = simulate_bands(survey, folder, arguments.size, seed, variability)
                if "cirrus" in name:
                    add_cirrus(folder, seed, CIRRUS)
                table, seconds = timed_run(folder, spectrum)
                if is_timed := name in ("ground", "planck") and number == arguments.fields - 1:
                    seconds /= timed_run(folder, "flat")[1]
            isolated, wrong = matched(table, truth, survey)
            sources.append(isolated)
            false, predicted = false + wrong.sum(), predicted + np.sum(1 - table["probability"])
        print(name.capitalize())
        check(
            vstack(sources),
            survey,
            not variability,
            spectrum == "free" and "cirrus" not in name,
            verdicts,
        )
        verdicts.check(
            f"false rows ({false}) over Σ(1 − probability)", false / predicted, 1 / 1.5, 1.5
        )
        if is_timed:
            verdicts.check("time, over a search with a flat spectrum", seconds, most=1.5)
    verdicts.exit()


if __name__ == "__main__":
    main()
