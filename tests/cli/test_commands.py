import json
import os
import subprocess
import sys

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio

import covmap
from covmap.layers import LAYERS
from tests.scenes import ROOT, SAN_FRANCISCO, cli, site, slab_town, town, write_raster, write_study

CONFIG = ROOT / "configs" / "san-francisco.yaml"
QUICK = ("--set", "outputs=[]")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


@pytest.mark.parametrize("config", sorted((ROOT / "configs").glob("*.yaml")), ids=lambda path: path.stem)
def test_every_config_runs(config, tmp_path):
    assert cli("check", config).exit_code == 0
    assert cli("run", config, "--out", tmp_path, *QUICK).exit_code == 0
    shares = [json.loads(path.read_text())["covered_share"] for path in tmp_path.rglob("summary.json")]
    assert 0.05 < min(shares) <= max(shares) < 0.999


def test_init_gives_a_study_that_runs_and_replaces_nothing(tmp_path):
    assert cli("init", tmp_path).exit_code == 0
    done = cli("run", tmp_path / "study.yaml", "--out", tmp_path / "out", *QUICK)
    assert "Covered" in done.stdout
    assert "Flagged pixels" in done.stderr
    assert cli("init", tmp_path).exit_code == 2


def test_layers_are_cogs_that_describe_themselves(tmp_path):
    wide = "grid.bounds=[551000, 4183300, 552600, 4184600]"
    assert cli("run", CONFIG, "--out", tmp_path, "--set", "layers=all", "--set", wide, *QUICK).exit_code == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert {path.name for path in tmp_path.iterdir()} == {
        "summary.json",
        *(f"{name}.tif" for name in summary["layers"]),
    }
    assert len(summary["inputs"]) == 3
    for name in summary["layers"]:
        with rasterio.open(tmp_path / f"{name}.tif") as layer:
            assert layer.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
            assert (layer.crs.to_epsg(), layer.descriptions[0], layer.units[0] or "") == (
                32610,
                name,
                LAYERS[name].unit,
            )
            assert json.loads(layer.tags()["COVMAP_STUDY"]) == summary["study"]
            full = layer.read(1, masked=True)
        with rasterio.open(tmp_path / f"{name}.tif", overview_level=0) as layer:
            overview = layer.read(1, masked=True)
        if name in ("rx_power", "coverage", "best_server"):  # the corner is beyond the terrain
            assert full[0, 0] is overview[0, 0] is np.ma.masked
        if full.dtype.kind == "u":
            assert set(overview.compressed()) <= set(full.compressed())


def test_overwriting_is_asked_for_and_leaves_nothing_stale(tmp_path):
    study, out = write_study(tmp_path / "s.yaml", outputs=[]), tmp_path / "out"
    cli("run", study, "--out", out)
    assert "--overwrite" in cli("run", study, "--out", out, "--set", "receiver.height_m=3").stderr
    for name in ("rx_power.tif.aux.xml", "rx_power.tif.ovr", "outage.tif.ovr", "notes.txt"):
        (out / name).write_text("old")
    assert cli("run", study, "--out", out, "--overwrite", "--set", "layers=[rx_power]").exit_code == 0
    assert sorted(path.name for path in out.iterdir()) == ["notes.txt", "rx_power.tif", "summary.json"]


def bad_studies(folder):
    slab_town().to_parquet(folder / "no-crs.parquet")
    town(((0, 0, 9, 9), 5), crs=32610).rename(columns={"height": "hoehe"}).to_file(folder / "no-height.gpkg")
    write_raster(folder / "elsewhere.tif", lambda x, y: 5, (900, 900, 1000, 1000), 10)
    (folder / "junk.tif").write_text("not a raster")
    return {
        "missing": ({"buildings": "no-crs.parqet"}, "no-crs.parqet: no such file. Did you mean 'no-crs.parquet'"),
        "no-crs": ({"buildings": "no-crs.parquet", "grid": {}}, "buildings.crs"),
        "no-height": ({"buildings": "no-height.gpkg", "grid": {}}, "buildings.height_field"),
        "key": ({"reciever": {}}, "Did you mean 'receiver'"),
        "inner-key": ({"receiver": {"heigth_m": 2}}, "Did you mean 'height_m'"),
        "model": ({"model": "cost-wy"}, "Did you mean 'cost-wi'"),
        "option": ({"model": {"name": "hata", "metropolitan": True}}, "unknown option 'metropolitan'"),
        "word": ({"model": {"name": "hata", "env": "suburb"}}, "Did you mean 'suburban'"),
        "layer": ({"layers": ["h_roof"]}, "h_roof needs buildings"),
        "terrain": ({"terrain": "elsewhere.tif"}, "terrain"),
        "junk": ({"terrain": "junk.tif"}, "junk.tif"),
        "huge": ({"grid": {"crs": "local", "radius_m": 9e5, "resolution_m": 0.1}}, "too large"),
        "power": ({"sites": [site(eirp_dbm=None)]}, "eirp_dbm"),
    }


def test_bad_input_exits_2_with_the_cause_and_touches_nothing(tmp_path):
    out = tmp_path / "out"
    cli("run", write_study(tmp_path / "s.yaml", outputs=[]), "--out", out)
    before = contents(out)
    for name, (keys, cause) in bad_studies(tmp_path).items():
        study = write_study(tmp_path / "s.yaml", **keys)
        for done in (cli("check", study), cli("run", study, "--out", out, "--overwrite")):
            assert done.exit_code == 2, name
            assert cause in done.stderr, name
    assert contents(out) == before


def test_check_lists_the_faults_of_every_file_at_once(tmp_path):
    done = cli("check", write_study(tmp_path / "s.yaml", buildings="a.gpkg", terrain="b.tif", sites="c.csv"))
    assert all(name in done.stderr for name in ("a.gpkg", "b.tif", "c.csv"))


def test_predict_and_explain_agree(tmp_path):
    (tmp_path / "p.csv").write_text("name,x,y\n007,552300,4184301\n")
    assert cli("predict", CONFIG, tmp_path / "p.csv", "--out", tmp_path / "o.csv").exit_code == 0
    row = pd.read_csv(tmp_path / "o.csv", dtype={"name": str}).iloc[0]
    assert row["name"] == "007"
    lines = [" ".join(line.split()) for line in cli("explain", CONFIG, "--at", "552300,4184301").stdout.splitlines()]
    assert f"path loss {row.path_loss_db:.2f} dB" in lines
    terms = lines[lines.index("Link budget") + 1 : lines.index(f"path loss {row.path_loss_db:.2f} dB")]
    assert sum(float(line.split()[-2]) for line in terms) == pytest.approx(row.path_loss_db, abs=0.03)
    assert cli("predict", CONFIG, tmp_path / "p.csv", "--out", tmp_path / "p.csv").exit_code == 2


def test_models_lists_and_describes():
    assert "cost231-o2i-nlos" in cli("models").stdout
    assert "rts_const_db" in cli("models", "cost-wi").stdout
    assert cli("models", "nothing").exit_code == 2


def test_help_imports_nothing_heavy():
    code = "import sys, covmap.cli; print({'numba', 'numpy', 'pandas', 'rasterio', 'pydantic'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_an_inherited_proj_data_works_or_is_named(tmp_path):
    (tmp_path / "proj.db").write_text("from another program")
    command = [sys.executable, "-m", "covmap", "run", CONFIG, "--out", tmp_path / "out", *QUICK]
    done = subprocess.run(command, env=os.environ | {"PROJ_DATA": str(tmp_path)}, capture_output=True, text=True)
    if done.returncode == 0:
        with rasterio.open(tmp_path / "out" / "rx_power.tif") as layer:
            assert layer.crs.to_epsg() == 32610
    else:
        assert (done.returncode, "PROJ_DATA" in done.stderr) == (2, True), done.stderr


@pytest.mark.parametrize("suffix", ["geojson", "shp", "fgb", "parquet"])
def test_footprints_in_any_format_give_the_same_map(suffix, tmp_path):
    buildings, path = gpd.read_file(SAN_FRANCISCO / "buildings.gpkg"), tmp_path / f"b.{suffix}"
    buildings.to_parquet(path) if suffix == "parquet" else buildings.to_file(path)
    first, second = (covmap.run(covmap.Study.load(CONFIG, settings)) for settings in ([], [f"buildings.path={path}"]))
    np.testing.assert_allclose(first["rx_power"], second["rx_power"], atol=0.01)
