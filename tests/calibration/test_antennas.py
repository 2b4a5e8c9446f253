"""`calibrate` with wrong antennas. The truth is free-space loss and a parabolic pattern, written out here."""

import numpy as np
import pandas as pd
import pytest

import covmap
from covmap import CovmapWarning, Study
from tests.scenes import centres, cli, site, study, write_study

SECTOR = {"beamwidth_deg": 65, "front_to_back_db": 20, "vertical_beamwidth_deg": 360}


def off_axis_deg(points, azimuth_deg):
    return (np.degrees(np.arctan2(points["x"], points["y"])) - azimuth_deg + 180) % 360 - 180


def truth_dbm(points, azimuth_deg=None, beamwidth_deg=65):
    free_space_db = 20 * np.log10(np.sqrt(points["x"] ** 2 + points["y"] ** 2 + 28.5**2) * 1800) - 27.55
    pattern_db = (
        0 if azimuth_deg is None else np.minimum(12 * (off_axis_deg(points, azimuth_deg) / beamwidth_deg) ** 2, 20)
    )
    return 50 - free_space_db - pattern_db


def ring(count, seed, bearings_deg=(0, 360), ranges_m=(150, 900)):
    rng = np.random.default_rng(seed)
    bearing, range_m = np.radians(rng.uniform(*bearings_deg, count)), rng.uniform(*ranges_m, count)
    return pd.DataFrame({"x": range_m * np.sin(bearing), "y": range_m * np.cos(bearing)})


def survey(level_dbm, noise_db=3, **where):
    points = ring(400, 1, **where)
    return points.assign(measured_dbm=level_dbm(points) + np.random.default_rng(2).normal(0, noise_db, 400))


def stated(*sites, **antenna):
    return study(*sites or [site(**antenna)], model="free-space", bounds=(-900, -900, 900, 900), resolution_m=30)


def power_dbm(calibrated, points):
    return covmap.predict(calibrated, points)["rx_power_dbm"]


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


FRESH = ring(300, 3)


@pytest.fixture(scope="module")
def turned(tmp_path_factory):
    with pytest.warns(CovmapWarning, match="azimuth of site 'A' looks wrong: it is given as 300°"):
        log = survey(lambda points: truth_dbm(points, 10))
        return covmap.calibrate(stated(azimuth_deg=300, **SECTOR), log, tmp_path_factory.mktemp("turned"))


def test_a_wrong_azimuth_is_reported_and_replaced(turned):
    assert turned.likely_azimuths_deg == pytest.approx({"A": 10}, abs=5)
    assert "looks wrong" in (turned.path.parent / "calibration.html").read_text("utf-8")
    with pytest.warns(CovmapWarning, match="take the azimuth that was fitted"):
        assert rms(power_dbm(turned.study, FRESH) - truth_dbm(FRESH, 10)) < 1
    assert 0.86 < turned.reliability < 0.94


@pytest.mark.parametrize("azimuth_deg", [10, 130])
def test_an_azimuth_that_is_changed_after_the_fit_is_taken_as_true(turned, azimuth_deg):
    changed = Study.load(turned.path, [f"sites.rows.0.azimuth_deg={azimuth_deg}"])
    assert rms(power_dbm(changed, FRESH) - truth_dbm(FRESH, azimuth_deg)) < 1


@pytest.mark.filterwarnings("ignore:.*take the azimuth that was fitted")
def test_planning_turns_the_fitted_antenna(turned):
    """The area lies at 300°, where the sector was said to point and does not."""
    settings = ["grid.bounds=[-810,330,-570,480]", "receiver.threshold_dbm=-50"]
    plan = covmap.plan(Study.load(turned.path, settings), tune=["azimuth"])
    assert covmap.run(Study.load(turned.path, settings)).summary["covered_share"] == 0
    assert covmap.run(plan.study).summary["covered_share"] > 0.9


def test_the_command_finds_an_azimuth_that_was_left_out(tmp_path):
    survey(lambda points: truth_dbm(points, 250)).to_csv(tmp_path / "log.csv")
    done = cli(
        "calibrate",
        write_study(tmp_path / "s.yaml", model="free-space"),
        tmp_path / "log.csv",
        "--out",
        tmp_path / "fit",
    )
    assert "it is not given, and the measurements suggest 25" in " ".join(done.stderr.split())
    assert "A: azimuth 25" in done.stdout
    corrected = Study.load(tmp_path / "fit" / "study.yaml", ["sites.rows.0.azimuth_deg=250"])
    assert rms(power_dbm(corrected, FRESH) - truth_dbm(FRESH, 250)) < 1


@pytest.mark.parametrize("beamwidth_deg", [65, 110])
def test_a_right_azimuth_is_not_reported_whatever_the_beamwidth(tmp_path, beamwidth_deg):
    log = survey(lambda points: truth_dbm(points, 90, beamwidth_deg))
    found = covmap.calibrate(stated(azimuth_deg=90, **SECTOR), log, tmp_path)
    assert found.likely_azimuths_deg == {}
    assert rms(power_dbm(found.study, FRESH) - truth_dbm(FRESH, 90, beamwidth_deg)) < 1


def rippled_dbm(points):
    return truth_dbm(points) + 5 * np.sin(np.radians(6 * off_axis_deg(points, 0)))


def test_a_term_in_bearing_holds_beyond_the_survey_and_fades_beside_it(tmp_path):
    found = covmap.calibrate(stated(), survey(rippled_dbm, 1, bearings_deg=(-60, 60)), tmp_path)
    assert found.likely_azimuths_deg == {}
    beyond, behind = ring(100, 4, (-55, 55), (3000, 4000)), ring(100, 5, (178, 182))
    assert rms(power_dbm(found.study, beyond) - rippled_dbm(beyond)) < 1.2
    assert np.ptp(power_dbm(found.study, behind) - truth_dbm(behind)) < 0.3

    def outage_2_db_up(points):
        threshold_dbm = power_dbm(found.study, points[:1])[0] - 2
        return covmap.predict(Study.load(found.path, [f"receiver.threshold_dbm={threshold_dbm}"]), points[:1])[
            "outage"
        ][0]

    assert outage_2_db_up(beyond) < 0.1 and outage_2_db_up(behind) > 0.25  # σ is about 1 dB, and over 3 dB
    mapped = covmap.run(found.study)
    pixels = pd.DataFrame({name: each.ravel() for name, each in zip("xy", centres(mapped), strict=True)})
    np.testing.assert_allclose(power_dbm(found.study, pixels), mapped["rx_power"].ravel(), atol=0.01)
    with pytest.warns(CovmapWarning, match="have moved"):
        moved_dbm = power_dbm(Study.load(found.path, ["sites.rows.0.x=2"]), beyond)
    assert np.ptp(moved_dbm - truth_dbm(beyond)) < 0.3


def test_sectors_of_one_mast_may_have_their_own_residuals(tmp_path):
    def level_dbm(points):
        return truth_dbm(points) + points["site"].map({"A": 6, "B": -6}) * np.sin(points["x"] / 90) * np.cos(
            points["y"] / 110
        )

    log, fresh = (
        ring(count, count, ranges_m=(100, 500)).assign(site=np.resize(["A", "B"], count)) for count in (800, 200)
    )
    found = covmap.calibrate(stated(site(), site(id="B")), log.assign(measured_dbm=level_dbm(log)), tmp_path)
    assert rms(power_dbm(found.study, fresh) - level_dbm(fresh)) < 1  # of 3 dB that a shared residual would leave
