"""What the page says of a run in words: its warnings, its notes, and how deep it went."""

from typing import NamedTuple

import numpy as np
from astropy.table import Table

from psnakes_dist.catalogue.flags import Flag
from psnakes_dist.errors import hide_folders
from psnakes_dist.products.selection.completeness import Selection
from psnakes_dist.rounding import plain
from psnakes_dist.survey.checks.assumptions import texts_in
from psnakes_dist.survey.checks.verdict import Verdict, judged
from psnakes_dist.survey.jobs.detector_versions import kept_rows_note
from psnakes_dist.survey.reduce.reduction import Reduction

# The share of the rows from which a flag is worth a warning, and the end of that.
COMMON_FLAGS = {
    Flag.NON_GAUSSIAN: (
        0.1,
        "lie in rough emission, where their probability rests on the cirrus peaks that the run "
        "counted. The filter `not NON_GAUSSIAN` leaves them out",
    ),
    Flag.MAYBE_EMISSION: (0.0, "may be knots of emission. `not MAYBE_EMISSION` leaves them out"),
    Flag.EXTENDED: (0.2, "are wider than the beam. Check the beam"),
    Flag.POOR_FIT: (0.1, "are fitted poorly. Check the beam, and look at their residuals"),
    Flag.OUTSIDE_PRIOR: (0.05, "are brighter than the amplitude prior allows. Widen it"),
}


class Depth(NamedTuple):
    """Figures with their units. A level that the completeness never reaches is empty."""

    subject: str
    quantity: str
    error: str  # as a sentence, of the median place
    half: str  # at which half of the sources are found
    most: str  # and nine in ten


def verdicts(reduction: Reduction) -> list[Verdict]:
    """The run's own checks, and whether all its patches have a result."""
    return [*reduction.checks.verdicts(), _all_done(reduction)]


def _all_done(reduction: Reduction) -> Verdict:
    failed, area = len(reduction.missing), plain(reduction.checks.areas.missing, 4)
    warning = f"{failed} patches have no result, so {area} deg² are missing. Resume the run."
    return judged("Patches without a result", str(failed), "none", not failed, warning)


def warnings(reduction: Reduction) -> list[str]:
    """What the catalogue's header warns of, any missing patches, and flags that are common."""
    table = reduction.table
    found = [*texts_in(table.meta, "WARN"), str(_all_done(reduction).warning)]
    for flag, (limit, advice) in COMMON_FLAGS.items():
        if (count := with_flag(table, flag)) > max(limit * len(table), 2):
            found.append(f"{count:,} of the {len(table):,} sources {advice}.")
    return list(filter(None, found))


def notes(reduction: Reduction) -> list[str]:
    """What was assumed, and what was met and dealt with."""
    manifest, remarks = reduction.store.manifest, texts_in(reduction.table.meta, "REMARK")
    return list(
        filter(None, [*map(hide_folders, manifest.notes), kept_rows_note(manifest), *remarks])
    )


def with_flag(table: Table, flag: Flag) -> int:
    """The number of rows."""
    return int(np.count_nonzero(table["flags"] & flag))


def depth_of(found: Selection) -> Depth:
    """For the first population, and the middle one of any sizes."""
    size, curve = list(found.curves().items())[len(found.curves()) // 2]
    depth, unit = found.depth["depth"], found.completeness[found.quantity].unit
    subject = found.subject or ("sources" if size is None else f"sources of radius {size:.3g}′")
    half, most = (
        f"{plain(level)} {unit or ''}".strip() if (level := found.level(curve, share)) else ""
        for share in (0.5, 0.9)
    )
    error = f"{depth.description}: within {plain(depth[len(depth) // 2])} {depth.unit or ''}"
    return Depth(subject, found.quantity, error.strip(), half, most)
