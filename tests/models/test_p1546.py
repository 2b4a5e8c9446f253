"""ITU-R P.1546-6, against ITU's validation results, the formula sheet and hand arithmetic."""

import csv
import json
import os
from math import exp, log, log10, nan, sqrt

import numpy as np
import openpyxl
import pytest
import xlrd

from covmap import models
from covmap._jit.fuse import Formula, Loop
from covmap.errors import InputError
from covmap.models.p1546 import p1546_db
from covmap.models.p1546_curves import WHERE_PUBLISHED
from covmap.models.p1546_tables import read_p1546_tables
from tests.scenes import ROOT, shared

SPREADSHEET = "data/itu-p1546/P1546_tabulated_field_strength.xls"
AREAS = {1: "sea", 2: "rural", 3: "suburban", 4: "urban", 5: "dense-urban"}


@pytest.fixture(scope="module")
def tables():
    return read_p1546_tables(shared(SPREADSHEET))


@pytest.fixture(scope="module")
def book():
    return xlrd.open_workbook(shared(SPREADSHEET))


@pytest.fixture(scope="module")
def field(tables):
    """The field in dBµV/m, on a level path to a receiver at 10 m unless told otherwise."""

    def at(distance_km, frequency_mhz, tx_height_m, rx_height_m=10.0, **keys):
        keys.setdefault("ground_rise_m", tx_height_m - rx_height_m)
        loss_db = p1546_db(1000 * distance_km, frequency_mhz, tx_height_m, tables, rx_height_m, **keys)
        return 139.3 + 20 * log10(frequency_mhz) - loss_db

    return at


def curve(book, figure, height_m, distance_km):
    """One of ITU's curves, straight from the spreadsheet."""
    sheet = book.sheet_by_name(f"Figure {figure}")
    values = sheet.col_values(sheet.row_values(5).index(height_m), 6)
    return np.interp(log(distance_km), np.log(sheet.col_values(1, 6)), values)


def d06_km(frequency_mhz, h1_m, h2_m):
    return 1 / (1 / (0.0000389 * frequency_mhz * h1_m * h2_m) + 1 / (4.1 * (sqrt(h1_m) + sqrt(h2_m))))


def test_reference_rows():
    with (ROOT / "tests" / "models" / "reference.csv").open(encoding="utf-8") as file:
        rows = [row for row in csv.DictReader(file) if row["id"].startswith("p1546-")]
    assert len(rows) == 10
    for row in rows:
        names = {"f_mhz": "frequency_mhz", "h2_m": "rx_height_m"}
        inputs = {names.get(name, name): value for name, value in json.loads(row["inputs"]).items()}
        if "d_km" in inputs:
            inputs["distance_m"] = 1000 * inputs.pop("d_km")
        result = getattr(models, row["id"].replace("-", "_"))(**inputs)
        assert result == pytest.approx(float(row["expected"]), abs=float(row["tolerance"])), row


# ITU's validation set


def block(lines, name):
    rows = lines[lines.index(f"{{Begin of {name}}}") + 1 : lines.index(f"{{End of {name}}}")]
    return [[float(cell) if cell.strip() else nan for cell in row.split(",")] for row in rows if row.count(",") > 3]


def mean_ground_m(x_m, z_m, on_points):
    """From 3 to 15 km, or over the last four fifths of a shorter path. ITU moves both limits in to profile points."""
    start_m, end_m = (3000, 15000) if x_m[-1] >= 15000 else (0.2 * x_m[-1], x_m[-1])
    at_m = x_m[(x_m >= start_m) & (x_m <= end_m)]
    if not on_points:
        at_m = np.r_[start_m, at_m, end_m]
    return np.trapezoid(np.interp(at_m, x_m, z_m), at_m) / (at_m[-1] - at_m[0])


def horizon_deg(x_m, z_m, height_m, reach_m):
    """The highest elevation of the ground, from an antenna on the first point, over a flat earth."""
    seen = (x_m > 0) & (x_m <= reach_m)
    return np.degrees(np.arctan((z_m[seen] - z_m[0] - height_m) / x_m[seen])).max()


def links_of(path, on_points):
    """The model's arguments and ITU's loss, for each case in a profile file."""
    lines = [line.strip() for line in path.read_text("latin-1").splitlines()]
    x_km, z_m, cover, cover_m, zone = np.array([row[:5] for row in block(lines, "Profile")]).T
    x_m = np.round(1000 * x_km, 6)
    backwards = "First Point TX or RX:,R" in lines
    if backwards:
        x_m, z_m, cover, cover_m, zone = x_m[-1] - x_m[::-1], z_m[::-1], cover[::-1], cover_m[::-1], zone[::-1]
    wet = np.isin(zone, (1, 3)).astype(float)  # sea, and coastal land
    for row in block(lines, "Measurements"):
        tx_height_m, rx_height_m = (row[3], row[1]) if backwards else (row[1], row[3])
        link = {
            "distance_m": x_m[-1],
            "frequency_mhz": row[0],
            "tx_height_m": tx_height_m,
            "rx_height_m": rx_height_m,
            "effective_height_m": tx_height_m + z_m[0] - mean_ground_m(x_m, z_m, on_points),
            "rx_clearance_deg": horizon_deg(x_m[-1] - x_m[::-1], z_m[::-1], rx_height_m, 16000),
            "tx_clearance_deg": horizon_deg(x_m, z_m, tx_height_m, 15000),
            "ground_rise_m": z_m[-1] - z_m[0],
            "sea_fraction": np.trapezoid(wet, x_m) / x_m[-1],
            # One profile has no cover codes. ITU's log for it says suburban, with clutter 0 m high.
            "rx_area": AREAS.get(cover[-1], "suburban"),
            "rx_clutter_m": np.nan_to_num(cover_m[-1]),
            "tx_clutter_m": np.nan_to_num(cover_m[0]),
            "time_pct": row[14],
        }
        yield link, row[17]


def validation_errors_db(tables, on_points):
    errors_db = {}
    for path in sorted(shared("data/itu-p1546/validation_profiles").glob("*.csv")):
        for k, (link, loss_db) in enumerate(links_of(path, on_points)):
            errors_db[f"{path.stem}_{k}"] = p1546_db(tables=tables, **link) - loss_db
    return errors_db


@pytest.mark.parametrize(("on_points", "tolerance_db"), [(True, 0.001), (False, 0.05)])
def test_every_validation_result(tables, on_points, tolerance_db):
    errors_db = validation_errors_db(tables, on_points)
    logs = shared("data/itu-p1546/validation_results").glob("*_log.csv")
    assert set(errors_db) == {path.name.removesuffix("_log.csv") for path in logs}
    assert len(errors_db) == 52
    print(f"worst of {len(errors_db)}: {max(map(abs, errors_db.values())):.2g} dB")
    assert {case: error for case, error in errors_db.items() if not abs(error) <= tolerance_db} == {}


# What the validation set does not reach


def test_each_node_gives_the_spreadsheets_value(field, book):
    for sheet in book.sheets():
        frequency_mhz = {"100 MHz": 100, "600 MHz": 600, "2 GHz": 2000}[sheet.cell_value(1, 1)]
        time_pct, path = sheet.cell_value(2, 1), sheet.cell_value(3, 1)
        keys = {"time_pct": time_pct, "sea_fraction": float("Sea" in path), "sea": "warm" if "Warm" in path else "cold"}
        for row in range(6, 84):
            column = 2 + row % 8
            result = field(sheet.cell_value(row, 1), frequency_mhz, sheet.cell_value(5, column), **keys)
            assert result == pytest.approx(sheet.cell_value(row, column), abs=0.01), (sheet.name, row)


def test_distances_between_all_nodes(field, book):
    for distance_km in np.geomspace(1, 1000, 600):
        assert field(distance_km, 600, 75) == pytest.approx(curve(book, 9, 75, distance_km), abs=1e-6)


def test_high_masts_are_extrapolated_up_to_3000_m(field, book):
    assert field(300, 600, 2400) == pytest.approx(2 * curve(book, 9, 1200, 300) - curve(book, 9, 600, 300))
    assert field(300, 600, 5000) == pytest.approx(field(300, 600, 3000))


def test_low_mast_at_sea(field, book):
    clear_km, clear_at_20_m_km = d06_km(600, 5, 10), d06_km(600, 20, 10)  # 1.11 and 4.06 km

    def halved(distance_km):  # 5 m is as far under 10 m, in log h1, as 20 m is over it
        return 2 * curve(book, 12, 10, distance_km) - curve(book, 12, 20, distance_km)

    assert field(1.05, 600, 5, sea_fraction=1) == pytest.approx(106.9 - 20 * log10(1.05))
    halfway = (106.9 - 20 * log10(clear_km) + halved(clear_at_20_m_km)) / 2
    assert field(sqrt(clear_km * clear_at_20_m_km), 600, 5, sea_fraction=1) == pytest.approx(halfway)
    # ν = 3.31 atan(10/9000) = 0.2107, so J = 7.860 and C(-10) = -1.830.
    e10, e20 = curve(book, 12, 10, 30), curve(book, 12, 20, 30)
    as_land, far = e10 + 0.25 * (e10 - e20 - 1.830), 1 - clear_at_20_m_km / 30
    assert field(30, 600, 5, sea_fraction=1) == pytest.approx(halved(30) * (1 - far) + as_land * far, abs=0.001)


def test_short_sea_path_under_100_mhz(field, book):
    clear_km, read_km = d06_km(50, 300, 10), d06_km(600, 300, 10)  # 5.46 and 38.2 km

    def most(distance_km):
        return 106.9 - 20 * log10(distance_km) + 2.38 * (1 - exp(-distance_km / 8.94)) * log10(5)

    e100, e600 = curve(book, 5, 300, read_km), curve(book, 13, 300, read_km)
    halfway = (most(clear_km) + e100 + (e600 - e100) * log(0.5) / log(6)) / 2
    assert field(4, 50, 300, sea_fraction=1, time_pct=10) == pytest.approx(most(4))
    assert field(sqrt(clear_km * read_km), 50, 300, sea_fraction=1, time_pct=10) == pytest.approx(halfway)


def test_mixed_path_holds_h1_at_3_m_over_its_sea(field):
    land = field(40, 600, 10, effective_height_m=-20)
    sea = field(40, 600, 10, effective_height_m=3, sea_fraction=1)
    weight = 0.75 ** (1 + (sea - land) / 40)  # 1 - (1/8)^(2/3)
    assert field(40, 600, 10, effective_height_m=-20, sea_fraction=7 / 8) == pytest.approx(land + weight * (sea - land))


def test_low_receiver_by_the_sea_loses_height_gain_gradually(field):
    halfway_km = sqrt(d06_km(600, 75, 5) * d06_km(600, 75, 10))
    gain_db = field(halfway_km, 600, 75, 5, rx_area="sea") - field(halfway_km, 600, 75, 10, rx_area="sea")
    assert gain_db == pytest.approx(0.5 * (3.2 + 6.2 * log10(600)) * log10(0.5))


@pytest.mark.parametrize(
    ("keys", "sigma_db"),
    [
        ({"rx_area": "rural"}, 12),
        ({"rx_area": "suburban"}, 10),
        ({"rx_area": "urban"}, 8),
        ({"rx_area": "dense-urban"}, 8),
        ({"rx_area": "sea"}, 0),
        ({"effective_height_m": 75, "pixel_m": 100}, 1.9403),  # 0.5344 × 3.6308
    ],
)
def test_location_variability(field, keys, sigma_db):
    median = field(50, 600, 75, **keys)
    assert field(50, 600, 75, location_pct=95, **keys) == pytest.approx(median - 1.645 * sigma_db, abs=0.01)
    assert field(50, 600, 75, location_pct=10, **keys) == pytest.approx(median + 1.282 * sigma_db, abs=0.01)


@pytest.mark.parametrize(("area", "clutter_m"), [("suburban", 10), ("urban", 15), ("dense-urban", 20)])
def test_usual_clutter_heights(field, area, clutter_m):
    assert field(9, 600, 75, 1.5, rx_area=area) == field(9, 600, 75, 1.5, rx_area=area, rx_clutter_m=clutter_m)


@pytest.mark.parametrize("distance_m", [0, 15, 40])
def test_free_space_within_40_m(tables, distance_m):
    loss_db = p1546_db(distance_m, 1000, 31.5, tables, rx_area="urban")
    assert loss_db == pytest.approx(32.4 + 20 * log10(np.hypot(distance_m, 30)))


def test_missing_values_and_a_wrong_table_give_nan(tables):
    link = {"distance_m": 5000, "frequency_mhz": 600, "tx_height_m": 30, "tables": tables}
    for name in ("distance_m", "frequency_mhz", "tx_height_m", "rx_height_m", "ground_rise_m", "sea_fraction"):
        assert np.isnan(p1546_db(**link | {name: nan})), name
    assert np.isnan(p1546_db(**link | {"tables": tables[:-1]}))


@pytest.mark.parametrize(
    ("wrong", "words"),
    [({"e_dbuvm": [1, 2]}, "e_dbuvm must be"), ({"d_nodes_km": [2, 1]}, "d_nodes_km"), ({"h1_m": [1, 2]}, "h1_m")],
)
def test_interpolation_refuses_a_malformed_table(wrong, words):
    point = {"frequency_mhz": 600, "distance_m": 1500, "h1_m": 10, "time_pct": 50, "e_dbuvm": [[[[90, 80]]]]}
    nodes = {"f_nodes_mhz": [600], "d_nodes_km": [1, 2], "h_nodes_m": [10], "time_nodes_pct": [50]}
    with pytest.raises(InputError, match=words):
        models.p1546_interp(**point | nodes | wrong)


@pytest.mark.parametrize(("precision", "tolerance_db"), [(np.float32, 0.01), (np.float64, 1e-8)])
def test_compiled_loop_agrees_with_python(tables, precision, tolerance_db):
    rng, size = np.random.default_rng(1546), 1000

    def spread(low, high):
        return np.exp(rng.uniform(log(low), log(high), size))

    def sometimes(other, values):
        return np.where(rng.random(size) < 0.3, other, values)

    for area, sea in zip(AREAS.values(), ("warm", "cold", "warm", "cold", "cold"), strict=True):
        arrays = {
            "distance_m": np.r_[nan, spread(10, 1.2e6)[1:]],
            "frequency_mhz": spread(30, 4000),
            "tx_height_m": spread(1, 1500),
            "rx_height_m": spread(1, 100),
            "effective_height_m": sometimes(nan, spread(1, 4000) - 30),
            "rx_clearance_deg": sometimes(nan, spread(0.1, 60) - 2),
            "tx_clearance_deg": sometimes(nan, rng.uniform(-5, 5, size)),
            "ground_rise_m": rng.normal(0, 200, size),
            "sea_fraction": rng.uniform(-0.5, 1.5, size).clip(0, 1),
            "rx_clutter_m": sometimes(nan, spread(1, 50)),
            "tx_clutter_m": sometimes(0, spread(1, 50)),
            "time_pct": sometimes(50, spread(1, 50)),
            "location_pct": sometimes(50, rng.uniform(1, 99, size)),
            "pixel_m": spread(10, 1000),
        }
        arrays = {name: values.astype(precision) for name, values in arrays.items()}
        constants = {"tables": tables, "rx_area": area, "sea": sea}
        loop = Loop({"loss_db": Formula.of(p1546_db)}, ["loss_db"], constants, precision)
        expected_db = [p1546_db(**constants, **{name: float(a[k]) for name, a in arrays.items()}) for k in range(size)]
        assert np.isfinite(expected_db[1:]).all()
        np.testing.assert_allclose(loop(loop.pack(constants), arrays, size)["loss_db"], expected_db, 0, tolerance_db)


# The spreadsheet


def write_workbook(path, sheets):
    workbook = openpyxl.Workbook(write_only=True)
    for name, rows in sheets.items():
        sheet = workbook.create_sheet(name)
        for row in rows:
            sheet.append(row)
    workbook.save(path)
    return path


def made_up_sheets(count=24, value=50):
    """Sheets in ITU's layout, with one field strength throughout."""
    paths = ["Land"] * 3 + ["Sea"] + ["Cold Sea"] * 2 + ["Warm Sea"] * 2
    distances_km = [*range(1, 20), *range(20, 100, 5), *range(100, 200, 10), *range(200, 1001, 25)]
    return {
        f"Figure {k + 1}": [
            ["Figure", k + 1],
            ["Frequency", ["100 MHz", "600 MHz", "2 GHz"][k // 8]],
            ["Time", [50, 10, 1, 50, 10, 1, 10, 1][k % 8]],
            ["Path", paths[k % 8]],
            [],
            [None, 78, 10, 20, 37.5, 75, 150, 300, 600, 1200],
            *([None, distance_km] + [value] * 8 for distance_km in distances_km),
        ]
        for k in range(count)
    }


def test_xlsx_reads_as_xls_does(tables, book, tmp_path):
    sheets = {sheet.name: [sheet.row_values(r) for r in range(sheet.nrows)] for sheet in book.sheets()}
    assert (tables.dtype, tables.ndim, tables.flags.writeable) == (np.float64, 1, False)
    np.testing.assert_allclose(read_p1546_tables(write_workbook(tmp_path / "t.xlsx", sheets)), tables, 1e-12)


def test_a_file_is_read_once_until_it_changes(tmp_path):
    path = write_workbook(tmp_path / "t.xlsx", made_up_sheets())
    assert read_p1546_tables(path) is read_p1546_tables(str(path))
    os.utime(write_workbook(path, made_up_sheets(value=40)), (1e9, 1e9))
    assert (read_p1546_tables(path) == 40).all()


@pytest.mark.parametrize(
    ("row", "column", "value", "words"),
    [
        (1, 1, "600 MHz", "B2: holds '600 MHz', but should hold '100 MHz'"),
        (2, 1, 50, "B3: holds 50, but should hold the time percentage 10"),
        (3, 1, "Sea", "B4: holds 'Sea', but should hold 'Land'"),
        (5, 4, 40, "E6: holds 40, but should hold the height 37.5"),
        (83, 1, None, "B84: is empty, but should hold the distance 1000"),
        (6, 2, "89,97", "C7: holds '89,97', but should hold a field strength"),
        (6, 3, True, "D7: holds True"),
        (20, 9, 899759, "J21: holds 899759"),
    ],
)
def test_a_wrong_cell_is_named(tmp_path, row, column, value, words):
    sheets = made_up_sheets(2)
    sheets["Figure 2"][row][column] = value
    with pytest.raises(InputError, match=f"t.xlsx: sheet 'Figure 2', cell {words}"):
        read_p1546_tables(write_workbook(tmp_path / "t.xlsx", sheets))


def test_a_missing_sheet_is_named(tmp_path):
    with pytest.raises(InputError, match=r"t\.xlsx: has no sheet 'Figure 3'"):
        read_p1546_tables(write_workbook(tmp_path / "t.xlsx", made_up_sheets(2)))


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (b"", "is not an Excel workbook"),
        (b"<html>Not found</html>", "is not an Excel workbook"),
        (b"PK\3\4 cut short", "cannot be opened"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(600), "cannot be opened"),
    ],
    ids=["empty", "web page", "broken xlsx", "broken xls"],
)
def test_other_files_are_refused(tmp_path, data, words):
    (tmp_path / "t.xls").write_bytes(data)
    with pytest.raises(InputError, match=f"t.xls: {words}") as caught:
        read_p1546_tables(tmp_path / "t.xls")
    assert WHERE_PUBLISHED in str(caught.value)


def test_a_missing_file_and_a_folder_are_refused(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        read_p1546_tables(tmp_path / "t.xls")
    with pytest.raises(InputError, match="is not a file"):
        read_p1546_tables(tmp_path)
