"""Sites as symbols: a wedge for a sector, and a disc for an antenna that radiates all round."""

from typing import Any, NamedTuple

import numpy as np
import pyproj
import shapely

from covmap._jit import Array
from covmap.geometry.grid import Bounds
from covmap.io.crs import true_north_deg

FILL, EDGE, WALL = "#e4572e", "#ffffff", "#1b1b1b"
_USUAL_BEAMWIDTH_DEG = 65.0
_CORNERS = 24


class Mark(NamedTuple):
    site: dict[str, Any]  # as in the summary
    ring_m: Array  # the closed outline, as rows of x and y
    tip_m: Array  # where its label starts
    heading: Array  # the unit vector along which the label lies


def mark_sites(
    sites: list[dict[str, Any]], beamwidths_deg: dict[int, float | None], crs: pyproj.CRS, bounds: Bounds
) -> list[Mark]:
    xy_m = np.array([[site["x"], site["y"]] for site in sites])
    radius_m, marks = _radius_m(xy_m, bounds), []
    for site, centre_m, north_deg in zip(sites, xy_m, true_north_deg(crs, *xy_m.T), strict=True):
        width_deg = beamwidths_deg.get(site["code"]) or _USUAL_BEAMWIDTH_DEG
        if site["azimuth_deg"] is None or width_deg >= 360:
            reach_m, heading = 0.3 * radius_m, _towards(0.0)
            ring_m = centre_m + reach_m * _towards(np.linspace(0, 360, _CORNERS + 1) % 360)
        else:
            bearing_deg = site["azimuth_deg"] + north_deg
            reach_m, heading = radius_m, _towards(bearing_deg)
            arc_m = centre_m + reach_m * _towards(bearing_deg + width_deg * np.linspace(-0.5, 0.5, _CORNERS - 1))
            ring_m = np.vstack([centre_m, arc_m, centre_m])
        marks.append(Mark(site, ring_m, centre_m + reach_m * heading, heading))
    return marks


def _towards(bearing_deg: Any) -> Array:
    return np.stack([np.sin(np.radians(bearing_deg)), np.cos(np.radians(bearing_deg))], axis=-1)


def _radius_m(xy_m: Array, bounds: Bounds) -> float:
    """Large enough to see on the whole map, yet clear of a typical neighbour."""
    side_m = max(bounds[2] - bounds[0], bounds[3] - bounds[1])
    masts = shapely.points(np.unique(xy_m, axis=0))
    gaps_m = shapely.STRtree(masts).query_nearest(masts, exclusive=True, return_distance=True)[1]
    return float(np.clip(0.4 * np.median(gaps_m) if gaps_m.size else np.inf, 0.004 * side_m, 0.03 * side_m))
