"""A spatial index of boxes that kernels can search."""

import math
from typing import NamedTuple

import numpy as np

from covmap._jit import Array, helper, i64, kernel
from covmap._jit.extremes import greater, lesser

_MAX_CELLS = 4_000_000


class BoxIndex(NamedTuple):
    """A uniform grid. Cell c lists the boxes that touch it in ``items[start[c]:start[c + 1]]``."""

    boxes: Array  # [n, 4]: west, south, east, north
    west_m: float
    south_m: float
    cells_per_m: float
    columns: int
    rows: int
    start: Array
    items: Array


def index_boxes(boxes: Array, cell_m: float) -> BoxIndex:
    west, south = (boxes[:, 0].min(), boxes[:, 1].min()) if len(boxes) else (0.0, 0.0)
    east, north = (boxes[:, 2].max(), boxes[:, 3].max()) if len(boxes) else (0.0, 0.0)
    cell_m = max(cell_m, math.sqrt((east - west) * (north - south) / _MAX_CELLS))
    columns, rows = int((east - west) / cell_m) + 1, int((north - south) / cell_m) + 1
    start = np.zeros(columns * rows + 1, np.int32)
    frame = (np.ascontiguousarray(boxes), float(west), float(south), 1 / cell_m, columns, rows, start)
    _deal(BoxIndex(*frame, np.empty(0, np.int32)))
    np.cumsum(start, out=start)
    index = BoxIndex(*frame, np.empty(start[-1], np.int32))
    _deal(index)
    return index


@helper
def _cell(index: BoxIndex, x_m: float, y_m: float) -> tuple[int, int]:
    column = lesser(greater((x_m - index.west_m) * index.cells_per_m, 0.0), index.columns - 1.0)
    row = lesser(greater((y_m - index.south_m) * index.cells_per_m, 0.0), index.rows - 1.0)
    return i64(column), i64(row)


@kernel
def _deal(index: BoxIndex) -> None:
    """Count each cell's boxes or, once there is room for the items, fill each cell from its end."""
    for item in range(len(index.boxes)):
        west, south = _cell(index, index.boxes[item, 0], index.boxes[item, 1])
        east, north = _cell(index, index.boxes[item, 2], index.boxes[item, 3])
        for row in range(south, north + 1):
            for cell in range(row * index.columns + west, row * index.columns + east + 1):
                if index.items.size:
                    index.start[cell] -= 1
                    index.items[index.start[cell]] = item
                else:
                    index.start[cell] += 1


@helper(inline=False)
def search(index: BoxIndex, west_m: float, south_m: float, east_m: float, north_m: float, found: Array) -> int:
    """Put each box that meets the given one in ``found``, once, and return how many there are.

    ``found`` needs room for one more than all the boxes.
    """
    first_column, first_row = _cell(index, west_m, south_m)
    last_column, last_row = _cell(index, east_m, north_m)
    count = 0
    for row in range(first_row, last_row + 1):
        for column in range(first_column, last_column + 1):
            cell = row * index.columns + column
            for item in index.items[index.start[cell] : index.start[cell + 1]]:
                box = index.boxes[np.uint32(item)]
                meets = (box[0] <= east_m) & (box[2] >= west_m) & (box[1] <= north_m) & (box[3] >= south_m)
                # A box in several cells is reported by the first of them that the search visits.
                first = (column == first_column) | ((box[0] - index.west_m) * index.cells_per_m >= column)
                first &= (row == first_row) | ((box[1] - index.south_m) * index.cells_per_m >= row)
                found[count] = item
                count += meets & first
    return count


def boxes_meeting(index: BoxIndex, bounds: tuple[float, float, float, float]) -> Array:
    """`search`, for Python: the boxes in their order."""
    found = room_for(index)
    return np.sort(found[: _search(index, *map(float, bounds), found)]).astype(np.int64)


@kernel
def _search(index: BoxIndex, west_m: float, south_m: float, east_m: float, north_m: float, found: Array) -> int:
    return search(index, west_m, south_m, east_m, north_m, found)


def room_for(index: BoxIndex) -> Array:
    """An array that `search` can fill."""
    return np.empty(len(index.boxes) + 1, np.int32)


@helper
def extent(values: Array) -> tuple[float, float]:
    low = high = values[0]
    for k in range(values.size):
        low, high = lesser(low, values[k]), greater(high, values[k])
    return low, high
