"""Turns a raster's patches of one value into polygons."""

from collections.abc import Container
from typing import Any

import numpy as np
import rasterio.features
import shapely
from rasterio import Affine

from covmap._jit import Array


def trace_outlines(source: Any, transform: Affine, wanted: Container[int]) -> tuple[Array, Array]:
    """The polygons of the ``wanted`` values, and the value of each. ``source`` is an array or a file's band."""
    rings, counts, values = [np.empty((0, 2))], [0], []
    for outline, value in rasterio.features.shapes(source, transform=transform):
        if int(value) in wanted:
            rings += map(np.array, outline["coordinates"])
            counts.append(len(outline["coordinates"]))
            values.append(value)
    offsets = np.cumsum([len(ring) for ring in rings]), np.cumsum(counts)
    shapes = shapely.from_ragged_array(shapely.GeometryType.POLYGON, np.concatenate(rings), offsets)
    return shapes, np.array(values, int)
