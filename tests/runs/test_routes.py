"""Routes round corners, and the models that follow them."""

import heapq

import numpy as np
import pandas as pd
import pytest
import shapely
from numpy import log10
from shapely import affinity

import covmap
from covmap import models
from covmap.graph.stores import LruCache
from covmap.job.job import open_job
from covmap.runs.explain import explain, point_at
from tests.scenes import SAN_FRANCISCO, at, centres, cli, site, study, town, write_study

LOW = site(height_m=1.5, frequency_mhz=2000)
BLOCK, CORNER = ((-100, 10, 100, 210), 30), (100, 10)
SHUT = {"name": "dominant-path", "through_db_per_m": 50}


def free_space_db(distance_m):
    return 38.468 + 20 * log10(distance_m)


def round_db(points):
    """The formula in the manual, at 2 GHz, for a route shorter than 500 m."""
    legs = np.diff(np.array(points) @ (1, 1j))
    length_m, turning_deg = np.abs(legs).sum(), np.abs(np.angle(legs[1:] / legs[:-1], deg=True)).sum()
    return free_space_db(length_m) + 15 * turning_deg / 90 * (length_m / 200) ** 0.3


def turned(points, bearing_deg):
    moved = np.array(points) @ (1, 1j) * np.exp(1j * np.radians(bearing_deg))
    return np.column_stack([moved.real, moved.imag])


@pytest.mark.interpreted
@pytest.mark.parametrize("bearing_deg", [0, 17, 45, 200])
def test_one_corner_costs_the_same_at_any_bearing(bearing_deg):
    block = affinity.rotate(shapely.box(*BLOCK[0]), bearing_deg, origin=(0, 0))
    scene = study(LOW, buildings=town((block, 30)), model="dominant-path")
    found = at(scene, *turned([(104, 120), (150, 0)], bearing_deg))
    np.testing.assert_allclose(
        found.path_loss_db, [round_db([(0, 0), CORNER, (104, 120)]), free_space_db(150)], atol=0.02
    )


def test_a_thin_building_is_gone_through():
    scene = study(LOW, buildings=town(((50, -400, 56, 400), 30)), model="dominant-path")
    assert at(scene, (100, 0)).path_loss_db[0] == pytest.approx(free_space_db(100) + 6 * 0.5, abs=0.02)


def test_only_the_part_under_the_roof_counts():
    scene = study(
        site(height_m=41.5, frequency_mhz=2000), buildings=town(((50, -400, 90, 400), 9.5)), model="dominant-path"
    )
    # The line comes down to 9.5 m at 80 m.
    assert at(scene, (100, 0)).path_loss_db[0] == pytest.approx(free_space_db(np.hypot(100, 40)) + 10 * 0.5, abs=0.02)


@pytest.mark.parametrize("bearing_deg", [0, 90, 180, 270])
@pytest.mark.parametrize(("x_m", "height_m"), [(50, 1.5), (56, 1.5), (200, 1.5), (202, 1.5), (204, 1.5), (201, 9)])
@pytest.mark.parametrize("indoor", ["wall-entry", "de-jong"])
def test_a_line_may_end_on_a_wall_or_over_a_roof(bearing_deg, x_m, height_m, indoor):
    """It then has the loss of a place just to one side."""
    boxes = [((50, -400, 56, 400), 30), ((200, -400, 202, 400), 4), ((202, -400, 204, 400), 5)]
    shapes = [(affinity.rotate(shapely.box(*box), bearing_deg, origin=(0, 0)), top_m) for box, top_m in boxes]
    places = [(x_m, 0), (x_m - 0.01, 0), (x_m + 0.01, 0)] if height_m < 4 else [(x_m, 0), (199.9, 0)]
    found = at(
        study(LOW, buildings=town(*shapes), indoor=indoor), *turned(places, bearing_deg).round(6), height_m=height_m
    )
    assert np.abs(found.path_loss_db[1:] - found.path_loss_db[0]).min() < 0.1 + 0.7 * (indoor == "de-jong")


@pytest.mark.parametrize(("mast_m", "is_deepest"), [(40, False), (5, True)])
def test_a_courtyard_is_reached_over_the_roofs(mast_m, is_deepest):
    ring = shapely.box(100, -300, 700, 300) - shapely.box(490, -10, 510, 10)
    scene = study(site(height_m=mast_m, frequency_mhz=2000), buildings=town((ring, 20)), model="dominant-path")
    over_db = models.cost_wi(distance_m=500, frequency_mhz=2000, tx_height_m=mast_m, h_roof_m=20)
    assert at(scene, (500, 0)).path_loss_db[0] == pytest.approx(
        38.468 + 35 * log10(500) if is_deepest else over_db, abs=0.1
    )


def test_there_is_no_step_at_the_edge_of_a_shadow_nor_at_the_end_of_the_reach():
    blocks = [((x, y, x + 60, y + 40), 25) for x in range(-370, 1200, 80) for y in range(-350, 350, 60)]
    scene = study(site(height_m=8), buildings=town(*blocks), model="dominant-path")
    steps = np.arange(-300, 300, 0.25)
    for street in ((180 + 0 * steps, steps), (steps, 120 + 0 * steps), (850 + steps, 60 + 0 * steps)):
        assert np.abs(np.diff(at(scene, *zip(*street, strict=True)).path_loss_db)).max() < 1


def slow_routes_db(shapes, points):
    """Dijkstra over every pair of corners that see each other, with the way in as part of the state."""
    corners = np.unique(shapely.get_coordinates(shapes), axis=0)
    places, solid = np.vstack([(0, 0), corners, points]), shapely.union_all(shapes).buffer(-1e-6)
    pairs = np.stack(np.broadcast_arrays(places[:, None], places[None]), axis=2)
    sees = ~shapely.intersects(shapely.linestrings(pairs), solid) & ~np.eye(len(places), dtype=bool)
    queue, done, best = [(0, [0])], set(), {}
    while queue:
        loss_db, route = heapq.heappop(queue)
        best.setdefault(route[-1], loss_db)
        if tuple(route[-2:]) not in done and route[-1] <= len(corners):
            done.add(tuple(route[-2:]))
            for k in np.flatnonzero(sees[route[-1]]):
                if k and (route[-1], k) not in done:
                    heapq.heappush(queue, (round_db(places[[*route, k]]), [*route, k]))
    return [best[k] for k in range(1 + len(corners), len(places))]


@pytest.mark.parametrize("seed", [0, 1])
def test_routes_agree_with_a_slow_search(seed):
    random = np.random.default_rng(seed)
    lots = [(x, y) for x in (-90, -30, 30, 90) for y in (-60, 0, 60)]
    shapes = [affinity.rotate(shapely.box(x - 22, y - 14, x + 22, y + 14), random.uniform(0, 180)) for x, y in lots]
    shapes[1] -= shapely.Point(lots[1]).buffer(16, 1) & affinity.translate(shapes[1], 9, 9)
    points = random.uniform(-170, 170, (70, 2))
    points = points[~shapely.dwithin(shapely.union_all(shapes), shapely.points(points), 1)]
    found = at(study(LOW, buildings=town(*((shape, 40) for shape in shapes)), model=SHUT), *points)
    expected_db = np.minimum(slow_routes_db(shapes, points), 38.468 + 35 * log10(np.hypot(*points.T)))
    assert (found.los == 0).sum() > 30
    np.testing.assert_allclose(found.path_loss_db, expected_db, atol=0.35)


def test_indoors_the_route_goes_on_into_the_receivers_own_building():
    scene = study(LOW, buildings=town(BLOCK, ((110, 80, 140, 140), 10)), model=SHUT, indoor={"name": "wall-entry"})
    inside, without = at(scene, (115, 120)), at(study(LOW, buildings=town(BLOCK), model=SHUT), (115, 120))
    entry_db = models.wall_entry(outdoor_loss_db=0, frequency_mhz=2000)
    assert inside.path_loss_db[0] == pytest.approx(without.path_loss_db[0] + entry_db, abs=0.02)


@pytest.mark.parametrize("bearing_deg", [0, 33])
def test_a_terraced_house_is_reached_round_the_end_of_its_party_wall(bearing_deg):
    houses = [shapely.box(100, y, 120, y + 10) for y in range(30, 130, 10)]
    shapes = [affinity.rotate(shape, bearing_deg, origin=(0, 0)) for shape in (shapely.box(*BLOCK[0]), *houses)]
    shapes[0] = affinity.translate(shapes[0], *turned([(-10, 0)], bearing_deg)[0])
    scene = study(LOW, buildings=town(*((shape, 30) for shape in shapes)), model=SHUT, indoor="wall-entry")
    entry_db = models.wall_entry(outdoor_loss_db=0, frequency_mhz=2000)
    found = at(scene, *turned([(108, 88)], bearing_deg))
    assert found.path_loss_db[0] == pytest.approx(
        round_db([(0, 0), (90, 10), (100, 80), (108, 88)]) + entry_db, abs=0.1
    )


@pytest.mark.parametrize("bearing_deg", [0, 90, 123, 180, 270])
@pytest.mark.parametrize("behind_m", [0, 0.06])
def test_a_site_on_a_wall_hangs_outside_it(bearing_deg, behind_m):
    block = affinity.rotate(shapely.box(-40, -20, behind_m, 20), bearing_deg, origin=(0, 0))
    scene = study(LOW, buildings=town((block, 30)), model=SHUT)
    found = at(scene, *turned([(100, 0), (-10, 60)], bearing_deg))
    assert found.wall_count[0] == 0
    np.testing.assert_allclose(
        found.path_loss_db, [free_space_db(100), round_db([(0, 0), (0, 20), (-10, 60)])], atol=0.1
    )


@pytest.mark.parametrize("box", [(-40, -20, 0, 20), (0, -20, 40, 20)])
def test_a_mast_can_stand_on_any_edge_of_a_roof(box):
    scene = study(LOW | {"height_m": None, "height_above_roof_m": 11.5}, buildings=town((box, 30)), model=SHUT)
    assert at(scene, (0, 300)).path_loss_db[0] == pytest.approx(free_space_db(np.hypot(300, 40)), abs=0.02)


def test_a_route_reaches_a_point_on_a_wall():
    """Such a point belongs to the wall's north side, which here is the street."""
    x_m = np.arange(220, 260, 0.5)
    scene = study(LOW, buildings=town(BLOCK, ((130, -300, 150, -20), 30), ((150, -300, 300, -60), 30)), model=SHUT)
    on, off = (at(scene, *zip(x_m, y_m + 0 * x_m, strict=True)).path_loss_db for y_m in (-60, -59.99))
    np.testing.assert_allclose(on, off, atol=0.05)


def test_pixels_do_not_depend_on_bounds_or_threads_and_equal_points():
    def mapped(bounds, threads):
        mast = site(x=551_704, y=4_183_925, height_m=20)
        files = {"buildings": SAN_FRANCISCO / "buildings.gpkg", "terrain": SAN_FRANCISCO / "terrain.tif"}
        scene = study(mast, bounds=bounds, crs="EPSG:32610", model="dominant-path", **files)
        return scene, covmap.run(scene, threads=threads)

    wide = mapped((551_300, 4_183_600, 552_300, 4_184_300), 2)[1]
    scene, narrow = mapped((551_906, 4_184_010, 552_006, 4_184_090), 1)
    np.testing.assert_array_equal(narrow["path_loss"], wide["path_loss"][105:145, 303:353])
    points = np.column_stack([each.ravel() for each in centres(narrow)])
    np.testing.assert_allclose(at(scene, *points).path_loss_db, narrow["path_loss"].ravel(), atol=0.01)


def test_a_route_can_run_far_outside_the_bounds():
    wall = town(((50, -300, 52, 270), 30), ((50, 270, 52, 290), 30))
    found = at(study(LOW, buildings=wall, model={"name": "berg", "q90": 0.0001, "dbp_m": 1000}), (100, 0))
    length_m = np.hypot(50, 290) + 2 + np.hypot(48, 290)
    assert found.path_loss_db[0] == pytest.approx(free_space_db(length_m) + 60 * (length_m / 500 - 1) ** 3, abs=0.02)


@pytest.mark.parametrize("options", [{}, {"q_form": "etsi", "dbp_m": 100}])
def test_berg_follows_the_route(options):
    found = at(study(LOW, buildings=town(BLOCK), model={"name": "berg"} | options), (130, 50), (400, 0))
    turning = {"segments_m": [np.hypot(*CORNER), 50], "turns_deg": [53.13 - 5.71]}
    expected_db = [models.berg(frequency_mhz=2000, **route, **options) for route in (turning, {"segments_m": [400]})]
    np.testing.assert_allclose(found.path_loss_db, expected_db, atol=0.02)


@pytest.mark.parametrize(
    ("name", "options"), [("winner2", {"scenario": "B1"}), ("m2135", {"scenario": "UMi", "layout": "manhattan"})]
)
def test_the_corner_rules_take_the_sharpest_turn(name, options):
    scene = study(
        site(height_m=10, frequency_mhz=2500),
        buildings=town(BLOCK, ((103, 100, 200, 120), 30)),
        model={"name": name} | options,
    )
    # After the block's corner the route bends again, by a few degrees, round the second building.
    legs_m = {"d1_m": np.hypot(*CORNER), "d2_m": np.hypot(3, 110) + np.hypot(7, 60)}
    expected_db = getattr(models, name)(
        frequency_mhz=2500, los=False, tx_height_m=10, distance_m=211, scenario=options["scenario"], **legs_m
    )
    assert at(scene, (110, 180)).path_loss_db[0] == pytest.approx(expected_db, abs=0.02)


def corridor(gap_m=0.0):
    """A thick wall ends at (10, 2). Beyond it a thin one closes off a room."""
    rows = [(-40, 2, 10, 2, "thick"), (-40, 12, 12, 12, "thin"), (10 + gap_m, -20, 10 + gap_m, 20, "thick")]
    walls = pd.DataFrame(rows[: 3 if gap_m else 2], columns=["x1", "y1", "x2", "y2", "material"])
    return {"path": walls, "materials": {"thick": 30, "thin": 3}}


@pytest.mark.interpreted
def test_on_a_floor_plan_the_route_turns_a_walls_end_and_passes_a_wall():
    scene = study(LOW | {"floor": 0}, floor_plan=corridor(), model="dominant-path")
    found = at(scene, (8, 8), (7, 14), (-30, 3), (8, 8), floor=[0, 0, 0, 1])
    expected_db = [round_db([(0, 0), (10, 2), (8, 8)]), round_db([(0, 0), (10, 2), (7, 14)]) + 3]
    np.testing.assert_allclose(found.path_loss_db[:2], expected_db, atol=0.05)
    assert found.path_loss_db[2] == pytest.approx(round_db([(0, 0), (10, 2), (-30, 3)]), abs=0.05)
    assert found.path_loss_db[3] > found.path_loss_db[0] + 18.3


def test_a_crack_in_a_drawing_is_no_way_round():
    found = at(study(LOW | {"floor": 0}, floor_plan=corridor(gap_m=0.1), model="dominant-path"), (8, 8))
    assert found.path_loss_db[0] == pytest.approx(free_space_db(np.hypot(8, 8)) + 30, abs=0.02)


@pytest.mark.parametrize("past_m", [-0.005, 0, 0.02])
@pytest.mark.parametrize("bearing_deg", [0, 25, 71])
def test_walls_that_meet_make_no_corner_on_the_far_side(bearing_deg, past_m):
    ends = turned([(-300, 5), (300, 5), (1, -300), (1, 5 + past_m)], bearing_deg).reshape(-1, 4)
    walls = pd.DataFrame(ends, columns=["x1", "y1", "x2", "y2"]).assign(material="thick")
    scene = study(LOW | {"floor": 0}, floor_plan={"path": walls, "materials": {"thick": 20}}, model="dominant-path")
    found = at(scene, *turned([(8, 8)], bearing_deg))
    assert found.path_loss_db[0] == pytest.approx(free_space_db(np.hypot(8, 8)) + 40, abs=0.02)


def test_each_band_on_a_mast_has_its_own_routes():
    sites = [LOW, LOW | {"id": "B", "frequency_mhz": 6000}]
    both = covmap.run(
        study(
            sites[0] | {"eirp_dbm": -100},
            sites[1],
            buildings=town(BLOCK),
            model="dominant-path",
            bounds=(100, 0, 200, 200),
        )
    )
    alone = covmap.run(study(sites[1], buildings=town(BLOCK), model="dominant-path", bounds=(100, 0, 200, 200)))
    np.testing.assert_array_equal(both["path_loss"], alone["path_loss"])


def test_explain_lists_and_draws_the_route(tmp_path):
    town(BLOCK, crs="EPSG:32631").to_file(tmp_path / "b.gpkg")
    path = write_study(
        tmp_path / "s.yaml", sites=[LOW], buildings={"path": "b.gpkg", "crs": "local"}, model="dominant-path"
    )
    job = open_job(covmap.Study.load(path))
    route = explain(job, point_at(job, "104,120", None)).route
    np.testing.assert_allclose(route.points_m, [(0, 0), CORNER, (104, 120)], atol=0.03)
    shown = cli("explain", path, "--at", "104,120", "--plot", tmp_path / "link.svg")
    assert "turn 82° left" in shown.stdout and "weaker" not in shown.stdout
    assert "#d55e00" in (tmp_path / "link.svg").read_text()
    assert (
        "weaker"
        in cli(
            "explain",
            path,
            "--at",
            "400,45",
            "--set",
            "model={name: dominant-path, turn_db: 99, through_db_per_m: 0.01}",
        ).stdout
    )


def test_it_needs_something_to_go_round():
    with pytest.raises(covmap.InputError, match="buildings or a floor_plan"):
        covmap.run(study(model="dominant-path"))


def test_the_lru_cache_evicts_the_least_recently_used():
    cache, made = LruCache(max_bytes=200), []
    for key in "abacab":
        cache.get(key, lambda key=key: made.append(key) or np.zeros(100, np.uint8))
    assert made == list("abcb")
