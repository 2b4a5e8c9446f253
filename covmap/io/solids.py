"""Flattens buildings that are drawn in three dimensions."""

import numpy as np
import shapely

from covmap._jit import Array


def flatten(shapes: Array) -> tuple[Array, Array, Array]:
    """Each shape's plan, its height if it is a solid, and its greatest z. What a shape lacks is NaN.

    A solid is a set of faces that includes walls. The z of any other shape may be its ground or its roof.
    """
    solid, top = np.full((2, len(shapes)), np.nan)
    raised = np.flatnonzero(shapely.has_z(shapes))
    raised = raised[~shapely.is_empty(shapes[raised])]
    if not raised.size:
        return shapes, solid, top
    faces, holder = shapely.get_parts(shapes[raised], return_index=True)
    real = ~shapely.is_empty(faces)
    faces, holder = faces[real], holder[real]
    points, face = shapely.get_coordinates(faces, include_z=True, return_index=True)
    starts, firsts = (np.flatnonzero(np.diff(index, prepend=-1)) for index in (face, holder))
    low, high = np.fmin.reduceat(points[:, 2], starts), np.fmax.reduceat(points[:, 2], starts)
    is_wall = shapely.area(faces) <= 1e-4 * shapely.length(faces) ** 2
    top[raised] = np.fmax.reduceat(high, firsts)
    span = top[raised] - np.fmin.reduceat(low, firsts)
    shapes, ends = shapely.force_2d(shapes), np.append(firsts[1:], len(faces))
    for k in np.flatnonzero(np.logical_or.reduceat(is_wall & (high - low > 0.5), firsts) & (ends - firsts > 3)):
        own = faces[firsts[k] : ends[k]]
        plans = shapely.make_valid(
            shapely.force_2d(own[shapely.area(own) > 0]), method="structure", keep_collapsed=False
        )
        shapes[raised[k]], solid[raised[k]] = shapely.union_all(plans), span[k]
    return shapes, solid, top
