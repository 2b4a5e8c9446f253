"""Makes a map, tile by tile."""

import os
from contextlib import ExitStack, closing
from functools import reduce
from pathlib import Path
from typing import TYPE_CHECKING

import psutil
import rasterio

from covmap.analysis.buildings import BUILDINGS
from covmap.analysis.census import ZonalStatistics
from covmap.analysis.tables import table_files, write_tables
from covmap.engine.runs.bands import bands_of, floors_of, listed_floors, pixel_bytes
from covmap.engine.runs.canvas import Canvas
from covmap.engine.runs.cluster import Cluster
from covmap.engine.runs.crew import Crew, Threads
from covmap.engine.runs.origin import hash_inputs, origin_of, spare_inputs
from covmap.engine.runs.rerun import checksums, is_current
from covmap.engine.runs.result import Result, open_run
from covmap.engine.runs.summary import provenance, resolved_study, summarise
from covmap.engine.runs.survey import InputScan
from covmap.engine.runs.tiles import Brief, Counts
from covmap.engine.setup.cache import Cache
from covmap.engine.setup.frame import check_size
from covmap.engine.setup.job import Job, open_job
from covmap.engine.threads import Progress, count_threads
from covmap.engine.world.scene import Scene
from covmap.errors import InputError
from covmap.geometry.grid import Grid
from covmap.io.cog import GDAL_CACHE_BYTES, write_errors
from covmap.io.folder import check_folder, draft_folder, earlier_files, publish, recover, write_summary
from covmap.report.outputs import OutputWriters
from covmap.study.schema import Study, as_study

if TYPE_CHECKING:
    from distributed import Client


def run(
    study: Study | str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    *,
    overwrite: bool = False,
    update: bool = False,
    threads: int | None = None,
    client: "Client | None" = None,
    cache: Cache | None = None,
    progress: Progress | None = None,
) -> Result:
    """Map a study.

    Parameters
    ----------
    study
        A `Study`, or the path of a study file.
    out
        A folder for the GeoTIFFs, ``summary.json`` and the study's outputs. Without it the layers stay in memory.
        If it holds a whole run of the same study, inputs and code, that is returned.
    overwrite
        Replace an earlier run in that folder, whatever it is. It stays whole until the new one is complete.
    update
        Replace it only if it is out of date.
    threads
        By default, one for each core. The pixels do not depend on it.
    client
        A `dask.distributed.Client`, to map on its workers. They must see the input files at the same paths.
    cache
        A `Cache`, to reuse the geometry and the path losses of earlier runs.
    progress
        Called as ``progress(stage, done, total)``.
    """
    threads, folder = count_threads(threads), None if out is None else Path(out).absolute()
    study = as_study(study)
    if study.sweep is not None:
        raise InputError(f"{study.place}: has a sweep, and so makes many maps. Use covmap.run_batch.")
    job = open_job(study, cache)
    check_size(job.grid)
    census, inputs = ZonalStatistics.of(job), hash_inputs(job)
    files, floors = [f"{name}.tif" for name in job.layers], listed_floors(job)
    if folder is not None:
        extras, origin = OutputWriters(job), origin_of(job, resolved_study(job), inputs)
        files += [*extras.files, *_own_files(job)]
        recover(folder)
        spare_inputs(job, folder, set(files) - set(earlier_files(folder)))
        if not overwrite and is_current(folder, origin, files, update):
            kept = open_run(folder)
            kept.kept = True
            return kept
    _check_room(job, floors, folder, files)
    crew: Crew = (
        Threads(job, threads, tile_side(job.grid, threads), progress)
        if client is None
        else Cluster(client, job, census, inputs, progress)
    )
    with ExitStack() as stack:
        scene = Scene(job, job.grid.bounds) if crew.whole else stack.enter_context(closing(InputScan(job, crew)))
        floors = floors_of(job, scene.findings.tallest_m)
        _check_room(job, floors, folder, files)
        brief = Brief(bands_of(job, floors), census, BUILDINGS in files)
        draft = None
        if folder is not None:
            stack.enter_context(rasterio.Env(GDAL_CACHEMAX=GDAL_CACHE_BYTES))
            stack.enter_context(write_errors(folder))
            draft = stack.enter_context(draft_folder(folder, alone=True))
        canvas = stack.enter_context(closing(Canvas(job, brief, draft)))
        tiles = stack.enter_context(closing(crew.map(brief, scene if isinstance(scene, Scene) else None, canvas.store)))
        counts = reduce(Counts.plus, map(canvas.take_buildings, tiles))
        summary = summarise(scene, brief.bands, counts, census, files if draft else [], inputs)
        if folder and draft:
            canvas.finish(provenance(summary), threads, progress)
            write_tables(summary, draft)
            extras.write(Result(summary, canvas.arrays, draft), scene, threads, progress)
            summary |= {"origin": origin, "checksums": checksums(draft, files, threads)}
            write_summary(summary, draft)
            publish(draft, folder, files)
    return Result(summary, canvas.arrays, folder)


def _own_files(job: Job) -> list[str]:
    """Those of the outputs that are gathered while the map is made."""
    study = job.study
    if "buildings" in study.outputs and job.buildings is None:
        raise InputError(f"{study.place}: outputs: buildings needs footprints. Add buildings, or remove that output.")
    by_building = job.buildings is not None and ("buildings" in study.outputs or study.receiver.floors is not None)
    return [BUILDINGS] * by_building + table_files(job)


def layer_bytes(job: Job, floors: list[int] | None = None) -> int:
    return job.grid.size * pixel_bytes(bands_of(job, floors or listed_floors(job)))


def _check_room(job: Job, floors: list[int], folder: Path | None, files: list[str]) -> None:
    needed = layer_bytes(job, floors)
    if folder is not None:
        check_folder(folder, files, True, 2 * needed)
    elif needed > (free := psutil.virtual_memory().available) * 0.8:
        raise InputError(
            f"{job.study.place}: the grid is too large for memory: it needs {needed / 1e9:.1f} GB, and "
            f"{free / 1e9:.1f} GB is free. Give `out` a folder, or use a coarser grid.resolution_m."
        )


def tile_side(grid: Grid, threads: int) -> int:
    """Large tiles repeat less of each ray; small ones keep every thread busy."""
    return next((side for side in (1024, 512) if grid.size >= 4 * threads * side**2), 256)
