"""The outcome of one of a run's own checks."""

from typing import NamedTuple

from psnakes_dist.errors import Note


class Verdict(NamedTuple):
    """What was measured and what it may be, in words."""

    subject: str
    measured: str
    limit: str
    passed: bool | None  # None if the run has nothing to test it with
    warning: Note = ""  # a failure without one has been corrected


def judged(subject: str, measured: str, limit: str, passed: bool, warning: Note) -> Verdict:
    """With the `warning` if it has not passed."""
    return Verdict(subject, measured, limit, bool(passed), "" if passed else warning)
