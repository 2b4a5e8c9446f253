"""What a pipeline shares and caches follows from the inputs that each quantity names."""

from collections import Counter
from unittest.mock import patch

import numpy as np
import pytest

import covmap
from covmap.graph.pipeline import Pipeline, Scope
from covmap.graph.quantities import Graph, Lazy
from covmap.layers import LAYERS
from covmap.models.arguments import Profile
from covmap.models.diffraction import edge_loss_db
from covmap.models.registry import MODELS, model
from covmap.propagation import corner_paths, direct_path, terrain
from tests.scenes import at, cli, site, slab_town, study, town, write_raster, write_study


class Calls(Counter):
    __repr__ = object.__repr__  # a key covers the globals that a function reads


CALLS = Calls()
GRAPH = Graph()


@GRAPH.quantity()
def table(scene, scale):
    CALLS["table"] += 1
    return scene * scale


@GRAPH.quantity()
def costly(scene):
    CALLS["costly"] += 1
    return 100.0


@GRAPH.quantity()
def sampled(table, points, costly: Lazy[float], scale):
    CALLS["sampled"] += 1
    return (table[points] + (costly() if scale > 5 else 0)).astype(np.float32)


@GRAPH.formula
def total(sampled, offset):
    return sampled + offset


def evaluate(tile, **parameters):
    pipeline = Pipeline(GRAPH, ["total"], parameters, persistent=True)
    return pipeline.evaluate(tile.within(chunk=slice(1, 3)), parameters)["total"].tolist()


def test_a_value_lives_as_long_as_its_shortest_lived_input_and_is_shared_by_equal_parameters():
    CALLS.clear()
    scene = Scope({"scene": np.arange(5.0)})
    first, second = scene.within(points=np.array([0, 1, 2])), scene.within(points=np.array([4, 4, 3]))
    assert evaluate(first, scale=2, offset=0) == [2, 4] and evaluate(first, scale=2, offset=1) == [3, 5]
    assert CALLS == {"table": 1, "sampled": 1}
    assert evaluate(second, scale=2, offset=0) == [8, 6]
    assert CALLS == {"table": 1, "sampled": 2}
    assert evaluate(second, scale=10, offset=0) == [140, 130]
    assert CALLS == {"table": 2, "sampled": 3, "costly": 1}


def test_a_cache_is_keyed_by_every_input_and_parameter():
    def cached(scene=(0, 1, 2), points=(0, 1, 2), scale=2, offset=0):
        tile = Scope({"scene": np.array(scene)}, cache).within(points=np.array(points))
        return evaluate(tile, scale=scale, offset=offset)

    cache = covmap.Cache()
    assert cached() == [2, 4]
    CALLS.clear()
    assert cached() == [2, 4] and not CALLS
    changed = cached(scene=(0, 1, 3)), cached(points=(0, 2, 2)), cached(scale=3), cached(offset=1)
    assert changed == ([2, 6], [4, 4], [3, 6], [3, 5])


def test_a_cycle_is_an_error():
    with pytest.raises(ValueError, match="cycle: total -> offset -> total"):
        Pipeline(Graph(GRAPH, {"offset": "total"}), ["total"], {})


@patch.dict(MODELS)
def test_an_unknown_name_is_an_error_before_the_first_tile():
    model("slip", "outdoor", "", feed={"loss_db": "no_such_db"})(lambda distance_m, loss_db=0.0: loss_db)
    with pytest.raises(ValueError, match="no quantity is called no_such_db"):
        covmap.run(study(model="slip"), progress=lambda stage, done, total: done and pytest.fail("a tile was mapped"))


def count(monkeypatch, module, name):
    calls, function = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *arguments: calls.append(name) or function(*arguments))
    return calls


def test_floors_carriers_and_sites_share_a_masts_tracing(monkeypatch, tmp_path):
    traced = [count(monkeypatch, *each) for each in ((direct_path, "trace_roofs"), (terrain, "trace_profiles"))]
    sites = [site(id=f"{x} {mhz}", x=x, frequency_mhz=mhz) for x in (-40, 0, 40) for mhz in (900, 1800)]
    keys = {"receiver": {"floors": [0, 1, 2, 3]}, "network": {"per_carrier": ["rx_power"]}, "model": "cost-wi"}
    dem = write_raster(tmp_path / "dem.tif", lambda x, y: abs(x) / 9, (-900, -900, 900, 900), 10)
    assert covmap.run(study(*sites, buildings=slab_town(), terrain=dem, **keys))["rx_power"].shape[0] == 12
    assert list(map(len, traced)) == [3, 3]


def test_a_solver_runs_once_for_all_tiles_and_only_when_it_is_needed(monkeypatch):
    searches, blocks = count(monkeypatch, corner_paths, "find_routes"), town(((20, -9, 40, 9), 20))
    low = study(site(height_m=5), site(id="B", height_m=5), buildings=blocks, model="dominant-path", resolution_m=0.25)
    at(low, (-50, 0), (0, 50))
    assert not searches
    covmap.run(low, threads=2)
    assert len(searches) == 1


def highest_edge_db(profile: Profile, frequency_mhz, tx_height_m, rx_height_m, base_db=100.0):
    distance_m, ground_m = profile
    length_m, worst = distance_m[-1], -9.0
    for j in range(1, distance_m.size - 1):
        line_m = tx_height_m + (ground_m[-1] + rx_height_m - tx_height_m) * distance_m[j] / length_m
        per_m = np.sqrt(2.0 * length_m * frequency_mhz / (299.792458 * distance_m[j] * (length_m - distance_m[j])))
        worst = max(worst, (ground_m[j] - line_m) * per_m)
    return base_db + edge_loss_db(worst)


@patch.dict(MODELS)
def test_a_profile_method_gets_each_carriers_frequency_and_options(tmp_path):
    """A 60 m edge halfway along 2 km, between antennas at 10 m: ν = 50 √(4 / (1000 λ))."""
    model("edge", "outdoor", "", includes=("terrain", "clutter"))(highest_edge_db)
    dem = write_raster(tmp_path / "dem.tif", lambda x, y: 60 * (x == 1000), (-2505, -505, 2505, 505), 10)
    sites = [
        site(id="low", frequency_mhz=299.792458, height_m=10),
        site(id="high", frequency_mhz=4 * 299.792458, height_m=10),
        site(id="other", frequency_mhz=299.792458, height_m=10, model={"name": "edge", "base_db": 120}),
    ]
    scene = study(*sites, terrain=dem, model="edge", receiver={"height_m": 10}, resolution_m=10)
    found = at(scene, *[(2000, 0)] * 3, (-2000, 0), site=["low", "high", "other", "low"])
    np.testing.assert_allclose(found["path_loss_db"][:3], [122.87, 128.85, 142.87], atol=0.01)
    source = write_study(
        tmp_path / "s.yaml",
        sites=sites[:1],
        terrain=dem,
        model="edge",
        receiver={"height_m": 10},
        grid=scene.grid.model_dump(mode="json"),
    )
    printed = cli("explain", source, "--at", "2000,0").stdout
    assert float(printed.split("path loss")[1].split()[0]) == pytest.approx(122.87, abs=0.02)
    assert found["path_loss_db"][3] == pytest.approx(100 + 1.5, abs=1.5)


def test_a_layer_of_the_location_has_a_value_beyond_every_sites_reach(tmp_path):
    dem = write_raster(tmp_path / "dem.tif", lambda x, y: 10, (-900, -900, 900, 900), 10)
    result = covmap.run(study(site(radius_m=30), buildings=slab_town(), terrain=dem, model="cost-wi", layers="all"))
    whole = {name for name, values in result.items() if LAYERS[name].dtype == "float32" and np.isfinite(values).all()}
    assert whole == {
        "outage",
        "joint_outage",
        "street_width",
        "street_orientation",
        "building_height",
        "indoor_depth",
        "elevation",
    }
