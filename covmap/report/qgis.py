"""A style beside each layer, and a QGIS project. QGIS itself is never imported."""

import zipfile
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import pyproj

from covmap.engine.runs.result import Result
from covmap.engine.setup.job import Job
from covmap.io.crs import LOCAL
from covmap.layers import STORED_LAYERS
from covmap.report import marks
from covmap.report.atlas import Atlas, Sheet
from covmap.report.backdrop import FOOTPRINTS, HILLSHADE, SITES, write_footprints, write_hillshade, write_sites
from covmap.report.legend import CLEAR
from covmap.report.markup import fill

PROJECT = "covmap.qgz"


def files(job: Job) -> list[str]:
    backdrop = [name for name, source in ((FOOTPRINTS, job.buildings), (HILLSHADE, job.terrain)) if source]
    return [*(f"{name}.qml" for name in job.layers), PROJECT, SITES, *backdrop]


def write(atlas: Atlas, folder: Path) -> None:
    assert atlas.scene is not None
    job = atlas.scene.job
    if job.buildings:
        write_footprints(atlas.scene, folder / FOOTPRINTS)
    if job.terrain:
        write_hillshade(atlas.scene, folder / HILLSHADE)
    has_footprints = atlas.scene.findings.building_counts.get("used")
    write_project(atlas, folder, [FOOTPRINTS] * bool(has_footprints) + [HILLSHADE] * bool(job.terrain))


def backdrop_of(run: Result) -> dict[str, Path]:
    """The footprints and the hillshade that a run's own project shows, by name."""
    names = [FOOTPRINTS] * bool(run.summary["buildings"].get("used")) + [HILLSHADE]
    paths = [run.folder / name for name in names if run.folder and name in run.summary["files"]]
    return {path.name: path for path in paths if path.is_file()}


def write_project(atlas: Atlas, folder: Path, backdrop: Collection[str]) -> None:
    write_sites(atlas, folder / SITES)
    rasters = [_raster(atlas.sheet(name)) for name in atlas.result]
    for raster in rasters:
        (folder / f"{raster['name']}.qml").write_bytes(fill("layer.qml", raster=raster))
    project = fill(
        "project.qgs",
        title=atlas.name,
        rasters=rasters,
        bounds=atlas.bounds,
        crs=_crs(atlas.crs),
        web_crs=None if atlas.crs is LOCAL else _crs(pyproj.CRS(3857)),
        sites=SITES,
        walls=atlas.walls_m.size > 0,
        footprints=FOOTPRINTS if FOOTPRINTS in backdrop else None,
        hillshade=HILLSHADE if HILLSHADE in backdrop else None,
        marks=marks,
    )
    with zipfile.ZipFile(folder / PROJECT, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("covmap.qgs", project)


def _raster(sheet: Sheet) -> dict[str, Any]:
    entries = sheet.legend.entries
    values = [entry.value for entry in entries]
    if sheet.legend.ranged:  # QGIS wants the last value within each class
        values = [*np.nextafter(np.array(values[1:], np.float32), np.float32(-np.inf)).tolist(), np.inf]
    items = [
        {"value": value, "color": entry.colour[:7], "alpha": 255 * (entry.colour != CLEAR), "label": entry.label}
        for value, entry in zip(values, entries, strict=True)
    ]
    is_geometry = STORED_LAYERS[sheet.name].needs or sheet.name == "los"
    group = "Geometry" if is_geometry else "Network" if _is_of_network(sheet.name) else "Coverage"
    return {"name": sheet.name, "title": sheet.title, "group": group, "ranged": sheet.legend.ranged, "classes": items}


def _is_of_network(name: str) -> bool:
    return "server" in name or name == "joint_outage" or (bool(STORED_LAYERS[name].wants) and name != "rsrp")


def _crs(crs: pyproj.CRS) -> dict[str, str]:
    return {"wkt": crs.to_wkt(), "id": ":".join(crs.to_authority(min_confidence=100) or ()), "name": crs.name}
