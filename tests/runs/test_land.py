"""Terrain methods and land cover on the map, against the profile functions and hand arithmetic."""

import geopandas as gpd
import numpy as np
import pytest
import shapely

import covmap
from covmap import models
from covmap.layers import Flag
from tests.scenes import at, shared, site, study, write_raster

STRIP = (-1050, -1050, 40_050, 1050)
RANGE_M = np.arange(0, 40_001, 100.0)
MAST = site(frequency_mhz=900, height_m=50)
LINK = {"frequency_mhz": 900, "tx_height_m": 50}


def loss_db(*distances_m, **keys):
    return at(study(MAST, resolution_m=50, **keys), *((m, 0) for m in distances_m)).path_loss_db.to_numpy()


def peaks(x, y=0):
    return sum(np.maximum(height - 0.3 * abs(x - place), 0) for place, height in [(2000, 90), (5000, 150), (8000, 70)])


def rolling(x, y=0):
    return 300 - 0.004 * x + 25 * np.cos(x / 700)


@pytest.fixture
def terrain(tmp_path):
    return lambda shape: write_raster(tmp_path / "terrain.tif", shape, STRIP, 100)


@pytest.mark.parametrize("itu_correction", [False, True])
def test_deygout_finds_the_distinct_peaks(terrain, itu_correction):
    keys = {"terrain": terrain(peaks), "model": "free-space"}
    method = {"name": "deygout", "itu_correction": itu_correction}
    shadow_db = loss_db(10_000, **keys, diffraction=method) - loss_db(10_000, **keys, diffraction="none")
    tops_m = np.array([0, 2000, 5000, 8000, 10_000])
    real_db = models.deygout(**LINK, distance_m=tops_m, elevation_m=peaks(tops_m), itu_correction=itu_correction)
    smooth_db = max(
        models.deygout(**LINK, distance_m=[0, m, 10_000], elevation_m=[0, 0, 0], itu_correction=itu_correction)
        for m in range(9000, 9990, 10)
    )
    assert shadow_db[0] == pytest.approx(real_db - smooth_db, abs=0.02)


def test_knife_edge_takes_the_worst_edge(terrain):
    keys = {"terrain": terrain(lambda x, y: peaks(x) * (abs(x - 2000) < 500)), "model": "free-space"}
    shadow_db = loss_db(2500, **keys, diffraction="knife-edge") - loss_db(2500, **keys, diffraction="none")
    above_m = 90 + 2000 * 500 / 17e6 - (50 - 48.5 * 0.8)
    assert shadow_db[0] == pytest.approx(
        models.knife_edge(frequency_mhz=900, h_m=above_m, d1_m=2000, d2_m=500), abs=0.02
    )


@pytest.mark.parametrize("name", ["knife-edge", "deygout"])
@pytest.mark.parametrize("model", ["hata", "okumura"])
def test_flat_terrain_changes_nothing(terrain, name, model):
    distances_m = (500, 4000, 20_000, 39_000)
    flat_db = loss_db(*distances_m, terrain=terrain(lambda x, y: 700), model=model, diffraction=name)
    np.testing.assert_allclose(flat_db, loss_db(*distances_m, model=model), atol=0.02)


def test_hata_takes_the_effective_height(terrain):
    distances_m, keys = [2000, 9000, 30_000], {"terrain": terrain(rolling), "diffraction": "none"}
    profiles = (RANGE_M[distance_m >= RANGE_M] for distance_m in distances_m)
    heights_m = [
        models.effective_height(distance_m=each, elevation_m=rolling(each), tx_height_m=50) for each in profiles
    ]
    assert heights_m[0] == 50 < heights_m[1] < heights_m[2]
    for model, used_m in (("hata", heights_m), ({"name": "hata", "effective_height": False}, 50)):
        expected_db = models.hata(distance_m=distances_m, frequency_mhz=900, tx_height_m=used_m)
        np.testing.assert_allclose(loss_db(*distances_m, model=model, **keys), expected_db, atol=0.01)


def test_okumura_takes_hills_and_slope_from_the_last_10_km(terrain):
    def bowl(x, y=0):
        return rolling(x) + 600 * (abs(x) < 60)

    last_m = RANGE_M[(RANGE_M >= 20_800) & (RANGE_M <= 30_800)]
    low_m, middle_m, high_m = np.percentile(bowl(last_m), [10, 50, 90])
    place = (bowl(30_800) - middle_m) / (high_m - middle_m)
    gain_db = models.okumura_hills(dh_m=high_m - low_m, position=place)
    gain_db += models.okumura_slope(slope_mrad=1000 * np.polyfit(last_m, bowl(last_m), 1)[0], distance_m=30_800)
    height_m = 50 + bowl(0) - np.trapezoid(bowl(RANGE_M[30:151]), dx=100) / 12_000
    expected_db = models.okumura(distance_m=30_800, frequency_mhz=900, tx_height_m=height_m, terrain_gain_db=gain_db)
    assert 0 < place < 1
    assert loss_db(30_800, terrain=terrain(bowl), model="okumura")[0] == pytest.approx(expected_db, abs=0.02)


def test_okumura_has_its_own_ridge_and_no_shadow_on_top(terrain):
    ridge = terrain(lambda x, y: np.maximum(250 - 0.5 * abs(x - 20_000), 0))
    gain_db = models.okumura_ridge(h_m=250 - (50 - 48.5 * 20 / 23), d1_m=20_000, d2_m=3000)
    expected_db = models.okumura(**LINK, distance_m=23_000, terrain_gain_db=gain_db)
    assert loss_db(23_000, terrain=ridge, model="okumura")[0] == pytest.approx(expected_db, abs=0.02)


def test_p1546_takes_its_heights_and_horizons_from_the_profile(terrain):
    tables, end_m = shared("data/itu-p1546/P1546_tabulated_field_strength.xls"), 24_200
    range_m = RANGE_M[end_m >= RANGE_M]
    ground_m = rolling(range_m)
    expected_db = models.p1546(
        **LINK,
        distance_m=end_m,
        tables=tables,
        effective_height_m=models.effective_height(
            distance_m=range_m, elevation_m=ground_m, tx_height_m=50, method="p1546"
        ),
        rx_clearance_deg=np.degrees(
            np.arctan((ground_m[-161:-1] - ground_m[-1] - 1.5) / (end_m - range_m[-161:-1])).max()
        ),
        tx_clearance_deg=np.degrees(np.arctan((ground_m[1:151] - ground_m[0] - 50) / range_m[1:151]).max()),
        ground_rise_m=ground_m[-1] - ground_m[0],
    )
    found_db = loss_db(end_m, terrain=terrain(rolling), model={"name": "p1546", "tables": tables})
    assert found_db[0] == pytest.approx(expected_db, abs=0.02)


# WorldCover's classes: town to 5 km, grass to 10 km, forest to 12 km, grass to 20 km, water to 35 km, then nothing.
EDGES_M, CODES = [-1050, 5000, 10_000, 12_000, 20_000, 35_000], [50, 30, 10, 30, 80]


@pytest.fixture(params=["raster", "polygons"])
def clutter(request, tmp_path):
    if request.param == "polygons":
        boxes = shapely.box(EDGES_M[:-1], -1000, EDGES_M[1:], 1000)
        return {"path": gpd.GeoDataFrame({"kind": CODES}, geometry=boxes), "preset": "worldcover"}
    codes = np.array([0, *CODES, 0])
    path = write_raster(
        tmp_path / "cover.tif", lambda x, y: codes[np.searchsorted(EDGES_M, x)], STRIP, 50, dtype="uint8"
    )
    return {"path": path, "preset": "worldcover"}


def test_land_cover_sets_hatas_area_and_adds_a_classs_own_loss(clutter):
    clutter["classes"] = {30: {"env": "suburban", "loss_db": 2}}
    seen = at(study(MAST, clutter=clutter, model="hata", resolution_m=50), (3000, 0), (8000, 0), (19_000, 0), (0, 3000))
    urban_db, suburban_db = (models.hata(**LINK, distance_m=[3000, 8000], env=env) for env in ("urban", "suburban"))
    assert seen.path_loss_db[[0, 1, 3]].tolist() == pytest.approx(
        [urban_db[0], suburban_db[1] + 2, urban_db[0]], abs=0.01
    )
    assert seen["flags"].tolist() == [0, 0, 0, Flag.missing_clutter]


def test_woodland_costs_by_the_depth_crossed_and_is_not_clutter_as_well(clutter):
    # At 10.06 km the line has been under the 15 m canopy since the forest's edge, 60 m before.
    keys = {"clutter": clutter, "resolution_m": 10}
    mast = site(frequency_mhz=949, height_m=50)
    found_db = at(study(mast, model="free-space", **keys), (10_060, 0), (11_900, 0)).path_loss_db
    free_db = models.free_space(distance_m=[10_060, 11_900], frequency_mhz=949)
    assert (found_db - free_db).tolist() == pytest.approx([26.5 * (1 - np.exp(-60 * 0.17 / 26.5)), 26.5], abs=0.7)
    overhead = at(study(mast, model="free-space", **keys), (13_000, 0), height_m=40)
    assert overhead.path_loss_db[0] == pytest.approx(models.free_space(distance_m=13_000, frequency_mhz=949), abs=0.01)


def test_p2108_is_added_once_and_only_to_a_bare_model(clutter):
    free_db = models.free_space(distance_m=3000, frequency_mhz=900)
    height_gain_db = models.p2108_height_gain(frequency_mhz=900, rx_height_m=1.5, clutter="urban")
    for model in ("free-space", "p2108-height-gain"):
        assert loss_db(3000, clutter=clutter, model=model)[0] == pytest.approx(free_db + height_gain_db, abs=0.01)
    statistical_db = models.p2108_terrestrial(distance_m=3000, frequency_mhz=900, p_pct=90)
    found_db = loss_db(3000, model={"name": "p2108-terrestrial", "p_pct": 90})
    assert found_db[0] == pytest.approx(free_db + statistical_db, abs=0.01)
    with pytest.raises(covmap.InputError, match="twice"):
        loss_db(3000, clutter=clutter | {"model": "p2108-terrestrial"}, model="hata")


def test_okumura_gains_over_water(clutter):
    gain_db = models.okumura_sea(sea_fraction=1 / 3, distance_m=30_000, water_at="mobile")
    expected_db = models.okumura(**LINK, distance_m=30_000, env="open", terrain_gain_db=gain_db)
    assert loss_db(30_000, clutter=clutter | {"woodland": False}, model="okumura")[0] == pytest.approx(
        expected_db, abs=0.03
    )


def test_a_class_with_no_meaning_is_refused(clutter):
    with pytest.raises(covmap.InputError, match="no meaning given: 10"):
        loss_db(
            30_000,
            clutter=clutter
            | {"preset": None, "classes": {50: "urban", 30: "open", 80: "water"}}
            | ({"field": "kind"} if isinstance(clutter["path"], gpd.GeoDataFrame) else {}),
        )


def test_land_cover_in_degrees_with_corines_numbers(tmp_path):
    path = write_raster(
        tmp_path / "c.tif", lambda lon, lat: np.where(lon < 9.03, 1, 12), (8.9, 49.9, 9.1, 50.1), 0.001, "EPSG:4326"
    )
    scene = covmap.Study(
        sites=[MAST | {"x": None, "y": None, "lon": 9, "lat": 50}],
        clutter={"path": path, "preset": "corine"},
        model="hata",
    )
    seen = covmap.predict(scene, {"lon": [9.0295, 9.0305], "lat": 50.02})
    expected_db = [
        models.hata(**LINK, distance_m=m, env=env) for m, env in zip(seen.distance_m, ("urban", "open"), strict=True)
    ]
    assert seen.path_loss_db.tolist() == pytest.approx(expected_db, abs=0.01)


def test_srtm_tiles_as_they_are_published():
    folder = shared("data/regional")
    mont_agel = site(x=None, y=None, lon=7.4255, lat=43.7735, frequency_mhz=200)
    results = [
        covmap.run(
            covmap.Study(
                sites=[mont_agel], terrain=terrain, grid={"radius_m": 5000, "resolution_m": 50}, layers=["elevation"]
            )
        )
        for terrain in (folder, folder / "N43E007.hgt.zip")
    ]
    assert np.nanmax(results[0]["elevation"][80:120, 80:120]) == pytest.approx(
        1148, abs=25
    )  # the summit's surveyed height
    assert np.nanmedian(abs(results[0]["elevation"] - results[1]["elevation"])) < 1
