"""Tables of other equinoxes, against astropy's own conversion."""

import io

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import FK4, FK5, SkyCoord
from astropy.io import fits, votable
from astropy.table import Table

from psnakes_dist import InputError
from psnakes_dist.catalogue.reading.sources import read_sources

RA, DEC = [10.5, 201.0, 359.9], [-0.25, 60.0, -88.0]
B1950, J1975, ICRS = FK4(), FK5(equinox="J1975"), "icrs"


def assert_read_in(path, frame):
    table = read_sources(path)
    read = SkyCoord(table["ra"], table["dec"], unit="deg")
    assert read.separation(SkyCoord(RA, DEC, unit="deg", frame=frame).icrs).arcsec.max() < 0.005
    assert bool(table.meta["notes"]) == (frame is not ICRS)


@pytest.mark.parametrize("hdu", [0, 1])
@pytest.mark.parametrize(
    ("cards", "frame"),
    [
        ({"EQUINOX": 1950.0}, B1950),
        ({"EQUINOX": "B1950"}, B1950),
        ({"RADESYS": "FK4"}, B1950),
        ({"RADECSYS": "FK4", "EPOCH": 1950}, B1950),
        ({"EPOCH": 1950.0}, B1950),
        ({"RADESYS": "FK5", "EQUINOX": 1975.0}, J1975),
        ({"EQUI1": 1950.0, "EQUI2": 1950.0, "EQUINOX": 2000}, B1950),
        ({"TCOMM1": "Right ascension (B1950)"}, B1950),
        ({"EPOCH": 2015.5}, ICRS),
        ({"RADESYS": "ICRS", "EQUINOX": 1950.0}, ICRS),
        ({"TCOMM1": "RA (J2000), precessed from B1950", "EQUINOX": 1950}, ICRS),
        ({"TCOMM1": "Right ascension at Ep=J2016.0"}, ICRS),
    ],
)
def test_fits_cards(tmp_path, cards, frame, hdu):
    hdus = fits.HDUList([fits.PrimaryHDU(), fits.table_to_hdu(Table({"RA": RA, "DEC": DEC}))])
    hdus[hdu].header.update(cards)
    hdus.writeto(tmp_path / "t.fits")
    assert_read_in(tmp_path / "t.fits", frame)


@pytest.mark.parametrize(
    ("head", "frame"),
    [
        ("RAB1950,DEB1950", B1950),
        ("RA (1950),Dec (1950)", B1950),
        ("ra_b1950,dec_b1950", B1950),
        ("# EQUINOX = 1950.0\nra,dec", B1950),
        ("# Positions are B1950\nra,dec", B1950),
        ("#Coosys\tB1950:\teq_FK4 B1950\nRA,Dec", B1950),
        ("#Column\tRA\t(F8.4)\tRight ascension (FK5) Equinox=J1975.0\nRA,Dec", J1975),
        ("# Positions were B1950\nRAJ2000,DEJ2000", ICRS),
        ("# Positions by Smith (1990), of the field B1938+666\nra,dec", ICRS),
        ("# Coordinates converted from B1950 to J2000\nra,dec", ICRS),
        ("# Positions precessed from FK4 (B1950.0)\nra,dec", ICRS),
        ("# Positions: B1950 -> J2000\nra,dec", ICRS),
        ("# Positions precessed from J2000 to B1950\nra,dec", B1950),
        ("# Positions at epoch 2016.0\nra,dec", ICRS),
        ("# Names are B1950\nra,dec", ICRS),
        ("# ra and dec of PKS B1934-638 and others\nra,dec", ICRS),
    ],
)
def test_text(tmp_path, head, frame):
    rows = "".join(f"\n{ra},{dec}" for ra, dec in zip(RA, DEC, strict=True))
    (tmp_path / "t.csv").write_text(head + rows)
    assert_read_in(tmp_path / "t.csv", frame)


@pytest.mark.parametrize("referred_to", [True, False])
def test_a_votables_coosys(tmp_path, referred_to):
    document = votable.from_table(Table({"ra": RA, "dec": DEC}))
    systems = document.resources[0].coordinate_systems
    if referred_to:
        systems.append(votable.tree.CooSys("other", system="ICRS"))
        for field in document.get_first_table().fields:
            field.ref = "old"
    systems.append(votable.tree.CooSys("old", system="eq_FK4", equinox="B1950"))
    document.to_xml(stream := io.BytesIO())
    (tmp_path / "t.vot").write_bytes(stream.getvalue())
    assert_read_in(tmp_path / "t.vot", B1950)


@pytest.mark.parametrize("name", ["t.ecsv", "t.fits"])
def test_what_astropy_stores(tmp_path, name):
    Table({"ra": RA, "dec": DEC}, meta={"equinox": "B1950"}).write(tmp_path / name)
    assert_read_in(tmp_path / name, B1950)
    place = SkyCoord(RA * u.deg, DEC * u.deg, frame=B1950)
    Table({"place": place}).write(tmp_path / name, overwrite=True)
    np.testing.assert_allclose(read_sources(tmp_path / name)["dec"], place.icrs.dec.deg, atol=1e-9)


def test_comments_of_two_minds_are_refused(tmp_path):
    (tmp_path / "t.csv").write_text("# B1950 names, J2000 positions\nra,dec\n1,2")
    with pytest.raises(InputError, match="name both B1950 and J2000"):
        read_sources(tmp_path / "t.csv")


def test_two_equinoxes_are_refused(tmp_path):
    (tmp_path / "t.csv").write_text("RAJ2000,DEB1950\n1,2")
    with pytest.raises(InputError, match="both B1950 and J2000"):
        read_sources(tmp_path / "t.csv")


def test_both_positions_of_the_parkes_catalogue_agree(data):
    path = data / "PKSCAT90_parkes.txt"
    old, new = read_sources(path, {"ra": "RAB1950", "dec": "DEB1950"}), read_sources(path)
    old, new = (SkyCoord(table["ra"], table["dec"], unit="deg") for table in (old, new))
    assert old.separation(new).arcsec.max() < 2
