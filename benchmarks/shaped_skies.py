"""Flat skies of galaxies and of close pairs, made with numpy alone, and their scoring."""

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table

from benchmarks.flat_skies import SIGMA_PER_FWHM, Modes
from psnakes_dist.catalogue.flags import Flag


def lattice(modes, spacing):
    ticks = np.arange(spacing / 2 + 10, modes.size - spacing / 2 - 10, spacing)
    places = np.stack(np.meshgrid(ticks, ticks), axis=-1).reshape(-1, 2)
    return places + modes.rng.uniform(-spacing / 10, spacing / 10, places.shape)


def background(modes, red):
    power = 1 + red * (np.maximum(modes.eta, 0.004) / 0.03) ** -3 * modes.beam**2
    return modes.noise(power), modes.ideal_error(power)


def truth_of(sky, **columns):
    ra, dec = sky.wcs.wcs_pix2world(sky.places, 0).T
    return Table({"ra": ra, "dec": dec, "flux": sky.fluxes} | columns)


def disc(modes, place, flux, major, minor, turn, profile="gaussian"):
    """The modes of a source of this total flux. `turn` is from +y towards −x."""
    along = modes.y * np.cos(turn) - modes.x * np.sin(turn)
    across = modes.x * np.cos(turn) + modes.y * np.sin(turn)
    squared = (2 * np.pi * SIGMA_PER_FWHM) ** 2 * ((major * along) ** 2 + (minor * across) ** 2)
    # The exponential disc has the Gaussian's half-light radius.
    shape = np.exp(-squared / 2) if profile == "gaussian" else (1 + 0.492 * squared) ** -1.5
    shift = np.exp(-2j * np.pi * modes.x * place[0]) * np.exp(-2j * np.pi * modes.y * place[1])
    return flux * 2 * np.pi * (modes.fwhm * SIGMA_PER_FWHM) ** 2 * shape * shift * modes.beam


def galaxies(
    size,
    seed,
    brightness=1.0,
    widths=(1.0, 4.0),
    profile="gaussian",
    red=0.0,
    ratios=(0.2, 0.7),
    fwhm=3.0,
):
    """Ellipses of any axis ratio among `ratios`, `widths` beams long."""
    modes = Modes(size, fwhm, seed)
    rng, places = modes.rng, lattice(modes, max(5 * widths[1] * fwhm, 40))
    noise, error = background(modes, red)
    major = fwhm * rng.uniform(*widths, len(places))
    minor, turn = major * rng.uniform(*ratios, len(places)), rng.uniform(0, np.pi, len(places))
    fluxes = brightness * error * np.hypot(1, major / fwhm) * np.geomspace(30, 300, len(places))
    rows = zip(places, fluxes, major, minor, turn, strict=True)
    image = modes.image(sum(disc(modes, *row, profile) for row in rows))
    sky = modes.sky(image + noise, places, fluxes, error)
    ends = places + np.c_[-np.sin(turn), np.cos(turn)]
    here, there = (SkyCoord(*sky.wcs.wcs_pix2world(p, 0).T, unit="deg") for p in (places, ends))
    return sky, truth_of(sky, major=major, minor=minor, angle=here.position_angle(there).deg % 180)


def pairs(size, seed, apart, snr=50.0, ratio=1.0, red=0.0, fwhm=3.0):
    """Pairs `apart` beams from each other. The truth has each one's centre and total flux."""
    modes = Modes(size, fwhm, seed)
    centres, (noise, error) = lattice(modes, 12 * fwhm), background(modes, red)
    turn = modes.rng.uniform(0, 2 * np.pi, len(centres))
    half = apart * fwhm / 2 * np.c_[np.cos(turn), np.sin(turn)]
    fluxes = np.repeat([snr * error, snr * error * ratio], len(centres))
    image = modes.painted(np.r_[centres + half, centres - half], fluxes)
    sky = modes.sky(image + noise, centres, fluxes.reshape(2, -1).sum(axis=0), error)
    return sky, truth_of(sky)


def spirals(size, seed, brightness=1.0, width=12.0, fwhm=3.0):
    """Exponential discs, `width` beams long, with a fifth of their light in 25 knots each."""
    modes = Modes(size, fwhm, seed)
    rng, places, major = modes.rng, lattice(modes, 4.5 * width * fwhm), width * fwhm
    noise, error = background(modes, 0.0)
    fluxes, total = np.full(len(places), 20 * brightness * error * width**2), 0
    for place, flux in zip(places, fluxes, strict=True):
        turn = rng.uniform(0, np.pi)
        total += disc(modes, place, 0.8 * flux, major, 0.7 * major, turn, "exponential")
        axes = np.array([[-np.sin(turn), np.cos(turn)], [0.7 * np.cos(turn), 0.7 * np.sin(turn)]])
        knots = place + rng.normal(0, 0.4 * major, (25, 2)) @ axes
        for knot, share in zip(knots, rng.dirichlet(np.ones(25)), strict=True):
            total += disc(modes, knot, 0.2 * flux * share, 0, 0, 0)
    sky = modes.sky(modes.image(total) + noise, places, fluxes, error)
    return sky, truth_of(sky, major=np.full(len(places), major))


def rows_around(truth, table, reach_arcmin, least_probability=0.9):
    """For each true source, its rows, brightest first, with `total` and `total_err`."""
    table = table[table["probability"] > least_probability]
    extended = table["flags"] & Flag.EXTENDED > 0
    for ours, name in (("total", "flux"), ("total_err", "flux_err")):
        table[ours] = np.where(extended, table[f"extended_{name}"], table[name])
    table.sort("total", reverse=True)
    here, there = (
        SkyCoord(*map(np.array, (t["ra"], t["dec"])), unit="deg") for t in (truth, table)
    )
    near = here[:, None].separation(there).arcmin < np.reshape(reach_arcmin, (-1, 1))
    return [table[chosen] for chosen in near]


def galaxy_figures(truth, table, fwhm=3.0):
    around = rows_around(truth, table, np.array(truth["major"]) + fwhm)
    found, rows = truth[[len(own) > 0 for own in around]], [own[0] for own in around if len(own)]

    def column(name):
        return np.array([np.ma.filled(row[name], np.nan) for row in rows], float)

    turned = (column("angle") - found["angle"] + 90) % 180 - 90
    pulls = (column("total") - found["flux"]) / column("total_err")
    return {
        "one_row": np.mean([len(own) == 1 for own in around]),
        "flux_ratio": np.median(column("total") / found["flux"]),
        "flux_within_2": np.mean(np.abs(pulls) < 2),
        "flux_beyond_5": np.mean(np.abs(pulls) > 5),
        "poor_fit": np.mean([row["flags"] & Flag.POOR_FIT > 0 for row in rows]),
        "major_ratio": np.nanmedian(column("major") / found["major"]),
        "major_pull": np.nanstd((column("major") - found["major"]) / column("major_err")),
        "minor_pull": np.nanstd((column("minor") - found["minor"]) / column("minor_err")),
        "angle_error": np.median(np.nan_to_num(np.abs(turned), nan=90)),
        "angle_pull": np.nanstd(turned / column("angle_err")),
    }


def spiral_figures(truth, table):
    around = rows_around(truth, table, 1.3 * np.array(truth["major"]))
    first = [(own[0], flux) for own, flux in zip(around, truth["flux"], strict=True) if len(own)]
    return {
        "found_whole": sum(row["total"] > flux / 2 for row, flux in first) / len(truth),
        "rows_to_each": np.mean([len(own) for own in around]),
        "in_one_group": np.mean([len(set(own["group"])) == 1 for own in around]),
        "flux_ratio": np.median([row["total"] / flux for row, flux in first]),
        "flux_within_2": np.mean(
            [abs(row["total"] - flux) < 2 * row["total_err"] for row, flux in first]
        ),
    }


def pair_figures(truth, table, ratio=1.0, fwhm=3.0):
    around = rows_around(truth, table, 2 * fwhm)
    totals = np.array([own["total"].sum() for own in around]) / truth["flux"]
    pulls = [
        (own["flux"] - flux * np.array([1, ratio]) / (1 + ratio)) / own["flux_err"]
        for own, flux in zip(around, truth["flux"], strict=True)
        if len(own) == 2
    ]
    single = [own["flags"][0] for own in around if len(own) == 1]
    return {
        "resolved": np.mean([len(own) == 2 for own in around]),
        "total_ratio": np.median(totals),
        "total_within_5%": np.mean(np.abs(totals - 1) < 0.05),
        "member_pull": np.sqrt(np.mean(np.square(pulls))) if pulls else np.nan,
        "single_flagged": np.mean(np.array(single) & Flag.MAYBE_PAIR > 0) if single else np.nan,
    }
