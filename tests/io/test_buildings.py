import contextlib
import json

import geopandas as gpd
import numpy as np
import pytest
import rasterio
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

import covmap
from covmap import InputError
from covmap.io import buildings as reader
from covmap.io import height_rasters
from covmap.job.job import open_job
from covmap.job.sources import open_buildings
from tests.io.damage import damaged
from tests.scenes import ROOT, at, centres, shared, site, study, town, write_raster

BOX = (-100, -100, 100, 100)


def opened(**keys):
    return open_buildings(covmap.Study(sites=[site()], buildings=keys).buildings, None, None)


def heights_at(result, *places):
    x, y = centres(result)
    return [result["building_height"].flat[np.hypot(x - east, y - north).argmin()] for east, north in places]


def mapped(**keys):
    return covmap.run(study(layers=["building_height", "rx_power"], **keys))


def test_each_way_to_write_a_height_is_parsed_or_counted():
    written = ["12", "12 m", "12,5", "40'", "40 ft", "5'6\"", "", "-1", None]
    frame = town(*(((20 * k - 90, 10, 20 * k - 80, 20), text) for k, text in enumerate(written)))
    result = mapped(buildings={"path": frame.assign(levels=[None] * 8 + ["5"]), "default_height_m": 7})
    found_m = heights_at(result, *((20 * k - 85, 15) for k in range(9)))
    assert found_m == pytest.approx([12, 12, 12.5, 12.192, 12.192, 1.6764, 7, 7, 15])
    counts = result.summary["buildings"]
    assert (counts["defaulted_heights"], counts["heights_from_storeys"]) == (2, 1)


def test_feet_are_stated_and_never_guessed():
    frame = town(((0, 0, 9, 9), "100"), ((20, 0, 29, 9), "10 m"), crs=2263)
    assert opened(path=frame, height_unit="ft").height_m == pytest.approx([30.48, 10])
    assert opened(path=frame.rename(columns={"height": "Height (ft)"})).height_m == pytest.approx([30.48, 10])
    unstated = opened(path=frame)
    assert (unstated.height_m[0], "buildings.height_unit" in unstated.remarks[0]) == (100, True)


def osm_xml():
    """Squares 0.001° apart along the equator."""
    nodes, ways = [], []

    def way(west, south, east, north, **tags):
        first = len(nodes) + 1
        for lon, lat in ((west, south), (east, south), (east, north), (west, north)):
            nodes.append(f'<node id="{len(nodes) + 1}" lon="{lon / 1e4}" lat="{lat / 1e4}"/>')
        members = "".join(f'<nd ref="{first + k}"/>' for k in (0, 1, 2, 3, 0))
        said = "".join(f'<tag k="{key.replace("_", ":")}" v="{value}"/>' for key, value in tags.items())
        ways.append(f'<way id="{len(ways) + 1}">{members}{said}</way>')

    way(0, 1, 6, 6)
    way(2, 2, 4, 4)
    way(10, 0, 16, 6, building="yes", height="40'", roof_colour="red")
    way(20, 0, 26, 6, building="yes", building_levels="4")
    way(30, 0, 36, 6, building="yes", height="90")
    way(30, 0, 32, 6, building_part="yes", building_levels="2")
    way(32, 0, 34, 6, building_part="yes")
    for k, tags in enumerate(
        ({"building": "roof"}, {"building": "no"}, {"building": "yes", "location": "underground"})
    ):
        way(40 + 10 * k, 0, 46 + 10 * k, 6, height="9", **tags)
    courtyard = (
        '<relation id="1"><member type="way" ref="1" role="outer"/><member type="way" ref="2" role="inner"/>'
        '<tag k="type" v="multipolygon"/><tag k="building" v="yes"/><tag k="height" v="21 m"/></relation>'
    )
    return f'<?xml version="1.0"?>\n<osm version="0.6">{"".join(nodes + ways)}{courtyard}</osm>'


def test_openstreetmap_heights_storeys_courtyards_and_parts(tmp_path):
    (tmp_path / "a.osm").write_text(osm_xml())
    file = opened(path=tmp_path / "a.osm", class_field="roof:colour")
    expected_m = {1: [21], 3: [], 13: [12.192], 23: [12], 31: [6], 33: [90], 35: [90], 43: [], 53: [], 63: []}
    for east, heights_m in expected_m.items():
        assert list(file.height_m[shapely.contains_xy(file.shapes, east / 1e4, 3e-4)]) == pytest.approx(heights_m)
    assert list(file.attributes["roof:colour"].dropna()) == ["red"]


# A block 10 x 20 m, from 50 m to 62 m above the sea.
CORNERS = [(x, y, z) for z in (50, 62) for x, y in ((10, 10), (20, 10), (20, 30), (10, 30))]
FACES = [[3, 2, 1, 0], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]]
CITY = {
    "type": "CityJSON",
    "transform": {"scale": [0.5, 0.5, 0.25], "translate": [1000, 2000, 0]},
    "metadata": {"referenceSystem": "https://www.opengis.net/def/crs/EPSG/0/7415"},
    "CityObjects": {
        "b": {
            "type": "Building",
            "attributes": {"use": "school"},
            "children": ["p"],
            "geometry": [{"type": "MultiSurface", "lod": "0", "boundaries": [[FACES[0]]]}],
        },
        "p": {
            "type": "BuildingPart",
            "parents": ["b"],
            "geometry": [{"type": "Solid", "lod": "1.2", "boundaries": [[[face] for face in FACES]]}],
        },
        "r": {"type": "Road", "geometry": [{"type": "MultiSurface", "lod": "1", "boundaries": [[FACES[0]]]}]},
    },
    "vertices": [[2 * x, 2 * y, 4 * z] for x, y, z in CORNERS],
}
SEQUENCE = [CITY | {"CityObjects": {}, "vertices": []}, CITY | {"type": "CityJSONFeature", "transform": None}]


@pytest.mark.parametrize(("name", "documents"), [("a.city.json", [CITY]), ("a.city.jsonl", SEQUENCE)])
def test_cityjson(tmp_path, name, documents):
    (tmp_path / name).write_text("\n".join(map(json.dumps, documents)))
    file = opened(path=tmp_path / name)
    assert (list(file.height_m), list(file.attributes["use"]), file.crs.to_epsg()) == ([12], ["school"], 7415)
    assert file.shapes[0].equals(shapely.box(1010, 2010, 1020, 2030))


def test_a_solid_measures_itself_and_a_flat_z_must_be_explained(tmp_path):
    faces = [shapely.Polygon([CORNERS[k] for k in face]) for face in FACES]
    assert heights_at(mapped(buildings=gpd.GeoDataFrame(geometry=[shapely.MultiPolygon(faces)])), (15, 15)) == [12]
    roof = gpd.GeoDataFrame(geometry=[faces[1]])
    with pytest.raises(InputError, match="height_field: z and height_datum: sea"):
        mapped(buildings=roof)
    terrain = write_raster(tmp_path / "t.tif", lambda x, y: 50, BOX, 5)
    result = mapped(buildings={"path": roof, "height_field": "z", "height_datum": "sea"}, terrain=terrain)
    assert heights_at(result, (15, 15)) == [12]


def blocks_m(x, y):
    """Two level roofs side by side, one with a chimney; a pitched roof; and a lamp post."""
    row = (y > 20) & (y < 40)
    pitched_m = ((x > -60) & (x < -40)) * (12 - 0.4 * np.abs(x + 50))
    poles_m = 8 * (np.isin(x, (0.5, 30.5)) & (y == 30.5))
    return row * (20 * ((x > 20) & (x < 40)) + 21 * ((x > 40) & (x < 60)) + pitched_m) + poles_m


@pytest.mark.parametrize("way", ["heights", "surface", "footprints on heights", "footprints on surface"])
def test_heights_from_rasters(tmp_path, way):
    terrain = write_raster(tmp_path / "t.tif", lambda x, y: 300 + 0.1 * x, BOX, 10)
    heights = write_raster(tmp_path / "h.tif", blocks_m, BOX, 1)
    surface = write_raster(tmp_path / "s.tif", lambda x, y: 300 + 0.1 * x + blocks_m(x, y), BOX, 1)
    outlines = town(*(((west, 20, west + 20, 40), None) for west in (20, 40, -60)))
    keys = {
        "heights": heights,
        "surface": {"surface": surface},
        "footprints on heights": {"path": outlines, "height_raster": heights},
        "footprints on surface": {"path": outlines, "surface": surface},
    }
    result = mapped(buildings=keys[way], terrain=terrain)
    assert heights_at(result, (31, 31), (51, 31), (1, 31)) == pytest.approx([20, 21, 0], abs=0.01)
    assert heights_at(result, (-50, 30)) == pytest.approx([10], abs=0.4)  # midway between eaves and ridge
    assert (result.summary["buildings"]["used"], (result["building_height"] > 0).sum()) == (3, 300)


def test_a_traced_raster_does_not_depend_on_the_bounds(tmp_path, monkeypatch):
    monkeypatch.setattr(height_rasters, "_BLOCK", 32)
    path = write_raster(
        tmp_path / "h.tif", lambda x, y: (x % 70 < 40) * (y % 50 > 20) * (15 + np.sin(x)), (-900, -900, 900, 900), 5
    )
    wide, narrow = (mapped(buildings=path, bounds=(40, 40, side, side), model="cost-wi") for side in (800, 100))
    assert narrow.summary["buildings"]["used"] < wide.summary["buildings"]["used"] / 2
    np.testing.assert_array_equal(narrow["rx_power"], wide["rx_power"][-30:, :30])


@pytest.mark.parametrize("suffix", ["gpkg", "parquet", "shp"])
def test_a_large_file_is_read_by_area_to_the_same_values(tmp_path, monkeypatch, suffix):
    places = [(500_000 + 60 * k, 4_000_000 + 60 * j) for k in range(50) for j in range(50)]
    frame = town(*(((x, y, x + 35, y + 35), 9 + k % 17) for k, (x, y) in enumerate(places)), crs=32610)
    path = tmp_path / f"b.{suffix}"
    frame.to_parquet(path, write_covering_bbox=True) if suffix == "parquet" else frame.to_file(path)
    monkeypatch.setattr(reader, "MAX_READ_WHOLE", 100)
    monkeypatch.setattr(reader, "_SAMPLE", 10)
    keys = {"crs": None, "bounds": (501_400, 4_001_400, 501_500, 4_001_500)}
    frame = frame if suffix == "parquet" else gpd.read_file(path)
    lazy, whole = (study(site(x=501_010, y=4_001_010), buildings=source, **keys) for source in (path, frame))
    found, expected = covmap.run(lazy), covmap.run(whole)
    np.testing.assert_array_equal(found["rx_power"], expected["rx_power"])
    far = (502_930, 4_000_045)
    assert at(lazy, far).equals(at(whole, far))
    file = open_job(lazy).sources.buildings
    rows = file.within(keys["bounds"], file.crs)
    assert file.count == 2500 > 50 * len(rows.shapes) > 0
    np.testing.assert_array_equal(rows.attributes["height"], rows.height_m)


def test_a_countrys_buildings_are_mapped_in_the_zone_of_the_sites():
    frame = town(*(((lon, 40, lon + 1e-4, 40.0001), 9) for lon in (-122, -75, -74)), crs=4326)
    sites = [site(x=None, y=None, lon=-121.999, lat=40.00005)]
    assert open_job(covmap.Study(sites=sites, buildings=frame, grid={"radius_m": 200})).crs.to_epsg() == 32610


@pytest.mark.parametrize(
    ("name", "needed", "count", "tallest_m"),
    [
        ("boston.parquet", {}, 3, 4.7),
        ("boston.geoarrow_from_gdal.parquet", {}, 3, 4.7),
        ("boston.customgeometryname.parquet", {}, 3, 4.7),
        ("bubenec-web-mercator.gpkg", {"default_height_m": 18}, 144, 18),
        ("invalid-polygons/buildings.shp", {"default_height_m": 18}, 22, 18),
        ("multipolygonz_epsg2154.geojson", {}, 1543, 55.6),
        ("no-prj/buildings.shp", {"crs": 2154}, 1701, None),
        ("delft.city.json", {}, 160, None),
        ("nyc.osm.pbf", {}, None, None),
    ],
)
def test_awkward_files_give_a_map_or_name_the_key(name, needed, count, tallest_m):
    path = shared(f"data/awkward/{name}")
    for key in needed:
        with pytest.raises(InputError, match=f"buildings.{key}"):
            opened(path=path)
    file = opened(path=path, **needed)
    assert count in (None, file.count)
    assert tallest_m in (None, np.nanmax(file.height_m, initial=needed.get("default_height_m", 0)))
    sites = {"rows": [site(x=file.boxes[0, 0], y=file.boxes[0, 1], height_m=90)], "crs": file.crs}
    keys = {"grid": {"resolution_m": 1, "radius_m": 60}, "layers": ["building_height", "rx_power"]}
    result = covmap.run(covmap.Study(sites=sites, buildings={"path": path} | needed, **keys))
    footprints = gpd.GeoSeries(file.shapes, crs=file.crs).to_crs(result.crs).make_valid().union_all()
    assert np.mean(shapely.contains_xy(footprints, *centres(result)) == (result["building_height"] > 0)) > 0.995
    assert np.isfinite(result["rx_power"]).all()


def test_delfts_solids_are_as_high_as_their_attributes_say():
    file = opened(path=shared("data/awkward/delft.city.json"))
    stated_m = file.attributes["measuredHeight"] - file.attributes["min-height-surface"]
    assert np.median(np.abs(file.height_m - stated_m)) < 0.011


def test_a_real_height_raster_comes_back_cell_for_cell():
    path = shared("data/network-2600/building_height_5m.tif")
    keys = {"grid": {"crs": "local", "like": path}, "model": "free-space", "layers": ["building_height"]}
    result = covmap.run(covmap.Study(sites=[site(x=410_500, y=3_392_500)], buildings=path, **keys))
    with rasterio.open(path) as raster:
        assert np.mean(result["building_height"] == np.maximum(raster.read(1), 0)) > 0.999


def test_helsinki_runs_from_its_extract():
    result = covmap.run(covmap.Study.load(ROOT / "configs" / "helsinki.yaml"))
    assert result["building_height"].max() == 70  # Hotel Torni
    assert set(np.unique(result["best_server"])) == set(range(1, 10))


@pytest.mark.parametrize("name", ["a.city.json", "a.osm"])
@settings(max_examples=25)
@given(data=st.data())
def test_any_bytes_give_buildings_or_a_clear_error(tmp_path_factory, name, data):
    path = tmp_path_factory.getbasetemp() / f"fuzzed-{name}"
    path.write_bytes(data.draw(damaged((osm_xml() if name == "a.osm" else json.dumps(CITY)).encode())))
    with contextlib.suppress(InputError):
        assert np.isfinite(opened(path=path).boxes).all()


@given(st.data())
def test_any_json_in_any_place_of_a_city_model_is_survived(tmp_path_factory, data):
    document = holder = json.loads(json.dumps(CITY))
    while True:
        key = data.draw(st.sampled_from(list(holder) if isinstance(holder, dict) else range(len(holder))))
        if not isinstance(holder[key], dict | list) or data.draw(st.integers(0, 5)) == 0:
            break
        holder = holder[key]
    holder[key] = data.draw(st.sampled_from([None, -1, 1e300, float("nan"), "x", [], {}, [[]], [1, 2], True]))
    (path := tmp_path_factory.getbasetemp() / "odd.city.json").write_text(json.dumps(document))
    with contextlib.suppress(InputError):
        assert np.isfinite(opened(path=path).boxes).all()
