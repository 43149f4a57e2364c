"""Which band each epoch is in, and which epochs cannot be used."""

import math
from collections.abc import Mapping, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from psnakes_dist.errors import InputError
from psnakes_dist.model.beams import FWHM_PER_SIGMA
from psnakes_dist.plan.epochs.epoch import Epoch, opened
from psnakes_dist.plan.epochs.listing import Listed
from psnakes_dist.sky.band import Band
from psnakes_dist.sky.geometry.frames import ARCMIN, separation

SAME_BAND = 0.03  # frequencies that differ by a smaller share are one band's
SAME_BEAM = 1.2  # the factor by which an epoch's FWHM may differ from its band's
WRONG_UNIT = 100.0  # the factor by which its values may not differ from the other epochs'


class _Read(NamedTuple):
    epoch: Epoch  # in its own unit, and in no band yet
    ghz: float | None
    sigma: float
    pixels: int


def with_new_epochs(
    known: Sequence[Epoch], new: Mapping[int, Listed]
) -> tuple[list[Epoch], list[InputError]]:
    """The `known` epochs, then the usable ones of the `new`, by key; and why not the others."""
    epochs, read, faults = list(known), list[_Read](), list[InputError]()
    for key, listed in new.items():
        try:
            read.append(_read(key, listed))
        except InputError as error:
            faults.append(error)
    models = [own for own in epochs if own.is_model]
    frequencies = [own.map.frequency_hz for own in sorted(models, key=lambda own: own.band)]
    groups: dict[int, list[_Read]] = {}
    for own in read:
        same = [at for at, hz in enumerate(frequencies) if _is_same_band(hz, own.ghz)]
        frequencies += [] if same else [own.ghz and own.ghz * 1e9]
        groups.setdefault(same[0] if same else len(frequencies) - 1, []).append(own)
    for band, group in groups.items():
        model = next((own for own in models if own.band == band), None) or _model_of(group)
        placed, of_model = [], model.map
        for own in group:
            try:
                placed.append(_in_band(own.epoch, band, of_model, own.epoch is model))
            except InputError as error:
                faults.append(error)
        usual = np.median([own.scatter for own in (*known, *placed) if own.band == band])
        for epoch in placed:
            if epoch.is_model or 1 / WRONG_UNIT < epoch.scatter / usual < WRONG_UNIT:
                epochs.append(epoch)
            else:
                cause = f"{epoch.name} has {epoch.scatter / usual:.2g} times the others' values."
                faults.append(InputError(cause, "Check its unit."))
    return epochs, faults


def _is_same_band(hz: float | None, ghz: float | None) -> bool:
    return abs(math.log(hz / 1e9 / ghz)) < SAME_BAND if hz and ghz else not (hz or ghz)


def _read(key: int, listed: Listed) -> _Read:
    band, times = opened(listed.settings)
    if not len(places := band.some_places()):
        raise InputError(f"{band.name} is empty: it is blank, or masked, or has no weight.")
    if not np.isfinite(dates := times.at(places)).any():
        raise InputError(f"The map of times of {band.name} has no value where that has data.")
    centre = places.mean(axis=0) / (np.linalg.norm(places.mean(axis=0)) + 1e-300)
    # The sample may have missed a corner.
    radius = 1.1 * separation(places, centre).max() + 5 * math.sqrt(band.area / 10_000)
    values = band.values_at(places)
    epoch = Epoch(
        settings=listed.settings,
        files=list(map(str, listed.files)),
        key=key,
        band=-1,
        is_model=False,
        has_model_pixels=False,
        scale=1.0,
        scatter=float(np.ptp(np.nanquantile(values, [0.05, 0.95]))),
        mjd=float(np.nanmedian(dates)),
        cap=[*centre.tolist(), float(radius)],
    )
    if not epoch.scatter > 0:
        raise InputError(f"{band.name} is empty: it has one value all over.")
    return _Read(epoch, band.frequency_hz and band.frequency_hz / 1e9, band.beam.sigma, band.size)


def _model_of(group: Sequence[_Read]) -> Epoch:
    """The largest map, of those that are usual in their kind, their values and their beam."""
    is_filtered = np.array(["rho" in own.epoch.settings for own in group])
    group = list(compress(group, is_filtered == (is_filtered.mean() > 0.5)))
    facts = np.log([(own.epoch.scatter, own.sigma) for own in group])
    apart = np.abs(facts - np.sort(facts, axis=0)[len(facts) // 2])
    unusual = (apart > (math.log(10), 0.01)) @ (2, 1)
    return group[np.lexsort(([-own.pixels for own in group], unusual))[0]].epoch


def _in_band(epoch: Epoch, band: int, model: Band, is_model: bool) -> Epoch:
    own = epoch.map
    if own.intensity and model.intensity:
        scale = own.intensity / model.intensity
    elif own.unit.symbol == model.unit.symbol:
        scale = 1.0
    else:
        raise InputError(f"{own.name} is in {own.unit.text!r}, and others in {model.unit.text!r}.")
    ratio = own.given_sigma / model.given_sigma
    if not 1 / SAME_BEAM < ratio < SAME_BEAM:
        ours, theirs = (one.given_sigma * FWHM_PER_SIGMA / ARCMIN for one in (own, model))
        raise InputError(
            f"{own.name} has a beam of {ours:.3g} arcmin, and {model.name} of {theirs:.3g}. "
            "Smooth the epochs to one beam."
        )
    # The band's filter reads a point of another width too low or too high, by this factor.
    scale *= ratio**2 if own.is_weighted and model.is_weighted else (1 + ratio**2) / 2
    return epoch._replace(
        band=band,
        is_model=is_model,
        has_model_pixels=own.map.same_pixels(model.map),
        scale=scale,
        scatter=epoch.scatter * scale,
    )
