"""A report as its script reads it."""

import base64
import json
import re
import zlib

import numpy as np

from psnakes_dist.sky.geometry.frames import directions_of


def payload(html, name):
    return json.loads(re.search(rf'<script id="{name}"[^>]*>(.*?)</script>', html)[1])


def unpacked(parts, dtype):
    return np.frombuffer(zlib.decompress(base64.b64decode("".join(parts))), dtype)


def values_at(html, places):
    """The map, S/N, residual and depth, through wcslib's own Hammer projection."""
    from astropy.wcs import WCS

    sky = payload(html, "pictures")
    layers = unpacked(sky["layers"], "u1").reshape(4, *sky["shape"]).copy()
    layers[2] += layers[0]
    east, north, out = np.array(sky["axes"]) @ directions_of(places).T
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = ["RA---AIT", "DEC--AIT"]
    lon, lat = np.degrees([np.arctan2(east, out), np.arcsin(north)])
    plane = np.radians(wcs.wcs_world2pix(lon, lat, 1)).T
    x, y = np.rint((plane - sky["corner"]) / sky["pixel"]).astype(int).T
    found = layers[:, y, x]
    return np.where(found > 1, np.take_along_axis(np.array(sky["levels"]), found, 1), np.nan)


def stamps_of(html):
    """The model, residual and S/N of each row, and their pixel in arcmin."""
    stamps = payload(html, "rows")["stamps"]
    pixel, step, snr_step = unpacked(stamps["steps"], "<f4").reshape(-1, 3).T
    counts = unpacked(stamps["images"], "i1").reshape(3, -1, stamps["side"], stamps["side"])
    steps = np.array([step, step, snr_step])[..., None, None]
    return *np.where(counts == -128, np.nan, counts * steps), pixel
