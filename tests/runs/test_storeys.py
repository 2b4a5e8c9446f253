"""Storeys as bands, and the figures for each building."""

import geopandas as gpd
import numpy as np
import pytest
import rasterio

import covmap
from covmap.runs import mapping
from tests.scenes import cli, site, study, town, write_study

# With 3 m storeys and the receiver 1.5 m up, these have 2 floors and 4.
LOW, TALL = (20, -20, 60, 20), (-90, -70, -40, 60)
X_M, Y_M = np.meshgrid(np.arange(-99.5, 100), np.arange(99.5, -100, -1))


def two_blocks(floors, *sites, threshold_dbm=-100, **keys):
    keys = {"layers": ["rx_power", "coverage"], "outputs": [], "model": "free-space", "resolution_m": 1} | keys
    receiver = {"floors": floors, "threshold_dbm": threshold_dbm}
    return study(*sites, buildings=town((LOW, 6), (TALL, 12)), receiver=receiver, **keys)


def inside(box):
    return (box[0] < X_M) & (box[2] > X_M) & (box[1] < Y_M) & (box[3] > Y_M)


def test_each_floor_is_a_named_band_with_values_only_where_it_exists(tmp_path):
    result = covmap.run(two_blocks("all"), tmp_path)
    present = [np.ones_like(X_M, bool), inside(LOW) | inside(TALL), inside(TALL), inside(TALL)]
    np.testing.assert_array_equal(np.isfinite(result["rx_power"]), present)
    np.testing.assert_array_equal(result["coverage"] != 255, present)
    with rasterio.open(tmp_path / "rx_power.tif") as file:
        assert file.descriptions == ("floor 0", "floor 1", "floor 2", "floor 3")
        np.testing.assert_array_equal(file.read(), result["rx_power"])
    areas_m2 = [floor["computed_area_km2"] * 1e6 for floor in result.summary["floors"]]
    assert areas_m2 == pytest.approx([40_000, 8100, 6500, 6500])


def test_a_floor_is_a_receiver_that_much_higher():
    raised = two_blocks(None)
    raised.receiver.height_m = 1.5 + 3 * 3
    floors = covmap.run(two_blocks([3, 0]))["rx_power"]
    np.testing.assert_array_equal(floors[0][inside(TALL)], covmap.run(raised)["rx_power"][inside(TALL)])
    np.testing.assert_array_equal(floors[1], covmap.run(two_blocks(None))["rx_power"])


@pytest.mark.parametrize("side", [64, 256])
def test_the_buildings_agree_with_the_bands(tmp_path, monkeypatch, side):
    monkeypatch.setattr(mapping, "tile_side", lambda *_: side)
    result = covmap.run(two_blocks("all", threshold_dbm=-40), tmp_path)
    found = gpd.read_file(tmp_path / "buildings.gpkg").sort_values("height_m")
    assert found.floor_area_m2.tolist() == [2 * 1600, 4 * 6500]
    assert found.top_floor.tolist() == [1, 3]
    for row, box in zip(found.itertuples(), (LOW, TALL), strict=True):
        levels_dbm = result["rx_power"][:, inside(box)]
        levels_dbm = levels_dbm[np.isfinite(levels_dbm)]
        assert (row.median_dbm, row.worst_dbm) == pytest.approx((np.median(levels_dbm), levels_dbm.min()), abs=0.006)
        assert 0 < row.covered_share == pytest.approx(np.mean(levels_dbm >= -40)) != 1


def test_rooms_out_of_reach_count_against_a_building(tmp_path):
    covmap.run(two_blocks(None, site(radius_m=55), outputs=["buildings"]), tmp_path)
    low, tall = gpd.read_file(tmp_path / "buildings.gpkg").sort_values("height_m").itertuples()
    assert low.covered_share == pytest.approx(np.mean(np.hypot(X_M, Y_M)[inside(LOW)] <= 55))
    assert np.isfinite(low.median_dbm) and np.isnan([low.worst_dbm, tall.median_dbm]).all()


def test_a_floor_above_every_roof_is_empty_and_said_to_be():
    result = covmap.run(two_blocks([9]))
    assert result["rx_power"].shape == (1, 200, 200) and np.isnan(result["rx_power"]).all()
    assert "no building on the map has floor 9" in result.summary["warnings"][0]


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"receiver": {"floors": [1.5]}}, "whole numbers"),
        ({"receiver": {"floors": "top"}}, "whole numbers"),
        ({"receiver": {"floors": [-1]}}, "no floor -1"),
        ({"outputs": ["buildings"]}, "needs footprints"),
    ],
)
def test_bad_keys(tmp_path, keys, said):
    done = cli("run", write_study(tmp_path / "study.yaml", **keys), "--out", tmp_path / "out")
    assert done.exit_code == 2 and said in " ".join(done.stderr.split())
