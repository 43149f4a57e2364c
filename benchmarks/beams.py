"""Fluxes where the true beam is not the stated one; beams that must not move; and what it costs."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import yaml

from benchmarks import beam_skies as kinds
from benchmarks import workloads
from benchmarks.processes import PSNAKES, timed
from benchmarks.verdicts import Verdicts
from psnakes_dist.compute.choice import shared_client
from psnakes_dist.plan.compute import Compute
from psnakes_dist.plan.request import Request
from psnakes_dist.store.folder import Folder
from psnakes_dist.survey.runner import run_survey

SIZE, SURFACE, PEAK, RESTORED = 768, "MJy/sr", "mJy/beam", "restored"
# The largest bias and pull; and skies, as a kind, a strength, a unit and any red power.
WRONG = {
    "As stated": (0.015, 1.25, [(kinds.wider, 1.0, SURFACE, 0), (kinds.wider, 1.0, PEAK, 30)]),
    "Another width": (
        0.02,
        1.4,
        [
            (kinds.wider, 1.05, SURFACE, 0),
            (kinds.wider, 1.05, PEAK, 30),
            (kinds.wider, 0.9, SURFACE, 30),
            (kinds.elliptical, (0.15, 30), SURFACE, 0),
        ],
    ),
    "Drifting": (
        0.02,
        1.4,
        [(kinds.drifting, (0.12, 30), SURFACE, 0), (kinds.drifting, (0.24, 110), PEAK, 30)],
    ),
    "Airy": (0.025, 1.4, [(kinds.airy, 1.0, PEAK, 0), (kinds.airy, 1.0, SURFACE, 0)]),
    "Smeared": (
        0.03,
        2.0,
        [(kinds.smeared, (0.7, "gauss"), RESTORED, 0), (kinds.smeared, (0.7, "box"), RESTORED, 0)],
    ),
    "Winged": (
        0.04,
        1.6,
        [
            (kinds.winged, (0.06, 3.2), SURFACE, 0),
            (kinds.winged, (0.02, 4.5), SURFACE, 0),
            (kinds.winged, (0.12, 2.0), SURFACE, 30),
            (kinds.moffat, 2.5, SURFACE, 0),
        ],
    ),
    "Bowls": (
        0.04,
        2.0,
        [
            (kinds.bowls, (1.0, 3.0), PEAK, 0),
            (kinds.bowls, (0.6, 2.0), SURFACE, 0),
            (kinds.bowls, ("butterworth", 6.0), PEAK, 0),
        ],
    ),
}
# A kind and a strength, and the true FWHM over the stated one.
NO_POINTS = (
    (kinds.partly_resolved, (0.5, 0.5, 1.0), 1.0),
    (kinds.partly_resolved, (0.5, 0.5, 1.05), 1.05),
    (kinds.partly_resolved, (1.0, 0.3, 1.0), 1.0),
    (kinds.partly_resolved, (1.0, 1.0, 1.0), 1.0),
    (kinds.clusters, (0.05, 1.0), 1.0),
    (kinds.clusters, (0.2, 1.0), 1.0),
)


def wrong_beams(search, seeds, verdicts):
    for title, (bias, pull, skies) in WRONG.items():
        for kind, strength, unit, red in skies:
            print(
                f"{title}: {kind.__name__} {strength}, in {unit}" + ", under a red sky" * bool(red)
            )
            made = [kinds.with_beam(kind, strength, unit, SIZE, seed, red=red) for seed in seeds]
            tables = list(map(search, made))
            found = list(map(kinds.figures, made, tables))
            worst = {key: max((one[key] for one in found), key=abs) for key in found[0]}
            verdicts.check("bias of flux, in the worst seed", worst["bias"], -bias, bias)
            verdicts.check("rms pull", worst["pull"], most=pull)
            verdicts.check("share that is EXTENDED", worst["extended"], most=0.03)
            verdicts.check("beams that moved", sum("BEAMFLX1" in own.meta for own in tables))


def resolved_sources(search, seeds, verdicts):
    for kind, strength, width in NO_POINTS:
        print(f"{kind.__name__} {strength}")
        cards = [
            search(kinds.with_beam(kind, strength, SURFACE, SIZE, seed)).meta for seed in seeds
        ]
        moved = [own for own in cards if "BEAMFLX1" in own]
        verdicts.check("beams that moved", len(moved))
        used = [own["BEAMFIT1"] if own in moved else 1.0 for own in cards]
        verdicts.check(
            "worst error of the FWHM that was used",
            max(abs(np.divide(used, width) - 1)),
            most=0.015,
        )


def cost(folder, rounds, verdicts):
    """Whole commands, in turn."""
    small = {
        "maps": [kinds.with_beam(kinds.wider, 1.0, SURFACE, SIZE, 0).write(folder / "small.fits")]
    }
    for title, settings in (("768² pixels", small), ("NSIDE 2048", workloads.clean_sky(folder))):
        print(f"A right beam, {title}")
        (folder / "config.yaml").write_text(yaml.safe_dump(settings))
        run = "run", "--config", folder / "config.yaml", "--out", folder / "timed", "--overwrite"
        seconds = [
            [
                timed([*PSNAKES, *run, "--set", f"fit_beam={choice}"])[0]
                for choice in ("true", "false")
            ]
            for _ in range(rounds)
        ]
        verdicts.check(
            "time over that with fit_beam=false",
            np.median(np.divide(*np.transpose(seconds))),
            most=1.1,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(101, 105))
    parts = ("wrong", "resolved", "cost")
    parser.add_argument("--only", choices=parts, nargs="+", default=parts)
    parser.add_argument("--rounds", type=int, default=5, help="of the timing")
    arguments, verdicts = parser.parse_args(), Verdicts()
    with tempfile.TemporaryDirectory() as name:
        with shared_client(Compute()) as client:

            def search(sky):
                request = Request.of({"maps": [sky.write(Path(name, "sky.fits"))]})
                return run_survey(request, Folder(f"{name}/run"), client, overwrite=True)

            for part, check in (("wrong", wrong_beams), ("resolved", resolved_sources)):
                if part in arguments.only:
                    check(search, arguments.seeds, verdicts)
        if "cost" in arguments.only:
            cost(Path(name), arguments.rounds, verdicts)
    verdicts.exit()


if __name__ == "__main__":
    main()
