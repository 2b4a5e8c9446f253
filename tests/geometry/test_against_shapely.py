"""The kernels against slow, exact methods on the real footprints of San Francisco."""

import geopandas as gpd
import numpy as np
import pytest
import shapely

import covmap
from tests.scenes import SAN_FRANCISCO, centres, site, study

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


def test_street_orientation_and_width(buildings, sampled):
    _, points, layers = sampled
    outline = shapely.get_parts(buildings.union_all().boundary)
    corners, ring = shapely.get_coordinates(outline, return_index=True)
    ends = np.stack([corners[:-1], corners[1:]], axis=1)[ring[:-1] == ring[1:]]
    walls = shapely.linestrings(ends)
    tree, right_axis, right_width = shapely.STRtree(walls), [], []
    for point, axis_deg, width_m in zip(points, layers["street_orientation"], layers["street_width"], strict=True):
        w = tree.nearest(shapely.Point(point))
        along = (ends[w, 1] - ends[w, 0]) / walls[w].length
        reach_m = (point - ends[w, 0]) @ along
        if 0 < reach_m < walls[w].length:  # at a corner, two walls are equally near
            foot = ends[w, 0] + reach_m * along
            across = shapely.LineString([point, foot + 200 * (point - foot) / np.hypot(*(point - foot))])
            hits = shapely.intersection(across, walls[tree.query(across, "intersects")])
            exact_m = shapely.distance(shapely.Point(foot), hits).min(initial=np.inf)
            right_axis.append(abs((np.degrees(np.arctan2(*along)) - axis_deg + 90) % 180 - 90) < 0.01)
            right_width.append(abs(width_m - exact_m) < 1 or (np.isnan(width_m) and np.isinf(exact_m)))
    print("axis", np.mean(right_axis), "width", np.mean(right_width), len(right_axis))
    assert len(right_axis) > SAMPLES / 2
    assert np.mean(right_axis) > 0.99
    assert np.mean(right_width) > 0.93
