import numpy as np
import pandas as pd
import pytest

import covmap
from tests.scenes import site, study

OPEN = {"model": "free-space", "resolution_m": 4, "layers": ["coverage", "sinr"]}
RADIO = {"threshold_dbm": -50, "bandwidth_mhz": 10}


def test_a_sector_is_moved_no_further_than_it_must_be_to_reach_a_village():
    """The village is 163 m east of a mast 28.5 m above it: 10° down. It needs to be within 2.9 dB of the peak."""
    village = pd.DataFrame({"x": [162], "y": [2]})
    peak_dbm = covmap.predict(study(model="free-space"), village)["rx_power_dbm"][0]
    keys = OPEN | {
        "receiver": RADIO | {"threshold_dbm": peak_dbm - 2.9},
        "demand": village,
        "bounds": (0, -20, 200, 20),
    }
    plan = covmap.plan(study(site(azimuth_deg=80, tilt_deg=0), **keys), tune="azimuth,tilt")
    assert (plan.summary["tuning"]["covered_share_before"], plan.summary["covered_share"]) == (0, 1)
    assert plan.sites[["azimuth_deg", "tilt_deg"]].to_numpy().tolist() == [[80, 6]]  # 12 (4/10)² = 1.9 dB; 3 at 5°


@pytest.mark.parametrize("goal", ["coverage", "sinr"])
def test_one_sector_among_fixed_ones_gets_the_best_of_its_settings(goal):
    others = [
        site(id="B", x=70, y=20, azimuth_deg=200, tilt_deg=12, fixed=True, eirp_dbm=30, load=0.5),
        site(id="C", x=-60, y=-60, fixed=True, eirp_dbm=20, frequency_mhz=1805, cell_offset_db=3),
    ]

    def with_azimuth(azimuth_deg):
        return study(site(azimuth_deg=azimuth_deg, tilt_deg=15, eirp_dbm=30), *others, receiver=RADIO, **OPEN)

    def score(run):
        return run.summary["covered_share"] if goal == "coverage" else run["sinr"].mean(dtype=float)

    cache = covmap.Cache()
    scores = [score(covmap.run(with_azimuth(azimuth_deg), cache=cache)) for azimuth_deg in range(0, 360, 5)]
    plan = covmap.plan(with_azimuth(150), tune=["azimuth"], tune_for=goal)
    tuned = covmap.run(plan.study)
    assert score(tuned) == pytest.approx(max(scores), abs=1e-3) and max(scores) > scores[30] + 0.01
    assert (
        plan.summary["tuning"]["changed"] == ["A"] and plan.summary["covered_share"] == tuned.summary["covered_share"]
    )
    if goal == "sinr":
        assert plan.summary["tuning"]["mean_sinr_db"] == pytest.approx(score(tuned))


def test_tuning_on_a_sample_improves_the_whole_map_and_keeps_the_target():
    sectors = [site(id=f"S{k}", x=40 * k - 40, azimuth_deg=0, tilt_deg=12, eirp_dbm=40, radius_m=120) for k in range(3)]
    crowded = study(*sectors, receiver=RADIO, **OPEN | {"resolution_m": 0.7})
    before = covmap.run(crowded)
    target = before.summary["covered_share"] - 1e-6
    plan = covmap.plan(crowded, target=target, tune="azimuth,tilt", tune_for="sinr")
    after = covmap.run(plan.study)
    assert np.nanmean(after["sinr"]) > np.nanmean(before["sinr"]) + 3 and after.summary["covered_share"] >= target
    assert plan.curve["covered_share"].iloc[-1] == after.summary["covered_share"]


def test_sinr_needs_a_bandwidth():
    with pytest.raises(covmap.InputError, match=r"to tune for SINR.*bandwidth_mhz"):
        covmap.plan(study(site(azimuth_deg=0)), tune="tilt", tune_for="sinr")


@pytest.mark.parametrize(("second_mhz", "share"), [(1800, 0.5), (1820, 1)])
def test_sectors_of_one_mast_and_channel_stay_apart(second_mhz, share):
    """Each house needs a tilt of its own, and the near one a sector within 50° of it."""
    houses = pd.DataFrame({"x": [62, 190], "y": [2, 2]})
    far = site(azimuth_deg=90, tilt_deg=8, eirp_dbm=34)
    near = site(id="B", azimuth_deg=270, tilt_deg=20, eirp_dbm=34, frequency_mhz=second_mhz)
    keys = OPEN | {"receiver": RADIO, "demand": houses, "bounds": (0, -20, 200, 20)}
    assert covmap.plan(study(far, near, **keys), tune="azimuth").summary["covered_share"] == share
