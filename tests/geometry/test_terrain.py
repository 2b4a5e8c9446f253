import numpy as np
import pytest

import covmap
from covmap.layers import Flag
from tests.scenes import at, centres, site, slab_town, study, town, write_raster

WIDE = (-3000, -3000, 3000, 3000)


def ridge(x, y):
    return np.maximum(200 - 0.4 * abs(x - 1025), 0)


def slow_bullington_db(range_m, ground_m, tx_m, rx_m, frequency_mhz):
    """The Recommendation's steps, one by one."""
    length_m = range_m[-1]
    x, z = range_m[1:-1], (ground_m + range_m * (length_m - range_m) / 17e6)[1:-1]
    start, end = ground_m[0] + tx_m, ground_m[-1] + rx_m

    def nu(x, z):
        return (z - start - (end - start) * x / length_m) * np.sqrt(
            2 * frequency_mhz / 299.792458 * length_m / x / (length_m - x)
        )

    worst = nu(x, z).max()
    if worst > 0:
        from_tx, from_rx = ((z - start) / x).max(), ((z - end) / (length_m - x)).max()
        edge_m = (end - start + from_rx * length_m) / (from_tx + from_rx)
        worst = nu(edge_m, start + from_tx * edge_m)
    edge_db = 6.9 + 20 * np.log10(np.hypot(worst - 0.1, 1) + worst - 0.1) if worst > -0.78 else 0
    return edge_db + (1 - np.exp(-edge_db / 6)) * (10 + 0.02 * length_m / 1000)


def test_raising_all_the_ground_changes_nothing(tmp_path):
    low, high = (
        covmap.run(
            study(
                buildings=slab_town(),
                terrain=write_raster(
                    tmp_path / f"{lift}.tif", lambda x, y, m=lift: np.round(9 * np.sin(x / 30)) + m, WIDE, 10
                ),
                layers=["path_loss"],
            )
        )["path_loss"]
        for lift in (0, 1000)
    )
    np.testing.assert_allclose(low, high, atol=0.01)


@pytest.mark.interpreted
def test_a_ridge_casts_a_shadow(tmp_path):
    terrain = write_raster(tmp_path / "t.tif", ridge, (-100, -100, 3000, 100), 50)
    points = [(400, 0), (900, 0), (1600, 0), (2500, 0)]
    keys = {"terrain": terrain, "model": "free-space", "resolution_m": 10}
    shaded, plain = (at(study(**keys, diffraction=name), *points) for name in ("bullington", "none"))
    assert shaded.los.tolist() == [1, 1, 0, 0]
    shadow_db = shaded.path_loss_db - plain.path_loss_db
    assert shadow_db[0] == pytest.approx(0, abs=0.01)
    range_m = np.arange(0, 2501, 25.0)
    assert shadow_db[3] == pytest.approx(slow_bullington_db(range_m, ridge(range_m, 0), 30, 1.5, 1800), abs=0.1)


def test_shadows_of_rolling_hills_match_a_slow_method(tmp_path):
    def hills(x, y):
        return 25 * np.sin(x / 400 + 1) * np.cos(y / 530) + 8 * np.sin((x + y) / 170)

    keys = {"terrain": write_raster(tmp_path / "t.tif", hills, WIDE, 10), "model": "free-space", "resolution_m": 5}
    points = np.random.default_rng(2).uniform(-2900, 2900, (150, 2))
    shaded, plain = (
        at(study(site(frequency_mhz=450), **keys, diffraction=name), *points) for name in ("bullington", "none")
    )
    share, expected_db = np.linspace(0, 1, 600), []
    for x, y in points:
        range_m = share * np.hypot(x, y)
        real_db, smooth_db = (
            slow_bullington_db(range_m, z, 30, 1.5, 450) for z in (hills(x * share, y * share), 0 * share)
        )
        expected_db.append(max(real_db - smooth_db, 0))
    assert np.ptp(expected_db) > 20
    assert np.percentile(abs(shaded.path_loss_db - plain.path_loss_db - expected_db), 95) < 0.5


@pytest.mark.parametrize(("half_m", "cell_m", "resolution_m"), [(1000, 50, 5), (40_000, 500, 200)])
@pytest.mark.parametrize("slope", [0, 0.1])
def test_an_even_slope_adds_nothing(tmp_path, half_m, cell_m, resolution_m, slope):
    bounds = (-half_m, -half_m, half_m, half_m)
    slope *= 1000 / half_m
    terrain = write_raster(tmp_path / "t.tif", lambda x, y: 500 + slope * (x + 2 * y), bounds, cell_m)
    keys = {"terrain": terrain, "bounds": bounds, "resolution_m": resolution_m, "layers": "all", "model": "free-space"}
    result = covmap.run(study(site(frequency_mhz=150), **keys))
    x, y = centres(result)
    np.testing.assert_allclose(result["elevation"], 500 + slope * (x + 2 * y), atol=0.001)
    slant_m = np.sqrt(x**2 + y**2 + (slope * (x + 2 * y) - 28.5) ** 2)
    np.testing.assert_allclose(result["path_loss"], 20 * np.log10(slant_m * 150) - 27.552, atol=0.02)
    # The radio horizon of antennas 30 m and 1.5 m up is 22.58 + 5.05 km away.
    assert result["los"][np.hypot(x, y) < 27_300].all()
    assert not result["los"][np.hypot(x, y) > 28_000].any()


def test_a_hole_is_flagged_and_is_no_pit(tmp_path):
    def plateau(x, y):
        return np.where((abs(x - 150) < 30) & (abs(y) < 40), -32768, 300)

    bounds = (-300, -200, 300, 200)
    for nodata in (-32768, None):
        terrain = write_raster(tmp_path / "t.tif", plateau, bounds, (30, 20), dtype="int16", nodata=nodata)
        result = covmap.run(study(terrain=terrain, bounds=bounds, resolution_m=5, model="free-space", layers="all"))
        x, y = centres(result)
        hole = plateau(x, y) < 0
        assert np.array_equal(np.isnan(result["rx_power"]), hole)
        assert (result["coverage"][hole] == 255).all()
        assert (result["elevation"][~hole] == 300).all()
        assert result["los"][~hole].all()
        flagged = result["flags"] & Flag.missing_terrain != 0
        assert flagged[hole | ((x > 180) & (abs(y) < 20))].all()
        assert not flagged[x < 100].any()


def test_a_surface_model_is_noticed(tmp_path):
    surface = write_raster(
        tmp_path / "t.tif", lambda x, y: 20 * ((abs(x - 50) < 20) & (abs(y) < 20)), (-200, -200, 200, 200), 1
    )
    with pytest.warns(covmap.CovmapWarning, match="surface model"):
        covmap.run(study(buildings=town(((30, -20, 70, 20), 20)), terrain=surface))


def test_heights_above_ground_and_above_sea_level(tmp_path):
    terrain = write_raster(tmp_path / "t.tif", lambda x, y: 500, WIDE, 100)

    def loss_db(**height):
        return at(study(site(**{"height_m": None} | height), terrain=terrain), (1000, 0)).path_loss_db[0]

    assert loss_db(height_m=30) == loss_db(height_amsl_m=530)
    with pytest.raises(covmap.InputError, match="underground"):
        loss_db(height_amsl_m=30)


def test_a_hill_lifts_a_short_mast_above_a_tall_town(tmp_path):
    cliff = write_raster(tmp_path / "t.tif", lambda x, y: 30 * (abs(x) < 5), (-500, -600, 500, 600), 2)
    lifted = at(study(site(height_m=10), buildings=slab_town(0), terrain=cliff), (240, 0))
    tall = at(study(site(height_m=40), buildings=slab_town(0)), (240, 0))
    assert lifted.path_loss_db[0] == pytest.approx(tall.path_loss_db[0], abs=0.01)
    assert lifted.wall_count[0] == tall.wall_count[0]
