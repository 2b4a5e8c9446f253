"""The slab town, and other scenes whose geometry can be seen by eye."""

import numpy as np
import pytest
import shapely
from shapely import affinity

import covmap
from covmap.layers import Flag
from tests.scenes import at, centres, in_slab_town, site, slab_town, study, town, write_raster


@pytest.mark.parametrize("bearing_deg", [0, 30, 45, 90, 117])
@pytest.mark.parametrize("resolution_m", [0.5, 2, 5])
def test_slab_town(bearing_deg, resolution_m):
    slabs = study(site(height_m=10), buildings=slab_town(bearing_deg), resolution_m=resolution_m, layers="all")
    rows = np.array([-6, -3, 3, 4, 7])
    seen = at(slabs, *(in_slab_town(40 * row + 3, 0, bearing_deg) for row in rows))
    np.testing.assert_allclose(seen.h_roof_m, 18, atol=0.001)
    np.testing.assert_allclose(seen.street_angle_deg, 90, atol=0.001)
    np.testing.assert_allclose(seen.building_separation_m, 40, atol=0.01)
    assert seen.wall_count.tolist() == (2 * abs(rows)).tolist()
    assert not seen.los.any()

    result = covmap.run(slabs)
    x, y = centres(result)
    across_m = x * np.cos(np.radians(bearing_deg)) - y * np.sin(np.radians(bearing_deg))
    from_street_m = abs((across_m + 20) % 40 - 20)
    np.testing.assert_allclose(result["street_width"], 20, atol=0.001)
    np.testing.assert_allclose(result["street_orientation"], bearing_deg, atol=0.001)
    np.testing.assert_allclose(result["indoor_depth"], np.maximum(from_street_m - 10, 0), atol=0.001)
    clear_of_walls = abs(from_street_m - 10) > 0.01
    walls = np.floor((abs(across_m) + 10) / 20)
    assert np.array_equal(result["wall_count"][clear_of_walls], walls[clear_of_walls])
    assert np.array_equal(result["los"][clear_of_walls], (walls == 0)[clear_of_walls])


@pytest.mark.parametrize("bearing_deg", [0, 0.3, 30, 90, 117, 179.5])
def test_parallel_streets_keep_their_own_widths_behind_thin_slabs_up_to_their_ends(bearing_deg):
    west_m, widths_m = np.array([0, 44, 55.25, 71.75, 255.75]), [40, 7.25, 12.5, 180]
    slabs = [affinity.rotate(shapely.box(x_m - 4, -60, x_m, 60), -bearing_deg, origin=(0, 0)) for x_m in west_m]
    places = [
        in_slab_town(x_m + share * width_m, along_m, bearing_deg)
        for x_m, width_m in zip(west_m, widths_m, strict=False)
        for share in (0.01, 0.5, 0.8)
        for along_m in (-59.9, 3, 57)
    ]
    seen = at(study(buildings=town(*((slab, 18) for slab in slabs))), *places)
    assert seen.street_width_m.tolist() == np.repeat(widths_m, 9).tolist()
    path_deg = np.degrees(np.arctan2(*np.transpose(places)))
    np.testing.assert_allclose(seen.street_angle_deg, abs((path_deg - bearing_deg + 90) % 180 - 90), atol=0.001)


@pytest.mark.interpreted
def test_a_side_street_and_an_alley_barely_change_the_street_that_they_join():
    north = [((-100, 10, -5, 40), 15), ((5, 10, 40, 40), 15), ((41, 10, 100, 40), 15)]
    scene = study(buildings=town(((-100, -40, 100, -10), 15), *north))
    seen = at(scene, *((x_m, 0) for x_m in range(-21, 60, 3)), (0, 25))
    # The largest circle stands opposite the side street and touches its corners: 20 + 5² / 20 m across.
    # The side street is half as wide, and has under a tenth of the weight at its mouth.
    assert seen.street_width_m[:-1].between(20 * 0.5**0.1, 21.25).all()
    assert seen.street_width_m.iloc[-1] == pytest.approx(10, abs=0.001)


@pytest.mark.interpreted
def test_between_converging_walls_the_width_is_the_inscribed_circle_and_the_axis_is_the_bisector():
    wedges = [shapely.Polygon([(0, 0), (400, 40 * side), (0, 90 * side)]) for side in (1, -1)]
    seen = at(study(buildings=town(*((wedge, 15) for wedge in wedges))), (100, 0), (200, 0))
    np.testing.assert_allclose(seen.street_width_m, np.array([100, 200]) * 2 * np.sin(np.arctan(0.1)), rtol=0.02)
    np.testing.assert_allclose(seen.street_angle_deg, 0, atol=0.001)


@pytest.mark.interpreted
def test_a_lone_building_gives_an_axis_within_100_m_and_no_width():
    scene = study(site(x=-500), buildings=town(((-20, -300, 0, 300), 15)))
    seen = at(scene, (-3, 0), (0, 0), (5, 0), (99, 0), (101, 0))
    assert seen.street_width_m.isna().all()
    np.testing.assert_allclose(seen.street_angle_deg, [90, 90, 90, 90, np.nan], atol=0.001)


def test_deep_indoors_the_street_does_not_depend_on_the_buildings_that_are_read():
    """The street's far side is 90 + 170 m from the point, so it is read only with the wider bounds."""
    buildings = town(((-400, -400, 90, 400), 15), ((260, -400, 280, 400), 15))
    keys = {"buildings": buildings, "layers": ["street_width", "indoor_depth"]}
    narrow, wide = (covmap.run(study(bounds=(-1, -1, east_m, 1), **keys)) for east_m in (1, 101))
    assert narrow["indoor_depth"][0, 0] == 90
    np.testing.assert_array_equal(narrow["street_width"][0, 0], wide["street_width"][0, 0])
    assert wide["street_width"][0, -1] == 170


@pytest.mark.interpreted
def test_an_oblique_path_meets_the_rows_farther_apart():
    seen = at(study(site(height_m=10), buildings=slab_town(rows=5)), in_slab_town(160, 160))
    assert seen.street_angle_deg[0] == pytest.approx(45, abs=0.001)
    assert seen.building_separation_m[0] == pytest.approx(40 * 2**0.5, abs=0.3)


@pytest.mark.interpreted
def test_walls_that_the_line_clears_are_not_counted():
    # From 40 m up to 1.5 m at 200 m out, the line is under 18 m beyond 114.3 m: the walls at 130, 150, 170, 190.
    seen = at(study(site(height_m=40), buildings=slab_town(0)), (200, 0), (0, 300))
    assert seen.wall_count.tolist() == [4, 0]
    assert seen.los.tolist() == [0, 1]


@pytest.mark.interpreted
@pytest.mark.parametrize(
    ("buildings", "point", "walls"),
    [
        ([((10, 10, 20, 20), 20)], (30, 30), {2}),
        ([((10, 0, 20, 10), 20), ((10, -10, 20, 0), 20)], (30, 0), {2}),
        ([((10, 0, 20, 10), 20)], (30, 0), {0, 2}),
        ([((10, -5, 20, 5), 20), ((20, -5, 30, 5), 20)], (40, 0), {3}),
        ([((10, -5, 20, 5), 20), ((20, -2, 30, 9), 25)], (40, 0), {3}),
        ([((10, -5, 20, 5), 20), ((20.02, -5, 30, 5), 20)], (40, 0), {3}),
        ([((10, -5, 20, 5), 20), ((20.3, -5, 30, 5), 20)], (40, 0), {4}),
        ([((10, -5, 20, 5), 20), ((10, -5, 20, 5), 20)], (40, 0), {2}),
    ],
    ids=["corners", "along-party-wall", "along-wall", "party", "staggered", "hairline", "alley", "stored-twice"],
)
def test_each_wall_counts_once(buildings, point, walls):
    assert at(study(site(height_m=5), buildings=town(*buildings)), point).wall_count[0] in walls


@pytest.mark.parametrize("order", [1, -1])
def test_the_taller_of_two_overlapping_footprints_wins(order):
    buildings = town(*[((10, -10, 30, 10), 10), ((20, -10, 40, 10), 30)][::order])
    overlap = study(site(height_m=5), buildings=buildings, bounds=(10, -5, 50, 5), resolution_m=10, layers="all")
    assert covmap.run(overlap)["building_height"].tolist() == [[10, 30, 30, 0]]
    seen = at(overlap, (60, 0))
    assert seen.h_roof_m[0] == pytest.approx((10 * 10 + 20 * 30) / 30)
    assert seen.wall_count[0] == 3


def test_touching_buildings_are_one_row_with_no_outer_wall_between():
    buildings = town(((10, -30, 20, 30), 10), ((20, -30, 40, 30), 10), ((70, -30, 80, 30), 10))
    seen = at(study(buildings=buildings), (90, 0), (21, 0))
    assert seen.building_separation_m[0] == pytest.approx(75 - 25)
    assert seen.indoor_depth_m[1] == pytest.approx(11)


def test_a_courtyard_is_outdoors_and_an_invalid_polygon_is_repaired():
    block = shapely.box(20, -20, 60, 20).difference(shapely.box(30, -10, 50, 10))
    bow_tie = shapely.Polygon([(-60, -10), (-20, 10), (-20, -10), (-60, 10)])
    scene = study(site(height_m=5), buildings=town((block, 15), (bow_tie, 15)))
    with pytest.warns(covmap.CovmapWarning, match="1 invalid polygons were repaired"):
        seen = at(scene, (45, 0), (70, 0), (-22, 0), (-58, 0))
    assert seen.indoor_depth_m.tolist() == pytest.approx([0, 0, 2, 2])
    assert seen.wall_count[:2].tolist() == [2, 4]
    assert seen.street_width_m[0] == pytest.approx(20)


def test_indoors_the_outdoor_model_sees_past_the_receivers_own_building():
    block = shapely.box(100, -20, 140, 20).difference(shapely.box(110, -10, 130, 10))
    others = [((30, -20, 40, 20), 10), ((60, -20, 70, 20), 10), ((115, -5, 125, 5), 10)]
    seen = at(study(buildings=town((block, 40), *others)), (103, 0), (132, 0), (138, 0), (150, 0))
    assert seen.h_roof_m.tolist() == pytest.approx([10, 10, 10, (30 * 10 + 20 * 40) / 50])


def test_the_sites_own_roof_blocks_but_does_not_count_towards_h_roof():
    buildings = town(((-20, -20, 20, 20), 40), ((50, -20, 60, 20), 10))
    seen = at(study(site(height_m=None, height_above_roof_m=3), buildings=buildings), (70, 0), (0, 25), (0, 400))
    assert seen.h_roof_m[0] == pytest.approx(10)
    assert seen.los.tolist() == [0, 0, 1]


def test_a_receiver_above_a_roof_is_outdoors():
    seen = at(study(buildings=town(((40, -10, 60, 10), 10))), (50, 0), (50, 0), height_m=[5, 15])
    assert seen.indoor_depth_m.tolist() == [10, 0]
    assert seen.los.tolist() == [0, 1]


@pytest.mark.parametrize(
    "buildings",
    [town(((-10, -10, 10, 10), 50)), town(((0, -10, 20, 10), 50)), town(((0, 0, 20, 20), 10)), town(), None],
    ids=["inside", "on-a-wall", "on-a-corner", "empty-file", "none"],
)
def test_awkward_masts_and_open_fields_give_finite_values_and_flag_nlos_without_a_street(buildings):
    scene = study(buildings=buildings, model="cost-wi", bounds=(-300, -300, 300, 300), resolution_m=5, layers="all")
    result = covmap.run(scene)
    assert np.isfinite(result["path_loss"]).all()
    has_no_walls = buildings is None or buildings.empty
    assert bool(result["flags"][0, 0] & Flag.fallback_geometry) == (has_no_walls or not result["los"][0, 0])


def test_overrides_replace_the_geometry_in_the_model_and_in_the_layers(tmp_path):
    overrides = {"h_roof_m": 20, "building_separation_m": 50, "street_angle_deg": 45, "los": False}
    width = write_raster(
        tmp_path / "w.tif", lambda x, y: np.where(x > 0, 12, -1), (-500, -500, 500, 500), 10, nodata=-1
    )
    seen = at(study(buildings=slab_town(0), geometry=overrides | {"street_width_m": width}), (200, 0), (-200, 0))
    assert seen.street_width_m.tolist() == [12, 20]
    assert seen.h_roof_m.tolist() == [20, 20]
    link = {"distance_m": 200, "frequency_mhz": 1800, "tx_height_m": 30}
    expected_db = covmap.models.cost_wi(**link, **overrides, street_width_m=[12, 20])
    np.testing.assert_allclose(seen.path_loss_db, expected_db, atol=0.01)
    assert not seen["flags"].any()
