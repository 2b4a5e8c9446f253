"""The script that a planner would write without covmap: Hata on a grid, with no geometry at all.

Usage: baseline.py BUILDINGS OUT.tif
"""

import sys

import geopandas as gpd
import numpy as np
import rasterio

WEST_M, NORTH_M, PIXELS = 380_100, 3_951_700, 4000


def level_dbm() -> np.ndarray:
    east_m = WEST_M + np.arange(PIXELS) + 0.5 - 382_100
    north_m = NORTH_M - np.arange(PIXELS) - 0.5 - 3_949_700
    distance_km = np.maximum(np.hypot(east_m[None, :], north_m[:, None]), 1) / 1000
    log_f, log_h = np.log10(1800), np.log10(40)
    handset_db = (1.1 * log_f - 0.7) * 1.5 - (1.56 * log_f - 0.8)
    return 58 - (46.3 + 33.9 * log_f - 13.82 * log_h - handset_db + (44.9 - 6.55 * log_h) * np.log10(distance_km))


if __name__ == "__main__":
    crs, transform = gpd.read_parquet(sys.argv[1]).crs, rasterio.Affine(1, 0, WEST_M, 0, -1, NORTH_M)
    with rasterio.open(
        sys.argv[2], "w", "GTiff", PIXELS, PIXELS, 1, crs, transform, "float32", compress="deflate"
    ) as out:
        out.write(level_dbm().astype("float32"), 1)
