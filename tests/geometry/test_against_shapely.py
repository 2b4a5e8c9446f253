"""The kernels against slow, exact methods on the real footprints of San Francisco."""

import geopandas as gpd
import numpy as np
import pytest
import shapely

import covmap
from tests.scenes import SAN_FRANCISCO, at, centres, site, study

SAMPLES = 400


@pytest.fixture(scope="module")
def buildings():
    return gpd.read_file(SAN_FRANCISCO / "buildings.gpkg").explode()


@pytest.fixture(
    scope="module", params=[(551_951.3, 4_183_842.7, 12), (551_568.0, 4_184_111.0, 45)], ids=["low", "high"]
)
def sampled(request, buildings):
    """The mast, random outdoor pixel centres at 1 m, and each layer's values there."""
    x, y, height_m = request.param
    bounds = (551_250, 4_183_600, 552_350, 4_184_350)
    scene = study(
        site(x=x, y=y, height_m=height_m), buildings=buildings, bounds=bounds, resolution_m=1, crs=32610, layers="all"
    )
    result = covmap.run(scene)
    pixels = np.random.default_rng(1).choice(np.flatnonzero(result["building_height"] == 0), SAMPLES, replace=False)
    points = np.column_stack([axis.ravel()[pixels] for axis in centres(result)])
    return request.param, points, {name: layer.ravel()[pixels] for name, layer in result.items()}


def crossed_by(buildings, mast, point):
    line = shapely.LineString([mast[:2], point])
    crossed = buildings.iloc[buildings.sindex.query(line, predicate="intersects")]
    return line, crossed.geometry.to_numpy(), crossed.height.to_numpy()


def exact_wall_count(buildings, mast, point):
    """Where the line meets an outline below its top, unless a taller building is within 5 cm of the place."""
    line, shapes, height_m = crossed_by(buildings, mast, point)
    hits, owner = shapely.get_parts(shapely.intersection(line, shapely.boundary(shapes)), return_index=True)
    line_m = mast[2] + (1.5 - mast[2]) * shapely.line_locate_point(line, hits, normalized=True)
    rank = np.argsort(np.argsort(height_m))
    shared = (shapely.dwithin(hits[:, None], shapes, 0.05) & (rank > rank[owner, None])).any(axis=1)
    return int(((line_m < height_m[owner]) & ~shared).sum())


def test_wall_count_and_line_of_sight(buildings, sampled):
    mast, points, layers = sampled
    exact = np.array([exact_wall_count(buildings, mast, point) for point in points])
    print("wall_count", np.mean(layers["wall_count"] == exact), "los", np.mean(layers["los"] == (exact == 0)))
    assert 0 < (exact == 0).sum() < SAMPLES / 2
    assert np.array_equal(layers["los"], exact == 0)
    assert np.mean(layers["wall_count"] == exact) >= 0.95
    corners = shapely.STRtree(shapely.points(buildings.get_coordinates().to_numpy()))
    for point in points[layers["wall_count"] != exact]:  # each of the rest grazes a corner
        assert corners.query(shapely.LineString([mast[:2], point]), "dwithin", 0.1).size


def test_roof_height(buildings, sampled):
    mast, points, layers = sampled
    errors_m = []
    for point, found_m in zip(points, layers["h_roof"], strict=True):
        line, shapes, height_m = crossed_by(buildings, mast, point)
        lengths_m = shapely.length(shapely.intersection(line, shapes)) * ~shapely.contains_xy(shapes, *mast[:2])
        if lengths_m.sum() > 20:
            errors_m.append(abs(found_m - np.average(height_m, weights=lengths_m)))
    print("h_roof", np.percentile(errors_m, [50, 95]))
    assert len(errors_m) > SAMPLES / 2
    assert np.percentile(errors_m, 95) < 0.3


def shortest_chord(outline, point):
    """The length and the bearing of the shortest line from wall to wall through a point, among 90 bearings."""
    bearings = np.radians(np.arange(0, 360, 2))
    rays = shapely.linestrings([[point, point + 60 * np.array([np.sin(b), np.cos(b)])] for b in bearings])
    hits = shapely.intersection(rays, shapely.clip_by_rect(outline, *(point - 60), *(point + 60)))
    chords_m = np.nan_to_num(shapely.distance(shapely.Point(point), hits), nan=np.inf).reshape(2, -1).sum(axis=0)
    return chords_m.min(), 2.0 * chords_m.argmin()


def test_the_street_is_about_as_wide_as_the_shortest_chord_and_square_to_it(buildings, sampled):
    _, points, layers = sampled
    outline = buildings.union_all().boundary
    clear = np.flatnonzero(shapely.distance(shapely.points(points), outline) > 3)[:80]
    chord_m, bearing_deg = np.transpose([shortest_chord(outline, point) for point in points[clear]])
    in_street = chord_m < 30
    ratio = (layers["street_width"][clear] / chord_m)[in_street]
    from_square_deg = abs((layers["street_orientation"][clear] - bearing_deg) % 180 - 90)[in_street]
    print("width", np.percentile(ratio, [5, 50, 95]), "axis", np.percentile(from_square_deg, [50, 90]), ratio.size)
    assert ratio.size > 30
    assert np.mean(abs(np.log(ratio)) < np.log(1.25)) > 0.9
    assert np.median(from_square_deg) < 10


STREET_LAYERS = ["street_width", "street_orientation", "street_angle", "indoor_depth"]


def street_study(buildings, bounds, resolution_m=1):
    mast = site(x=551_700, y=4_183_900)
    return study(mast, buildings=buildings, bounds=bounds, resolution_m=resolution_m, crs=32610, layers=STREET_LAYERS)


@pytest.fixture(scope="module")
def streets(buildings):
    return covmap.run(street_study(buildings, (551_500, 4_183_700, 552_100, 4_184_300)))


def test_every_pixel_in_town_has_a_street_and_its_width_is_continuous_outdoors(buildings, streets):
    assert np.isfinite(streets["street_orientation"]).all()
    log_width = np.log(np.nan_to_num(streets["street_width"], nan=100).clip(5, 100))
    clear = ~shapely.contains_xy(
        shapely.union_all(shapely.buffer(buildings.geometry, 2, quad_segs=2)), *centres(streets)
    )
    jumps = (abs(np.diff(log_width)) > np.log(1.5))[clear[:, 1:] & clear[:, :-1]]
    assert jumps.mean() < 0.001


def test_indoor_depth(buildings, streets):
    pixels = np.random.default_rng(1).choice(np.flatnonzero(streets["indoor_depth"]), SAMPLES)
    points = shapely.points(*(axis.ravel()[pixels] for axis in centres(streets)))
    # Gaps of under 5 cm are party walls. Closing them this way differs at their ends.
    blocks = buildings.buffer(0.025, join_style="mitre").union_all().buffer(-0.025, join_style="mitre")
    error_m = abs(streets["indoor_depth"].ravel()[pixels] - shapely.distance(points, blocks.boundary))
    assert np.mean(error_m < 0.001) > 0.9


def test_streets_do_not_depend_on_bounds_resolution_row_order_or_being_points(buildings, streets):
    scene = street_study(buildings[::-1], (551_603, 4_183_900, 551_903, 4_184_185), resolution_m=3)
    part = covmap.run(scene)
    for name in ("street_width", "street_orientation", "indoor_depth"):
        np.testing.assert_array_equal(part[name], streets[name][116:400:3, 104:403:3])
    seen = at(scene, *np.column_stack([axis.ravel() for axis in centres(part)]))
    np.testing.assert_array_equal(seen.street_width_m, part["street_width"].ravel())
    np.testing.assert_allclose(seen.street_angle_deg, part["street_angle"].ravel(), atol=0.001)
