"""50 km round a mountain site at 30 m, with Hata and Bullington, beside SPLAT! and gdal_viewshed."""

import math
import shutil
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import rasterio
import rasterio.warp
from timing import DATA, covmap_run, print_table, quickest_s, require, time_in_turns, time_once

TILE = require(DATA / "regional" / "N43E007.hgt.zip")
LON, LAT, HEIGHT_M, RADIUS_M, FREQUENCY_MHZ = 7.4255, 43.7735, 30, 50_000, 450  # Mont Agel
SITE = {
    "lon": LON,
    "lat": LAT,
    "height_m": HEIGHT_M,
    "frequency_mhz": FREQUENCY_MHZ,
    "eirp_dbm": 50,
    "radius_m": RADIUS_M,
}
STUDY = {
    "sites": [SITE],
    "terrain": TILE,
    "grid": {"resolution_m": 30},
    "model": "hata",
    "layers": ["rx_power"],
    "outputs": [],
}


def read(path: Path) -> np.ma.MaskedArray:
    with rasterio.open(path) as layer:
        return layer.read(1, masked=True)


def time_splat(folder: Path) -> tuple[float, float]:
    """Seconds, and pixels: it maps every 3 arc-second cell within the radius, taking absent tiles for sea."""
    zipfile.ZipFile(TILE).extractall(folder)
    subprocess.run(["srtm2sdf", "-d", "/dev/null", "N43E007.hgt"], cwd=folder, check=True, capture_output=True)
    (folder / "site.qth").write_text(f"site\n{LAT}\n{360 - LON}\n{HEIGHT_M}m\n")
    (folder / "site.lrp").write_text(f"15\n0.005\n301\n{FREQUENCY_MHZ}\n5\n1\n0.5\n0.5\n61\n")
    command = ["splat", "-t", "site", "-L", 1.5, "-R", RADIUS_M / 1000, "-metric", "-dbm", "-N", "-o", "splat"]
    cell_m = 6_371_000 * math.radians(1 / 1200)
    return time_once(command, cwd=folder).seconds, math.pi * RADIUS_M**2 / (cell_m**2 * math.cos(math.radians(LAT)))


def viewshed_command(folder: Path) -> list[object]:
    """On the ground as covmap used it. A void is dug out, so that it hides nothing in either."""
    time_once(covmap_run(folder, "sight", STUDY | {"layers": ["los", "elevation"]}))
    with rasterio.open(folder / "sight" / "elevation.tif") as layer:
        frame, (x_m, y_m) = layer.meta | {"nodata": None}, rasterio.warp.transform("EPSG:4326", layer.crs, [LON], [LAT])
        with rasterio.open(folder / "ground.tif", "w", **frame) as out:
            out.write(layer.read(masked=True).filled(-1000))
    observer = ["-ox", x_m[0], "-oy", y_m[0], "-oz", HEIGHT_M, "-tz", 1.5, "-cc", 6378.137 / 8500]
    return ["gdal_viewshed", "-q", *observer, folder / "ground.tif", folder / "seen.tif"]


def main(folder: Path) -> None:
    if not all(map(shutil.which, ("splat", "gdal_viewshed"))):
        sys.exit("This needs SPLAT! and gdal_viewshed: Debian's splat and gdal-bin.")
    timings = time_in_turns({"covmap": covmap_run(folder, "map", STUDY), "viewshed": viewshed_command(folder)})
    los, seen = read(folder / "sight" / "los.tif"), read(folder / "seen.tif").data > 0
    mapped = ~read(folder / "map" / "rx_power.tif").mask
    runs = {
        "covmap: Hata and Bullington, two threads": (quickest_s(timings["covmap"]), mapped.sum()),
        "SPLAT!: ITWOM, one thread": time_splat(folder),
        "`gdal_viewshed`: line of sight alone": (quickest_s(timings["viewshed"]), seen.size),
    }
    own = quickest_s(timings["covmap"]) / mapped.sum()
    rows = [
        [name, f"{s:.1f} s", f"{pixels / 1e6:.1f}", f"{s / pixels / own:.2f}"] for name, (s, pixels) in runs.items()
    ]
    print_table(["", "whole command", "million pixels", "time per pixel / covmap's"], rows)
    land = mapped & (read(folder / "sight" / "elevation.tif").data > 1)
    agrees = los.data == seen
    print(
        f"Line of sight agrees with gdal_viewshed at {agrees[mapped].mean():.1%} of pixels, "
        f"and {agrees[land].mean():.1%} of those on land.\n"
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
