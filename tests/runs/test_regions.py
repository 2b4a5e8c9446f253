"""A map made region by region is the map made from one scene."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio

import covmap
from covmap.io import buildings
from covmap.job import area
from covmap.runs import mapping, regions
from tests.scenes import ROOT, site, study, town, write_raster


@pytest.fixture
def divide(monkeypatch):
    """Call it, and later maps fall into regions of one small tile. It returns the size of each scene that is read."""

    def divide(side=128, cell_m=500):
        sizes, read = [], area.read_scene

        def counted(*arguments):
            sizes.append(len((scene := read(*arguments)).has_default_height))
            return scene

        monkeypatch.setattr(area, "read_scene", counted)
        monkeypatch.setattr(mapping, "tile_side", lambda *_: side)
        monkeypatch.setattr(mapping, "divide", lambda job, side: list(job.grid.tiles(side)))
        monkeypatch.setattr(regions, "scene_bytes", lambda _, box: (box[2] - box[0]) / cell_m * 5e8)
        return sizes

    return divide


def assert_same(parts, whole):
    for name in whole:
        np.testing.assert_array_equal(parts[name], whole[name], err_msg=name)
    assert parts.summary | {"checksums": None} == whole.summary | {"checksums": None}  # a GeoPackage holds its date


def in_order(path):
    frame = gpd.read_file(path).to_wkb()
    return frame.sort_values("geometry").reset_index(drop=True)


def test_a_city_with_every_layer_and_output(tmp_path, divide, monkeypatch):
    monkeypatch.setattr(buildings, "MAX_READ_WHOLE", 1000)
    settings = ["layers=all", "sites.defaults.radius_m=250", "receiver.floors=[0, 3]", "grid.resolution_m=3"]
    city = covmap.Study.load(ROOT / "configs" / "san-francisco.yaml", [*settings, "outputs=[qgis, buildings]"])
    whole = covmap.run(city, tmp_path / "whole")
    sizes = divide()
    assert_same(covmap.run(city, tmp_path / "parts"), whole)
    assert np.median(sizes) < whole.summary["buildings"]["used"] / 2
    for name in ("buildings.gpkg", "covmap-buildings.fgb"):
        pd.testing.assert_frame_equal(*(in_order(tmp_path / run / name) for run in ("parts", "whole")))
    with rasterio.open(tmp_path / "parts/hillshade.tif") as one, rasterio.open(tmp_path / "whole/hillshade.tif") as two:
        np.testing.assert_array_equal(one.read(), two.read())


@pytest.mark.parametrize("keys", [{"model": "cost-wi"}, {"model": "cost231-hata", "indoor": "miura"}])
def test_regions_with_no_buildings_no_land_cover_or_no_site(tmp_path, divide, keys):
    cover = write_raster(tmp_path / "cover.tif", lambda x, y: 1, (-100, -100, 100, 100), 10, dtype="uint8")
    country = study(
        site(radius_m=500),
        site(id="B", x=1500, radius_m=300),
        bounds=(-200, -200, 2600, 200),
        resolution_m=5,
        buildings=town(((20, -30, 60, 30), 9), ((60, -30, 90, 30), 20)),
        openings={"path": gpd.GeoDataFrame(geometry=gpd.GeoSeries.from_wkt(["LINESTRING (20 -2, 20 2)"]))},
        clutter={"path": cover, "classes": {1: "trees"}},
        receiver={"floors": "all"},
        layers="all",
        **keys,
    )
    whole = covmap.run(country)
    sizes = divide(64)
    assert_same(covmap.run(country), whole)
    assert min(sizes) == 0 and len(whole["rx_power"]) == 7


def test_a_long_building_keeps_the_neighbour_at_its_far_end(tmp_path, divide):
    hall = town(((-5, 7, 1203, 31), 9), ((1100, 0, 1150, 40), 30), ((800, 31, 811, 60), 12))
    slope = write_raster(tmp_path / "hills.tif", lambda x, y: 9 * np.sin(x / 20), (-500, -500, 1800, 500), 5)
    keys = {"bounds": (-60, -60, 1300, 100), "buildings": hall, "terrain": slope, "outputs": ["buildings"]}
    long = study(site(height_m=12, radius_m=200), site(id="B", x=1250, radius_m=200), layers="all", **keys)
    whole = covmap.run(long, tmp_path / "whole")
    divide(64)
    assert_same(covmap.run(long, tmp_path / "parts"), whole)
    pd.testing.assert_frame_equal(*(in_order(tmp_path / run / "buildings.gpkg") for run in ("parts", "whole")))


def test_faults_in_every_region_are_listed_before_any_is_mapped(tmp_path, divide):
    adrift = [site(id=name, x=x, height_m=None, height_above_roof_m=3) for name, x in (("A", 0), ("B", 1900))]
    divide()
    with pytest.raises(covmap.InputError) as caught:
        covmap.run(study(*adrift, bounds=(0, 0, 2000, 50), buildings=town(((20, 20, 30, 30), 9))), tmp_path / "out")
    assert len(caught.value.faults) == 2 and not (tmp_path / "out").exists()


@pytest.mark.parametrize(("radius_m", "expected"), [(500, 16), (None, 1)])
def test_a_map_is_divided_when_that_saves_memory(tmp_path, radius_m, expected):
    """Land cover at 0.5 m takes 64 MB to the square kilometre. So 1 GB holds a side of 2,048 m, not of 4,096."""
    cover = {"path": write_raster(tmp_path / "cover.tif", lambda x, y: 1, (0, 0, 9, 9), 1), "classes": {1: "trees"}}
    corners = [site(id=f"{x} {y}", x=x, y=y, radius_m=radius_m) for x in (0, 8192) for y in (0, 8192)]
    job = mapping.open_job(study(*corners, bounds=(0, 0, 8192, 8192), resolution_m=0.5, clutter=cover))
    assert len(regions.divide(job, 256)) == expected
