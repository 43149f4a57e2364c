"""Maps and plans in words."""

import math

from psnakes_dist.cli.terminal import say, say_pairs
from psnakes_dist.errors import with_flags
from psnakes_dist.model.beams import FWHM_PER_SIGMA, GaussianBeam
from psnakes_dist.plan.making import make_plan
from psnakes_dist.plan.maps.bands import open_file
from psnakes_dist.plan.plan import Plan
from psnakes_dist.plan.request import Request
from psnakes_dist.rounding import plain
from psnakes_dist.settings.config import Config
from psnakes_dist.sky.band import Band
from psnakes_dist.sky.geometry.frames import ARCMIN
from psnakes_dist.survey.jobs.epochs import with_epochs

_KINDS = {"cmb": "thermodynamic", "rj": "Rayleigh-Jeans"}


def band_line(band: Band) -> str:
    """A map, its unit, its beam and its frequency, in one line."""
    frequency = f", {_frequency(band.frequency_hz)}" if band.frequency_hz else ""
    unit = band.unit.text or "no unit"
    return (
        f"{band.name}: {band.map.description}, {band.map.frame}, {unit}, beam "
        f"{_beam(band)}{frequency}{', with Q and U' * bool(band.polarised)}"
    )


def patches_line(plan: Plan) -> str:
    """The number and the size of the patches, in one line."""
    grid, count = plan.grid, len(plan.layout)
    return (
        f"{count:,} patch{'es' * (count > 1)} of sky, {math.degrees(grid.size * grid.pixel):.3g}° "
        f"on a side ({grid.size} pixels of {grid.pixel / ARCMIN:.3g} arcmin, of which "
        f"{plan.layout.border} at each edge are overlap)"
    )


def describe(config: Config) -> None:
    """Print what each file says. Without a beam there is no plan, and that is no error."""
    complete = True
    if config.epochs:
        request = with_epochs(Request.of(config), None)[0]
        say(f"{len(request.epochs):,} epochs")
        for fault in request.left_out:
            say(f"Left out: {fault.with_flags()}")
        _describe_plan(request.plan())
        return
    for index, entry in enumerate(config.maps):
        sky_map = open_file(entry, f"maps.{index}")
        header = sky_map.header
        say(str(entry.path))
        beam = header.beam and f"{60 * header.beam.major:.4g} × {60 * header.beam.minor:.4g} arcmin"
        pairs = {
            "pixels": f"{sky_map.description}, {math.sqrt(sky_map.pixel_area) / ARCMIN:.4g} arcmin",
            "frame": sky_map.frame,
            "columns": ", ".join(header.fields),
            "unit": header.unit or "none in the header",
            "beam": beam or "none in the header",
            "frequency": _frequency(header.frequency_hz)
            if header.frequency_hz
            else (header.frequency.origin if header.frequency else "none in the header"),
        }
        say_pairs(pair for pair in pairs.items() if pair[1])
        if not (beam or entry.given("fwhm", "beam")):
            complete = False
            for note in header.assumptions:
                say(f"Note: {with_flags(note)}")
    if complete:
        _describe_plan(make_plan(config))
    else:
        say("To see the plan, give the beam, like --fwhm 7.22arcmin.")


def _describe_plan(plan: Plan) -> None:
    say("Plan")
    for band in plan.bands:
        unit = f"{band.unit.symbol} {_KINDS.get(band.unit.kind, '')}".strip() or "unknown"
        flux = band.intensity and band.intensity * max(band.beam.area(), band.map.pixel_area)
        worth = f"; a point source with a peak of 1 has {plain(flux, 5)} mJy" if flux else ""
        say_pairs([("map    ", band_line(band)), ("unit", unit + worth)])
    say_pairs(
        [
            ("patches", patches_line(plan)),
            ("disk", f"up to {plan.disk_bytes / 1e6:,.0f} MB"),
            ("memory", f"about {plan.memory_bytes / 1e6:,.0f} MB for each worker"),
        ]
    )
    for note in plan.notes:
        say(f"Note: {with_flags(note)}")


def _frequency(hz: float) -> str:
    return f"{hz / 1e9:.5g} GHz" if hz >= 1e9 else f"{hz / 1e6:.5g} MHz"


def _beam(band: Band) -> str:
    beam, to_fwhm = band.beam, FWHM_PER_SIGMA / ARCMIN
    if isinstance(beam, GaussianBeam) and beam.major != beam.minor:
        return (
            f"{beam.major * to_fwhm:.4g} × {beam.minor * to_fwhm:.4g} arcmin at "
            f"{math.degrees(beam.angle):.0f}°"
        )
    return f"{beam.sigma * to_fwhm:.4g} arcmin"
