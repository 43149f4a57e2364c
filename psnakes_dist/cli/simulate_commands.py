"""demo, simulate and forecast: what needs no map."""

import math
import re
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from psnakes_dist.cli import options as o
from psnakes_dist.cli.assessments import say_forecast
from psnakes_dist.cli.terminal import interruptible, say, say_json, say_table
from psnakes_dist.errors import InputError

if TYPE_CHECKING:
    from collections.abc import Callable

    from astropy.table import Table

    from psnakes_dist.assess.simulate.scenarios import Scenario

Noise = Annotated[
    str | None, typer.Option(metavar="LEVEL", help="White noise, like '33 uK arcmin'.")
]
DEMO_SKY = {
    "nside": 256,
    "fwhm_arcmin": 42.0,
    "frequency_ghz": 30.0,
    "white_uk_arcmin": 150.0,
    "count": 1000,
}
DEMO_SNRS = (3, 4, 5, 7, 10, math.inf)


def demo(
    out: Annotated[Path, typer.Option(metavar="RUN", help="The run folder.")] = Path("demo-run"),
    workers: o.Workers = None,
    cluster: o.Cluster = None,
) -> None:
    """Simulate a sky, find its sources, and score the result against the truth."""
    with interruptible("Run the same command to start again."):
        from psnakes_dist.assess.score import score
        from psnakes_dist.assess.simulate.skies import CONFIG, MAP, simulate_sky
        from psnakes_dist.cli.running import run_and_summarise
        from psnakes_dist.store.folder import Folder
        from psnakes_dist.survey.patch.preload import is_compiled

        say(f"Simulating a sky of CMB, noise and {DEMO_SKY['count']:,} sources in {out / 'sky'}")
        settings = out / "sky" / CONFIG
        inputs = (Folder.at(out).read_record() or {}).get("inputs", ())
        if any(Path(name).parts[-2:] != ("sky", MAP) for name in inputs):
            raise InputError(f"{out} holds another run. Give another --out.")
        truth = simulate_sky(out / "sky", **DEMO_SKY, seed=0)  # type: ignore[arg-type]
        if not is_compiled():
            say("The first run on a machine also compiles the detector, which takes a minute.")
        config = o.settings_from(None, settings, None, workers=workers, cluster=cluster)
        result = score(run_and_summarise(config, str(out), overwrite=True), truth)
    say("\nAgainst the truth:")
    rows = []
    for low, high in pairwise(DEMO_SNRS):
        found = result.found[(truth["snr"] >= low) & (truth["snr"] < high)]
        rows.append(
            (
                f"{low} to {high}" if high < math.inf else f"over {low}",
                str(len(found)),
                f"{found.mean():.0%}",
            )
        )
    say_table(("true S/N", "sources", "found"), rows)
    figures = result.figures()
    say(
        f"False rows: {figures['rows'] - figures['matched']} of {figures['rows']}. "
        f"Fluxes are {figures['median_flux_ratio']:.3f} of the true ones, in the median."
    )


def simulate(
    preset: Annotated[
        str,
        typer.Argument(
            metavar="PRESET",
            help="sky, radio, ground-bands, planck-bands, act-sz, act-bands, planck-sz or "
            "epochs; or the paper's LISNR-16-fix, LISNR-16-var, HMcL or coloured.",
        ),
    ],
    out: Annotated[
        Path, typer.Option(metavar="FOLDER", help="For the map, truth.fits and config.yaml.")
    ],
    patches: Annotated[
        int, typer.Option(min=1, max=20_000, metavar="N", help="Of a scenario of the paper.")
    ] = 1,
    nside: Annotated[int, typer.Option(metavar="N", help="Of a sky.")] = 512,
    fwhm: Annotated[
        str | None, typer.Option(metavar="ANGLE", help="Of a sky. By default, 4.2 pixels.")
    ] = None,
    frequency: Annotated[str, typer.Option(metavar="FREQ", help="Of a sky.")] = "70GHz",
    noise: Noise = "60 uK arcmin",
    sources: Annotated[
        int, typer.Option(min=0, max=10**7, metavar="N", help="In a sky, of S/N 2 to 100.")
    ] = 2000,
    size: Annotated[
        int,
        typer.Option(
            min=256, max=4096, metavar="N", help="Of the other presets: pixels on a side."
        ),
    ] = 600,
    seed: o.Seed = 0,
) -> None:
    """Simulate a sky or one of the paper's scenarios, with its truth table."""
    from psnakes_dist.assess.simulate import skies as simulation
    from psnakes_dist.assess.simulate.act_field import simulate_act_field
    from psnakes_dist.assess.simulate.band_field import GROUND, PLANCK, simulate_bands
    from psnakes_dist.assess.simulate.epoch_field import simulate_epochs
    from psnakes_dist.assess.simulate.radio_field import simulate_radio_field
    from psnakes_dist.assess.simulate.sz_field import simulate_clusters

    fields: dict[str, Callable[[Path, int, int], Table]] = {
        "ground-bands": partial(simulate_bands, GROUND),
        "planck-bands": partial(simulate_bands, PLANCK),
        "planck-sz": simulate_clusters,
        "act-sz": simulate_act_field,
        "act-bands": partial(simulate_act_field, bands=3),
        "epochs": simulate_epochs,
        "radio": simulate_radio_field,
    }
    if preset.lower() in fields:
        truth = fields[preset.lower()](out, size, seed)
    elif preset.lower() == "sky":
        beam = (
            o.quantity("--fwhm", fwhm, "angle", "14.4arcmin")
            if fwhm
            else 14.4 * 1024 / max(nside, 1)
        )
        ghz = o.quantity("--frequency", frequency, "frequency", "70GHz")
        truth = simulation.simulate_sky(out, nside, beam, ghz, _white_level(noise), sources, seed)
    else:
        truth = simulation.simulate_scenario(
            out, _scenario(preset, f"sky, {', '.join(fields)}, "), patches, seed
        )
    say(
        f"Wrote a simulation with {len(truth):,} sources to {out}; truth.fits lists them.\n"
        f"Search it with: psnakes run --config {out / 'config.yaml'}"
    )


def forecast(
    scenario: Annotated[
        str | None, typer.Argument(metavar="[SCENARIO]", help="One of the paper's.")
    ] = None,
    fwhm: o.Fwhm = None,
    noise: Noise = None,
    frequency: o.Frequency = None,
    cmb: Annotated[bool, typer.Option(help="Whether the CMB adds to the noise.")] = True,
    snr: Annotated[
        float, typer.Option(min=0, metavar="S/N", help="That the reach is given for.")
    ] = 5.0,
    flux: Annotated[
        tuple[str, str] | None,
        typer.Option(metavar="LOW HIGH", help="A uniform prior, like 50mJy 300mJy."),
    ] = None,
    radius: Annotated[
        tuple[float, float] | None,
        typer.Option(metavar="LOW HIGH", help="In pixels, in place of a beam."),
    ] = None,
    amplitude: Annotated[
        tuple[float, float], typer.Option(metavar="LOW HIGH", help="With --radius.")
    ] = (1.0, 1.0),
    rms: Annotated[
        float, typer.Option(metavar="SIGMA", help="With --radius: of the whole background.")
    ] = 1.0,
    s0: Annotated[
        float, typer.Option(metavar="PIXELS", help="With --radius: its correlation length.")
    ] = 1.0,
    w_instrument: Annotated[
        float, typer.Option(metavar="SHARE", help="With --radius: its white share.")
    ] = 1.0,
    as_json: o.Json = False,
) -> None:
    """How faint a source a beam and a noise level can reach, before there is a map."""
    from psnakes_dist.assess.forecast import over_priors
    from psnakes_dist.model.backgrounds import ColouredBackground, Spectrum
    from psnakes_dist.model.prior_table import tabulate

    if sum(given is not None for given in (scenario, fwhm, radius)) != 1:
        raise InputError(
            "Give one of: --fwhm with --noise; --radius in pixels; or a scenario, like HMcL."
        )
    if fwhm is not None:
        figures = _sky_forecast(fwhm, _white_level(noise), frequency, cmb, snr, flux)
    else:
        background: Spectrum = ColouredBackground(s0, w_instrument, rms)
        if scenario is not None:
            chosen = _scenario(scenario)
            amplitude, radius, background = chosen.amplitude, chosen.radius, chosen.background
        if radius is None or min(radius) <= 0 or min(amplitude) < 0:
            raise InputError("--radius and --amplitude take values above 0.")
        figures = over_priors(
            tabulate(amplitude, "amplitude"), tabulate(radius, "radius"), background
        )
        figures["amplitude_reach"] = snr / figures["nisnr"]
    say_json(figures) if as_json else say_forecast(figures, snr)


def _sky_forecast(
    fwhm: str,
    white: float,
    frequency: str | None,
    cmb: bool,
    snr: float,
    flux: tuple[str, str] | None,
) -> dict[str, float]:
    from psnakes_dist.assess.forecast import sky_forecast

    ghz = o.quantity("--frequency", frequency, "frequency", "143GHz") if frequency else None
    bounds = flux and (_millijansky(flux[0]), _millijansky(flux[1]))
    return sky_forecast(
        o.quantity("--fwhm", fwhm, "angle", "7.22arcmin"), white, ghz, cmb, snr, bounds
    )


def _scenario(name: str, others: str = "") -> "Scenario":
    from psnakes_dist.assess.simulate.scenarios import SCENARIOS

    for known, scenario in SCENARIOS.items():
        if known.lower() == name.lower().replace("colored", "coloured"):
            return scenario
    raise InputError(f"There is no preset {name!r}. Give one of {others}{', '.join(SCENARIOS)}.")


def _white_level(text: str | None) -> float:
    """In µK arcmin."""
    found = re.fullmatch(
        r"\s*(\d+\.?\d*(?:e[-+]?\d+)?)\s*([uµμm]?|mu)k(?:_?cmb)?[\s.*·-]*(arcmin|deg)",
        (text or "").lower(),
    )
    if not found or float(found[1]) <= 0:
        raise InputError(
            "Give --noise above 0, in thermodynamic units, like --noise '33 uK arcmin'."
        )
    return (
        float(found[1]) * {"": 1e6, "m": 1e3}.get(found[2], 1.0) * (60 if found[3] == "deg" else 1)
    )


def _millijansky(text: str) -> float:
    found = re.fullmatch(r"\s*(\d+\.?\d*(?:e[-+]?\d+)?)\s*([um]?)jy", text.lower())
    if not found:
        raise InputError(f"--flux has {text!r}. Write it like 100mJy.")
    return float(found[1]) * {"": 1e3, "m": 1.0, "u": 1e-3}[found[2]]
