"""From the geometry to a loss, a level and a best server."""

import numpy as np
import pandas as pd
import pytest

import covmap
from covmap import models
from covmap.layers import Flag
from tests.scenes import SAN_FRANCISCO, at, centres, site, slab_town, study, town


def test_the_kernel_equals_the_float64_formula_on_real_geometry():
    mast = site(x=551_951, y=4_183_843, height_m=22)
    scene = covmap.Study(sites=[mast], buildings=SAN_FRANCISCO / "buildings.gpkg", model="cost-wi")
    points = np.random.default_rng(4).uniform((551_250, 4_183_600), (552_350, 4_184_350), (4000, 2))
    seen = at(scene, *points).query("indoor_depth_m == 0").astype({"los": bool})
    formula_db = models.cost_wi(
        distance_m=seen.distance_m,
        frequency_mhz=1800,
        tx_height_m=22,
        h_roof_m=seen.h_roof_m.fillna(12).clip(3, 50),
        building_separation_m=seen.building_separation_m.clip(10, 100),
        street_width_m=seen.street_width_m.fillna(100).clip(5, 100),
        street_angle_deg=seen.street_angle_deg.fillna(90),
        los=seen.los,
    )
    floor_db = models.free_space(distance_m=np.hypot(seen.distance_m, 20.5), frequency_mhz=1800)
    assert 0.02 < seen.los.mean() < 0.5
    np.testing.assert_allclose(seen.path_loss_db, np.maximum(formula_db, floor_db), atol=0.01)


@pytest.mark.interpreted
def test_hata_by_hand_and_its_flags():
    seen = at(study(site(frequency_mhz=900), model="hata"), (1000, 0), (0, -5000), (40_000, 0))
    assert seen.path_loss_db[:2].tolist() == pytest.approx([126.40, 151.02], abs=0.01)
    assert seen["flags"].tolist() == [0, 0, Flag.distance_range]
    with pytest.warns(covmap.CovmapWarning, match="100.0% outside the model's frequency range"):
        seen = at(study(site(frequency_mhz=3500, height_m=10), model="hata"), (2000, 0))
    assert seen["flags"][0] == Flag.frequency_range | Flag.height_range


@pytest.mark.parametrize(
    ("frequency_mhz", "buildings", "name"),
    [(29, None, "plane-earth"), (30, None, "hybrid"), (28_000, None, "hybrid"), (1800, slab_town(), "hybrid")],
)
def test_auto_says_what_it_chose(frequency_mhz, buildings, name):
    summary = covmap.run(study(site(frequency_mhz=frequency_mhz), buildings=buildings)).summary
    assert summary["sites"][0]["model"]["name"] == name
    assert f"auto chose {name}" in summary["choices"][0]


def test_auto_heeds_a_pin():
    summary = covmap.run(study(buildings=slab_town(), geometry={"street_width_m": 15})).summary
    assert summary["sites"][0]["model"]["name"] == "cost-wi"


def test_the_only_steps_are_the_documented_ones():
    pins = {"h_roof_m": 20, "building_separation_m": 40, "street_width_m": 20, "street_angle_deg": 90, "los": False}
    by_distance_db = at(study(site(height_m=15), model="cost-wi", geometry=pins), *((m, 0) for m in range(50, 3000)))
    assert 0 < np.diff(by_distance_db.path_loss_db).min() < np.diff(by_distance_db.path_loss_db).max() < 0.5
    masts = [site(id=k, height_m=18 + k / 50) for k in range(200)]
    by_height_db = at(study(*masts, model="cost-wi", geometry=pins), *[(800, 0)] * 200, site=range(200)).path_loss_db
    assert -0.2 < np.diff(by_height_db).min() < np.diff(by_height_db).max() < 0


def test_indoor_models():
    def indoors(indoor, **columns):
        return at(
            study(buildings=town(((200, -50, 300, 50), 20)), model="cost-wi", indoor=indoor), (230, 0), **columns
        ).iloc[0]

    street_db = 42.6 + 26 * np.log10(0.23) + 20 * np.log10(1800)  # in sight, were the building absent
    assert indoors("auto").path_loss_db == pytest.approx(street_db + 5 + 6.647 + 0.5 * 30, abs=0.01)
    assert indoors("cost231-o2i-nlos").path_loss_db == pytest.approx(street_db + 7 + 4 + 0.6 * 30, abs=0.01)
    assert indoors("auto").los == 0
    assert indoors("cost231-o2i-nlos", height_m=4).path_loss_db == pytest.approx(street_db + 29 - 1.4 * 2, abs=0.01)
    assert indoors("cost231-o2i-nlos", height_m=19).path_loss_db == pytest.approx(
        37.553 + 20 * np.log10(np.hypot(230, 28)) + 29, abs=0.01
    )
    assert indoors({"name": "cost231-o2i-nlos", "we_db": 10}).path_loss_db == pytest.approx(street_db + 32, abs=0.01)
    assert indoors("multi-wall").path_loss_db == pytest.approx(
        37.553 + 20 * np.log10(np.hypot(230, 28.5)) + 6.9, abs=0.01
    )
    assert np.isnan(indoors("none").path_loss_db)


def test_multi_wall_follows_the_wall_count_everywhere():
    seen = at(study(site(height_m=1.5), buildings=slab_town(0), model="multi-wall"), (100, 0), (0, 100))
    assert seen.path_loss_db.tolist() == pytest.approx([77.553 + 5 * 6.9, 77.553], abs=0.01)


def test_power_gain_and_the_layers_that_follow():
    def mapped(eirp_dbm=20, **receiver):
        return covmap.run(study(site(eirp_dbm=eirp_dbm), layers="all", receiver={"threshold_dbm": -70} | receiver))

    plain, louder, keener, lower = mapped(), mapped(23), mapped(gain_dbi=3), mapped(threshold_dbm=-73)
    assert np.array_equal(plain["path_loss"], louder["path_loss"])
    np.testing.assert_allclose(louder["rx_power"], plain["rx_power"] + 3, atol=1e-4)
    np.testing.assert_allclose(keener["outage"], lower["outage"], atol=1e-5)
    np.testing.assert_allclose(keener["field_strength"], plain["rx_power"] + 65.105 + 77.22, atol=0.01)
    assert np.array_equal(plain["coverage"], plain["rx_power"] >= -70)
    assert 0 < plain.summary["covered_share"] == plain["coverage"].mean() < 1
    assert plain.summary["covered_area_km2"] == pytest.approx(plain["coverage"].sum() * 4e-6)


@pytest.mark.interpreted
@pytest.mark.parametrize(
    ("margin_db", "sigma_db", "outage"), [(0, 8, 0.5), (13.16, 8, 0.05), (0.1, 0, 0), (-0.1, 0, 1)]
)
def test_outage(margin_db, sigma_db, outage):
    keys = {"receiver": {"threshold_dbm": 50 - 97.553 - margin_db}, "fading": {"sigma_db": sigma_db}}
    assert at(study(site(height_m=1.5), model="free-space", **keys), (1000, 0)).outage[0] == pytest.approx(
        outage, abs=1e-4
    )


@pytest.mark.interpreted
def test_tilt():
    def gain_db(*points, **tilt):
        scene = study(site(height_m=1001.5, azimuth_deg=90, beamwidth_deg=360, **tilt), model="free-space")
        ends = [(east, north, 1001.5 + 1000 * np.tan(np.radians(up))) for east, north, up in points]
        return covmap.predict(scene, pd.DataFrame(ends, columns=["x", "y", "height_m"])).antenna_gain_db.tolist()

    peaks = [(1000, 0, -10), (-1000, 0, 10), (0, 1000, 0), (0, -1000, 0)]
    assert gain_db(*peaks, tilt_deg=10) == pytest.approx([0, 0, 0, 0], abs=0.01)
    assert gain_db(*peaks, electrical_tilt_deg=10) == pytest.approx([0, -30, -12, -12], abs=0.01)


def test_a_sector_falls_away_by_its_beamwidth():
    bearings = np.radians([350, 350 + 32.5, 350 - 65, 170])
    scene = study(site(height_m=1.5, azimuth_deg=350, front_to_back_db=25))
    assert at(
        scene, *np.column_stack([np.sin(bearings), np.cos(bearings)]) * 500
    ).antenna_gain_db.tolist() == pytest.approx([0, -3, -12, -25], abs=0.01)
    along = at(study(site(azimuth_deg=0, tilt_deg=10)), *((0, m) for m in range(100, 300)))
    assert along.y[along.antenna_gain_db.idxmax()] == 162


def test_equal_sites_split_on_the_bisector_and_ties_go_by_id():
    result = covmap.run(study(site(id="b", x=40), site(id="a", x=-40), bounds=(-51, -51, 51, 51), layers="all"))
    assert [each["id"] for each in result.summary["sites"]] == ["a", "b"]
    assert np.array_equal(result["best_server"], np.where(centres(result)[0] <= 0, 1, 2))


def test_300_sites_keep_their_codes_and_their_radii():
    sites = [site(id=f"S{k}", x=10 * k + 5, y=5, radius_m=3) for k in range(300)]
    result = covmap.run(study(*sites[::-1], bounds=(0, 0, 3000, 20), resolution_m=10, layers="all"))
    assert result["best_server"].tolist() == [[0] * 300, list(range(1, 301))]
    assert np.isnan(result["rx_power"][0]).all()
    assert (result["coverage"][0] == 0).all()
    assert (result["outage"][0] == 1).all()


def test_predict_keeps_rows_and_columns_and_honours_the_named_site():
    points = pd.DataFrame({"x": [90, 90, 5000], "y": 0, "site": ["far", None, "near"], "los": "mine"}, index=[7, 3, 5])
    seen = covmap.predict(study(site(id="near", x=100, radius_m=500), site(id="far")), points)
    assert seen.index.tolist() == [7, 3, 5]
    assert seen.site.tolist() == ["far", "near", "near"]
    assert seen.distance_m[7] == 90
    assert np.isnan(seen.rx_power_dbm[5])
    assert seen.input_los.tolist() == ["mine"] * 3
