"""The light curves of a run's rows, and their tables."""

from functools import cached_property

import numpy as np
from astropy.table import Column, Table

from psnakes_dist.catalogue.flags import Flag
from psnakes_dist.catalogue.writing.writers import fits_file
from psnakes_dist.errors import hide_folders
from psnakes_dist.store.catalogue import scales_of
from psnakes_dist.store.epochs import POINT, Curves, EpochStore
from psnakes_dist.store.odds import Odds
from psnakes_dist.store.store import Store
from psnakes_dist.survey.epochs.flares import PRESENT
from psnakes_dist.survey.reduce.variability import SOUND, Series, Variability, variability_of

LISTED = 20  # epochs that are named in warnings
LARGE_GAIN = 0.3  # an error of gain that is worth a warning
DAMAGED = "so it has no points. It is still in the mean: leave it out, and give --overwrite."
# name: (unit, description)
CURVE_COLUMNS = {
    "name": ("", "Of the source, as in the catalogue"),
    "mjd": ("d", "Modified Julian Date at which that place was seen"),
    "flux": ("mJy", "Flux density in this epoch, over its gain"),
    "flux_err": ("mJy", "Standard error of flux"),
    "change_err": ("mJy", "The same, without the error that all the source's epochs share"),
    "flags": ("", "Sum of the flag bits"),
    "frequency": ("GHz", "Of the band"),
    "epoch": ("", "The row of the table EPOCHS, from 0"),
    "gain": ("", "Of the epoch, as the other sources give it"),
}


class LightCurves:
    """`rows` are a run's CANDIDATEs in the order of its `odds`, and `curves` are by patch."""

    def __init__(self, store: Store, rows: np.ndarray, odds: Odds, curves: dict[int, Curves]):
        self._store, self._rows, self._is_real = store, rows, odds.rows["ln_odds"] > 0
        self._epochs, points, sources = store.manifest.epochs, [np.zeros(0, POINT)], []
        for patch, own in curves.items():
            here = np.flatnonzero(odds.rows["patch"] == patch)
            serials, wanted = (
                own.points["serial"].astype(int),
                odds.rows["serial"][here].astype(int),
            )
            row_of = np.full(np.r_[serials, wanted].max(initial=0) + 1, -1)
            row_of[wanted] = here
            points.append(own.points[row_of[serials] >= 0])
            sources.append(row_of[serials][row_of[serials] >= 0])
        self._points, self._sources = np.concatenate(points), np.concatenate([[], *sources])
        self._sources, self._epoch = self._sources.astype(int), self._points["epoch"].astype(int)
        self._band = np.array([own.band for own in self._epochs])[self._epoch]
        self._curve = self._sources * len(store.recipe.map_paths) + self._band

    @cached_property
    def variability(self) -> Variability:
        fluxes = (self._points[name] for name in ("point_flux", "change", "change_err"))
        series = Series(self._sources, self._curve, self._epoch, *fluxes)
        return variability_of(series, self._is_real & ~self._is_transient, len(self._epochs))

    @property
    def probability(self) -> np.ndarray:
        """That each row varies, if it is real."""
        return np.where(self._is_transient, 1.0, self.variability.probability)

    def table(self, kept: np.ndarray, names: np.ndarray) -> Table:
        """Of the rows that are `kept`, which have these `names`: by source, band and time."""
        points, (gain, gain_err) = self._points, self.variability.own_gains
        # Where no other source tells the gains, none is applied, and so none has an error.
        applied = np.bincount(self._curve, (gain - 1) ** 2) / np.bincount(self._curve).clip(1)
        gain, gain_err = gain.clip(1e-3), np.minimum(gain_err, np.sqrt(applied)[self._curve])
        as_point = (points["point_flux"] + points["change"]) / gain
        # The mean's error is partly that of its epochs, and partly that of the sky under them all.
        own = np.bincount(self._curve, points["change_err"] ** -2.0)[self._curve]
        shared = points["flux_err"] ** 2 - np.divide(1, own, out=np.zeros(len(own)), where=own > 0)
        error = np.hypot(np.nan_to_num(points["change_err"], posinf=0), as_point * gain_err) / gain
        is_on = self._is_transient[self._sources] & (as_point > PRESENT * error)
        units, unit = self._units()
        values = {
            "name": np.asarray(names)[(np.cumsum(kept) - 1)[self._sources].clip(0)]
            if len(names)
            else np.zeros(len(points), str),
            "mjd": points["mjd"],
            "flux": (as_point + points["flux"] - points["point_flux"]) * units,
            "flux_err": np.sqrt(error**2 + shared.clip(0)) * np.abs(units),
            "change_err": np.where(own > 0, error, np.nan) * np.abs(units),
            "flags": (points["flags"] + Flag.TRANSIENT * is_on).astype(np.int32),
            "frequency": self._frequencies[self._band],
            "epoch": self._epoch.astype(np.int32),
            "gain": gain,
        }
        order = np.lexsort((self._epoch, points["mjd"], self._curve))
        is_sound = np.abs(self.variability.gains[0] - 1) < SOUND
        order = order[(kept[self._sources] & is_sound[self._epoch])[order]]
        table = Table(meta={"CREATOR": "psnakes-dist"})
        for name, (own_unit, description) in CURVE_COLUMNS.items():
            own_unit = unit if own_unit == "mJy" else own_unit
            table[name] = Column(
                values[name][order], unit=own_unit or None, description=description
            )
        return table

    def epochs(self) -> Table:
        """A row for each map."""
        epochs, (gain, error) = self._epochs, self.variability.gains
        columns = {
            "file": [own.name for own in epochs],
            "mjd": [own.mjd for own in epochs],
            "frequency": self._frequencies[[own.band for own in epochs]],
            "gain": gain,
            "gain_err": error,
        }
        return Table(columns, units={"mjd": "d", "frequency": "GHz"})

    def file(self, kept: np.ndarray, names: np.ndarray) -> bytes:
        return fits_file({"lightcurves": self.table(kept, names), "epochs": self.epochs()})

    def warnings(self) -> list[str]:
        """Of the epochs that could not be used, or whose fluxes were far off."""
        found = [f"An epoch was left out. {own}" for own in self._store.manifest.left_out]
        for number, causes in EpochStore(self._store).faults().items():
            name = self._epochs[number].name
            found.append(f"{name} was left out of {len(causes)} of the patches. {causes[0]}")
        found += [
            f"The fluxes of {own.name} were {gain:.2f} times the other epochs', "
            + ("and are corrected." if abs(gain - 1) < SOUND else DAMAGED)
            for own, gain in zip(self._epochs, self.variability.gains[0], strict=True)
            if abs(gain - 1) > LARGE_GAIN
        ]
        more = [f"There are {len(found) - LISTED:,} more such epochs."] * (len(found) > LISTED)
        return [*map(hide_folders, found[:LISTED]), *more]

    @property
    def _is_transient(self) -> np.ndarray:
        return self._rows["flags"].astype(int) & Flag.TRANSIENT > 0

    @property
    def _frequencies(self) -> np.ndarray:
        return np.array(self._store.recipe.frequencies, float)

    def _units(self) -> tuple[np.ndarray, str]:
        """For each point. Where the maps allow no fluxes, it is a point's peak in their unit."""
        scales = scales_of(self._store.manifest)
        if scales.intensity is None:
            ratios = self._rows["amplitude"] / self._rows["point_flux"]
            return scales.sign * ratios[self._sources], scales.unit
        intensities = [own for _, own in scales.bands] or [scales.intensity]
        return scales.sign * np.array(intensities)[self._band], "mJy"
