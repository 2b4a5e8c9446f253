"""Puts the sites on the grid, and catches those that are in the wrong place."""

import math

import numpy as np
import pyproj

from covmap._jit import Array
from covmap.engine.setup import frame
from covmap.errors import ErrorCollector
from covmap.geometry.grid import Bounds, round_coordinates
from covmap.io.crs import move, short_name
from covmap.study.sites import SiteList

# Farther than this, a site is likelier to be misplaced than meant, unless its radius_m reaches.
FARTHEST_FROM_TOWN_M = 50_000.0
FARTHEST_FROM_MAP_M = 1_000_000.0


def positions_m(sites: SiteList, crs: pyproj.CRS) -> tuple[Array, Array]:
    x, y, own = zip(*map(sites.position, sites), strict=True)
    x_m, y_m = np.array(x, float), np.array(y, float)
    for source in {id(each): each for each in own if each is not None}.values():
        rows = np.array([each is source for each in own])
        x_m[rows], y_m[rows] = move(x_m[rows], y_m[rows], source, crs)
    return round_coordinates(x_m), round_coordinates(y_m)


def check_near(
    sites: SiteList, x_m: Array, y_m: Array, crs: pyproj.CRS, bounds: Bounds, what: str, limit_m: float, fix: str = ""
) -> None:
    """``fix`` is what to do if it is the other input that is in the wrong place."""
    errors = ErrorCollector()
    for site, away_m in zip(sites, frame.gap_m(bounds, x_m, y_m), strict=True):
        if away_m <= max(limit_m, site.radius_m or 0.0):
            continue
        x, y, own = sites.position(site)
        if frame.gap_m(bounds, *move(y, x, own or crs, crs)) <= limit_m:
            cause = "Its x and y seem to be swapped." if site.lon is None else "Its lon and lat seem to be swapped."
        elif site.lon is None:
            cause = f"Its x and y were read in {short_name(own or crs)}; set sites.crs if they are in another CRS."
        else:
            cause = "Check the signs of lon and lat, and the CRS of the other inputs."
        distance = f"{away_m / 1000:,.1f} km" if math.isfinite(away_m) else "far"
        errors.add(f"{sites.place(site)}: lies {distance} from {what}. {cause} {fix}".rstrip())
    errors.raise_any()
