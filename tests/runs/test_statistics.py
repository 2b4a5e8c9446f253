"""Demand, zones, tables and polygons, where two sites each cover a disc."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import covmap
from covmap.runs import mapping
from tests.scenes import cli, site, study, write_raster, write_study

SITES = site(id="=west", x=-50, radius_m=30), site(id="east", x=50, radius_m=20)
X_M, Y_M = np.meshgrid(np.arange(-99, 100, 2), np.arange(99, -100, -2))
WEST_M2, EAST_M2 = (4 * np.sum(np.hypot(X_M - row["x"], Y_M) <= row["radius_m"]) for row in SITES)


@pytest.fixture(autouse=True)
def _small_tiles(monkeypatch):
    monkeypatch.setattr(mapping, "tile_side", lambda *_: 64)


def mapped(out=None, **keys):
    return covmap.run(study(*SITES, **{"model": "free-space", "outputs": [], "layers": ["rx_power"]} | keys), out)


def zones(crs=None, **shapes):
    return gpd.GeoDataFrame({"Name": list(shapes)}, geometry=[shapely.box(*box) for box in shapes.values()], crs=crs)


def test_points_are_counted_by_site_and_by_zone(tmp_path):
    homes = tmp_path / "homes.csv"
    homes.write_text("X;Y;People\n-50;5;10\n-45;0;2,5\n50;0;4\n28;-28;100\n500;0;1000\n")
    districts = zones(left=(-100, -100, 1, 100), right=(1, -100, 300, 100), everywhere=(-200, -200, 200, 200))
    summary = mapped(tmp_path / "out", demand={"path": homes, "field": "people"}, zones=districts).summary
    expected = {"total": 116.5, "covered": 16.5, "not_computed": 0, "covered_share": 16.5 / 116.5}
    assert summary["demand"] == pytest.approx(expected)
    by_site, by_zone = (pd.read_csv(tmp_path / "out" / name) for name in ("by_site.csv", "by_zone.csv"))
    assert by_site.id.tolist() == ["'=west", "east"]
    assert by_site.covered_demand.tolist() == [12.5, 4]
    assert by_zone.demand_total.tolist() == [12.5, 104, 116.5]
    assert (by_zone.covered_area_km2 * 1e6).tolist() == pytest.approx([WEST_M2, EAST_M2, WEST_M2 + EAST_M2])
    assert by_zone.computed_area_km2.tolist() == pytest.approx([0.02, 0.02, 0.04])  # the border is on pixel centres


@pytest.mark.parametrize("cell_m", [0.5, 2, 50, (100, 20)])
def test_a_raster_is_spread_over_its_cells(tmp_path, cell_m):
    each = np.prod(np.broadcast_to(cell_m, 2))  # one person to the square metre, west of the middle
    path = write_raster(
        tmp_path / "people.tif", lambda x, y: np.where(x < 0, each, -9), (-200,) * 2 + (200,) * 2, cell_m, nodata=-9
    )
    demand = mapped(demand=path).summary["demand"]
    assert (demand["total"], demand["covered"]) == pytest.approx((20_000, WEST_M2))


def test_a_raster_and_zones_in_degrees(tmp_path):
    box_deg = (2.9996, 0.0, 3.0004, 0.0006)  # 89.02 x 66.32 m, by the middle of UTM zone 31
    path = write_raster(tmp_path / "people.tif", lambda x, y: 7, box_deg, 0.0002, crs="EPSG:4326")
    keys = {"crs": 32631, "bounds": (499_900, -100, 500_100, 100), "model": "free-space", "layers": ["rx_power"]}
    summary = covmap.run(study(site(x=500_000), demand=path, zones=zones(4326, town=box_deg), **keys)).summary
    assert summary["demand"]["covered"] == pytest.approx(12 * 7)
    assert summary["zones"][0]["covered_area_km2"] * 1e6 == pytest.approx(89.02 * 66.32, rel=0.03)


def test_polygons_follow_the_pixels(tmp_path):
    mapped(tmp_path, outputs=["polygons"])
    covered, served = (gpd.read_file(tmp_path / "polygons.gpkg", layer=name) for name in ("coverage", "best_server"))
    assert sorted(covered.area) == [EAST_M2, WEST_M2]
    assert dict(zip(served.site, served.area, strict=True)) == {"=west": WEST_M2, "east": EAST_M2}
    assert served.centroid.x.tolist() == pytest.approx([-50, 50])


def test_polygons_of_a_map_with_no_service(tmp_path):
    mapped(tmp_path, outputs=["polygons"], bounds=(-10, 60, 10, 80))
    assert gpd.read_file(tmp_path / "polygons.gpkg", layer="best_server").empty


@pytest.mark.parametrize(
    ("text", "field", "said"),
    [
        ("x,y,n\n0,0,1\n0,0,-2\n", "n", "row 3: n must be a count of 0 or more, not '-2'"),
        ("x,y\n0,north\n", None, "row 2: y must be a number"),
        ("x,y,people\n0,0,1\n", "peple", "Did you mean 'people'"),
        ("x,y\n5000,0\n", None, "no point lies on the map"),
        ("a,b\n0,0\n", None, "such as lon and lat, or x and y"),
    ],
)
def test_bad_points(tmp_path, text, field, said):
    (tmp_path / "homes.csv").write_text(text)
    assert said in refusal(tmp_path, demand={"path": "homes.csv", "field": field})


@pytest.mark.filterwarnings("ignore:'crs' was not provided")
def test_a_bad_raster_and_bad_zones_are_named_together(tmp_path):
    write_raster(tmp_path / "people.tif", lambda x, y: -9999, (-50, -50, 50, 50), 10)
    zones(far=(900, 0, 950, 50)).to_file(tmp_path / "zones.gpkg")
    said = refusal(tmp_path, demand="people.tif", zones="zones.gpkg")
    assert "not -9999" in said and "nodata" in said and "no zone lies on the map" in said


def refusal(folder, **keys):
    done = cli("run", write_study(folder / "study.yaml", **keys), "--out", folder / "out")
    assert done.exit_code == 2 and not (folder / "out").exists()
    return " ".join(done.stderr.split())
