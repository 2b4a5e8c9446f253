"""The script that a planner would write without covmap: Hata on a grid, with no geometry at all.

Usage: baseline.py BUILDINGS OUT.tif. Prints the seconds that the formula alone took.
"""

import sys
from time import perf_counter

import geopandas as gpd
import numpy as np
import rasterio

WEST_M, NORTH_M, PIXELS = 380_100, 3_951_700, 4000

buildings = gpd.read_parquet(sys.argv[1])

start = perf_counter()
east_m = WEST_M + np.arange(PIXELS) + 0.5 - 382_100
north_m = NORTH_M - np.arange(PIXELS) - 0.5 - 3_949_700
distance_km = np.maximum(np.hypot(east_m[None, :], north_m[:, None]), 1) / 1000
log_f, log_h = np.log10(1800), np.log10(40)
handset_db = (1.1 * log_f - 0.7) * 1.5 - (1.56 * log_f - 0.8)
level_dbm = 58 - (
    46.3 + 33.9 * log_f - 13.82 * log_h - handset_db + (44.9 - 6.55 * log_h) * np.log10(distance_km)
)
print(perf_counter() - start)

frame = {
    "width": PIXELS,
    "height": PIXELS,
    "crs": buildings.crs,
    "transform": rasterio.Affine(1, 0, WEST_M, 0, -1, NORTH_M),
}
with rasterio.open(
    sys.argv[2], "w", driver="GTiff", count=1, dtype="float32", compress="deflate", **frame
) as out:
    out.write(level_dbm.astype("float32"), 1)
