"""A saved study runs from its new folder and gives the same levels."""

import shutil

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import yaml

from covmap import Study
from covmap.study.saving import save_study, saved_names
from covmap.study.sites import read_sites
from tests.scenes import ROOT, at, site, study, town

POINTS = (60, 5), (-40, 30), (25, 0)


@pytest.mark.parametrize("config", sorted((ROOT / "configs").glob("*.yaml")), ids=lambda path: path.stem)
def test_each_example_reads_back_alike_from_another_folder(config, tmp_path, monkeypatch):
    original = Study.load(config)
    monkeypatch.chdir(tmp_path)
    save_study(original, tmp_path / "a" / "b")
    assert Study.load("a/b/study.yaml").model_dump(mode="json") == original.model_dump(mode="json") | {"sweep": None}
    assert yaml.safe_load((tmp_path / "a/b/study.yaml").read_text()).keys() == yaml.safe_load(
        config.read_text()
    ).keys() - {"sweep"}


def test_tables_in_memory_become_files(tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT / "data")
    sites = pd.DataFrame([site(id="007", azimuth_deg=90, antenna="helsinki/panel-1800.msi"), site(id="=B", x=-30)])
    original = study(buildings=town(((20, -10, 30, 10), 40)), sites=sites)
    expected = at(original, *POINTS)
    names = save_study(original, tmp_path)
    assert names == saved_names(original) == ["sites.csv", "buildings.gpkg", "study.yaml"]
    monkeypatch.chdir(tmp_path.parent)
    pd.testing.assert_frame_equal(at(tmp_path / "study.yaml", *POINTS), expected)


def test_a_floor_plan_keeps_its_floors(tmp_path):
    walls = gpd.GeoDataFrame({"material": ["brick"]}, geometry=[shapely.LineString([(5, -5), (5, 5)])])
    save_study(study(site(height_m=2), floor_plan={"path": {0: walls, 2: walls}}), tmp_path)
    paths = Study.load(tmp_path / "study.yaml").floor_plan.path
    assert {floor: path.name for floor, path in paths.items()} == {0: "floor_plan-0.gpkg", 2: "floor_plan-2.gpkg"}


def test_awkward_text_and_numbers_survive(tmp_path):
    rows = [site(id=name, x=np.float64(1e-5), y=np.int64(k)) for k, name in enumerate(["1e3", "no", "045", "é: #"])]
    original = study(*rows, network={"carriers": {800: {"threshold_dbm": -95}}})
    original.receiver.height_m = 4
    save_study(original, tmp_path, note="Two\nlines")
    saved = Study.load(tmp_path / "study.yaml")
    assert list(read_sites(saved.sites, "")) == list(read_sites(original.sites, ""))
    assert (saved.receiver.height_m, saved.network.carriers["800"].threshold_dbm) == (4, -95)


def test_replaced_keys_and_near_files_move_with_the_project(tmp_path):
    project, draft = tmp_path / "project", tmp_path / "draft"
    project.mkdir()
    town(((20, -10, 30, 10), 40)).to_file(project / "town.gpkg")
    original = study(buildings=project / "town.gpkg", model="hata", fading="rayleigh")
    save_study(original, project / "out", {"sites": "chosen.csv", "fading": None}, draft=draft)
    draft.rename(project / "out")
    moved = shutil.move(project, tmp_path / "moved")
    saved = Study.load(moved / "out" / "study.yaml")
    assert (saved.buildings.path, saved.sites.path) == (moved / "town.gpkg", moved / "out" / "chosen.csv")
    assert (saved.model.name, saved.fading.name) == ("hata", "lognormal")
