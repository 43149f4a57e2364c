"""One field under many headers that mean the same gives the same sources."""

import numpy as np
import pytest
from astropy.coordinates import FK4, FK5, BarycentricMeanEcliptic, Galactic, SkyCoord
from astropy.io import fits
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

SIZE, PIXEL = 72, 0.5 / 3600  # small pixels, so that FK4's E-terms show
MAJOR, MINOR, ANGLE, HERTZ = 4.2 * PIXEL, 3.0 * PIXEL, 35.0, 1.4e9
CENTRE = SkyCoord(181.0, 58.0, unit="deg")
SOURCES = [(-18.2, -14.6, 400.0), (15.4, -9.1, 250.0), (-2.7, 19.3, 150.0)]  # east, north, mJy
FRAMES = [
    ("RA--", "DEC-", "icrs", {"RADESYS": "ICRS"}),
    ("RA--", "DEC-", FK5(), {"EQUINOX": 2000.0}),
    ("RA--", "DEC-", FK5(equinox="J1975"), {"RADESYS": "FK5", "EQUINOX": 1975.0}),
    ("RA--", "DEC-", FK4(), {"EPOCH": 1950.0}),
    ("RA--", "DEC-", FK4(), {"RADECSYS": "FK4"}),
    ("GLON", "GLAT", Galactic(), {"EQUINOX": 2000.0}),
    ("ELON", "ELAT", BarycentricMeanEcliptic(equinox="J2025"), {"EQUINOX": 2025.0}),
]
UNITS = {"Jy/beam": 1e3, "JY/BEAM": 1e3, "beam-1 Jy": 1e3, "mJy beam^-1": 1, "10**-6 Jy/beam": 1e-3}


def painted():
    """In mJy/beam, with east to the left and north up in ICRS."""
    north, west = np.indices((SIZE, SIZE)) - (SIZE - 1) / 2
    image, turn = np.random.default_rng(3).standard_normal((SIZE, SIZE)), np.radians(ANGLE)
    for east0, north0, peak in SOURCES:
        x, y = -west - east0, north - north0
        along, across = x * np.sin(turn) + y * np.cos(turn), x * np.cos(turn) - y * np.sin(turn)
        image += peak * 0.5 ** (4 * PIXEL**2 * ((along / MAJOR) ** 2 + (across / MINOR) ** 2))
    return image


@st.composite
def files(draw):
    lon, lat, frame, cards = draw(st.sampled_from(FRAMES))
    unit, scale = draw(st.sampled_from(list(UNITS.items())))
    data, cards, extensions = painted() / scale, dict(cards, BUNIT=unit), []
    centre = CENTRE.transform_to(frame)
    north = CENTRE.directional_offset_by(0, CENTRE.dec / 1e4).transform_to(frame)
    turn = centre.position_angle(north).rad
    matrix = PIXEL * np.array([[-np.cos(turn), np.sin(turn)], [np.sin(turn), np.cos(turn)]])
    if draw(st.booleans()):
        data, matrix = data[:, ::-1], matrix * [-1, 1]
    if draw(st.booleans()):
        data, matrix = data.T, matrix[:, ::-1]
    projection = draw(st.sampled_from(["SIN", "TAN", "ZEA"]))
    world = [
        (f"{lon}-{projection}", centre.spherical.lon.deg - 360 * draw(st.booleans())),
        (f"{lat}-{projection}", centre.spherical.lat.deg),
    ]
    if draw(st.booleans()):
        world, matrix = world[::-1], matrix[::-1]

    order = draw(st.sampled_from(["xy", "xyfs", "xysf", "fxy", "sfxy", "xyd", "xy|fs"]))
    real, axes = order.partition("|")[0], order.replace("|", "")
    data = data.reshape([SIZE if axis in "xy" else 1 for axis in real][::-1])
    first, style = axes.index("x") + 1, draw(st.sampled_from(["CD", "PC"]))
    for i, (kind, value) in enumerate(world):
        cards |= {f"CTYPE{first + i}": kind, f"CRVAL{first + i}": value}
        cards[f"CRPIX{first + i}"] = (SIZE + 1) / 2
        cards |= {f"CDELT{first + i}": PIXEL} if style == "PC" else {}
        for j in (0, 1):
            cards[f"{style}{first + i}_{first + j}"] = matrix[i, j] / (
                PIXEL if style == "PC" else 1
            )
    others = {"f": ("FREQ", HERTZ, 1e6), "s": ("STOKES", 1, 1), "d": ("", 0, 0)}
    for number, axis in enumerate(axes, 1):
        if axis in others:
            keys = (f"{key}{number}" for key in ("CTYPE", "CRVAL", "CDELT"))
            cards |= dict(zip(keys, others[axis], strict=True)) | {f"CRPIX{number}": 1}
    if first == 1 and draw(st.booleans()):
        cards |= {"A_ORDER": 2, "B_ORDER": 2, "A_2_0": 0.01, "B_0_2": -0.01}

    angle, kept_in = (
        (ANGLE + np.degrees(turn)) % 180,
        draw(st.sampled_from(["cards", "history", "table"])),
    )
    if kept_in == "cards":
        cards |= {"BMAJ": MAJOR, "BMIN": MINOR, "BPA": angle}
    elif kept_in == "history":
        cards["HISTORY"] = f"AIPS   CLEAN BMAJ=  {MAJOR:.4E} BMIN=  {MINOR:.4E} BPA= {angle:.2f}"
    else:
        beam = [
            ("BMAJ", "arcsec", MAJOR * 3600),
            ("BMIN", "arcsec", MINOR * 3600),
            ("BPA", "deg", angle),
        ]
        columns = [fits.Column(name, "E", unit, array=[value]) for name, unit, value in beam]
        extensions = [fits.BinTableHDU.from_columns(columns, name="BEAMS")]
    kind = draw(st.sampled_from([fits.PrimaryHDU, fits.ImageHDU]))
    image = kind(data.astype(draw(st.sampled_from(["f4", "f8"]))))
    image.header.update(cards)
    return fits.HDUList([fits.PrimaryHDU()] * (kind is fits.ImageHDU) + [image, *extensions])


@pytest.mark.slow
@settings(max_examples=30, suppress_health_check=list(HealthCheck))
@given(hdus=files())
def test_the_same_sources(survey, tmp_path, hdus):
    hdus.writeto(tmp_path / "map.fits", overwrite=True)
    table = survey({"maps": [tmp_path / "map.fits"]}, overwrite=True)
    table = table[table["snr"] > 5]
    east, north, peak = np.transpose(SOURCES)
    truth = SkyCoord(east * PIXEL, north * PIXEL, unit="deg", frame=CENTRE.skyoffset_frame())
    assert list(table["flux"]) == pytest.approx(peak, abs=2)
    assert SkyCoord(table["ra"], table["dec"]).separation(truth).arcsec.max() < 0.05
    assert table.meta["AREA"] == pytest.approx((SIZE * PIXEL) ** 2, rel=0.08)
