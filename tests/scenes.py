"""Small scenes that can be worked out by hand, and the means to map them."""

import json
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from shapely import affinity
from typer.testing import CliRunner

import covmap
from covmap.cli.commands import app

ROOT = Path(__file__).parents[1]
SAN_FRANCISCO = ROOT / "data" / "san-francisco"


def shared(name):
    """A file that may not be shipped. The test skips where it is absent."""
    path = ROOT.parent / "shared" / name
    if not path.exists():
        pytest.skip(f"needs ../shared/{name}")
    return path


def site(**keys):
    """A site at the origin. A key given as None is dropped."""
    row = {"id": "A", "x": 0, "y": 0, "height_m": 30, "frequency_mhz": 1800, "eirp_dbm": 50} | keys
    return {key: value for key, value in row.items() if value is not None}


def town(*buildings, crs=None):
    """Footprints from (shape or box, height) pairs."""
    shapes = [shapely.box(*shape) if isinstance(shape, tuple) else shape for shape, _ in buildings]
    return gpd.GeoDataFrame({"height": [height for _, height in buildings]}, geometry=shapes, crs=crs)


def slab_town(bearing_deg=30, rows=8):
    """Slabs 18 m high, 20 m deep and 1 km long, with 20 m streets. The origin is in the middle of a street."""
    slabs = [shapely.box(40 * k + 10, -500, 40 * k + 30, 500) for k in range(-rows, rows)]
    return town(*((affinity.rotate(slab, -bearing_deg, origin=(0, 0)), 18) for slab in slabs))


def in_slab_town(across_m, along_m=0.0, bearing_deg=30):
    """The x and y of a place given across and along the streets."""
    sine, cosine = np.sin(np.radians(bearing_deg)), np.cos(np.radians(bearing_deg))
    return across_m * cosine + along_m * sine, along_m * cosine - across_m * sine


def study(*sites, bounds=(-100, -100, 100, 100), resolution_m=2, crs="local", **keys):
    grid = {"crs": crs, "bounds": bounds, "resolution_m": resolution_m}
    return covmap.Study(**{"sites": list(sites) or [site()], "grid": grid} | keys)


def at(study, *points, **columns):
    """The prediction at (x, y) points."""
    return covmap.predict(study, pd.DataFrame(points, columns=["x", "y"]).assign(**columns))


def centres(result):
    """The x and y of every pixel centre."""
    t, (rows, columns) = result.transform, next(iter(result.values())).shape
    return np.meshgrid(t.c + t.a * (np.arange(columns) + 0.5), t.f + t.e * (np.arange(rows) + 0.5))


def write_raster(path, value, bounds, cell, crs=None, dtype="float32", nodata=None):
    """Write value(x, y) at the centres of cells, which are square or (width, height)."""
    width, height = np.broadcast_to(cell, 2)
    columns, rows = round((bounds[2] - bounds[0]) / width), round((bounds[3] - bounds[1]) / height)
    x, y = np.meshgrid(bounds[0] + width * (np.arange(columns) + 0.5), bounds[3] - height * (np.arange(rows) + 0.5))
    transform = rasterio.Affine(width, 0, bounds[0], 0, -height, bounds[3])
    with rasterio.open(path, "w", "GTiff", columns, rows, 1, crs, transform, dtype, nodata) as out:
        out.write(np.broadcast_to(value(x, y), x.shape).astype(dtype), 1)
    return path


def write_study(path, **keys):
    path.write_text(json.dumps({"sites": [site()], "grid": {"crs": "local", "radius_m": 50}} | keys, default=str))
    return path


def cli(*arguments):
    """Run a command in this process. The result has exit_code, stdout and stderr."""
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
