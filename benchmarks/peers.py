"""Other finders, each used as its documentation suggests. As a script: ducc0's linear filter."""

import sys
import time
from pathlib import Path

import numpy as np

CMB_FILE = Path(__file__).parents[1] / "psnakes_dist" / "assess" / "cmb_tt.txt"


def kernel(scenario):
    offsets = np.arange(31) - 15
    return np.exp(-0.5 * (offsets[:, None] ** 2 + offsets**2) / np.mean(scenario.radius) ** 2)


def inside(x, y, scenario):
    from astropy.table import Table

    x, y = np.asarray(x, float), np.asarray(y, float)
    kept = np.maximum(np.abs(x - 99.5), np.abs(y - 99.5)) < 104 - scenario.border
    return Table({"x": x[kept], "y": y[kept]})


def with_psnakes(image, scenario, _):
    import psnakes_dist

    return psnakes_dist.detect(image, **scenario.arguments())


def with_sep(image, scenario, threshold):
    import sep

    rms = np.full(image.shape, scenario.background.rms)
    found = sep.extract(
        image, threshold, err=rms, filter_kernel=kernel(scenario), filter_type="matched", minarea=1
    )
    return inside(found["x"], found["y"], scenario)


def with_photutils(image, scenario, threshold):
    from photutils.detection import find_peaks
    from scipy.signal import fftconvolve

    snr = fftconvolve(image, kernel(scenario), "same") / (
        scenario.background.rms * np.linalg.norm(kernel(scenario))
    )
    found = find_peaks(snr, threshold, box_size=15) if snr.max() > threshold else None
    return (
        inside([], [], scenario)
        if found is None
        else inside(found["x_peak"], found["y_peak"], scenario)
    )


def with_pixell(image, scenario, threshold):
    """Its matched filter, and peaks as its FinderSimple labels them: that fails under numpy 2."""
    from pixell import analysis, enmap, utils
    from scipy import ndimage

    shape, wcs = enmap.geometry(pos=(0, 0), shape=image.shape, res=utils.arcmin)
    data, ell = enmap.enmap(image[None], wcs), enmap.modlmap(shape, wcs)
    beam = np.exp(-0.5 * (ell * np.mean(scenario.radius) * utils.arcmin) ** 2)
    inverse_noise = 0 * beam + 1 / (scenario.background.rms * utils.arcmin) ** 2
    model = analysis.NmatConstcov(inverse_noise[None, None], enmap.ones(shape, wcs))
    rho, kappa = model.matched_filter(data, beam[None])
    snr = np.asarray(rho[0] / np.sqrt(kappa[0, 0]))
    labels, count = ndimage.label(snr > threshold)
    y, x = np.reshape(ndimage.center_of_mass(snr**2, labels, np.arange(1, count + 1)), (-1, 2)).T
    return inside(x, y, scenario)


# A peer's threshold is chosen in hindsight, as the best of these.
THRESHOLDS = (3.0, 3.25, 3.5, 3.75)
FINDERS = {
    "psnakes": (with_psnakes, (None, None)),
    "SEP": (with_sep, THRESHOLDS),
    "photutils": (with_photutils, THRESHOLDS),
    "pixell": (with_pixell, THRESHOLDS),
}


def nested_sampling(image, scenario):
    """dynesty with 500 live points, on the product's own compiled likelihood."""
    import dynesty

    from psnakes_dist.detection.likelihood.matched_filter import snr_at
    from psnakes_dist.detection.noise.estimation import estimate_noise
    from psnakes_dist.detection.noise.interface import Known
    from psnakes_dist.detection.observation.apodisation import apodise
    from psnakes_dist.detection.observation.inputs import Patch, SourceModel
    from psnakes_dist.detection.observation.psf import psf_of
    from psnakes_dist.detection.scene.residual import Residual
    from psnakes_dist.model.prior_table import tabulate

    patch = Patch(image[None], np.ones((1, *image.shape), bool), noise=scenario.background)
    psf = psf_of(patch, SourceModel(radius=tabulate(scenario.radius, "radius")))
    likelihood, edges = (
        Residual(apodised := apodise(patch), estimate_noise(apodised, psf, Known())).likelihood,
        (scenario.border, 200 - scenario.border),
    )
    low, high = np.array([edges, edges, scenario.amplitude, scenario.radius]).T

    def ln_likelihood(point):
        x, y, amplitude, radius = point
        s = amplitude * np.sqrt(np.pi) * radius / scenario.background.rms
        return s * (snr_at(likelihood, x, y, radius) - s / 2)

    sampler = dynesty.NestedSampler(
        ln_likelihood,
        lambda u: low + u * (high - low),
        4,
        nlive=500,
        rstate=np.random.default_rng(0),
    )
    sampler.run_nested(print_progress=False)


def floors(run):
    """Seconds to read the map once, and for one FFT pair on each patch."""
    from psnakes_dist.kernels import fourier
    from psnakes_dist.store.folder import Folder
    from psnakes_dist.store.store import Store

    store, start = Store.open(Folder.at(run)), time.perf_counter()
    np.fromfile(store.recipe.map_paths[0], ">f4").astype(np.float32)
    reading, image = time.perf_counter() - start, np.ones((store.layout.grid.size,) * 2)
    fourier.forward(image)
    start = time.perf_counter()
    for _ in range(len(store.layout)):
        fourier.filtered(fourier.forward(image), 1.0, image.shape)
    return {"reading": round(reading, 2), "ffts": round(time.perf_counter() - start, 2)}


def linear_filter(path, fwhm, white, lmax=4096):
    """The pixels that are local maxima above 4.5 sigma in the full-sky matched filter."""
    import ducc0
    from astropy.io import fits

    sky, arcmin = fits.getdata(path, 1).field(0).astype("f4").reshape(1, -1), np.radians(1 / 60)
    pixels = ducc0.healpix.Healpix_Base(int((sky.size // 12) ** 0.5), "RING")
    rings, ell = pixels.sht_info() | {"lmax": lmax, "spin": 0, "nthreads": 0}, np.arange(lmax + 1)
    beam = np.exp(-ell * (ell + 1) * (fwhm * arcmin) ** 2 / (16 * np.log(2)))
    cmb = np.interp(ell, *np.loadtxt(CMB_FILE).T, 0, 0) * 2 * np.pi / (ell * (ell + 1)).clip(1)
    gain = (beam / (cmb * beam**2 + (white * arcmin) ** 2)).astype("f4")
    alm = ducc0.sht.adjoint_synthesis(map=sky, **rings)
    alm *= np.concatenate([gain[m:] for m in ell])
    [filtered] = ducc0.sht.synthesis(alm=alm, **rings)
    high = np.flatnonzero(filtered > 4.5 * 1.4826 * np.median(np.abs(filtered[::97])))
    return high[(filtered[high, None] >= filtered[pixels.neighbors(high)]).all(axis=1)]


if __name__ == "__main__":
    print(len(linear_filter(sys.argv[1], float(sys.argv[2]), float(sys.argv[3]))))
