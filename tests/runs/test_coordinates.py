import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import shapely

import covmap
from tests.scenes import at, centres, in_slab_town, site, slab_town, study, write_raster

POINTS = np.array([in_slab_town(across, along) for across, along in [(123, 40), (-163, -90), (2, 300), (100, 5)]])


def losses_db(lon, lat, crs):
    """The slab town, laid on the ground at a place and then supplied in `crs`."""
    ground = pyproj.CRS(f"+proj=aeqd +lon_0={lon} +lat_0={lat} +datum=WGS84")
    sites = [site(x=None, y=None, lon=lon, lat=lat, azimuth_deg=100)]
    scene = covmap.Study(sites=sites, buildings=slab_town().set_crs(ground).to_crs(crs))
    places = pyproj.Transformer.from_crs(ground, 4326, always_xy=True).transform(*POINTS.T)
    return 50 - covmap.predict(scene, pd.DataFrame({"lon": places[0], "lat": places[1]})).rx_power_dbm


@pytest.mark.parametrize(
    ("lon", "lat", "crs"),
    [
        *[(-122.4, 37.8, crs) for crs in (4326, 3857, 32610, 2227)],
        *[(lon, lat, 4326) for lon, lat in [(0, 51.5), (180, -16.8), (-78.5, 0), (6, 45)]],
    ],
)
def test_the_same_town_anywhere_in_any_crs(lon, lat, crs):
    in_plain_metres = 50 - at(study(site(azimuth_deg=100), buildings=slab_town()), *POINTS).rx_power_dbm
    np.testing.assert_allclose(losses_db(lon, lat, crs), in_plain_metres, atol=0.05)


def test_the_map_of_a_town_across_the_antimeridian_is_the_size_of_the_town():
    buildings = slab_town(0).set_crs("+proj=aeqd +lon_0=180 +lat_0=-16.8 +datum=WGS84").to_crs(4326)
    result = covmap.run(covmap.Study(sites=[site(x=None, y=None, lon=180, lat=-16.8)], buildings=buildings))
    assert result["rx_power"].shape == pytest.approx((500, 310), abs=12)


def test_terrain_in_degrees_lies_where_it_should(tmp_path):
    def tilted(lon, lat):
        return 4000 * (lon - 7) + 9000 * (lat - 43.7)

    halves = [(7.0, 43.7, 7.05, 43.8), (7.05, 43.7, 7.1, 43.8)]
    for k, bounds in enumerate(halves):
        write_raster(tmp_path / f"{k}.tif", tilted, bounds, 1 / 1200, crs="EPSG:4326")
    sites = [site(x=None, y=None, lon=7.05, lat=43.75)]
    result = covmap.run(covmap.Study(sites=sites, terrain=tmp_path, grid={"radius_m": 2000}, layers=["elevation"]))
    assert result.crs.to_epsg() == 32632
    lon, lat = pyproj.Transformer.from_crs(32632, 4326, always_xy=True).transform(*centres(result))
    np.testing.assert_allclose(result["elevation"], tilted(lon, lat), atol=0.02)


def test_azimuth_is_from_true_north():
    x, y = pyproj.Transformer.from_crs(4326, 25833, always_xy=True).transform(5.32, 60.39)
    scene = study(site(x=x, y=y, azimuth_deg=0), crs=25833, bounds=(x - 9, y - 9, x + 9, y + 9))
    bearing = np.radians(np.arange(0, 20, 0.01))
    gain_db = at(scene, *np.column_stack([x + 900 * np.sin(bearing), y + 900 * np.cos(bearing)])).antenna_gain_db
    assert np.degrees(bearing[gain_db > gain_db.max() - 0.01].mean()) == pytest.approx(8.44, abs=0.02)


@pytest.mark.parametrize(
    ("position", "cause"),
    [
        ({"lon": 48.2, "lat": 16.4}, "swapped"),
        ({"lon": 37.8, "lat": -122.4}, "swapped"),
        ({"lon": -16.4, "lat": 48.2}, "signs"),
        ({"x": 16.4, "y": 48.2}, "sites.crs"),
    ],
)
def test_a_misplaced_site_is_refused_with_the_likely_cause(position, cause):
    vienna = slab_town().set_crs("+proj=aeqd +lon_0=16.4 +lat_0=48.2 +datum=WGS84").to_crs(32633)
    with pytest.raises(covmap.InputError, match=cause):
        covmap.run(covmap.Study(sites=[site(**{"x": None, "y": None} | position)], buildings=vienna))


@pytest.mark.parametrize("crs", [3857, 4326, 2227])
def test_a_grid_that_is_not_true_to_scale_is_refused(crs):
    sites = [site(x=None, y=None, lon=-122.4, lat=37.8)]
    with pytest.raises(covmap.InputError, match="true metres"):
        covmap.run(covmap.Study(sites=sites, grid={"crs": crs, "radius_m": 10}))


def test_the_strongest_pixel_holds_the_site(tmp_path):
    x, y = 500_023.0, 4_000_081.0
    bounds = (500_000, 4_000_000, 500_070, 4_000_110)
    covmap.run(study(site(x=x, y=y), crs=32610, bounds=bounds, resolution_m=10, model="free-space"), tmp_path)
    with rasterio.open(tmp_path / "rx_power.tif") as layer:
        assert layer.shape == (11, 7)
        assert np.unravel_index(layer.read(1).argmax(), layer.shape) == layer.index(x, y) == (2, 2)


def test_large_and_negative_coordinates_lose_nothing():
    def mapped(east_m, north_m):
        buildings = slab_town().assign(
            geometry=lambda frame: shapely.transform(frame.geometry, lambda p: np.add(p, (east_m, north_m)))
        )
        grid = {"crs": "local", "radius_m": 30.3, "resolution_m": 0.25}
        return covmap.run(covmap.Study(sites=[site(x=east_m - 0.7, y=north_m - 0.7)], buildings=buildings, grid=grid))

    near, far = mapped(0, 0), mapped(700_000, 9_000_000)
    assert (near.transform.c, near.transform.f) == (-31, 29.75)
    assert np.mean(abs(near["rx_power"] - far["rx_power"]) < 0.01) > 0.999


def test_like_copies_a_grid(tmp_path):
    like = write_raster(
        tmp_path / "like.tif", lambda x, y: 0, (500_001, 4_000_002, 500_031, 4_000_014), 3, "EPSG:32610"
    )
    result = covmap.run(covmap.Study(sites=[site(x=500_000, y=4_000_000)], grid={"like": like}))
    assert result["rx_power"].shape == (4, 10)
    assert result.transform == rasterio.Affine(3, 0, 500_001, 0, -3, 4_000_014)
