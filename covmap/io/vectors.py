"""Opens a vector file."""

import warnings
from pathlib import Path

import geopandas as gpd
import pyogrio
from pyogrio.errors import DataLayerError, DataSourceError

from covmap.errors import InputError, unknown
from covmap.io.text import require_file


def read_vector(path: Path, layer: str | None, key: str, kind: str) -> gpd.GeoDataFrame:
    """Read one layer. With several and no ``layer``, it is the only one whose geometry is of this ``kind``."""
    require_file(path)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # GDAL's remarks on untidy files; the callers check what matters
            if path.suffix.lower() in (".parquet", ".geoparquet"):
                frame = gpd.read_parquet(path)
            else:
                chosen = _choose_layer(path, layer, key, kind)
                frame = gpd.read_file(path, layer=chosen, force_2d=True, on_invalid="fix")
    except InputError:
        raise
    except (DataSourceError, DataLayerError, OSError, ValueError, RuntimeError) as error:
        raise InputError(f"{path}: cannot be read as a vector file: {str(error).splitlines()[0]}") from None
    if not isinstance(frame, gpd.GeoDataFrame):
        raise InputError(f"{path}: has no geometry.")
    return frame


def _choose_layer(path: Path, layer: str | None, key: str, kind: str) -> str:
    layers = dict(pyogrio.list_layers(path).tolist())
    if layer is not None:
        if layer not in layers:
            raise InputError(f"{path}: {unknown('layer', layer, layers)}")
        return layer
    fitting = [name for name, geometry in layers.items() if kind in (geometry or "") or geometry == "Unknown"]
    if len(fitting or layers) != 1:
        raise InputError(f"{path}: has the layers {', '.join(layers)}. Choose one with {key}.layer.")
    return next(iter(fitting or layers))
