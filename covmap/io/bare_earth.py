"""Mends the ground where it is hidden: under the buildings of a surface model, or in voids."""

import numpy as np
import rasterio.features
import shapely

from covmap._jit import Array
from covmap.geometry.ground import Ground

REACH_M = 200.0  # from a cell under a roof to the open ground that it is filled from
_EAVES_M = 1.0


def without_buildings(surface: Ground, shapes: Array, height_m: Array, blur_m: float) -> Ground:
    """Fill the footprints from the ground round them. With none in reach, lower the surface by the building's height.

    ``blur_m`` is how far resampling has spread a roof.
    """
    s, order = surface, np.argsort(height_m)
    west_m, north_m = s.x_m + (s.first_column - 0.5) * s.width_m, s.y_m - (s.first_row - 0.5) * s.height_m
    transform = rasterio.Affine(s.width_m, 0, west_m, 0, -s.height_m, north_m)

    def burn(outlines: Array, all_touched: bool) -> Array:
        pairs = [pair for pair in zip(outlines, height_m[order], strict=True) if not pair[0].is_empty]
        out_m = np.zeros(s.elevation_m.shape, np.float32)
        return rasterio.features.rasterize(pairs, out=out_m, transform=transform, all_touched=all_touched)

    whole = shapely.make_valid(shapes[order], method="structure", keep_collapsed=False)
    hidden = burn(shapely.buffer(whole, _EAVES_M + blur_m, quad_segs=2), True) > 0
    open_m = np.where(hidden, np.float32(np.nan), s.elevation_m)
    filled_m = fill_voids(s._replace(elevation_m=open_m), REACH_M).elevation_m
    filled_m = np.where(np.isnan(filled_m), s.elevation_m - burn(whole, False), filled_m)
    return s._replace(elevation_m=np.where(hidden, filled_m, s.elevation_m))


def fill_voids(ground: Ground, reach_m: float) -> Ground:
    """Each void takes the nearest values north, south, east and west within ``reach_m``, by inverse distance.

    That is exact on an even slope, and depends on nothing farther away.
    """
    values_m = ground.elevation_m
    total_m, weight = np.zeros((2, *values_m.shape), np.float32)
    for turn, cell_m in ((np.asarray, ground.width_m), (np.transpose, ground.height_m)):
        for way in (1, -1):
            for line_m, line_total_m, line_weight in zip(
                *(turn(a)[:, ::way] for a in (values_m, total_m, weight)), strict=True
            ):
                voids = np.flatnonzero(np.isnan(line_m))
                known = np.maximum.accumulate(np.where(np.diff(voids, prepend=-2) > 1, voids - 1, -1))
                away_m = (voids - known) * cell_m
                near = (known >= 0) & (away_m <= reach_m)
                line_total_m[voids[near]] += line_m[known[near]] / away_m[near]
                line_weight[voids[near]] += 1 / away_m[near]
    return ground._replace(elevation_m=np.divide(total_m, weight, out=values_m.copy(), where=weight > 0))
