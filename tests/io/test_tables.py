import contextlib
import datetime
import zipfile

import geopandas as gpd
import numpy as np
import openpyxl
import pandas as pd
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from covmap import InputError
from covmap.io.folder import write_csv
from covmap.io.tables import read_table
from tests.io.damage import damaged

KEYS = ("id", "lon", "lat", "x", "y", "height_m", "frequency_mhz", "eirp_dbm", "azimuth_deg")
PLAIN = "id,lon,lat,height_m\n007,24.95,60.17,30.5\nTöölö,-3.5,-0.25,8\n"
SEMICOLONS = PLAIN.replace(",", ";").replace(".", ",")
ROWS = [
    {"id": "007", "lon": 24.95, "lat": 60.17, "height_m": 30.5},
    {"id": "Töölö", "lon": -3.5, "lat": -0.25, "height_m": 8},
]
SAVED = {
    "bom": PLAIN.encode("utf-8-sig"),
    "windows": SEMICOLONS.replace("\n", "\r\n").encode("cp1252"),
    "unicode text": PLAIN.replace(",", "\t").encode("utf-16"),
    "old mac": PLAIN.replace("\n", "\r").encode(),
    "spaces": PLAIN.replace(",", "   ").encode(),
    "sep line": f"sep=;\n{SEMICOLONS}".encode(),
    "title and blanks": ("Sites, by lon;;;\n;;;\n" + SEMICOLONS.replace("\n", ";;\n;;;\n\n")).encode(),
    "headings": PLAIN.replace("id,lon,lat,height_m", 'ID, Longitude ,"Latitude\n(deg)",Antenna Height [m]').encode(),
    "from a chat": f"```csv\n{PLAIN}```\n".replace("ö", "o\u0308").replace("30.5", "３０．５").encode(),
    "header twice": PLAIN.replace("Töölö", "id,lon,lat,height_m\n# moved,,,\nTöölö").encode(),
    "guarded text": PLAIN.replace("007", '="007"').replace("-3.5", "−3.5").replace(",8", ",8 m").encode(),
}


def records(path, renames=(), **options):
    return list(read_table(path, KEYS, dict(renames), "sites", **options).records(KEYS, text=["id"]))


def read(tmp_path, text, name="t.csv", **options):
    (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return records(tmp_path / name, **options)


@pytest.mark.parametrize("way", SAVED)
def test_text_as_people_save_it(tmp_path, way):
    assert read(tmp_path, SAVED[way]) == ROWS


def test_a_stated_encoding(tmp_path):
    assert read(tmp_path, "id,x\nМосква,1".encode("cp1251"), encoding="cp1251") == [{"id": "Москва", "x": 1}]


@pytest.mark.parametrize(
    ("cell", "other", "expected"),
    [
        ("1,800", "30.5", 1800),
        ("1,800", "30,5", 1.8),
        ("1.800", "30", 1.8),
        ("1,800", "30", "1,800 (thousands or decimals?)"),
        ("1.800", "30,5", "1.800 (thousands or decimals?)"),
        ("1.800,5", "30", 1800.5),
        ("1,800.5", "30", 1800.5),
        ("1\u00a0800", "30", 1800),
        ("4'184'111.25", "30", 4184111.25),
        ("1800 MHz", "30", 1800),
        ("1.8 GHz", "30", "1.8 GHz"),
        ("18 00", "30", "18 00"),
        ("#N/A", "30", "#N/A"),
    ],
)
def test_a_number_is_read_only_where_it_has_one_meaning(tmp_path, cell, other, expected):
    assert read(tmp_path, f"frequency_mhz;height_m\n{cell};{other}")[0]["frequency_mhz"] == expected


@pytest.mark.parametrize(
    "cell",
    ["21°15'18\"S", "S 21° 15.3′", "-21 15 18", "21:15:18,0 s", "21-15-18.0S", "21d15m18sS", "21S151800", "21.255°S"],
)
def test_degrees_minutes_and_seconds(tmp_path, cell):
    assert read(tmp_path, f"lat|lon\n{cell}|-0 30 0") == [{"lat": pytest.approx(-21.255), "lon": -0.5}]


@pytest.mark.parametrize("cell", ["21°15'18\"W", "21 75 0", "-21 15 N", "21.5 15", '21°18"'])
def test_doubtful_degrees_are_no_number(tmp_path, cell):
    assert read(tmp_path, f"lat|lon\n{cell}|0")[0]["lat"] == cell


def test_a_unit_in_the_heading_or_the_mapping_is_converted(tmp_path):
    found = read(tmp_path, "AGL,Freq (GHz),EIRP dBW\n100,1.8,20", renames={"height_ft": "agl"})
    assert found == [pytest.approx({"height_m": 30.48, "frequency_mhz": 1800, "eirp_dbm": 50})]


@pytest.mark.parametrize(
    ("text", "renames", "said"),
    [
        ("x,AGL (ft)\n1,2", {"height_m": "AGL (ft)"}, "says that it is in ft. Map it as height_ft"),
        ("x,AGL\n1,2", {"hieght_m": "AGL"}, "Did you mean 'height_m'"),
        ("x,AGL\n1,2", {"height_m": "ALG"}, "unknown column 'ALG'"),
        ("x,y,x\n1,2,3", {}, "two columns named 'x'"),
        ("longitude,lng\n1,2", {}, "both mean lon"),
        ("1,2\n3,4", {}, "no header row"),
        ("x,y\n1,2\n1,5,2\n", {}, "row 3: has 3 cells"),
        ('x,y,id\n1,2,"A\n3,4,B\n', {}, "row 2: a quotation mark is not closed"),
        ("x,y\n" + "1,2\n" * 11, {}, "limit of 10 rows"),
        ("id,x\nA,1\nTotal,1\n", {}, "row 3: is a row of totals"),
        ("PK\x03\x04", {}, "cannot be read as a workbook"),
    ],
)
def test_a_bad_table_is_refused_with_its_cause(tmp_path, text, renames, said):
    with pytest.raises(InputError, match=said):
        read(tmp_path, text, renames=renames, max_rows=10)


def workbook(path, *rows):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    sheet = book.create_sheet("Sites")
    for row in rows:
        sheet.append(row)
    book.save(path)
    return book, sheet


def test_a_workbook_with_a_title_merged_cells_and_formatted_ids(tmp_path):
    rows = ["Rollout"], [], [None, "ID", "Lon", "Height (m)"], [None, 7, 24.95, 30], [None, "090e", None, "8,5"]
    book, sheet = workbook(path := tmp_path / "t.xlsx", *rows)
    sheet["B4"].number_format = "000"
    sheet.merge_cells("C4:C5")
    sheet["XFD1048576"].number_format = "0.0"
    book.save(path)
    assert records(path) == [{"id": "007", "lon": 24.95, "height_m": 30}, {"id": "090e", "lon": 24.95, "height_m": 8.5}]
    assert read_table(path, KEYS, {}, "sites").row_name(1) == "row 5"


def test_dates_and_formulas_without_values_are_neither_numbers_nor_empty(tmp_path):
    workbook(path := tmp_path / "t.xlsx", ["x", "azimuth"], [1, "=A2*120"], [2, datetime.date(2024, 5, 12)])
    assert read_table(path, KEYS, {}, "sites").numbers("azimuth_deg")[1].all()


def test_two_sheets_of_sites_need_a_choice(tmp_path):
    book, sheet = workbook(path := tmp_path / "t.xlsx", ["x", "y"], [1, 2])
    book.copy_worksheet(sheet)["A2"] = 5
    book.save(path)
    with pytest.raises(InputError, match=r"sites\.layer"):
        records(path)
    assert records(path, layer="Sites Copy") == [{"x": 5, "y": 2}]


@pytest.mark.parametrize("suffix", ["gpkg", "geojson", "fgb", "parquet", "shp", "zip"])
def test_point_layers(tmp_path, suffix):
    layer = gpd.GeoDataFrame({"id": ["007"], "height_m": [30.5]}, geometry=[shapely.MultiPoint([(5, 7, 9)])], crs=32610)
    path = tmp_path / f"t.{suffix}"
    if suffix == "zip":
        layer.to_file(tmp_path / "t.shp")
        with zipfile.ZipFile(path, "w") as archive:
            for part in tmp_path.glob("t.[sdp]*"):
                archive.write(part, f"export/{part.name}")
                archive.writestr(f"__MACOSX/export/._{part.name}", "junk")
    else:
        (layer.to_parquet if suffix == "parquet" else layer.to_file)(path)
    assert records(path) == [{"id": "007", "height_m": 30.5, "x": 5, "y": 7}]
    assert read_table(path, KEYS, {}, "sites").crs.to_epsg() == 32610


def test_parquet_without_geometry(tmp_path):
    pd.DataFrame(ROWS).to_parquet(tmp_path / "t.parquet")
    assert records(tmp_path / "t.parquet") == ROWS


@pytest.mark.parametrize(
    ("west", "height", "lon", "height_m"),
    [("74 15 0", "100", -74.25, 30.48), ("-11.5", "30 meters", 11.5, 30), ("348.5 ; Bavaria", "30m", 11.5, 30)],
)
def test_a_splat_site_counts_west_and_feet(tmp_path, west, height, lon, height_m):
    found = read(tmp_path, f"W1\n40 30 0\n{west}\n{height}\n", "a.qth")
    assert found == [pytest.approx({"id": "W1", "lon": lon, "lat": 40.5, "height_m": height_m})]


def test_written_csv_holds_no_formula_and_reads_back(tmp_path):
    write_csv(pd.DataFrame({"id": ["=1+1", "-A", "-5"], "x": [-1.5, 2, 3]}), tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_text() == "id,x\n'=1+1,-1.5\n'-A,2.0\n-5,3.0\n"
    assert [row["id"] for row in records(tmp_path / "t.csv")] == ["=1+1", "-A", "-5"]


@pytest.mark.parametrize("name", ["t.csv", "t.qth", "t.xlsx"])
@given(data=st.data())
def test_any_bytes_give_a_table_or_a_clear_error(tmp_path_factory, name, data):
    path = tmp_path_factory.getbasetemp() / f"fuzzed-{name}"
    if not (book := path.with_name("good.xlsx")).exists():
        workbook(book, ["x", "y"], [1, 2])
    good = {"t.csv": SAVED["headings"], "t.qth": b"A\n40 48 8.0\n74 14 47\n98 m\n"}.get(name) or book.read_bytes()
    path.write_bytes(data.draw(damaged(good)))
    with contextlib.suppress(InputError):
        table = read_table(path, KEYS, {}, "sites")
        assert len(list(table.records(KEYS, ["id"]))) == len(table.typed_frame(["id"]))
        for values, bad in map(table.numbers, table.columns):
            assert not np.isinf(values[~bad]).any()
