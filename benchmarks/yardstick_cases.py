"""The maps of the yardstick: each with its truth, and the figures that it must show."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

from benchmarks import busy_skies, flat_skies, real_skies

MAGPIS_PEAKS = ((198, 199), (197, 183), (194, 206))  # pixels
M87 = SkyCoord(187.7059, 12.3911, unit="deg")


@dataclass
class Case:
    """A map, and the sources that are known in it."""

    entry: dict  # the map's settings
    places: SkyCoord
    fluxes: np.ndarray  # mJy; NaN where they are not known
    reach: float  # arcmin, within which a row is that source's
    wanted: np.ndarray | bool = True  # the sources that must not be lost
    whole: bool = False  # whether these are all the sources, so that any other row is false
    margin: int = 0  # pixels along the edges, whose rows are left out
    checks: list[Callable] = field(default_factory=list)  # of (Score, Verdicts)


class Score:
    """A catalogue against a case's truth."""

    def __init__(self, case, table):
        self.case, self.wanted = case, np.broadcast_to(case.wanted, len(case.places))
        if case.margin:
            table = table[self._inside(coordinates(table), case.margin)]
            self.wanted = self.wanted & self._inside(case.places, case.margin + 3)
        self.table, self.probability = table, np.array(table["probability"])
        ours = coordinates(table)
        self.source, offset, _ = ours.match_to_catalog_sky(case.places)
        self.true = offset.arcmin < case.reach
        self.row, offset, _ = case.places.match_to_catalog_sky(ours)
        self.found = offset.arcmin < case.reach
        # Older releases have a resolved source's total in `extended_flux` alone.
        self.flux, self.error = (
            np.where(np.isnan(total), point, total)
            for total, point in (
                [
                    np.ma.filled(np.ma.array(table[f"{kind}flux{end}"]), np.nan)
                    for kind in ("extended_", "")
                ]
                for end in ("", "_err")
            )
        )

    def _inside(self, places, margin):
        header = fits.getheader(self.case.entry["path"])
        x, y = WCS(header, naxis=2).world_to_pixel(places)
        return (np.minimum(x, y) >= margin) & (np.maximum(x, y) < header["NAXIS1"] - margin)

    def ratios(self, chosen):
        """The rows' fluxes over those of the chosen sources that were found."""
        chosen = chosen & self.found
        return self.flux[self.row[chosen]] / self.case.fluxes[chosen]

    def outliers(self):
        """Of the wanted sources that are alone: fluxes that are off by 5σ, and by 30%."""
        case = self.case
        near = (
            case.places.match_to_catalog_sky(case.places, 2)[1].arcmin
            if len(case.places) > 1
            else np.inf
        )
        off = np.abs(self.flux[self.row] - case.fluxes)
        wrong = (off > 5 * self.error[self.row]) & (off > 0.3 * case.fluxes)
        return np.sum(wrong & self.found & self.wanted & (near > 2 * case.reach))

    def line(self):
        false, sure = ~self.true, self.probability > 0.99
        return (
            f"{len(self.table):>6}{self.true.sum():>6}{false.sum():>7}"
            f"{np.sum(1 - self.probability):>10.1f}{np.sum(false & sure):>6}"
            f"{np.sum(self.found & self.wanted):>7} of {self.wanted.sum():<5}{self.outliers():>6}"
        )


def coordinates(table):
    return SkyCoord(np.array(table["ra"]), np.array(table["dec"]), unit="deg")


def complete(least):
    def check(score, verdicts):
        verdicts.check("found, of the wanted", score.found[score.wanted].mean(), least)

    return check


def calibrated(score, verdicts):
    false, sure = ~score.true, score.probability > 0.99
    predicted = np.sum(1 - score.probability)
    verdicts.check("false rows over Σ(1 − probability)", false.sum() / predicted, 0.67, 1.5)
    verdicts.check("false, of the sure rows", false[sure].mean(), most=0.01)


def few_sure_false(score, verdicts):
    verdicts.check("sure false rows", np.sum(~score.true & (score.probability > 0.99)), most=4)


def deep(least):
    def check(score, verdicts):
        ahead = np.sum(score.true & (np.cumsum(~score.true) < 20))
        verdicts.check("true rows ahead of the 20th false one", ahead, least)

    return check


def wmap_k(data, folder):
    listed = fits.getdata(data / "COM_PCCS_030_R2.04.fits")
    places = SkyCoord(np.array(listed["RA"]), np.array(listed["DEC"]), unit="deg")
    flux, latitude = np.array(listed["DETFLUX"]), np.abs(np.array(listed["GLAT"]))
    plane, near = (latitude < 5) & (flux > 2e4), (latitude >= 5) & (latitude < 20) & (flux > 1e3)

    def check(score, verdicts):
        verdicts.check("found, of the 63 above 20 Jy at |b| < 5°", score.found[plane].sum(), 44)
        verdicts.check("of the 107 above 1 Jy at 5° to 20°", score.found[near].sum(), 78)
        high = real_skies.wmap_figures(data, score.table)
        verdicts.check("of WMAP's own 387 at |b| > 20°", high["found"], 335)
        verdicts.check("rows there above S/N 5 that it lists", high["listed_above_5"], 0.75)
        on_m87 = np.sum(coordinates(score.table).separation(M87).arcmin < 60)
        verdicts.check("rows on M87", on_m87, 1, 1)

    entry = real_skies.wmap_maps(data, ["K"])[0]
    return Case(entry, places, np.full(len(flux), np.nan), 30, plane | near, checks=[check])


def lotss(data, folder):
    listed = Table.read(data / "lotss_p205_sources.csv")
    clear = np.array(listed["Peak_flux"] > 6.5 * listed["Isl_rms"])
    # The survey's own envelope of the unresolved sources (Shimwell et al. 2019).
    envelope = 1.25 + 3.1 * (listed["Peak_flux"] / listed["Isl_rms"]) ** -0.53
    resolved = clear & np.array(listed["Total_flux"] > envelope * listed["Peak_flux"])

    def check(score, verdicts):
        likely = score.found & (score.probability[score.row] > 0.5)
        verdicts.check("above 6.5 times the rms, with odds above 1", likely[clear].mean(), 1)
        verdicts.check("resolved: median flux ratio", np.median(score.ratios(resolved)), 0.8, 1.2)

    entry, fluxes = {"path": data / "lotss_p205.fits"}, np.array(listed["Total_flux"])
    return Case(entry, coordinates(listed), fluxes, 0.1, clear, checks=[check])


def _at_pixels(path, pixels):
    return WCS(fits.getheader(path), naxis=2).pixel_to_world(*np.transpose(pixels)).icrs


def magpis(data, folder):
    path = data / "magpis.fits"
    places = _at_pixels(path, MAGPIS_PEAKS)
    return Case({"path": path}, places, np.full(3, np.nan), 0.08, checks=[complete(1)])


def pacs(data, folder):
    def check(score, verdicts):
        verdicts.check("rows within 20″ of the star", score.true.sum(), 1, 1)
        verdicts.check("its flux, mJy", score.table["flux"][score.row[0]], 2600, 3500)

    entry = {"path": data / "pacs70_gamma_dra.fits.gz", "fwhm": "5.6 arcsec"}
    star = SkyCoord([269.1515], [51.4889], unit="deg")
    return Case(entry, star, np.array([2791.0]), 1 / 3, checks=[check])


def _right_fluxes(tolerance):
    def check(score, verdicts):
        ratio = np.median(score.ratios(score.wanted))
        verdicts.check("median flux ratio", ratio, 1 - tolerance, 1 + tolerance)

    return check


def lofar(data, folder):
    path, (x, y) = data / "lofar_144MHz_cutout.fits", np.transpose(real_skies.LOFAR_PEAKS)
    places, peaks = _at_pixels(path, real_skies.LOFAR_PEAKS), 1000 * fits.getdata(path)[y, x]
    return Case({"path": path}, places, peaks, 0.25, checks=[complete(1), _right_fluxes(0.15)])


def pybdsf(data, folder):
    listed = fits.getdata(data / "pybdsf_field_sources.fits")
    entry = {"path": data / "pybdsf_field_I.fits", "unit": "Jy/beam"}
    places, fluxes = SkyCoord(listed["RA"], listed["DEC"], unit="deg"), 1000 * listed["Total_flux"]
    return Case(entry, places, fluxes, 0.5, checks=[complete(36 / 43), _right_fluxes(0.15)])


def parkes(data, folder):
    places, fluxes = zip(*real_skies.PARKES.values(), strict=True)
    entry, checks = {"path": data / "1904-66_SIN.fits"}, [complete(1), _right_fluxes(0.25)]
    return Case(entry, SkyCoord(list(places)), 1000 * np.array(fluxes), 3, checks=checks)


def reference(name, checks, data, folder):
    """A simulation by other code."""
    path = data.parent / "cases" / f"{name}.fits"
    truth, header = Table.read(path.with_suffix(".csv")), fits.getheader(path)
    wanted = np.array(truth["ideal_snr"] > 7) if "ideal_snr" in truth.colnames else True
    if "member" in truth.colnames:
        wanted &= np.array(truth["member"] > 0)
    fluxes, reach = np.array(truth["flux_mJy"]), flat_skies.MATCH * 60 * header["BMAJ"]
    margin = flat_skies.MARGIN * name.startswith("fields")
    return Case({"path": path}, coordinates(truth), fluxes, reach, wanted, True, margin, checks)


def simulated(make, checks, seed, data, folder):
    sky = make(seed)
    places = sky.wcs.pixel_to_world(*sky.places.T).icrs
    wanted, reach = ~(sky.fluxes < 7 * sky.ideal_error), flat_skies.MATCH * sky.fwhm
    entry = sky.write(folder / "sky.fits")
    return Case(entry, places, sky.fluxes, reach, wanted, True, flat_skies.MARGIN, checks)


def all_cases(seed):
    """By name: what makes each Case, from the folder of real maps and one to write in."""
    clean = [few_sure_false, complete(0.95)]
    references = {
        "small/double_with_tails": [complete(1)],
        "fields/groups": [complete(0.9), few_sure_false],
        "fields/glitches": clean,
        "fields/tracks": clean,
        "fields/crowded": [calibrated],
        "fields/stripes": [calibrated],
        "fields/cirrus": [calibrated, deep(1250)],
    }
    artefacts = partial(busy_skies.with_artefacts, 768)
    skies = {
        "small-groups": (partial(busy_skies.grouped, 500, members=6, radius=3), [complete(0.9)]),
        "large-groups": (partial(busy_skies.grouped, 700, members=70, radius=11), [complete(0.9)]),
        "doubles": (partial(busy_skies.doubles, 520), [complete(0.95), few_sure_false]),
        "slanted-glitches": (partial(artefacts, kind="glitches"), clean),
        "bad-rows": (partial(artefacts, kind="rows"), clean),
        "bright-tracks": (partial(artefacts, kind="tracks"), clean),
        "crowd": (partial(busy_skies.crowded, 768), [calibrated]),
        "filaments": (partial(flat_skies.dusty, 800, strength=4), [calibrated, deep(None)]),
        "clouds": (
            partial(flat_skies.dusty, 800, strength=20, kind="clouds"),
            [calibrated, deep(None)],
        ),
        "dirty-image": (partial(flat_skies.interferometric, 400, taper=0.3, arms=3), clean),
    }
    return (
        {make.__name__: make for make in (wmap_k, lotss, magpis, pacs, lofar, pybdsf, parkes)}
        | {n.split("/")[1]: partial(reference, n, checks) for n, checks in references.items()}
        | {f"{name}-{seed}": partial(simulated, *own, seed) for name, own in skies.items()}
    )
