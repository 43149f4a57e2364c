"""What is said of a band's beam, in a catalogue's header and in the summary."""

import math

import numpy as np

from psnakes_dist.errors import Message, Note, Setting
from psnakes_dist.model.beams import FWHM_PER_SIGMA
from psnakes_dist.model.psf.learnt_beam import BeamChange, LearntBeam
from psnakes_dist.sky.geometry.frames import ARCMIN
from psnakes_dist.sky.stated_beam import StatedBeam
from psnakes_dist.survey.checks.verdict import Verdict, judged

# Sources that differ from the beam by this share of its FWHM, and this many standard errors more,
# are worth a warning. A Gaussian that is fitted to an Airy pattern differs by less, and is no cure.
UNLIKE, MARGIN, FEWEST = 0.06, 2.5, 3


def beam_cards(shown: LearntBeam) -> dict[str, float]:
    """The band's number is still to be added to their keys."""
    cards = {"BEAMFIT": shown.width, "BEAMERR": shown.width_err} if shown.sources else {}
    if shown.change:
        cards |= {"BEAMFLX": shown.flux_ratio, "BEAMSYS": shown.flux_err}
    return {key: round(value, 4) for key, value in cards.items()}


def beam_remark(shown: LearntBeam, name: str) -> str:
    """What was learnt, and how far the fluxes moved. Empty if the stated beam stands."""
    if shown.change is None:
        return ""
    return (
        f"The beam of {name} was learnt from {shown.sources:,} bright sources: "
        f"{', '.join(_differences(shown.change, shown))}. Point fluxes moved by "
        f"{100 * (shown.flux_ratio - 1):+.1f} +- {100 * shown.flux_err * shown.flux_ratio:.1f}%."
    )


def _differences(change: BeamChange, shown: LearntBeam) -> list[str]:
    found = [f"its FWHM is {shown.width:.3f} of that stated"]
    if stretch := math.hypot(*change.spread[1:]) / change.sigma**2:
        found.append(f"it is {stretch:.0%} longer one way")
    if change.airy:
        found.append("it has Airy rings")
    if change.wings:
        found.append(f"wings hold {sum(change.wings[::2]):.0%} of the light")
    if change.bowl:
        found.append(
            f"a filter has left a bowl {change.bowl[1] * FWHM_PER_SIGMA / ARCMIN:.3g} arcmin wide"
        )
    if change.drift and change.drift.smear:
        found.append("it is smeared towards the edges")
    if change.drift and change.drift.coefficients.any():
        widening = change.drift.widening(np.reshape(shown.directions, (-1, 3))) / change.sigma**2
        by = f" by {np.ptp(widening) / 2:.0%}" if widening.any() else ""
        found.append(f"it changes across the map{by}")
    return found


def beam_verdict(shown: LearntBeam, stated: StatedBeam, name: str, key: str) -> Verdict:
    """Of the stated beam. It fails if another was learnt, or the sources agree on another width."""
    subject, allowed = f"The stated beam of {name}", UNLIKE + MARGIN * shown.width_err
    if not shown.change and shown.sources < FEWEST:
        measured = f"{shown.sources} bright, isolated sources"
        return Verdict(subject, measured, f"needs at least {FEWEST}, and `fit_beam` on", None)
    measured = (
        f"{shown.sources:,} bright sources have {shown.width:.3f} ± {shown.width_err:.3f} times "
        "its FWHM"
    )
    limit = f"{1 - allowed:.2f} to {1 + allowed:.2f}, and no other beam fits them better by 4σ"
    if shown.change:
        return Verdict(subject, f"{measured}; another fits them better", limit, False)
    is_like = abs(shown.width - 1) <= allowed
    return judged(subject, measured, limit, is_like, _warning(shown, stated, name, key))


def _warning(shown: LearntBeam, stated: StatedBeam, name: str, key: str) -> Note:
    """Where the sources agree on another width, but too few of them, or on too wide a one."""
    window = stated["in_map"] ** 2 - stated["given"] ** 2
    fwhm = math.sqrt(max((shown.width * stated["in_map"]) ** 2 - window, 0.0))
    cause = (
        f"The {shown.sources:,} narrowest bright sources in {name} are {shown.width:.2f} times as "
        f"wide as the beam of {stated['given']:.4g} arcmin, which was used as given."
    )
    if stated["kind"] != "round":
        return f"{cause} If they are points, give a beam with a FWHM of {fwhm:.4g} arcmin."
    return Message(
        cause, "If they are points, give {}.", Setting(f"{key}fwhm", f"{fwhm:.4g}arcmin")
    )
