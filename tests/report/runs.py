"""The runs whose outputs are examined, and the outside programs that examine them."""

import os

import numpy as np
import pytest
import rasterio

import covmap
from tests.scenes import site, study, town, write_raster

EAST_M, NORTH_M = 552_000, 4_184_000
SCRIPT, AMPERSAND = "</script><script>alert(1)</script>", 'A&B "$x^$" 東\x01'
# Pixel centres: beside the first site, in the building, in the dead ground behind it, and in the terrain's void.
NEAR, INDOORS, DEAD, VOID = ((EAST_M + x, NORTH_M + y) for x, y in [(-55, 25), (35, -45), (95, -95), (-95, -95)])


def need(found, what):
    """Skip without an outside program, except in CI."""
    if not found:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")


def run_on_earth(folder):
    """Every layer and output, with a sector and an all-round site whose names are markup."""
    bounds = (EAST_M - 100, NORTH_M - 100, EAST_M + 140, NORTH_M + 100)

    def ground_m(x, y):  # it rises eastwards, so it faces the light
        return np.where((x < EAST_M - 80) & (y < NORTH_M - 80), -999, 50 + 0.1 * (x - EAST_M))

    sites = [
        site(id=SCRIPT, x=EAST_M - 60, y=NORTH_M + 20, height_m=10, eirp_dbm=20),
        site(id=AMPERSAND, x=EAST_M + 60, y=NORTH_M + 60, height_m=10, eirp_dbm=20, azimuth_deg=90, beamwidth_deg=30),
    ]
    houses = [((EAST_M + 20, NORTH_M - 60, EAST_M + 120, NORTH_M - 30), 20)]
    houses += [((EAST_M - 40, NORTH_M + y, EAST_M, NORTH_M + y + 10), None) for y in (40, 60, 80)]
    keys = {
        "buildings": town(*houses, crs=32610),
        "terrain": write_raster(folder / "ground.tif", ground_m, bounds, 10, "EPSG:32610", nodata=-999),
        "model": "cost-wi",
        "receiver": {"threshold_dbm": -80},
        "fading": {"sigma_db": 6.5},
        "layers": "all",
        "outputs": ["qgis", "report", "png", "kmz"],
    }
    covmap.run(study(*sites, bounds=bounds, resolution_m=10, crs="EPSG:32610", **keys), folder / "first")
    return covmap.open((folder / "first").rename(folder / "moved & renamed"))


def value_at(result, name, place):
    return result[name][rasterio.transform.rowcol(result.transform, *place)]
