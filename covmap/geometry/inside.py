"""Which building a point lies in."""

import numpy as np
import shapely

from covmap._jit import Array, kernel
from covmap._jit.extremes import greater
from covmap.geometry.index import extent, room_for, search
from covmap.geometry.walls import Town

NO_BUILDING = -1
IN_WALL_M = 0.1  # about the last of six decimals of a degree
_BRACKET_M = 0.03  # over half the gap that a party wall may have


def building_at(town: Town, x_m: Array, y_m: Array, patch: int = 1) -> Array:
    """The building at each point, or `NO_BUILDING`. A point on a wall belongs to its east or north side."""
    building = np.full(x_m.size, NO_BUILDING, np.int32)
    _locate(town, x_m, y_m, patch, room_for(town.buildings), np.empty(patch, np.int64), building)
    return building


def off_wall(shapes: Array, place: tuple[float, float]) -> tuple[float, float] | None:
    """For a place on an outer wall of these footprints, or up to `IN_WALL_M` behind it: the place just outside."""
    point = shapely.Point(place)
    if not shapely.dwithin(shapes, point, 0.001).any():
        return None
    way_out = shapely.shortest_line(shapely.union_all(shapely.buffer(shapes, _BRACKET_M)).boundary, point)
    return way_out.coords[0] if way_out.length <= IN_WALL_M + _BRACKET_M else None


@kernel
def _locate(town: Town, x_m: Array, y_m: Array, patch: int, found: Array, odd: Array, out: Array) -> None:
    for first in range(0, x_m.size, patch):
        xs, ys, building = x_m[first : first + patch], y_m[first : first + patch], out[first : first + patch]
        west_m, east_m = extent(xs)
        south_m, north_m = extent(ys)
        for b in found[: search(town.buildings, west_m, south_m, east_m, north_m, found)]:
            odd[:] = 0
            for w in range(town.first_wall[b], town.first_wall[b + 1]):
                wall = town.walls[w]
                low = 0 if wall[1] < wall[3] else 2  # both copies of a party wall must round alike
                x0_m, y0_m, x1_m, y1_m = wall[low], wall[low + 1], wall[2 - low], wall[3 - low]
                if y0_m <= north_m and y1_m > south_m and greater(x0_m, x1_m) > west_m:
                    for k in range(patch):
                        to_west = (xs[k] - x0_m) * (y1_m - y0_m) < (ys[k] - y0_m) * (x1_m - x0_m)
                        odd[k] ^= (y0_m <= ys[k]) & (ys[k] < y1_m) & to_west
            for k in range(patch):
                building[k] = greater(building[k], b if odd[k] else NO_BUILDING)
