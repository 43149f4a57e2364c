"""How many clusters there are of each mass and redshift: Tinker et al. (2008), by colossus."""

import numpy as np
from scipy.interpolate import RectBivariateSpline

from psnakes_dist.model.scaling import ScalingRelation

MASSES = np.geomspace(1e12, 1e16, 41)  # solar
REDSHIFTS = np.geomspace(1, 11, 21) - 1
BARYONS, TILT = 0.16, 0.965  # their share of the matter, and n_s; the slope hardly feels either


def ln_mass_function(relation: ScalingRelation) -> RectBivariateSpline:
    """ln (dn / d ln M500), in a comoving volume, as a function of z and ln M500."""
    from colossus.cosmology import cosmology
    from colossus.lss.mass_function import massFunction

    ours, before = relation.cosmology, cosmology.current_cosmo
    own = cosmology.Cosmology(
        "psnakes",
        H0=ours.H0.value,
        Om0=ours.Om0,
        Ob0=BARYONS * ours.Om0,
        sigma8=relation.sigma8,
        ns=TILT,
        de_model="w0",
        w0=float(ours.w(0)),
        persistence="",  # or it would keep files in the user's home
    )
    cosmology.setCurrent(own)
    try:
        counts = [
            massFunction(MASSES * ours.h, z, mdef="500c", model="tinker08", q_out="dndlnM")
            for z in REDSHIFTS
        ]
    finally:
        cosmology.setCurrent(before)
    return RectBivariateSpline(REDSHIFTS, np.log(MASSES), np.log(np.maximum(counts, 1e-300)))
