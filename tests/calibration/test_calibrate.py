"""`calibrate` recovers what was put into made-up measurements, and the engine applies it faithfully."""

import json
import re
import sys

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import covmap
from covmap import CovmapWarning, InputError, Study
from covmap.job.job import open_job
from tests.scenes import at, centres, cli, shared, site, study, town, write_study

SITES = site(azimuth_deg=90, vertical_beamwidth_deg=60), site(id="B", x=-200, y=150)
BLOCKS = town(*(((x, y, x + 30, y + 30), 12 + x % 7) for x in range(-290, 300, 60) for y in range(-290, 300, 60)))


def scattered(count, seed, half_m=300):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(rng.uniform(-half_m, half_m, (count, 2)), columns=["x", "y"])


def shadow_db(points):
    return 6 * np.sin(points["x"] / 45) * np.cos(points["y"] / 55)


def plain(*sites, **keys):
    return study(*sites or SITES, **{"buildings": BLOCKS, "model": "cost-wi", "resolution_m": 4} | keys)


def drive(seed, count=2000):
    """In the streets: each site's power is off, half the pattern is real, and there are shadows and 1 dB of noise."""
    found = covmap.predict(plain(), scattered(count, seed).assign(site=np.resize(["A", "B"], count)))
    change_db = found["site"].map({"A": -25, "B": 5}) - found["antenna_gain_db"] / 2 + shadow_db(found)
    found["measured_dbm"] = found["rx_power_dbm"] + change_db + np.random.default_rng(seed).normal(0, 1, count)
    return found[found["indoor_depth_m"] == 0][["x", "y", "site", "measured_dbm"]]


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    return covmap.calibrate(plain(fading={"sigma_db": 12}), drive(1), tmp_path_factory.mktemp("fitted"))


def errors_db(calibrated, log):
    return covmap.predict(calibrated, log)["rx_power_dbm"] - log["measured_dbm"]


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def test_fresh_points_are_predicted_nearly_to_the_noise(fitted):
    assert rms(errors_db(fitted.study, drive(2))) < 1.4
    first, second = fitted.calibration.sites
    assert second.offset_db - first.offset_db == pytest.approx(30, abs=1.5)
    assert fitted.calibration.terms["antenna_attenuation_db"].weight == pytest.approx(-0.5, abs=0.05)
    assert fitted.helps and 1 < fitted.overall["rmse_db"]["calibrated"] < 2


def test_a_held_out_point_is_scored_as_the_engine_would_predict_it(fitted, tmp_path):
    log = drive(1)
    held = (log["x"] // fitted.block_m + 2 * (log["y"] // fitted.block_m)) % 5 == 0
    expected = covmap.predict(covmap.calibrate(plain(), log[~held], tmp_path).study, log[held]).sort_values("x")
    scored = fitted.residuals.assign(x=fitted.residuals.geometry.x).sort_values("x")
    scored = scored[np.isin(scored["x"], expected["x"].round(6))]
    np.testing.assert_allclose(scored["predicted_dbm"], expected["rx_power_dbm"], atol=0.02)


def test_the_map_equals_predict_whatever_its_bounds(fitted):
    def mapped(*settings):
        return covmap.run(Study.load(fitted.path, settings))

    wide, narrow = mapped("grid.bounds=[-400,-400,1200,400]"), mapped("grid.bounds=[-60,20,300,200]")
    for layer in ("rx_power", "path_loss", "outage"):
        np.testing.assert_array_equal(narrow[layer], wide[layer][50:95, 85:175])
    x, y = (each[::7, ::7].ravel() for each in centres(wide))
    found = at(fitted.study, *zip(x, y, strict=True))
    np.testing.assert_allclose(found["rx_power_dbm"], wide["rx_power"][::7, ::7].ravel(), atol=0.01)
    np.testing.assert_allclose(found["outage"], wide["outage"][::7, ::7].ravel(), atol=1e-3)
    slant_m = np.hypot(found["distance_m"], 28.5)
    assert (found["path_loss_db"] > 20 * np.log10(slant_m * 1800) - 27.56).all()


def test_far_away_the_correction_is_held_and_the_spread_is_wider(fitted):
    far = (20_000, 0), (40_000, 0)
    change_db = at(fitted.study, *far, site="B")["rx_power_dbm"] - at(plain(), *far, site="B")["rx_power_dbm"]
    assert change_db[0] == pytest.approx(change_db[1], abs=0.1) and change_db[0] == pytest.approx(5, abs=3)

    def outage_one_sigma_up(place):
        threshold_dbm = at(fitted.study, place, site="B")["rx_power_dbm"][0] - fitted.calibration.sigma_db
        return at(Study.load(fitted.path, [f"receiver.threshold_dbm={threshold_dbm}"]), place, site="B")["outage"][0]

    assert outage_one_sigma_up(far[0]) == pytest.approx(0.1587, abs=1e-3)
    assert outage_one_sigma_up((0, 0)) < 0.05


def test_strays_in_footprints_do_not_take_away_the_entry_loss(tmp_path):
    strays = pd.DataFrame({"x": 11.0, "y": np.arange(-280, 280, 60), "site": "B"})
    strays["measured_dbm"] = covmap.predict(plain(), strays.assign(x=9.0))["rx_power_dbm"] + 5
    found = covmap.calibrate(plain(), pd.concat([drive(1), strays]), tmp_path)
    assert found.dropped == {"just inside a footprint, taken for errors of position": 10}
    indoors = covmap.predict(plain(), strays.assign(x=25.0, y=strays["y"] + 5))
    truth = indoors[["x", "y", "site"]].assign(measured_dbm=indoors["rx_power_dbm"] + 5 + shadow_db(indoors))
    assert (indoors["indoor_depth_m"] == 15).all() and rms(errors_db(found.study, truth)) < 2


def test_moved_and_new_sites_lose_what_was_local(fitted):
    points, usual_db = scattered(50, 3).assign(site="B"), fitted.calibration.other_offset_db
    with pytest.warns(CovmapWarning, match="have moved.*: B"):
        moved = covmap.predict(Study.load(fitted.path, ["sites.rows.1.x=-198"]), points)
    with pytest.warns(CovmapWarning, match="not measured.*: C"):
        new = covmap.predict(
            Study.load(fitted.path, ["sites.rows.1.x=-198", "sites.rows.1.id=C"]), points.assign(site="C")
        )
    own_db = fitted.calibration.sites[1].offset_db
    np.testing.assert_allclose(moved["rx_power_dbm"] - new["rx_power_dbm"], own_db - usual_db, atol=0.01)
    local_db = covmap.predict(fitted.study, points)["rx_power_dbm"] - moved["rx_power_dbm"]
    assert np.corrcoef(local_db, shadow_db(points))[0, 1] > 0.6


@pytest.mark.parametrize(
    ("setting", "words"),
    [("model=free-space", 'corrects the model {"name": "cost-wi"'), ("buildings=null", "fitted with buildings")],
)
def test_a_calibration_refuses_another_study(fitted, setting, words):
    done = cli("check", fitted.path, "--set", setting)
    assert done.exit_code == 2 and words in done.stderr


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"format": 99}, "is in format 99"),
        ({"sigma_db": -1}, "sigma_db: must be greater"),
        ({"terms": {"moon": {"weight": 1, "low": 0, "high": 1, "centre": 0}}}, "unknown feature 'moon'"),
        (None, "is not a calibration"),
    ],
)
def test_a_damaged_file_is_named(fitted, tmp_path, change, words):
    text = fitted.study.calibration.read_text()
    (path := tmp_path / "other.json").write_text(json.dumps(json.loads(text) | change) if change else text[:500])
    with pytest.raises(InputError, match=f"other.json: .*{words}"):
        at(Study.load(fitted.path, [f"calibration={path}"]), (0, 0))


def test_a_second_calibration_starts_afresh_and_compare_knows_the_points(fitted, tmp_path):
    with pytest.warns(CovmapWarning, match="already calibrated"):
        again = covmap.calibrate(fitted.path, drive(1).sample(frac=1, random_state=0), tmp_path)
    assert again.calibration == fitted.calibration
    with pytest.warns(CovmapWarning, match="100.0% of the points are where the calibration was fitted"):
        covmap.compare(fitted.study, drive(1))


def on_open_ground(change_db, count=400, seed=4):
    log = covmap.predict(study(model="free-space"), scattered(count, seed))
    return log[["x", "y"]].assign(measured_dbm=log["rx_power_dbm"] + change_db(log))


def test_a_wrong_power_becomes_an_offset_through_the_commands(tmp_path):
    path = write_study(tmp_path / "s.yaml", model="free-space")
    on_open_ground(lambda _: 17).to_csv(tmp_path / "log.csv")
    done = cli("calibrate", path, tmp_path / "log.csv", "--out", tmp_path / "fit")
    assert "17.0 dB before and 0.0 dB after" in done.stdout and "offsets alone do as well" in done.stdout
    written = ["calibration.html", "calibration.json", "residuals.gpkg", "scores.csv", "study.yaml"]
    assert sorted(file.name for file in (tmp_path / "fit").iterdir()) == written
    assert cli("run", tmp_path / "fit" / "study.yaml", "--out", tmp_path / "fit").exit_code == 0
    before, after = covmap.run(path), covmap.open(tmp_path / "fit")
    np.testing.assert_allclose(after["rx_power"], before["rx_power"] + 17, atol=0.01)
    np.testing.assert_allclose(after["path_loss"], before["path_loss"], atol=0.01)
    assert "calibrated offset 17.00 dB" in " ".join(
        cli("explain", tmp_path / "fit/study.yaml", "--at", "9,9").stdout.split()
    )


def test_the_terms_of_explain_add_up(fitted):
    done = cli("explain", fitted.path, "--at", "60,0", "--set", "receiver.gain_dbi=3")
    rows = re.findall(r"^\s*(\S.*?)\s+(-?[\d.]+) dBm?\s*$", done.stdout.partition("Link budget")[2], re.MULTILINE)
    labels, values = [label for label, _ in rows], [float(value) for _, value in rows]
    loss, level = labels.index("path loss"), labels.index("received power")
    assert sum(values[:loss]) == pytest.approx(values[loss], abs=0.03)
    assert sum(values[loss + 1 : level]) - values[loss] == pytest.approx(values[level], abs=0.03)


def test_auto_keeps_to_the_entry_model_of_the_fit(fitted, tmp_path):
    keys = json.loads(fitted.study.calibration.read_text())
    assert keys["sites"][0]["auto"].keys() == {"indoor"}
    keys["sites"][0]["auto"]["indoor"] = {"name": "tr38901-o2i"}
    (tmp_path / "older.json").write_text(json.dumps(keys))
    first, second = open_job(plain(calibration=tmp_path / "older.json")).transmitters
    assert (first.indoor.model.name, second.indoor.model.name) == ("tr38901-o2i", "hybrid-o2i")


def test_no_command_writes_over_its_own_input(tmp_path):
    path, log = write_study(tmp_path / "study.yaml", model="free-space"), tmp_path / "scores.csv"
    on_open_ground(lambda _: 17).to_csv(log)
    BLOCKS.set_crs(32631).to_file(tmp_path / "buildings.gpkg")
    by_building = (
        "--set",
        f"buildings={{path: {tmp_path / 'buildings.gpkg'}, crs: local}}",
        "--set",
        "outputs=[buildings]",
    )
    for arguments, name in (
        (("calibrate", path, log), "study.yaml"),
        (("compare", path, log), "scores.csv"),
        (("run", path, *by_building), "buildings.gpkg"),
    ):
        done = cli(*arguments, "--out", tmp_path, "--overwrite")
        assert done.exit_code == 2 and f"its own input, {name}" in done.stderr
    for earlier in (path, tmp_path / "fit" / "study.yaml"):  # a calibration may replace the one that it starts from
        assert cli("calibrate", earlier, log, "--out", tmp_path / "fit", "--overwrite").exit_code == 0


def test_it_says_when_there_is_only_noise_to_fit(tmp_path):
    log = on_open_ground(lambda log: np.random.default_rng(5).normal(0, 6, len(log)))
    with pytest.warns(CovmapWarning, match="does not help"):
        found = covmap.calibrate(study(model="free-space"), log, tmp_path)
    assert found.calibration.sigma_db == pytest.approx(6, abs=0.5) and 0.86 < found.reliability < 0.94


def test_a_network_learns_a_bend_and_is_mapped_without_its_library(tmp_path, monkeypatch):
    pytest.importorskip("sklearn")

    def bend_db(log):
        return -40 * np.log10(log["distance_m"] / 150).clip(0)

    east = on_open_ground(bend_db).query("x > 0")
    found = {
        how: covmap.calibrate(study(model="free-space"), east, tmp_path / how, method=how)
        for how in ("linear", "neural")
    }
    monkeypatch.setitem(sys.modules, "sklearn", None)
    west = on_open_ground(bend_db, seed=6).query("x < -150")
    assert rms(errors_db(found["neural"].study, west)) < 0.5 * rms(errors_db(found["linear"].study, west))
    with pytest.raises(InputError, match=r"covmap\[neural\]"):
        covmap.calibrate(study(), east, tmp_path / "none", method="neural")


def test_wall_losses_are_fitted_by_material(tmp_path):
    lines = [((x, -20), (x, 20)) for x in (-12, -4, 5, 13)] + [((-20, y), (20, y)) for y in (-10, 3, 9)]
    walls = gpd.GeoDataFrame({"material": ["brick"] * 4 + ["glass"] * 3}, geometry=shapely.linestrings(lines))

    def office(**materials):
        return Study(sites=[site(height_m=2, eirp_dbm=20)], floor_plan={"path": walls, "materials": materials})

    truth = covmap.predict(office(brick=11, glass=0.5), scattered(300, 7, 19))
    log = truth[["x", "y"]].assign(measured_dbm=truth["rx_power_dbm"] + np.random.default_rng(7).normal(-6, 1, 300))
    found = covmap.calibrate(office(brick=5), log, tmp_path)
    assert found.walls_db == pytest.approx({"brick": 11, "glass": 0.5}, abs=0.4)
    beyond = (19.5, 19.5), (-19.5, -19.5)
    expected_dbm = at(office(brick=11, glass=0.5), *beyond)["rx_power_dbm"] - 6
    np.testing.assert_allclose(at(found.study, *beyond)["rx_power_dbm"], expected_dbm, atol=0.7)


@pytest.mark.parametrize(
    ("log", "options", "words"),
    [
        (scattered(19, 0), {}, "too few points: 19 usable, and a calibration needs at least 20"),
        (scattered(500, 0, half_m=3), {}, "too few points: 4 usable after binning to 5 m"),
        (scattered(50, 0) + 1000, {"block_m": 5000}, "too close together to hold out blocks of 5000 m"),
        (scattered(50, 0), {"method": "magic"}, "unknown method 'magic'"),
    ],
)
def test_what_cannot_be_fitted_is_refused_and_nothing_is_written(log, options, words, tmp_path):
    with pytest.raises(InputError, match=words):
        covmap.calibrate(study(model="free-space"), log.assign(measured_dbm=-50), tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_a_real_drive_test_is_predicted_within_4_db_on_the_other_fold(tmp_path):
    folder = shared("data/drive-tests/dortmund")
    buildings = {"path": folder / "buildings.gpkg", "default_height_m": 13}
    log = pd.read_csv(folder / "measurements.csv")
    found = covmap.calibrate(
        Study(sites=folder / "sites.csv", buildings=buildings, model="cost-wi"), log.query("fold == 0"), tmp_path
    )
    error_db = errors_db(found.study, log.query("fold == 1"))
    assert rms(error_db) < 4
    on_another_grid = Study.load(found.path, ["grid.crs=EPSG:31466"])
    assert rms(errors_db(on_another_grid, log.query("fold == 1")) - error_db) < 0.3
