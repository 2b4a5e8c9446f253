"""Named polygons to count by."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import shapely

from covmap._jit import Array
from covmap.errors import ErrorCollector, InputError, unknown
from covmap.geometry.grid import Grid, round_coordinates
from covmap.io.columns import find_column
from covmap.io.crs import crs_of_file, move
from covmap.io.tables import as_text
from covmap.io.vectors import read_vector


class ZoneMap(NamedTuple):
    """Rows with one name are one zone. Different zones may overlap."""

    names: list[str]
    shapes: Array
    boxes: Array

    def on(self, grid: Grid) -> Iterator[tuple[int, tuple[slice, slice], Array]]:
        """Each zone that may reach a grid, the window round it, and the pixels there whose centres it holds."""
        # The nudge gives a centre on a shared border to just one of the two zones.
        x_m = round_coordinates(grid.west_m + (np.arange(grid.columns) + 0.5) * grid.resolution_m) + 1.3e-5
        y_m = round_coordinates(grid.north_m - (np.arange(grid.rows) + 0.5) * grid.resolution_m) - 0.7e-5
        columns, rows = np.searchsorted(x_m, self.boxes[:, [0, 2]]), np.searchsorted(-y_m, -self.boxes[:, [3, 1]])
        for k in np.flatnonzero((columns[:, 0] < columns[:, 1]) & (rows[:, 0] < rows[:, 1])):
            down, across = slice(*rows[k]), slice(*columns[k])
            shape = shapely.from_wkb(shapely.to_wkb(self.shapes[k]))  # threads may not share a prepared one
            shapely.prepare(shape)
            if shape.contains(shapely.box(*grid.bounds)):
                yield int(k), (down, across), np.ones((grid.rows, grid.columns), bool)
            else:
                yield int(k), (down, across), shapely.contains_xy(shape, x_m[across], y_m[down, None])


def open_zones(
    source: Path | pd.DataFrame,
    field: str | None,
    layer: str | None,
    stated_crs: pyproj.CRS | None,
    crs: pyproj.CRS,
    grid: Grid,
) -> ZoneMap:
    """Just the zones that touch the map."""
    name = str(source) if isinstance(source, Path) else "zones"
    frame = read_vector(source, layer, "zones", "Polygon") if isinstance(source, Path) else source
    if not isinstance(frame, gpd.GeoDataFrame):
        raise InputError(f"{name}: has no geometry. Give a layer of polygons.")
    own, errors = crs_of_file(frame.crs, stated_crs, crs, name, "zones"), ErrorCollector()
    shapes, names = np.asarray(frame.geometry.array), _names(frame, field, name)
    for k in np.flatnonzero(shapely.get_dimensions(shapes) != 2)[:500]:
        errors.add(f"{name}, row {k + 1}: its geometry is not a polygon. Mend or remove the row.")
    with errors.gather(name):
        shapes = shapely.transform(shapes, lambda xy: np.column_stack(move(xy[:, 0], xy[:, 1], own, crs)))
    errors.raise_any()
    real = np.isfinite(shapely.bounds(shapes)).all(axis=1)
    shapes, names = shapely.make_valid(shapes[real], method="structure", keep_collapsed=False), names[real]
    groups = pd.Series(shapes, dtype=object).groupby(names, sort=False)
    zones = {str(zone): shapely.union_all(parts.to_numpy()) for zone, parts in groups}
    zones = {zone: shape for zone, shape in zones.items() if shape.intersects(shapely.box(*grid.bounds))}
    if not zones:
        raise InputError(f"{name}: no zone lies on the map. Check zones.path, zones.crs and grid.bounds.")
    shapes = np.array(list(zones.values()), object)
    return ZoneMap(list(zones), shapes, shapely.bounds(shapes))


def _names(frame: gpd.GeoDataFrame, field: str | None, name: str) -> Array:
    columns, numbers = frame.columns.drop(frame.geometry.name), np.arange(1, len(frame) + 1).astype(str)
    column = find_column(field, columns) if field else find_column("name", columns) or find_column("id", columns)
    if column is None and field:
        raise InputError(f"{name}: zones.field: {unknown('column', field, map(str, columns))}")
    if column is None:
        return numbers
    text = as_text(frame[column]).to_numpy(str)
    return np.where(text == "", np.char.add("row ", numbers), text)
