"""Reads the buildings of a CityJSON or CityJSONSeq file as sets of faces."""

import json
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from shapely.errors import ShapelyError

from covmap._jit import Array
from covmap.errors import InputError
from covmap.io.crs import parse_crs
from covmap.io.text import read_text
from covmap.io.vectors import reading

MAX_BYTES = 1_000_000_000
# How many lists lie between a geometry's boundaries and its faces.
_DEPTHS = {"MultiSurface": 0, "CompositeSurface": 0, "Solid": 1, "MultiSolid": 2, "CompositeSolid": 2}


def is_cityjson(path: Path) -> bool:
    if path.suffix.lower() not in (".json", ".jsonl", ".cityjson"):
        return False
    with reading(path), path.open("rb") as file:
        start = file.read(65_536)
    return any(word in start for word in (b'"CityJSON"', b'"CityObjects"', b'"vertices"'))


def read_cityjson(path: Path) -> gpd.GeoDataFrame:
    text = read_text(path, MAX_BYTES)
    try:
        documents = [json.loads(part) for part in (text.split("\n") if '"CityJSONFeature"' in text else [text]) if part]
        transform = documents[0].get("transform", {"scale": 1, "translate": 0})
        rows = [row for document in documents for row in _buildings(document, transform)]
        system = documents[0].get("metadata", {}).get("referenceSystem")
    except json.JSONDecodeError as error:
        raise InputError(f"{path}: is not valid JSON: {error}.") from None
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError, RecursionError, ShapelyError) as error:
        raise InputError(f"{path}: is not valid CityJSON ({error!r:.100}). Check it with a validator.") from None
    if not rows:
        raise InputError(f"{path}: has no Building or BuildingPart with surfaces.")
    attributes, shapes = zip(*rows, strict=True)
    crs = None
    with suppress(InputError):  # the study may state one
        crs = parse_crs(system) if system else None
    return gpd.GeoDataFrame(pd.DataFrame(list(attributes)), geometry=list(shapes), crs=crs)


def _buildings(document: Any, transform: Any) -> Iterator[tuple[dict[str, Any], Any]]:
    """Each building's attributes and faces. Parts inherit attributes, and replace a building that is only 2-D."""
    vertices = np.array(document["vertices"], float).reshape(-1, 3) * transform["scale"] + transform["translate"]
    if not (np.abs(vertices) < 1e9).all():
        raise ValueError("a vertex is out of range")
    objects = document["CityObjects"]
    drawn = {
        key: min(geometries, key=_preference)
        for key, each in objects.items()
        if each["type"] in ("Building", "BuildingPart")
        and (geometries := [geometry for geometry in each.get("geometry", ()) if geometry["type"] in _DEPTHS])
    }
    for key, geometry in drawn.items():
        if _preference(geometry)[0] and any(child in drawn for child in objects[key].get("children", ())):
            continue
        family = [*(objects.get(parent, {}) for parent in objects[key].get("parents", ())), objects[key]]
        attributes = {name: value for each in family for name, value in (each.get("attributes") or {}).items()}
        yield {"id": key} | attributes, _faces(geometry, vertices)


def _preference(geometry: Any) -> tuple[bool, float]:
    """A sort key that prefers the lowest level of detail with heights."""
    level = float(geometry.get("lod", 1))
    return level < 1, level


def _faces(geometry: Any, vertices: Array) -> Any:
    faces = geometry["boundaries"]
    for _ in range(_DEPTHS[geometry["type"]]):
        faces = [item for group in faces for item in group]
    rings = ([vertices[ring] for ring in face if len(ring) > 2] for face in faces if len(face[0]) > 2)
    return shapely.MultiPolygon([shapely.Polygon(outer, holes) for outer, *holes in rings])
