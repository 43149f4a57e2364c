"""The Virtual Observatory's word for what each column holds: its UCD, of version 1+."""

import re

BAND = r"(_\d+(p\d+)?(_\d+)?)?"  # the label of a band, like _150
# A pattern of names, and their UCD. An error's follows from that of its quantity.
UCDS = {
    "name": "meta.id;meta.main",
    "ra": "pos.eq.ra;meta.main",
    "dec": "pos.eq.dec;meta.main",
    "glon": "pos.galactic.lon",
    "glat": "pos.galactic.lat",
    "position": "pos.eq",
    "offset": "pos.angDistance",
    "amplitude": "phot.flux.density.sb",
    f"(point_|extended_)?flux(_[qup]|_p_upper)?{BAND}(_deboosted)?": "phot.flux.density",
    "radius|theta500|sizes|posterior_sizes": "phys.angSize",
    "major": "phys.angSize.smajAxis",
    "minor": "phys.angSize.sminAxis",
    "angle": "pos.posAng",
    f"pol_angle{BAND}": "pos.posAng;phys.polarization.linear",
    f"pol_fraction{BAND}": "phys.polarization.linear",
    "snr(_fixed)?": "stat.snr",
    "ln_odds": "stat.likelihood",
    "(dusty_|match_|no_match_|variable_)?probability|posterior": "stat.probability",
    "(band_)?covariance": "stat.covariance",
    "reduced_chi2": "stat.fit.chi2",
    "patch|zone": "meta.id.part",
    "group": "meta.id.assoc",
    "match": "meta.id.cross",
    "match_ra": "pos.eq.ra",
    "match_dec": "pos.eq.dec",
    "best": "meta.code",
    "flags": "meta.code.qual",
    "bands": "instr.bandpass",
    "note": "meta.note",
    "spectral_index": "spect.index",
    "z": "src.redshift",
    "M500(_uncorrected)?": "phys.mass",
    # The vocabulary has no word for a Compton parameter.
    "y0(_fixed)?|Y(500|5R500|_at_size)?|posterior_Y": "phys.absorption.opticalDepth",
}


def ucd_of(name: str) -> str | None:
    """None for a column that is not one of psnakes's."""
    stem = re.sub("_err(_total)?$", "", name)
    ucd = next((own for pattern, own in UCDS.items() if re.fullmatch(pattern, stem)), None)
    return ucd if ucd is None or stem == name else f"stat.error;{ucd}"
