"""Differences between runs, and the cost of failures."""

import json
import zipfile
from xml.etree import ElementTree

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio

import covmap
from tests.scenes import centres, cli, site, study, town, write_study

BLOCK = town(((-20, -20, 20, 20), 10))


def disc(x_m, radius_m=40, eirp_dbm=50, **keys):
    """Covers everything within its radius."""
    return study(site(x=x_m, radius_m=radius_m, eirp_dbm=eirp_dbm), model="free-space", outputs=[], **keys)


def test_a_moved_site_gains_one_crescent_and_loses_another(tmp_path):
    before, after = covmap.run(disc(-10), tmp_path / "a"), covmap.run(disc(20, 50), tmp_path / "b")
    done = cli("diff", tmp_path / "a", tmp_path / "b", "--out", tmp_path / "d")
    x_m, y_m = centres(before)
    was, now = np.hypot(x_m + 10, y_m) <= 40, np.hypot(x_m - 20, y_m) <= 50
    change, areas_m2 = covmap.open(tmp_path / "d"), {"gained": 4 * (now & ~was).sum(), "lost": 4 * (was & ~now).sum()}
    np.testing.assert_array_equal(change["coverage_change"], np.select([was & now, now, was], [3, 2, 1], 0))
    np.testing.assert_array_equal(change["rx_power_change"], after["rx_power"] - before["rx_power"])
    np.testing.assert_array_equal(np.isfinite(change["rx_power_change"]), was & now)
    for name, area_m2 in areas_m2.items():
        assert change.summary["change"][f"{name}_area_km2"] == pytest.approx(area_m2 / 1e6)
        assert gpd.read_file(tmp_path / "d" / "changes.gpkg", layer=name).area.sum() == area_m2
        assert f"{area_m2:,} m² {name}" in done.stdout
    styles = ElementTree.parse(tmp_path / "d" / "coverage_change.qml").iter("paletteEntry")
    assert {"1": "lost", "2": "gained"}.items() < {each.get("value"): each.get("label") for each in styles}.items()
    project = ElementTree.fromstring(zipfile.ZipFile(tmp_path / "d" / "covmap.qgz").read("covmap.qgs"))
    assert all((tmp_path / "d" / each.text.split("|")[0]).exists() for each in project.iter("datasource"))
    assert "--overwrite" in cli("diff", tmp_path / "a", tmp_path / "b", "--out", tmp_path / "d").stderr
    assert cli("diff", tmp_path / "a", tmp_path / "a", "--out", tmp_path / "d", "--overwrite").exit_code == 0
    assert "holds a run" in cli("diff", tmp_path / "a", tmp_path / "b", "--out", tmp_path / "b", "--overwrite").stderr


def test_three_decibels_more_power_show_as_three_in_the_level_and_none_in_the_loss():
    change = covmap.diff(covmap.run(disc(0)), covmap.run(disc(0, eirp_dbm=53))).summary["change"]
    assert list(change["rx_power_change"].values()) == pytest.approx([3, 3, 3], abs=1e-4)
    assert list(change["path_loss_change"].values()) == [0, 0, 0]


def test_a_pixel_with_no_value_in_one_run_is_neither_gained_nor_lost():
    change = covmap.diff(*(covmap.run(disc(40, 90, buildings=BLOCK, indoor=indoor)) for indoor in ("auto", "none")))
    assert (change["coverage_change"] == 255).sum() == 400 and not (change["coverage_change"] == 1).any()
    assert change.summary["change"]["in_one_only_area_km2"] == pytest.approx(1600e-6)


def test_runs_with_different_bounds_are_compared_where_they_overlap(tmp_path):
    covmap.run(disc(0), tmp_path / "a")
    other = covmap.run(disc(0, bounds=(-30, -140, 160, 20)))
    with pytest.warns(covmap.CovmapWarning, match="65 x 60 pixels"):
        change = covmap.diff(tmp_path / "a", other, tmp_path / "d")
    assert np.nanmax(abs(change["rx_power_change"])) == 0 and set(change["coverage_change"].ravel()) == {0, 3}
    with rasterio.open(tmp_path / "d" / "rx_power_change.tif") as file:
        assert (tuple(file.bounds), file.units) == ((-30, -100, 100, 20), ("dB",))


def test_a_plan_for_several_floors_promises_what_a_run_gives_for_them_all():
    plan = covmap.plan(disc(40, 90, buildings=BLOCK, receiver={"floors": [0, 1]}), count=1)
    summary = covmap.run(plan.study).summary
    assert plan.summary["covered_share"] == pytest.approx(summary["all_floors"]["covered_share"], abs=1e-9)
    assert summary["all_floors"]["computed_area_km2"] > summary["computed_area_km2"]


def test_rsrp_is_the_level_of_runs_that_map_nothing_else():
    keys = {"model": "free-space", "network": {"technology": "lte"}, "layers": ["rsrp"], "resolution_m": 50}
    wide, narrow = (covmap.run(study(site(bandwidth_mhz=each), **keys)) for each in (20, 10))
    np.testing.assert_allclose(covmap.diff(wide, narrow)["rsrp_change"], 3.01, atol=0.01)


def test_floors_are_matched_by_number():
    before = covmap.run(disc(40, 90, buildings=BLOCK, receiver={"floors": [0, 1, 2]}))
    after = covmap.run(disc(40, 90, 51, buildings=BLOCK, receiver={"floors": [2, 1]}))
    change = covmap.diff(before, after)
    assert [each["floor"] for each in change.summary["floors"]] == [2, 1]
    assert change["rx_power_change"][:, 50, 50] == pytest.approx([1, 1], abs=1e-4)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"resolution_m": 4}, "pixels are 2 m and 4 m"),
        ({"bounds": (-99, -100, 101, 100)}, "do not line up"),
        ({"bounds": (100, -100, 200, 100)}, "do not overlap"),
        ({"layers": ["outage"]}, "no layer in common"),
        ({"buildings": BLOCK, "receiver": {"floors": [1]}}, "no floor in common"),
    ],
)
def test_runs_that_cannot_be_compared_are_refused(keys, words):
    with pytest.raises(covmap.InputError, match=words):
        covmap.diff(covmap.run(disc(0)), covmap.run(disc(0, **keys)))


def test_the_same_numbers_in_two_zones_are_not_the_same_place():
    bounds, mast = (499_900, 4e6, 500_100, 4e6 + 200), site(x=500_000, y=4e6)
    with pytest.raises(covmap.InputError, match=r"32610.*32611"):
        covmap.diff(*(covmap.run(study(mast, bounds=bounds, crs=crs, model="free-space")) for crs in (32610, 32611)))


SECTORS = [
    *(site(id=f"A{k}", x=-50, azimuth_deg=60 * k, tilt_deg=15, eirp_dbm=25) for k in range(2)),
    site(id="B", x=40, y=30, eirp_dbm=22, bandwidth_mhz=20, cell_offset_db=4),
    site(id="C", x=20, y=-60, eirp_dbm=18, radius_m=70),
]


@pytest.mark.parametrize("each_sector", [False, True])
@pytest.mark.parametrize("with_demand", [False, True])
def test_a_failure_costs_what_a_run_without_the_site_loses(each_sector, with_demand):
    people = pd.DataFrame(np.random.default_rng(0).uniform(-99, 99, (500, 2)), columns=["x", "y"])
    keys = {
        "model": "free-space",
        "receiver": {"snr_db": 42, "bandwidth_mhz": 5},
        "demand": people if with_demand else None,
    }

    def covered(*sites):
        summary = covmap.run(study(*sites, **keys)).summary
        return summary["demand"]["covered"] if with_demand else summary["covered_area_km2"]

    table = covmap.failures(study(*SECTORS, **keys), each_sector=each_sector)
    assert len(table) == 3 + each_sector and table["lost_share"].is_monotonic_decreasing and table["lost_share"][0] > 0
    for names, lost in zip(table["site"], table["lost_demand" if with_demand else "lost_area_km2"], strict=True):
        others = [each for each in SECTORS if each["id"] not in names.split(", ")]
        assert lost == pytest.approx(covered(*SECTORS) - covered(*others))


def test_the_command_lists_failures(tmp_path):
    source = write_study(tmp_path / "s.yaml", sites=[site(id="[b]"), site(id="spare", x=5)], model="free-space")
    done = cli("failures", source, "--out", tmp_path / "f.csv")
    assert "[b]" in done.stdout and pd.read_csv(tmp_path / "f.csv")["covered_share_without"].tolist() == [1, 1]
    assert cli("failures", source, "--out", source).exit_code == 2 and json.loads(source.read_text())
