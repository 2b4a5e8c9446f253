"""Makes footprints valid and disjoint, in an order that does not depend on the file's."""

from typing import NamedTuple

import numpy as np
import shapely

from covmap._jit import Array


class Footprints(NamedTuple):
    """One polygon to a building. Where two overlapped, the taller keeps the ground."""

    shapes: Array
    height_m: Array
    row: Array  # in the input; the parts of a multipolygon share one
    repaired: Array  # the rows that were invalid
    overlaps: Array  # for each overlap, the row that lost the ground


def tidy(shapes: Array, height_m: Array) -> Footprints:
    """Repair invalid polygons, keeping their courtyards, and cut overlaps out of the lower building."""
    shapes = shapes.copy()
    invalid = ~shapely.is_valid(shapes)
    shapes[invalid] = shapely.make_valid(shapes[invalid], method="structure", keep_collapsed=False)
    shapes, row = _polygons_in(shapes)
    shapes = shapely.normalize(shapes)  # formats differ in where a ring starts and which way it runs
    west, south, east, north = shapely.bounds(shapes).T
    order = np.lexsort((height_m[row], shapely.area(shapes), north, east, south, west, south // 64))
    shapes, row = shapes[order], row[order]
    overlaps = row[_cut_overlaps(shapes, height_m[row])]
    shapes, left = _polygons_in(shapes)
    return Footprints(shapes, height_m[row[left]], row[left], np.flatnonzero(invalid), overlaps)


def _polygons_in(shapes: Array) -> tuple[Array, Array]:
    """Every polygon among ``shapes`` and their parts, in order, with the index of the shape that holds it."""
    kind = shapely.get_type_id(shapes)
    plain = np.flatnonzero((kind == shapely.GeometryType.POLYGON) & ~shapely.is_empty(shapes))
    nested = np.flatnonzero(kind >= shapely.GeometryType.MULTIPOLYGON)
    if not nested.size:
        return shapes[plain], plain
    parts, holder = shapely.get_parts(shapes[nested], return_index=True)
    parts, part = _polygons_in(parts)
    source = np.concatenate([plain, nested[holder[part]]])
    order = np.argsort(source, kind="stable")
    return np.concatenate([shapes[plain], parts])[order], source[order]


def _cut_overlaps(shapes: Array, height_m: Array) -> Array:
    pairs = shapely.STRtree(shapes).query(shapes)
    first, second = pairs[:, pairs[0] < pairs[1]]
    meet = shapely.intersects(shapes[first], shapes[second])
    meet[meet] = ~shapely.touches(shapes[first[meet]], shapes[second[meet]])
    first, second = first[meet], second[meet]
    winner = np.where(height_m[first] >= height_m[second], first, second)
    loser = first + second - winner
    order = np.lexsort((winner, loser))
    loser, cutter = loser[order], shapes[winner[order]]
    while loser.size:  # each round takes one bite out of every building that has one coming
        bitten, bite = np.unique(loser, return_index=True)
        shapes[bitten] = shapely.difference(shapes[bitten], cutter[bite])
        loser, cutter = np.delete(loser, bite), np.delete(cutter, bite)
    return first + second - winner
