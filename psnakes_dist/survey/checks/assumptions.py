"""A run held against what it assumed, in figures for its header and in plain words."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from scipy.special import ndtr

from psnakes_dist.detection.measure.findings import LOW_TAIL, Scatter
from psnakes_dist.detection.population.cirrus import CUT
from psnakes_dist.errors import Message, Note, Setting, with_flags
from psnakes_dist.io.fits_file import from_header_text
from psnakes_dist.model.psf.learnt_beam import LearntBeam
from psnakes_dist.rounding import plain
from psnakes_dist.sky.stated_beam import StatedBeam
from psnakes_dist.store.folder import Record
from psnakes_dist.survey.checks.beams import beam_cards, beam_remark, beam_verdict
from psnakes_dist.survey.checks.footprint import Areas, to_figures
from psnakes_dist.survey.checks.verdict import Verdict, judged

SIGNIFICANT = 4.0  # standard errors
SCATTER_LIMITS = (0.8, 1.1)  # subtracting sources, and allowing for it, lowers the scatter a little
HEAVY_TAIL = 4.0  # times the Gaussian share
HARMFUL_GAPS = 0.04  # of a source's power


@dataclass(frozen=True)
class Checks:
    """The first detector measured only areas, so its runs have no samples."""

    beams: Sequence[StatedBeam]
    shown: Sequence[LearntBeam]  # by their bright sources
    map_names: Sequence[str]
    in_gaps: Sequence[float]  # for each map, the share of a source's power in modes that were cut
    scatter: Scatter
    spikes: int
    negatives: int
    artefacts: int
    rough_area: float  # deg²
    cirrus: float  # the expected number among the peaks above CUT
    areas: Areas
    of_epochs: Sequence[str] = ()  # warnings

    @property
    def rms(self) -> float:
        return math.sqrt(self.scatter.squares / self.scatter.samples)

    @property
    def tail(self) -> float:
        """The share of the residual S/N map below LOW_TAIL, over a Gaussian's."""
        return self.scatter.low / (self.scatter.samples * float(ndtr(LOW_TAIL)))

    def cards(self) -> Record:
        cards: Record = {}
        if self.scatter.samples:
            cards |= {"RESRMS": round(self.rms, 4), "RESTAIL": round(self.tail, 3)}
            cards |= {"NSPIKES": self.spikes, "NDIPS": self.negatives, "NARTEF": self.artefacts}
            cards |= {"ROUGH": to_figures(self.rough_area), "NLUMPS": round(self.cirrus, 1)}
        for number, shown in enumerate(self.shown, 1):
            cards |= {f"{key}{number}": value for key, value in beam_cards(shown).items()}
        for key, texts in (("REMARK", self.remarks()), ("WARN", self.warnings())):
            cards |= {f"{key}{number}": with_flags(text) for number, text in enumerate(texts, 1)}
        return cards

    def remarks(self) -> list[str]:
        """What was met and dealt with. Like the warnings, these are ASCII, for the header."""
        found = [account] if (account := self.areas.remark()) else []
        found += filter(None, map(beam_remark, self.shown, self.map_names))
        if self.spikes:
            found.append(
                f"Pixels masked as spikes, being far narrower than the beam: {self.spikes:,}."
            )
        if self.negatives:
            found.append(f"Things of the other sign, taken out and not listed: {self.negatives:,}.")
        if self.cirrus >= 3:
            found.append(
                f"The background is not Gaussian in {plain(self.rough_area)} deg2. About "
                f"{self.cirrus:,.0f} peaks above S/N {CUT} are taken for cirrus, and "
                "the probabilities allow for that."
            )
        if self.artefacts:
            found.append(
                "Artefacts, narrower than the beam or straight lines, taken out and not listed: "
                f"{self.artefacts:,}."
            )
        return found

    def warnings(self) -> list[Note]:
        """Where an assumption fails, and that was not corrected."""
        return [*self.of_epochs, *(own.warning for own in self.verdicts() if own.warning)]

    def verdicts(self) -> list[Verdict]:
        """Each check, with its limit."""
        found = list(map(_gap_verdict, self.map_names, self.in_gaps))
        for at, own in enumerate(zip(self.shown, self.beams, self.map_names, strict=False)):
            found.append(beam_verdict(*own, f"maps.{at}." * (len(self.beams) > 1)))
        if self.scatter.samples:
            found.append(scatter := self._scatter_verdict())
            found.append(self._tail_verdict(bool(scatter.passed)))
        return [*found, self.areas.verdict()]

    def _scatter_verdict(self) -> Verdict:
        margin = SIGNIFICANT / math.sqrt(2 * self.scatter.samples)
        low, high = min(SCATTER_LIMITS[0], 1 - margin), max(SCATTER_LIMITS[1], 1 + margin)
        effect = (
            "small, and probabilities too high"
            if self.rms > 1
            else "large, and faint sources are missed"
        )
        return judged(
            "Scatter of the S/N map, with the sources taken out",
            f"{self.rms:.2f}",
            f"{max(low, 0):.2f} to {high:.2f}",
            low <= self.rms <= high,
            f"What is left after the sources scatters by {self.rms:.2f} times the noise that was "
            f"assumed, so errors are too {effect}. If you gave `noise`, correct it or leave it "
            "out.",
        )

    def _tail_verdict(self, scatter_is_right: bool) -> Verdict:
        subject = f"Share of that map below S/N {LOW_TAIL}, over a Gaussian's"
        if not scatter_is_right:
            return Verdict(subject, f"{self.tail:.1f}", "needs the right scatter", None)
        expected = self.scatter.samples * float(ndtr(LOW_TAIL))
        most = max(HEAVY_TAIL, 1 + SIGNIFICANT * math.sqrt(expected + 1) / expected)
        return judged(
            subject,
            f"{self.tail:.1f}",
            f"at most {most:.1f}",
            self.tail <= most,
            f"What is left after the sources falls below S/N {LOW_TAIL} {self.tail:.0f} times as "
            "often as Gaussian noise would, so the map may have artefacts that pass for faint "
            "sources. Look at output.maps=snr, and measure the purity with `psnakes inject`.",
        )


def _gap_verdict(name: str, share: float) -> Verdict:
    warning = Message(
        f"{name} seems to have been filtered: modes that hold at least {share:.0%} of a "
        "source's power are nearly empty. Fluxes are then too low, and sources are lost.",
        "Give the filter, like {} {}, or {}.",
        Setting("filter.lx", 90),
        Setting("filter.ly", 50),
        Setting("filter.transfer", "FILE"),
    )
    subject = f"A source's power that an unstated filter has taken from {name}"
    limit = f"at most {HARMFUL_GAPS:.0%}"
    if math.isnan(share):
        return Verdict(subject, "its filter is stated, or was learnt", limit, None)
    return judged(subject, f"{share:.1%}", limit, share <= HARMFUL_GAPS, warning)


def texts_in(header: Mapping[str, object], key: str) -> list[str]:
    """The REMARK or the WARN cards of a catalogue."""
    names = [name for name in header if name.removeprefix(key).isdecimal()]
    return [from_header_text(str(header[name])) for name in names]
