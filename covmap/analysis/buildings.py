"""Each building's levels and covered floor area, gathered tile by tile, and `buildings.gpkg`."""

import threading
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyproj
import shapely

from covmap._jit import Array
from covmap.analysis.window import grid_of
from covmap.geometry.footprints import Footprints
from covmap.geometry.grid import Bounds, Tile
from covmap.io.gpkg import write_layer

BUILDINGS = "buildings.gpkg"
# Levels are counted in steps of 0.01 dB from -400 dBm. Step 0 is no signal at all, and so sorts lowest.
_STEPS_PER_DB, _LEAST_DBM, _STEPS = 100, -400.0, 2**16


class Histogram(NamedTuple):
    """Pixels by building and level, for just the pairs that occur, in order."""

    keys: Array
    counts: Array

    @classmethod
    def of(cls, building: Array, level_dbm: Array) -> "Histogram":
        step = np.nan_to_num(np.rint((level_dbm.astype(float) - _LEAST_DBM) * _STEPS_PER_DB).clip(1, _STEPS - 1))
        return cls(*np.unique(building.astype(np.int64) * _STEPS + step.astype(np.int64), return_counts=True))

    def plus(self, other: "Histogram") -> "Histogram":
        keys, place = np.unique(np.concatenate([self.keys, other.keys]), return_inverse=True)
        counts = np.bincount(place, np.concatenate([self.counts, other.counts]), keys.size)
        return Histogram(keys, counts.astype(np.int64))

    def part(self, chosen: Array) -> "Histogram":
        return Histogram(self.keys[chosen], self.counts[chosen])

    def figures(self) -> tuple[Array, Array, Array]:
        """The buildings, and each one's median and worst level."""
        buildings, first = np.unique(self.keys // _STEPS, return_index=True)
        step = self.keys % _STEPS
        level_dbm = np.where(step > 0, step / _STEPS_PER_DB + _LEAST_DBM, np.nan)
        running = np.concatenate([[0], np.cumsum(self.counts)])
        start, end = running[first], running[np.append(first, step.size)[1:]]
        low, high = (np.searchsorted(running, (start + end - odd) // 2, side="right") - 1 for odd in (1, 0))
        return buildings, (level_dbm[low] + level_dbm[high]) / 2, level_dbm[first]


EMPTY = Histogram(np.zeros(0, np.int64), np.zeros(0, np.int64))


class BuildingLevels:
    """A histogram outlives its tile only while its building reaches into others. Threads may share this."""

    def __init__(self, footprints: Footprints | None, tiles: Sequence[Tile]) -> None:
        self._shapes: Array = footprints.shapes if footprints else np.empty(0, object)
        self._height_m: Array = footprints.height_m if footprints else np.empty(0)
        self._grid, self._boxes, self._lock = tiles[0].grid, shapely.bounds(self._shapes), threading.Lock()
        count = len(self._shapes)
        self._pixels, self._covered, self._top = np.zeros(count, int), np.zeros(count, int), np.full(count, np.nan)
        self._median_dbm, self._worst_dbm = np.full((2, count), np.nan)
        self._open, self._pending = EMPTY, np.zeros(count, int)
        for tile in tiles:
            self._pending += self._within(grid_of(tile).bounds)

    def count(self, floor: int, building: Array, level_dbm: Array, coverage: Array) -> Histogram:
        """Count one floor of a tile. Its histograms, summed over the floors, are to be handed to `close`."""
        counted = (building >= 0) & (coverage <= 1)
        building = building[counted]
        with self._lock:
            np.add.at(self._pixels, building, 1)
            np.add.at(self._covered, building[coverage[counted] == 1], 1)
            self._top[building] = np.fmax(self._top[building], floor)
        return Histogram.of(building, level_dbm[counted])

    def close(self, tile: Tile, histogram: Histogram) -> None:
        with self._lock:
            self._pending -= self._within(grid_of(tile).bounds)
            histogram = self._open.plus(histogram)
            done = self._pending[histogram.keys // _STEPS] == 0
            self._open = histogram.part(~done)
            buildings, median_dbm, worst_dbm = histogram.part(done).figures()
            self._median_dbm[buildings], self._worst_dbm[buildings] = median_dbm, worst_dbm

    def _within(self, bounds: Bounds) -> Array:
        return (self._boxes[:, :2] < bounds[2:]).all(axis=1) & (self._boxes[:, 2:] > bounds[:2]).all(axis=1)

    def write(self, folder: Path, crs: pyproj.CRS) -> None:
        columns = {
            "height_m": self._height_m,
            "top_floor": self._top,
            "floor_area_m2": self._pixels * self._grid.resolution_m**2,
            "median_dbm": self._median_dbm.round(3),
            "worst_dbm": self._worst_dbm.round(2),
            "covered_share": self._covered / np.where(self._pixels > 0, self._pixels, np.nan),
        }
        on_map = self._within(self._grid.bounds)
        kept = {name: values[on_map] for name, values in columns.items()}
        write_layer(folder / BUILDINGS, "buildings", "Polygon", self._shapes[on_map], kept, crs)
