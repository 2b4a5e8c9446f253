"""A result as an xarray Dataset."""

import numpy as np
import pyproj

from covmap.io.layer_set import LayerSet
from covmap.layers import STORED_LAYERS

try:
    import xarray
except ImportError as error:
    raise ImportError("to_xarray needs xarray: pip install xarray") from error


def to_xarray(result: LayerSet) -> xarray.Dataset:
    grid, transform = result.summary["grid"], result.transform
    x_m = transform.c + transform.a * (np.arange(grid["columns"]) + 0.5)
    y_m = transform.f + transform.e * (np.arange(grid["rows"]) + 0.5)
    place = pyproj.CRS(grid["wkt"]).to_cf() | {"GeoTransform": " ".join(map(str, transform.to_gdal()))}
    variables = {}
    for name, values in result.items():
        layer = STORED_LAYERS[name]
        facts = {"long_name": layer.description, "units": layer.unit, "_FillValue": values.dtype.type(layer.nodata)}
        variables[name] = ("band", "y", "x")[-values.ndim :], values, facts, {"grid_mapping": "spatial_ref"}
    coordinates = {"x": ("x", x_m, {"units": "m"}), "y": ("y", y_m, {"units": "m"}), "spatial_ref": ((), 0, place)}
    return xarray.Dataset(variables, coordinates, {"covmap_run": result.summary["run"]})
