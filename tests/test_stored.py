"""Files in every released format must open for ever. Add to those in stored/, and never write them again."""

import json
import shutil

import numpy as np
import pytest

import covmap
from covmap import InputError
from covmap.job.job import open_job
from tests.scenes import ROOT, at, site, study

STORED = ROOT / "tests" / "stored"
MAST = site(height_m=1.5, frequency_mhz=1000)
FREE_SPACE_AT_100_M_DB = 72.45


def test_a_calibration_gives_the_levels_that_its_terms_add_up_to():
    """Today's `auto` would not choose free space, but the fit's did."""
    found = at(study(MAST, calibration=STORED / "calibration.json"), (100, 0), (1000, 0), (0, 100))
    added_db = np.array([6, 6 + 20 + 10 + 2 * np.tanh(1), 6 + 5 * (1 - 0.2)])
    np.testing.assert_allclose(found["rx_power_dbm"], 50 + 4 - FREE_SPACE_AT_100_M_DB - added_db, atol=0.02)


def test_a_calibration_in_format_2_turns_the_antenna_and_adds_its_term_in_bearing():
    sector = MAST | {"azimuth_deg": 270, "beamwidth_deg": 90}
    keys = {"calibration": STORED / "calibration-2.json", "receiver": {"threshold_dbm": -35.45}}
    with pytest.warns(covmap.CovmapWarning, match=r"azimuth that was fitted.*A \(90°\)"):
        found = at(study(sector, **keys), (100, 0), (99.619, -8.716), (0, 100))  # at 90°, 95° and 0°
    added_db = 6 + np.array([6, 4 + 12 * (5 / 90) ** 2, 12 + 5 * (1 - 0.2)])
    np.testing.assert_allclose(found["rx_power_dbm"], 50 + 4 - FREE_SPACE_AT_100_M_DB - added_db, atol=0.02)
    assert found["outage"][0] == pytest.approx(0.1587, abs=0.002)  # 5 dB of margin, and σ² = 4² + 3²


def test_auto_gives_a_new_site_the_fitted_model_only_in_its_band():
    sites = MAST | {"id": "new", "height_m": 30}, MAST | {"id": "other", "height_m": 30, "frequency_mhz": 1800}
    job = open_job(study(*sites, calibration=STORED / "calibration.json"))
    assert "left uncorrected: other" in job.warnings[1]
    found = job.transmitters
    assert [each.outdoor.model.name for each in found] == ["free-space", "hybrid"]
    assert [each.offset_db for each in found] == [-3, 0]


def test_a_run_opens_and_its_study_runs_again():
    earlier = covmap.open(STORED / "run")
    assert earlier["rx_power"][0, 0] == pytest.approx(50 - FREE_SPACE_AT_100_M_DB, abs=0.01)
    change = covmap.diff(earlier, covmap.run(covmap.Study(**earlier.summary["study"])))
    np.testing.assert_allclose(change["rx_power_change"], 0, atol=0.01)
    assert covmap.open(STORED / "diff")["rx_power_change"][0, 0] == pytest.approx(3, abs=0.01)


def test_a_later_format_is_refused(tmp_path):
    summary = shutil.copytree(STORED / "run", tmp_path / "run") / "summary.json"
    summary.write_text(json.dumps(json.loads(summary.read_text()) | {"format": 2}))
    with pytest.raises(InputError, match="is in format 2, and this covmap reads format 1"):
        covmap.open(tmp_path / "run")


def test_a_plans_study_runs_to_the_share_that_it_promised_and_a_new_plan_has_its_keys():
    promised = json.loads((STORED / "plan" / "plan.json").read_bytes())
    assert covmap.run(STORED / "plan" / "study.yaml").summary["covered_share"] == promised["covered_share"]
    again = covmap.plan(STORED / "plan" / "study.yaml", count=2).summary
    assert again.keys() >= promised.keys() and again["asked"].items() >= promised["asked"].items()
