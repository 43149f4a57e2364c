"""psnakes beside PyBDSF on the real radio images: processor time, and the sources that each finds.

PyBDSF needs an environment of its own, and runs with its defaults.
"""

import argparse
import shutil
import tempfile
from pathlib import Path

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table

from benchmarks.beside_nemo import processor_seconds
from benchmarks.processes import PSNAKES
from benchmarks.real_skies import DATA
from psnakes_dist.model.beams import FWHM_PER_SIGMA
from psnakes_dist.plan.request import Request

# With their frequencies in Hz, which PyBDSF needs and some headers lack.
IMAGES = {
    "lotss_p205.fits": 144e6,
    "lofar_144MHz_cutout.fits": 144e6,
    "magpis.fits": 1.4e9,
    "pybdsf_field_I.fits": 1.4e9,
    "1904-66_SIN.fits": 1.42e9,
}
PYBDSF = """
import bdsf
image = bdsf.process_image("map.fits", frequency={}, ncores=1, quiet=True)
image.write_catalog(outfile="theirs.fits", format="fits", catalog_type="srl", clobber=True)
"""
CLEAR = 7.0  # S/N, by each finder's own measure


def shared(places, others, beam):
    """Whether each has one of the others within a FWHM."""
    return places.match_to_catalog_sky(others)[1].deg < beam


def compare(name, frequency, python, folder):
    shutil.copy(DATA / name, folder / "map.fits")
    their_time = processor_seconds([python, "-c", PYBDSF.format(frequency)], folder)
    command = [*PSNAKES, "run", "map.fits", "--unit", "Jy/beam", "--workers", "1", "--overwrite"]
    our_time = min(processor_seconds(command, folder) for _ in range(2))  # the first may compile
    ours, theirs = Table.read(folder / "run/catalogue.fits"), Table.read(folder / "theirs.fits")
    beam = np.degrees(FWHM_PER_SIGMA * Request.of(folder / "run/config.yaml").plan().sigmas[0])
    here = SkyCoord(np.array(ours["ra"]), np.array(ours["dec"]), unit="deg")
    there = SkyCoord(np.array(theirs["RA"]), np.array(theirs["DEC"]), unit="deg")
    if fits.getval(DATA / name, "CTYPE1").startswith("GLON"):  # which PyBDSF still calls RA
        here = SkyCoord(np.array(ours["glon"]), np.array(ours["glat"]), unit="deg")
    in_theirs, in_ours = shared(here, there, beam), shared(there, here, beam)
    alone = [
        f"{np.sum(~found)} ({np.sum(~found & (snr > CLEAR))})"
        for found, snr in (
            (in_theirs, ours["snr"]),
            (in_ours, theirs["Peak_flux"] / theirs["Isl_rms"]),
        )
    ]
    figures = f"{our_time:.1f}", f"{their_time:.1f}", len(ours), len(theirs), *alone
    print(f"{name:<26}" + "".join(f"{own:>12}" for own in figures), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python", type=Path, help="of an environment that has bdsf")
    python = parser.parse_args().python.absolute()
    print(f"{'':<26}{'processor seconds':>24}{'rows':>24}{f'alone (above S/N {CLEAR:g})':>24}")
    print(f"{'':<26}" + f"{'psnakes':>12}{'PyBDSF':>12}" * 3)
    for name, frequency in IMAGES.items():
        with tempfile.TemporaryDirectory() as folder:
            compare(name, frequency, python, Path(folder))


if __name__ == "__main__":
    main()
