"""A bandpass from a text file of frequency and response."""

import re
from pathlib import Path

import numpy as np

from psnakes_dist.errors import InputError
from psnakes_dist.io.text_file import read_named_columns, read_text
from psnakes_dist.model.bandpasses import Bandpass

HIGHEST_GHZ = 20_000.0  # beyond it a table holds only noise
NOISE = 0.1  # of the peak; a response that falls further below 0 is not one
FAINTEST_TAIL = 1e-3  # of the response lies to each side of the map's frequency, at least


_RESPONSES = {
    "rayleigh_jeans": r"(?<![a-z])rj(?![a-z])|rayleigh|(antenna|brightness)[ _]temperature",
    "intensity": r"intensity|radiance|flux[ _]density",
}
_QUALIFIED = r"\b(not|no|non|without|removed|corrected|convert\w*|divide\w*|multipl\w*)\b"


def response_in_heading(path: Path) -> str | None:
    """What a file's words say that its response is to. None unless they say one thing, plainly."""
    lines = [line for line in read_text(path).lower().split("\n") if re.search("[a-z]{2}", line)]
    said = [
        (kind, line)
        for line in lines
        for kind, words in _RESPONSES.items()
        if re.search(words, line)
    ]
    if len({kind for kind, _ in said}) != 1 or any(re.search(_QUALIFIED, line) for _, line in said):
        return None
    return said[0][0]


def read_bandpass(path: Path, index: float, to_temperature: bool, ghz: float | None) -> Bandpass:
    """For a map at `ghz`. A response `to_temperature` is that to a Rayleigh-Jeans source."""
    heading, table = read_named_columns(path, fewest=2)
    if any(re.fullmatch(r"[-+]?\d*\.\d+([eE][-+]?\d+)?", name) for name in heading):
        raise InputError(f"The first row of {path} is {heading}. Write plain numbers.")
    table = table[(table[:, 0] > 0) & (table[:, 0] < HIGHEST_GHZ)]
    if table.shape[1] < 2 or len(np.unique(table[:, 0])) < 2:
        raise InputError(f"{path} needs rows of frequency and response. Give GHz, not Hz or MHz.")
    at, response = table[np.argsort(table[:, 0], kind="stable"), :2].T
    if not response.max() > 0 or response.min() < -NOISE * response.max():
        raise InputError(f"The response in {path} is below 0. Give it linearly, not in dB.")
    bandpass = Bandpass.of(at, response / at**2 if to_temperature else response, index)
    below = bandpass.weights[bandpass.ghz < (ghz or bandpass.centre)].sum()
    if (
        ghz
        and not FAINTEST_TAIL < below < 1 - FAINTEST_TAIL
        and abs(bandpass.centre / ghz - 1) > 0.02
    ):
        raise InputError(
            f"{path} is centred on {bandpass.centre:.4g}, and the map is at {ghz:.4g} GHz. "
            "Give this band's file, with the frequency in GHz in its first column."
        )
    return bandpass
