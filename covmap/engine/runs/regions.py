"""Divides a map into regions: blocks of tiles that share one scene, each small enough for memory."""

import math

import numpy as np

from covmap.engine.setup.job import Job
from covmap.engine.world.scene import Reach, window_round
from covmap.geometry.grid import Bounds, Tile

MAX_SCENE_BYTES = 1_000_000_000
_BYTES_PER_BUILDING = 4000  # at the peak, while its walls are made
_BYTES_PER_NODE = 16  # of terrain or land cover, likewise
_DENSEST_PER_M2 = 4000e-6  # buildings; central Tokyo has 2,900 to the square kilometre


def scene_bytes(job: Job, window: Bounds) -> float:
    """A high estimate of the memory that the scene in a window takes, made without reading it."""
    area_m2, resolution_m = (window[2] - window[0]) * (window[3] - window[1]), job.grid.resolution_m
    nodes = area_m2 / resolution_m**2 if job.clutter else 0.0
    if job.terrain:
        nodes += area_m2 / max(job.terrain[0].cell_m / 2, resolution_m / 4) ** 2
    buildings = 0.0
    if job.buildings:
        buildings = min(area_m2 * _DENSEST_PER_M2, math.inf if job.buildings.count is None else job.buildings.count)
    return buildings * _BYTES_PER_BUILDING + nodes * _BYTES_PER_NODE


def divide(job: Job, tile_side: int, max_pixels: float = math.inf) -> list[Tile]:
    """The largest regions whose scenes fit in memory. Sites that reach far can make that impossible."""
    grid, reach, tried = job.grid, Reach(job.transmitters), []
    doublings = max(math.ceil(math.log2(max(grid.rows, grid.columns) / tile_side)), 0)
    for side in (tile_side << k for k in range(doublings, -1, -1)):
        regions = list(grid.tiles(side))
        if regions[0].rows * regions[0].columns > max_pixels and side > tile_side:
            continue
        windows = np.array([window_round(reach.hull(region.as_grid.bounds)) for region in regions])
        needed = scene_bytes(job, tuple(windows[(windows[:, 2:] - windows[:, :2]).prod(axis=1).argmax()]))
        if needed <= MAX_SCENE_BYTES:
            return regions
        tried.append((needed, regions))
    # Each region reads its surroundings again, so smaller ones must save much to be worth it.
    return next(regions for needed, regions in tried if needed <= 2 * tried[-1][0])


def cells_of(job: Job, area: Bounds, least: int = 1) -> list[Bounds]:
    """At least so many cells that together make up ``area``, each of whose own contents fits well in memory."""
    west, south, east, north = area
    side_m = math.sqrt((east - west) * (north - south) / least)
    while side_m > job.grid.resolution_m * 64 and scene_bytes(job, (0, 0, side_m, side_m)) > MAX_SCENE_BYTES / 2:
        side_m *= 0.8
    x_m, y_m = (
        np.linspace(low, high, math.ceil((high - low) / side_m - 1e-9) + 1).tolist()
        for low, high in ((west, east), (south, north))
    )
    return [(x_m[i], y_m[k], x_m[i + 1], y_m[k + 1]) for k in range(len(y_m) - 1) for i in range(len(x_m) - 1)]
