"""Tiny inputs that bring out every column and card."""

import numpy as np
import yaml
from scipy.ndimage import gaussian_filter

from tests.fields import SIGMA_PER_FWHM, Field

# GHz, FWHM in arcmin, and ΔT/T for y = 1.
SZ_BANDS = ((90, 4.0, -1.597), (150, 3.0, -0.953), (280, 3.0, 0.966))


def write_points(folder):
    """Five sources in four patches. Returns the settings file."""
    field = Field(100)
    places = [(-25, -25, 8), (24, -20, 15), (-20, 26, 30), (25, 25, 6), (2, 3, 12)]
    image = field.noise() + sum(field.source(*place, 3.0) for place in places)
    field.write(folder / "field.fits", image, BUNIT="mJy/beam", BMAJ=0.05, BMIN=0.05)
    return _settings(folder, maps=[{"path": "field.fits"}], tiling={"patch_size": 96})


def write_cube(folder):
    """One polarised source. Returns the map."""
    field = Field(60)
    cube = [field.noise(flux) + field.source(0, 0, flux, 3.0) for flux in (30, 5, 2)]
    return field.write(
        folder / "iqu.fits", cube, BUNIT="mJy/beam", BMAJ=0.05, BMIN=0.05, POLCCONV="IAU"
    )


def write_sz(folder):
    """Two clusters and a radio source in three bands. Returns the settings file."""
    field, maps = Field(72), []
    y = sum(
        y0 * (1 + (field.pixels.separation(field.place(*place)).arcmin / 1.5) ** 2) ** -1.5
        for place, y0 in (((-14, -12), 1.2e-4), ((15, 10), 0.8e-4))
    )
    for ghz, fwhm, response in SZ_BANDS:
        image = gaussian_filter(response * 2.7255e6 * y, fwhm * SIGMA_PER_FWHM)
        image += 10 * field.noise(ghz) + field.source(-12, 16, 400 * (90 / ghz) ** 0.2, fwhm)
        field.write(folder / f"{ghz}.fits", np.round(image, 1) + 0.05, BUNIT="uK")
        maps.append({"path": f"{ghz}.fits", "fwhm": f"{fwhm} arcmin", "frequency": f"{ghz} GHz"})
    source = {"template": "gnfw", "radius": ["2 arcmin", "8 arcmin"]}
    return _settings(folder, maps=maps, source=source, tiling={"patch_size": 96, "border": 8})


def write_bands(folder):
    """A falling, a flat and a rising spectrum in two bands. Returns the settings file."""
    field, maps = Field(100), []
    for ghz, fluxes in ((90, (30, 20, 8)), (150, (20, 20, 40))):
        places = zip((-14, 15, -10), (-12, 10, 16), fluxes, strict=True)
        image = field.noise(ghz) + sum(field.source(*place, 3.0) for place in places)
        field.write(folder / f"{ghz}.fits", image, BUNIT="mJy/beam", BMAJ=0.05, BMIN=0.05)
        maps.append({"path": f"{ghz}.fits", "frequency": f"{ghz} GHz"})
    return _settings(folder, maps=maps)


def write_epochs(folder):
    """A steady source, a variable one and a flare, in three epochs. Returns the settings file."""
    field = Field(72)
    for epoch, fluxes in enumerate(((20, 10, 0), (20, 25, 0), (20, 15, 12))):
        places = zip((-10, 11, -6), (-9, 2, 11), fluxes, strict=True)
        image = field.noise(epoch) + sum(field.source(*place, 3.0) for place in places)
        cards = {"BUNIT": "mJy/beam", "BMAJ": 0.05, "BMIN": 0.05, "MJD-OBS": 60000 + epoch}
        field.write(folder / f"epoch{epoch}.fits", image, **cards)
    return _settings(folder, maps=[{"path": "epoch*.fits"}], epochs=True)


def _settings(folder, **settings):
    (folder / "settings.yaml").write_text(yaml.safe_dump(settings))
    return folder / "settings.yaml"
