"""A tile as a grid of its own."""

from covmap.geometry.grid import Grid, Tile


def grid_of(tile: Tile) -> Grid:
    grid, resolution_m = tile.grid, tile.grid.resolution_m
    west_m, north_m = grid.west_m + tile.column * resolution_m, grid.north_m - tile.row * resolution_m
    return Grid(west_m, north_m, resolution_m, tile.rows, tile.columns)
