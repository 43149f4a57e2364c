"""Flat skies of groups, crowds, doubles and artefacts, made with numpy alone, in white noise."""

import numpy as np

from benchmarks.flat_skies import SIGMA_PER_FWHM, Modes
from benchmarks.shaped_skies import disc, lattice


def _with_points(modes, image, places, fluxes):
    image = image + modes.noise(1.0) + modes.painted(places, fluxes)
    return modes.sky(image, places, fluxes, modes.ideal_error(1.0))


def crowded(size, seed, beams_each=25, fwhm=3.0):
    """A power law of points from S/N 2."""
    modes = Modes(size, fwhm, seed)
    return _with_points(modes, 0.0, *modes.sources(2 * modes.ideal_error(1.0), beams_each))


def grouped(size, seed, members, radius, fwhm=3.0):
    """Groups of points of S/N 5 to 25, within `radius` FWHM and at least 1.5 FWHM apart."""
    modes, places = Modes(size, fwhm, seed), []
    rng = modes.rng
    for centre in lattice(modes, max(9 * radius * fwhm, 90)):
        group = []
        while len(group) < members:
            place = centre + radius * fwhm * rng.uniform(-1, 1, 2)
            apart = all(np.hypot(*(place - other)) > 1.5 * fwhm for other in group)
            if apart and np.hypot(*(place - centre)) < radius * fwhm:
                group.append(place)
        places += group
    fluxes = 5 * modes.ideal_error(1.0) * 5 ** rng.random(len(places))
    return _with_points(modes, 0.0, np.array(places), fluxes)


def doubles(size, seed, apart=5.0, fwhm=3.0):
    """Two hot spots `apart` FWHM from each other, each with a lobe towards the middle."""
    modes, places, fluxes, lobes = Modes(size, fwhm, seed), [], [], 0.0
    rng = modes.rng
    for centre in lattice(modes, 100):
        turn, level = rng.uniform(0, np.pi), 20 * 5 ** rng.random() * modes.ideal_error(1.0)
        for side in (-1, 1):
            half = side * apart * fwhm / 2 * np.array([-np.sin(turn), np.cos(turn)])
            flux = level * rng.uniform(0.6, 1.4)
            lobes += disc(modes, centre + 0.7 * half, 2 * flux, 2.2 * fwhm, 1.3 * fwhm, turn)
            places.append(centre + half)
            fluxes.append(flux)
    sky = _with_points(modes, modes.image(lobes), np.array(places), np.array(fluxes))
    sky.fluxes = 3 * sky.fluxes
    return sky


def with_artefacts(size, seed, kind, angle_deg=None, fwhm=3.0):
    """Points, and `glitches` with tails, bad `rows`, or `tracks` that are as wide as the beam.

    The first two are one pixel wide, and follow a scan at `angle_deg`. None draws each angle.
    """
    modes = Modes(size, fwhm, seed)
    rng, image = modes.rng, np.zeros(modes.shape)
    count = round({"glitches": 150, "rows": 30, "tracks": 20}[kind] * (size / 768) ** 2)
    y, x = np.indices(modes.shape)
    for start in rng.uniform(0, size, (count, 2)):
        turn = rng.uniform(0, 2 * np.pi) if angle_deg is None else np.radians(angle_deg)
        way, length = np.array([np.cos(turn), np.sin(turn)]), rng.uniform(30, 150)
        if kind == "tracks":
            along = (x - start[0]) * way[0] + (y - start[1]) * way[1]
            across = (y - start[1]) * way[0] - (x - start[0]) * way[1]
            squared = across**2 + (along - along.clip(0, length)) ** 2
            image += 2 * 6 ** rng.random() * np.exp(-squared / (2 * (fwhm * SIGMA_PER_FWHM) ** 2))
            continue
        steps = np.arange(0, length, 1 / np.abs(way).max())
        if kind == "glitches":
            heights = 8 * 15 ** rng.random() * np.exp(-steps / rng.uniform(1.5, 5))
        else:
            heights = 3 * 6 ** rng.random() * (1 + 0.3 * rng.standard_normal(len(steps)))
        columns, rows = np.rint(np.rint(start) + steps[:, None] * way).astype(int).T
        image[rows % len(image), columns % len(image)] += heights
    return _with_points(modes, image, *modes.sources(2 * modes.ideal_error(1.0), 120, slope=2.0))
