"""Dust that is not Gaussian and has no one spectrum, added to a simulated field's bands."""

import numpy as np
import yaml
from astropy import units as u
from astropy.io import fits

from benchmarks.flat_skies import Modes, dust_of
from benchmarks.sz_sky import grey_body


def add_cirrus(folder, seed, strength):
    """Filaments or caustics, colder where dense, with `strength` times the rms at 857 GHz."""
    maps = yaml.safe_load((folder / "config.yaml").read_text())["maps"]
    last, header = fits.getdata(folder / maps[-1]["path"], header=True)
    size, pixel = len(last), abs(header["CDELT2"]) * 60
    modes = Modes(size, 1.0, seed)
    dust = dust_of(modes, ("filaments", "caustics")[seed % 2])
    beta, kelvin = (modes.unit_field(np.hypot(modes.eta, 1 / 100) ** -3) for _ in range(2))
    beta, kelvin = 1.6 + 0.12 * beta, 19 + 1.5 * kelvin - np.log(dust / np.median(dust)).clip(-3, 3)
    dust *= strength * last.std() / dust.std() / grey_body(beta, kelvin, 857.0)
    for entry in maps:
        frequency, fwhm = u.Quantity(entry["frequency"]), u.Quantity(entry["fwhm"]).value
        own = np.fft.rfft2(dust * grey_body(beta, kelvin, frequency.value))
        own = modes.image(own * modes.beam ** ((fwhm / pixel) ** 2))[:size, :size] * u.MJy / u.sr
        with fits.open(folder / entry["path"], "update") as image:
            unit = image[0].header["BUNIT"].removesuffix("_CMB")
            image[0].data += own.to_value(unit, u.thermodynamic_temperature(frequency))
