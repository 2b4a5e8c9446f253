"""The default model, and the default entry model. Expected values are worked by hand from docs/hybrid.md."""

import numpy as np
import pandas as pd
import pytest
from numpy import hypot, log10

import covmap
from covmap import models
from covmap.layers import Flag
from tests.scenes import SAN_FRANCISCO, at, cli, shared, site, study, town, write_raster, write_study

WIDE = (-13_000, -1000, 13_000, 1000)


def excess_db(scene, *points, frequency_mhz=1800, rise_m=28.5, **columns):
    found = at(scene, *points, **columns)
    free_db = 20 * log10(hypot(found.distance_m, rise_m) * frequency_mhz) - 27.552
    return (found.path_loss_db - free_db).to_numpy()


@pytest.mark.interpreted
@pytest.mark.parametrize(("environment", "expected_db"), [("open", 15), ("suburban", 24), (None, 24), ("urban", 33)])
def test_with_no_data_the_environment_sets_the_clutter_loss(environment, expected_db):
    """At ten times the mast's height: 8 + 7 dB, and 9 dB for each step up from open land."""
    assert excess_db(study(environment=environment), (300, 0)) == pytest.approx(expected_db, abs=0.01)
    link = {"distance_m": 300, "frequency_mhz": 900, "tx_height_m": 30, "environment": environment or "unknown"}
    assert models.hybrid(**link) == pytest.approx(81.115 + expected_db * 0.5**0.12, abs=0.01)


def test_at_vhf_flat_ground_adds_the_plane_earth_loss_in_quadrature():
    plane_db = 40 * log10(3000) - 20 * log10(30 * 1.5) - 20 * log10(3000 * 50) + 27.552
    expected_db = hypot(plane_db, 22 * (50 / 1800) ** 0.12)
    scene = study(site(frequency_mhz=50), environment="open")
    assert excess_db(scene, (3000, 0), frequency_mhz=50) == pytest.approx(expected_db, abs=0.02)


def test_a_ridge_and_the_clutter_add_in_quadrature_and_a_flat_dem_changes_nothing(tmp_path):
    ridge = write_raster(tmp_path / "r.tif", lambda x, y: 60 * (abs(x - 150) < 6), (-50, -50, 400, 50), 2)
    ridge_db = models.bullington(
        distance_m=[0, 145, 155, 300], elevation_m=[0, 60, 60, 0], frequency_mhz=1800, tx_height_m=30
    )
    assert excess_db(study(terrain=ridge), (300, 0)) == pytest.approx(hypot(ridge_db, 24), abs=0.1)
    flat, points = write_raster(tmp_path / "f.tif", lambda x, y: 7, WIDE, 20), [(500, 0), (4000, 0), (12_000, 0)]
    np.testing.assert_allclose(excess_db(study(terrain=flat), *points), excess_db(study(), *points), atol=0.1)


@pytest.mark.parametrize("environment", ["open", None, "urban"])
def test_a_link_that_clears_the_clutter_and_the_first_fresnel_zone_is_free_space(environment, tmp_path):
    high = study(site(frequency_mhz=5800, height_m=40), environment=environment)
    assert excess_db(high, (12_000, 0), frequency_mhz=5800, height_m=25) == pytest.approx(0, abs=0.1)
    valley = write_raster(tmp_path / "v.tif", lambda x, y: abs(x - 6000) / 20, WIDE, 50)
    hilltops = study(site(frequency_mhz=450, height_m=15), environment=environment, terrain=valley)
    assert excess_db(hilltops, (12_000, 0), frequency_mhz=450, height_m=20) == pytest.approx(0, abs=0.1)


def test_land_cover_sets_the_land_and_the_environment_fills_its_gaps(tmp_path):
    cover = write_raster(
        tmp_path / "c.tif", lambda x, y: np.select([y > 200, x > 200, x < -200], [9, 1, 2], 3), WIDE, 20, nodata=9
    )
    clutter = {"path": cover, "classes": {1: "urban", 2: "open", 3: "suburban"}}
    for environment, unknown_db in ((None, 24), ("open", 15)):
        found_db = excess_db(study(clutter=clutter, environment=environment), (300, 0), (-300, 0), (0, 300))
        assert found_db == pytest.approx([33, 15, unknown_db], abs=0.01)


def test_woodland_adds_in_quadrature_and_is_flagged_outside_its_band(tmp_path):
    clutter = {"path": write_raster(tmp_path / "c.tif", lambda x, y: 1, WIDE, 20), "classes": {1: "trees"}}
    given = clutter | {"woodland_db_per_m": 5, "woodland_most_db": 20}
    assert excess_db(study(clutter=given), (300, 0)) == pytest.approx(hypot(15, 20), abs=0.01)
    assert excess_db(study(clutter=clutter | {"woodland": False}), (300, 0)) == pytest.approx(15, abs=0.01)
    for model in ("auto", "tr38901"):
        scenes = (study(site(frequency_mhz=3500), clutter=each, model=model) for each in (clutter, given))
        flags = [at(each, (300, 0))["flags"][0] & Flag.frequency_range for each in scenes]
        assert flags == [Flag.frequency_range, 0]


def test_footprints_give_the_near_loss_and_unmapped_clutter_joins_far_away():
    scene = study(buildings=town(((200, -3000, 263, 3000), 60)))
    unmapped_db = 17 + 7 * log10(1800 / 30)
    assert excess_db(scene, (150, 0), (300, 0)) == pytest.approx([0, 18], abs=0.02)
    assert excess_db(scene, (-1800, 0), (1800, 0)) == pytest.approx([unmapped_db, hypot(unmapped_db, 18)], abs=0.05)


def test_a_path_round_a_corner_saves_on_the_loss_through_the_building():
    """Two legs of 100 m with a right angle between them cost 15 dB, and 3 dB for the extra length."""
    scene = study(site(height_m=5), buildings=town(((-500, 0.01, 99.99, 500), 40)))
    assert excess_db(scene, (100, 100), rise_m=3.5) == pytest.approx(15 + 3.01, abs=0.05)


@pytest.mark.parametrize("name", ["hata", "okumura"])
def test_the_environment_is_a_named_models_default(name):
    def loss_db(environment, **options):
        return at(study(model={"name": name} | options, environment=environment), (3000, 0)).path_loss_db[0]

    assert loss_db("open") == loss_db(None, env="open") < loss_db(None) - 20
    assert loss_db("open", env="urban") == loss_db(None)


@pytest.mark.parametrize("frequency_mhz", [800, 3550])
def test_each_floor_has_its_own_los(frequency_mhz):
    tower, slab = ((390, -10, 410, 10), 70), ((300, -100, 312, 100), 30)

    def loss_db(*buildings):
        scene = study(site(height_m=35, frequency_mhz=frequency_mhz), buildings=town(*buildings))
        return at(scene, *[(400, 0)] * 4, floor=[0, 3, 15, 20]).path_loss_db

    cost_db = loss_db(tower, slab) - loss_db(tower)
    assert (cost_db[:2] > 6).all() and cost_db[2:].tolist() == [0, 0]


def test_small_changes_of_frequency_height_and_radius_make_small_changes_of_loss():
    points = np.random.default_rng(0).uniform((551_250, 4_183_600), (552_350, 4_184_350), (1000, 2))

    def loss_db(**keys):
        mast = site(x=551_951, y=4_183_843, **{"height_m": 22, "frequency_mhz": 1990} | keys)
        inputs = {"buildings": SAN_FRANCISCO / "buildings.gpkg", "terrain": SAN_FRANCISCO / "terrain.tif"}
        return at(covmap.Study(sites=[mast], grid={"resolution_m": 2}, **inputs), *points).path_loss_db

    before_db = loss_db()
    assert (loss_db(frequency_mhz=2010) - before_db).abs().max() < 0.3
    assert (loss_db(height_m=22.5) - before_db).abs().quantile(0.9) < 3
    assert loss_db(radius_m=30_000).equals(before_db)


def test_there_is_no_ring_round_a_low_mast_in_a_street_grid():
    corners_m = range(-2000, 2000, 100)
    blocks = town(*(((x + 10, y + 10, x + 90, y + 90), 20) for x in corners_m for y in corners_m))
    scene = study(site(y=35, height_m=8), buildings=blocks, indoor="none", bounds=(0, 0, 1900, 1900), resolution_m=10)
    loss_db, ring = covmap.run(scene)["path_loss"][::-1], hypot(*np.indices((190, 190))) // 10
    steps_db = np.diff([np.nanmedian(loss_db[ring == k]) for k in range(4, 19)])
    assert 0 < steps_db.min() < steps_db.max() < 7


@pytest.mark.parametrize(
    ("keys", "sigma_db", "advice"),
    [
        ({}, 15, "suburban land is assumed"),
        ({"environment": "open"}, 12, "a DEM"),
        ({"terrain": True}, 12, "suburban land is assumed"),
        ({"terrain": True, "environment": "open"}, 8.5, "footprints"),
        ({"terrain": True, "environment": "open", "diffraction": "none"}, 12, "a DEM"),
        ({"buildings": town(((50, 50, 60, 60), 9))}, 8, "covmap calibrate"),
    ],
)
def test_the_outage_and_the_stated_accuracy_follow_the_inputs(keys, sigma_db, advice, tmp_path):
    if "terrain" in keys:
        keys = keys | {"terrain": write_raster(tmp_path / "f.tif", lambda x, y: 7, WIDE, 20)}
    level_dbm = at(study(**keys), (300, 0)).rx_power_dbm[0]
    scene = study(receiver={"threshold_dbm": level_dbm - sigma_db}, **keys)
    assert at(scene, (300, 0)).outage[0] == pytest.approx(0.15866, abs=1e-4)
    said = covmap.run(scene).summary["accuracy"]
    assert f"about {sigma_db:g} dB" in said and advice in said


def test_the_command_and_the_report_say_how_far_to_trust_the_map(tmp_path):
    printed = cli("run", write_study(tmp_path / "s.yaml", outputs=["report"]), "--out", tmp_path / "out").stdout
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert "RMS error of about 15 dB" in " ".join(printed.split())
    assert page.index("RMS error of about 15 dB") < page.index('id="map"')


@pytest.mark.parametrize(
    ("name", "settings", "limit_db"),
    [("london", [], 8), ("scar-hill", [], 13), ("scar-hill", ["environment=open"], 9.5), ("iksan", [], 16)],
)
def test_drive_tests_stay_within_their_limits(name, settings, limit_db):
    folder = shared(f"data/drive-tests/{name}")
    found = covmap.predict(covmap.Study.load(folder / "study.yaml", settings), pd.read_csv(folder / "measurements.csv"))
    assert np.sqrt(np.mean((found.rx_power_dbm - found.measured_dbm).to_numpy() ** 2)) < limit_db


def test_a_named_hybrid_says_that_it_ignores_overrides():
    with pytest.warns(covmap.CovmapWarning, match="hybrid ignores the overrides"):
        at(study(model="hybrid", geometry={"street_width_m": 20}), (300, 0))


@pytest.mark.parametrize(("model", "sigma_db"), [("cost-wi", 8), ("hybrid", hypot(8, 4.4))])
def test_a_named_model_keeps_its_sigma_indoors(model, sigma_db):
    keys = {"buildings": town(((50, -20, 90, 20), 9)), "model": model}
    threshold_dbm = at(study(**keys), (70, 0)).rx_power_dbm[0] - sigma_db
    found = at(study(receiver={"threshold_dbm": threshold_dbm}, **keys), (70, 0))
    assert found.outage[0] == pytest.approx(0.15866, abs=1e-4)
