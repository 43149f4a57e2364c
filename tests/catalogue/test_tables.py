import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from psnakes_dist import InputError
from psnakes_dist.catalogue.reading.sources import read_sources
from psnakes_dist.catalogue.writing.writers import encode

ROWS = [("A b", 10.5, -0.25, 1.5), ("Ü", 350.125, 45.0, 0.02)]


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=150)
@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    separator=st.sampled_from([",", ";", "\t", "|", "  "]),
    case=st.sampled_from([str, str.upper, str.lower]),
    title=st.sampled_from([[], ["My sources, 2020", ""], ["# ra and dec are J2000"]]),
    decimal_comma=st.booleans(),
    blank_rows=st.booleans(),
)
def test_a_table_as_people_save_it(
    tmp_path, encoding, newline, separator, case, title, decimal_comma, blank_rows
):
    lines = [*title, separator.join(map(case, ["Name", "RA", "Dec", "Flux_Jy"]))]
    for name, *numbers in ROWS:
        cells = [
            str(number).replace(".", "," if decimal_comma and separator != "," else ".")
            for number in numbers
        ]
        lines += [separator.join([f'"{name}"', *cells])] + [separator * 3] * blank_rows
    (tmp_path / "table").write_bytes(newline.join(lines).encode(encoding))
    assert [tuple(row) for row in read_sources(tmp_path / "table")] == [
        (*row[:3], 1000 * row[3]) for row in ROWS
    ]


@pytest.mark.parametrize(
    "text",
    [
        "_RAJ2000\t_DEJ2000\nh:m:s\td:m:s\n---\t---\n00 42 00.0\t-00 15 00",
        "ra,dec\n00h42m00s,-00d15m00s",
        "# ra dec\n10.5 −0.25",
        "RA (h),DECdeg\n0.7,-0.25",
        "glon,glat\n{0.l.deg},{0.b.deg}".format(SkyCoord(10.5, -0.25, unit="deg").galactic),
    ],
)
def test_positions_in_other_forms(tmp_path, text):
    (tmp_path / "table").write_text(text, "utf-8")
    assert tuple(read_sources(tmp_path / "table")[0]) == pytest.approx((10.5, -0.25))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a,b\n1,2", 'columns={"ra": '),
        ("ra,dec\n1,2\n3,x4", "Line 3"),
        ("ra,dec\n1,2\n3,4,5", "Line 3"),
        ("ra,dec\n1,95", "beyond"),
        ("ra;dec;flux\n1;2;1,234", "1,234"),
        ("ra;dec;flux\n1,5;2;1.234", "1.234"),
        ("ra,dec\n01:00:00,2\n15.0,2", "mixes"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_refused(tmp_path, text, cause):
    (tmp_path / "table").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_sources(tmp_path / "table")


def test_published_catalogues(data):
    wmap = read_sources(data / "wmap_ptsrc_catalog_9yr_v5p1.txt", {"flux": "Flux_K"})
    assert len(wmap) == 501
    assert tuple(wmap["ra", "dec", "flux"][1]) == pytest.approx((1.52625, -6.386667, 2200))
    parkes = read_sources(data / "PKSCAT90_parkes.txt", {"flux": "S2700"})
    assert len(parkes) == 8264
    assert tuple(parkes["ra", "dec", "flux"][1]) == pytest.approx(
        (0.7375, -0.413056, 220), abs=1e-5
    )


@pytest.mark.parametrize("suffix", [".fits", ".ecsv", ".csv", ".vot"])
@pytest.mark.parametrize("rows", [5, 0])
def test_every_format_reads_back(finished_run, tmp_path, suffix, rows):
    table = Table.read(finished_run / "catalogue.fits", character_as_bytes=False)[:rows]
    (tmp_path / f"t{suffix}").write_bytes(encode(table, f"t{suffix}"))
    again = read_sources(tmp_path / f"t{suffix}")
    assert list(again["name"]) == list(table["name"])
    np.testing.assert_allclose(
        [again["ra"], again["flux"]], [table["ra"], table["flux"]], rtol=1e-12
    )


def test_regions_have_one_circle_for_each_row(finished_run):
    table = Table.read(finished_run / "catalogue.fits")
    frame, *circles = encode(table, "t.reg").decode().splitlines()[1:]
    ra, dec, arcsec = map(float, circles[0].split("(")[1].split('")')[0].split(","))
    assert (frame, len(circles)) == ("icrs", len(table))
    assert (ra, dec, arcsec) == pytest.approx(
        (table["ra"][0], table["dec"][0], 120 * table["radius"][0]), rel=1e-5
    )


def test_users_text_stays_text(tmp_path):
    table = Table(
        {"name": ["=cmd()", "ok"], "dec": [-1.0, 2.0]}, meta={"INPUT1": "cártе\n'x'/" * 20}
    )
    assert encode(table, "t.csv").decode().split()[1] == "'=cmd(),-1.0"
    (tmp_path / "t.fits").write_bytes(encode(table, "t.fits"))
    assert (
        fits.getheader(tmp_path / "t.fits", 1)["INPUT1"].encode().decode("unicode_escape")
        == table.meta["INPUT1"]
    )


@pytest.mark.parametrize("kind", ["fits", "ecsv", "csv", "vot", "mrt"])
def test_empty_cells_stay_empty(tmp_path, kind):
    table = Table(
        {"a": [1, 2], "text": ["x", "y"], "raw": [b"x", b"y"], "is": [True] * 2}, masked=True
    )
    for name in table.colnames[1:]:
        table[name].mask[1] = True
    (path := tmp_path / f"t.{kind}").write_bytes(encode(table, f"t.{kind}"))
    full, empty = Table.read(path, format="ascii.mrt" if kind == "mrt" else None)
    assert (full["text"], full["raw"]) == ("x", "x") and full["is"]
    assert not any(empty[name] for name in table.colnames[1:])


@pytest.mark.parametrize("first", ["M 31,,", "x,--,--", "A,n/a,"])
def test_a_first_row_without_a_position_is_not_taken_for_units(tmp_path, first):
    (tmp_path / "t.csv").write_text(f"name,ra,dec\n{first}\nB,1,2\nC,3,")
    table = read_sources(tmp_path / "t.csv")
    assert len(table) == 1 and table.meta["unplaced"] == 2 and "line 2, 4" in table.meta["notes"][0]


@pytest.mark.parametrize("suffix", [".fits", ".ecsv", ".csv", ".vot"])
def test_any_name_comes_back(tmp_path, suffix):
    names = ["ω Cen", "Barnard's <&>", "𝔁 星", "plain"]
    table = Table({"name": names, "ra": np.arange(4.0), "dec": np.ones(4)})
    table["ra"].description = "α"
    (tmp_path / f"t{suffix}").write_bytes(encode(table, f"t{suffix}"))
    assert list(read_sources(tmp_path / f"t{suffix}")["name"]) == names


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "cp1252"])
def test_a_table_in_another_encoding_is_refused_with_the_cure(tmp_path, encoding):
    (tmp_path / "table").write_text("name,ra,dec\nBoötes,1,2", encoding)
    with pytest.raises(InputError, match="save it as UTF-8"):
        read_sources(tmp_path / "table")


@pytest.mark.parametrize(("encoding", "name"), [("utf-8", "Boötes"), ("latin-1", r"Bo\xf6tes")])
def test_names_that_other_programs_put_in_fits(tmp_path, encoding, name):
    Table({"name": ["Boötes".encode(encoding)], "ra": [1.0], "dec": [2.0]}).write(
        tmp_path / "t.fits"
    )
    assert list(read_sources(tmp_path / "t.fits")["name"]) == [name]


def test_a_name_cannot_leave_its_regions_label():
    table = Table({"name": ["a}; circle(1,1,1)\nbox(1)"], "x": [1.0], "y": [2.0]})
    assert encode(table, "t.reg").decode().splitlines()[1:] == [
        "image",
        "point(2.000000,3.000000) # color=green text={a), circle(1,1,1) box(1)}",
    ]


@pytest.mark.parametrize(("mark", "other"), [".,", ",."])
def test_the_positions_show_the_decimal_mark_of_every_column(tmp_path, mark, other):
    lines = ["ra;dec;flux;z;count", f"10{mark}5;2;1{mark}234;0{mark}158;1{other}200", "3;4;5;;17"]
    (tmp_path / "mine.csv").write_text("\n".join(lines))
    table = read_sources(tmp_path / "mine.csv", others=True)
    assert list(table["flux"]) == [1.234, 5] and table["input_z"].tolist() == [0.158, None]
    assert list(table["input_count"]) == [f"1{other}200", "17"]
