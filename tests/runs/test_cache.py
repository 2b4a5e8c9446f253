"""A cache saves work, and never changes a pixel."""

import json
import os
import pickle
import subprocess
import sys
from collections import Counter

import numpy as np
import pytest
import shapely

import covmap
from covmap._jit.fuse import Loop
from covmap.graph import cache as cache_module
from covmap.graph.stores import DiskStore, MemoryStore
from covmap.job import area
from covmap.models.registry import MODELS
from tests.scenes import cli, site, study, town, write_raster, write_study

BLOCKS = ((-60, -20, -30, 50), 20), ((0, 10, 70, 35), 25), ((10, -70, 35, -15), 12)
OTHER = site(id="B", x=80, y=-40, height_m=15)


def scene(sector=(), **keys):
    usual = {"buildings": town(*BLOCKS), "model": "cost-wi", "resolution_m": 4, "receiver": {"threshold_dbm": -50}}
    return study(site(**{"x": -15, "azimuth_deg": 30} | dict(sector)), OTHER, **usual | keys)


def assert_fresh(study, cache):
    """Returns the run, having checked it against one with no cache."""
    reused, fresh = covmap.run(study, cache=cache), covmap.run(study)
    for name in fresh:
        np.testing.assert_array_equal(reused[name], fresh[name], name)
    assert reused.summary == fresh.summary
    return reused


@pytest.fixture
def work(monkeypatch):
    """Counts the scenes that are read, and the path losses and antenna gains that are computed."""
    done, call, read = Counter(), Loop.__call__, area.read_scene

    def counted_call(loop, *arguments):
        done.update({"path_loss_db", "antenna_gain_db"}.intersection(loop.outputs))
        return call(loop, *arguments)

    monkeypatch.setattr(Loop, "__call__", counted_call)
    monkeypatch.setattr(area, "read_scene", lambda *arguments: done.update(["scene"]) or read(*arguments))
    return done


@pytest.mark.parametrize("on_disk", [False, True])
@pytest.mark.parametrize(
    ("sector", "keys", "repeated"),
    [
        ({"eirp_dbm": 40}, {}, {}),
        ({"tilt_deg": 8}, {}, {"antenna_gain_db": 1}),
        ({"azimuth_deg": 200}, {}, {"antenna_gain_db": 1}),
        ({}, {"receiver": {"threshold_dbm": -70, "gain_dbi": 2}}, {}),
        ({"carrier": "a"}, {"network": {"carriers": {"a": {"threshold_dbm": -70}}}}, {}),
        ({"frequency_mhz": 900}, {}, {"path_loss_db": 1}),
        ({"height_m": 12}, {}, {"path_loss_db": 1, "antenna_gain_db": 1}),
    ],
)
def test_only_what_a_change_touches_is_repeated(sector, keys, repeated, on_disk, work, tmp_path):
    cache = covmap.Cache(tmp_path if on_disk else None)
    first = covmap.run(scene(), cache=cache)
    work.clear()
    covmap.run(scene(sector, **keys), cache=cache)
    assert work == repeated
    assert not np.array_equal(assert_fresh(scene(sector, **keys), cache)["outage"], first["outage"])


@pytest.mark.parametrize(
    ("sector", "keys"),
    [
        ({"x": -14}, {}),
        ({"radius_m": 60}, {}),
        ({}, {"model": {"name": "cost-wi", "metropolitan": True}}),
        ({}, {"receiver": {"height_m": 5}}),
        ({}, {"receiver": {"floors": [0, 2, 5]}}),
        ({}, {"indoor": "none"}),
        ({}, {"geometry": {"street_width_m": 8}}),
        ({}, {"bounds": (-104, -100, 96, 100)}),
        ({}, {"resolution_m": 5}),
        ({}, {"buildings": town(*BLOCKS[:2], (BLOCKS[2][0], 30))}),
    ],
)
def test_any_other_change_gives_the_pixels_of_a_fresh_run(sector, keys):
    cache = covmap.Cache()
    first = covmap.run(scene(), cache=cache)
    assert not np.array_equal(assert_fresh(scene(sector, **keys), cache)["rx_power"], first["rx_power"])
    assert_fresh(scene(), cache)


@pytest.mark.parametrize("edited", ["terrain", "pin", "buildings", "frame"])
def test_an_input_edited_in_place_is_noticed_though_its_size_and_time_are_the_same(edited, tmp_path):
    frame, bounds = town(*BLOCKS), (-400, -400, 400, 400)
    writers = {
        "terrain": lambda k: write_raster(tmp_path / "ground.tif", lambda x, y: k * abs(x) / 9, bounds, 10),
        "pin": lambda k: write_raster(tmp_path / "width.tif", lambda x, y: 10 * k, bounds, 10),
        "buildings": lambda k: frame.assign(height=10 * k).to_parquet(tmp_path / "town.parquet"),
    }
    for write in writers.values():
        write(1)
    keys = {"terrain": tmp_path / "ground.tif", "geometry": {"street_width_m": tmp_path / "width.tif"}}
    same, cache = scene(buildings=frame if edited == "frame" else tmp_path / "town.parquet", **keys), covmap.Cache()
    first, times = covmap.run(same, cache=cache), {path: path.stat().st_mtime_ns for path in tmp_path.iterdir()}
    if edited == "frame":
        frame.loc[0, "height"] = 40
    else:
        writers[edited](2)
    for path, time_ns in times.items():
        os.utime(path, ns=(time_ns, time_ns))
    assert not np.array_equal(assert_fresh(same, cache)["rx_power"], first["rx_power"])


def test_a_users_model_that_is_defined_again_is_not_taken_for_the_old(tmp_path):
    cache = covmap.Cache(tmp_path)
    try:
        for loss_db, formula in ((120, lambda distance_m: 120.0), (130, lambda distance_m: 130.0)):
            covmap.models.register("level")(formula)
            assert covmap.run(study(model="level"), cache=cache)["path_loss"][0, 0] == loss_db
    finally:
        MODELS.pop("level", None)


def test_the_disk_serves_another_cache_unless_the_code_has_changed(tmp_path, work, monkeypatch):
    covmap.run(scene(), cache=(first := covmap.Cache(tmp_path)))
    covmap.run(scene(), cache=pickle.loads(pickle.dumps(first)))
    assert work["path_loss_db"] == 2
    monkeypatch.setattr(cache_module, "build_version", lambda: "a later version")
    covmap.run(scene(), cache=covmap.Cache(tmp_path))
    assert work["path_loss_db"] == 4


@pytest.mark.parametrize(
    "damage",
    [
        lambda own, other: b"",
        lambda own, other: own[: len(own) // 2],
        lambda own, other: own[:-999] + bytes([own[-999] ^ 1]) + own[-998:],
        lambda own, other: other,
    ],
    ids=["emptied", "cut short", "one bit", "exchanged"],
)
def test_damaged_entries_are_computed_again_and_mended(damage, tmp_path, work):
    covmap.run(scene(), cache=covmap.Cache(tmp_path))
    files = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for (path, own), other in zip(files.items(), np.roll(list(files), 1), strict=True):
        path.write_bytes(damage(own, files[other]))
    assert_fresh(scene(), covmap.Cache(tmp_path))
    assert work["path_loss_db"] == 6 and {path: path.read_bytes() for path in tmp_path.iterdir()} == files


@pytest.mark.parametrize("on_disk", [False, True])
def test_a_full_store_keeps_this_runs_first_entries_and_drops_earlier_runs(on_disk, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    store, keys = DiskStore(tmp_path, 50_000) if on_disk else MemoryStore(50_000), [f"{k:064x}" for k in range(40)]
    for batch in (keys[:20], keys[20:]):
        store.begin_run()
        for key in batch:
            store.put(key, {"loss": np.ones(1000, np.float32)})
        kept = [key for key in keys if store.get(key)]
        assert 8 <= len(kept) <= 50_000 // 4000 and kept == batch[: len(kept)]
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_two_processes_share_a_folder_that_is_too_small_for_them(tmp_path):
    town(*BLOCKS).to_parquet(tmp_path / "town.parquet")
    grid, folder = {"crs": "local", "bounds": [-100, -100, 100, 100], "resolution_m": 4}, tmp_path / "cache"
    sites = [site(id=f"S{k}", x=-95 + 4 * k, y=80) for k in range(40)]
    source = write_study(tmp_path / "s.yaml", sites=sites, grid=grid, buildings="town.parquet", model="cost-wi")
    script = f"""
import covmap, numpy, sys
study = covmap.Study.load({str(source)!r})
fresh = {{}}
for height_m in (1, 2, 3):
    study.receiver.height_m = height_m
    fresh[height_m] = covmap.run(study)["rx_power"]
print(flush=True), input()
for height_m in (1, 2, 3) * 4:
    study.receiver.height_m = height_m
    reused = covmap.run(study, cache=covmap.Cache({str(folder)!r}, most_gb=0.002))["rx_power"]
    assert numpy.array_equal(reused, fresh[height_m])
"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    processes = [subprocess.Popen([sys.executable, "-W", "ignore", "-c", script], **pipes) for _ in range(2)]
    for process in processes:
        process.stdout.readline()
    for process in processes:  # both are ready, so they start together
        print(file=process.stdin, flush=True)
    assert [process.communicate(timeout=300) and process.returncode for process in processes] == [0, 0]
    assert 1e6 < sum(path.stat().st_size for path in folder.iterdir()) <= 2e6


def test_a_command_uses_a_cache_only_when_given_one(tmp_path, work):
    source = write_study(tmp_path / "s.yaml", model="free-space", outputs=[], grid={"crs": "local", "radius_m": 200})
    for options, losses in (([], 1), ([], 2), (["--cache", tmp_path / "c"], 3), (["--cache", tmp_path / "c"], 3)):
        assert cli("run", source, "--out", tmp_path / "out", "--overwrite", *options).exit_code == 0
        assert work["path_loss_db"] == losses
    refused = cli("run", source, "--out", tmp_path / "other", "--cache", source)
    assert refused.exit_code == 2 and "cannot be a cache" in refused.stderr


def test_a_new_calibration_of_the_same_sites_is_noticed(tmp_path):
    """Only the kriged residuals differ, and they are no constant of the loop."""
    mast = {"x": 0, "y": 0, "height_m": 30}
    fitted = {"id": "A", "position": mast, "frequency_mhz": 1800, "model": {"name": "free-space"}, "offset_db": 0}
    keys = {"format": 1, "covmap": "0", "crs": "local", "inputs": [], "terms": {}, "sites": [fitted]}
    keys |= dict.fromkeys(("loss_db", "sigma_db", "other_offset_db", "other_sigma_db"), 1)
    keys |= {"kriging": {"reach_m": 80, "reach_up_m": 10, "nugget": 0.1, "cell_m": 1}}
    cache, path, losses_db = covmap.Cache(), tmp_path / "calibration.json", []
    for residual_db in (5, 15):
        path.write_text(json.dumps(keys | {"surveys": [{"mast": mast, "points": [[41, 1, 1.5, residual_db]]}]}))
        losses_db.append(assert_fresh(study(model="free-space", calibration=path), cache)["path_loss"][49, 70])
    assert losses_db[1] - losses_db[0] == pytest.approx(9, abs=0.5)


def test_routes_round_corners_follow_their_own_sectors_model():
    cache, levels_dbm = covmap.Cache(), []
    for turn_db in (15, 3):
        low = {"x": -15, "height_m": 5, "model": {"name": "dominant-path", "turn_db": turn_db}}
        pair = site(**low, eirp_dbm=60), site(**low | {"id": "B", "model": "dominant-path"})
        levels_dbm.append(assert_fresh(study(*pair, buildings=town(*BLOCKS), resolution_m=4), cache)["rx_power"])
    assert (levels_dbm[1] > levels_dbm[0] + 3).any()


def test_every_key_of_a_study_that_bears_on_pixels_is_noticed(tmp_path):
    """One cache serves all the variants in turn."""
    bounds, walls = (-400, -400, 400, 400), tmp_path / "walls.csv"
    walls.write_text("x1,y1,x2,y2,material\n-90,60,-70,60,brick\n-70,60,-70,80,brick\n")
    flat = write_raster(tmp_path / "flat.tif", lambda x, y: 10, bounds, 10)
    ridge = write_raster(tmp_path / "ridge.tif", lambda x, y: 10 + 40 * (abs(x - 50) < 10), bounds, 10)
    cover = write_raster(tmp_path / "cover.tif", lambda x, y: 1 + (x > 0), bounds, 10)
    door = town((shapely.Point(30, 10), 0))
    variants = {
        "terrain": [{"terrain": flat}, {"terrain": ridge}],
        "diffraction": [{"terrain": ridge, "diffraction": each} for each in ("deygout", {"ae_km": 1000})],
        "clutter": [
            {"clutter": {"path": cover, "classes": {1: "open", 2: {"env": "trees", "height_m": m}}}} for m in (9, 25)
        ],
        "environment": [{"model": "hata", "environment": each} for each in ("open", "urban")],
        "floor_plan": [{"floor_plan": {"path": walls, "materials": {"brick": db}}} for db in (3, 9)],
        "openings": [{"indoor": "okamoto"}, {"indoor": "okamoto", "openings": door}],
        "indoor": [{"indoor": {"name": "de-jong", "eps_r": each}} for each in (3, 9)],
        "fading": [{"fading": {"sigma_db": 3}}, {"fading": {"name": "rice", "k_db": 9}}],
        "geometry": [{"geometry": {"h_roof_m": each}} for each in (9, ridge)],
    }
    tested_above = {"sites", "buildings", "grid", "model", "receiver", "network", "calibration"}
    assert covmap.Study.model_fields.keys() - variants.keys() - tested_above == {
        "demand",
        "zones",
        "layers",
        "outputs",
        "sweep",
    }
    cache = covmap.Cache()
    for key, pair in variants.items():
        first, second = (assert_fresh(scene(**keys), cache)["outage"] for keys in pair)
        assert not np.array_equal(first, second), key
