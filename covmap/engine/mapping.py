"""Makes a map, tile by tile."""

import json
import os
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np
import psutil
import rasterio

from covmap._jit import Array
from covmap.analysis.tally import Tally
from covmap.engine.frame import check_size
from covmap.engine.job import Job, open_job
from covmap.engine.network import Network
from covmap.engine.receivers import Receivers
from covmap.engine.result import Result
from covmap.engine.scene import Scene
from covmap.engine.summary import provenance, summarise, warn_of_flags
from covmap.engine.threads import Progress, count_threads, in_threads
from covmap.errors import InputError
from covmap.geometry.grid import PATCH_SIDE, Grid, Tile
from covmap.io.cog import GDAL_CACHE_BYTES, LayerWriter
from covmap.io.folder import SUMMARY, check_folder, draft_folder, publish
from covmap.layers import LAYERS
from covmap.report.outputs import Extras
from covmap.study.schema import Study

_TALLIED = ("coverage", "best_server", "flags")
_MOST_KEPT_BYTES = 100_000_000  # a larger map that goes to disk is read back only when asked for


def run(
    study: Study | str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    *,
    overwrite: bool = False,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Map a study.

    Parameters
    ----------
    study
        A `Study`, or the path of a study file.
    out
        A folder for the GeoTIFFs, ``summary.json`` and the study's outputs. Without it the layers stay in memory.
    overwrite
        Replace an earlier run in that folder. It stays whole until the new one is complete.
    threads
        By default, one for each core. The pixels do not depend on it.
    progress
        Called as ``progress(stage, done, total)``.
    """
    threads, folder = count_threads(threads), None if out is None else Path(out).absolute()
    job = open_job(study if isinstance(study, Study) else Study.load(study))
    check_size(job.grid)
    files = [f"{name}.tif" for name in job.layers]
    if folder is None:
        _check_memory(job)
    else:
        extras = Extras(job)
        files += extras.files
        check_folder(folder, files, overwrite, 2 * layer_bytes(job))
    scene = Scene(job, job.grid.bounds)
    arrays = {}
    if folder is None or layer_bytes(job) <= _MOST_KEPT_BYTES:
        arrays = {name: np.empty((job.grid.rows, job.grid.columns), LAYERS[name].dtype) for name in job.layers}
    if folder is None:
        return Result(summarise(scene, _compute(scene, arrays, {}, threads, progress), []), arrays, None)

    with rasterio.Env(GDAL_CACHEMAX=GDAL_CACHE_BYTES), draft_folder(folder) as draft, ExitStack() as stack:
        writers = {
            name: stack.enter_context(closing(LayerWriter(name, draft, job.grid, job.crs))) for name in job.layers
        }
        summary = summarise(scene, _compute(scene, arrays, writers, threads, progress), files)
        tags, each = provenance(summary), -(-threads // len(writers))
        list(in_threads(lambda writer: writer.finish(tags, each), writers.values(), threads, "Writing", progress))
        extras.write(Result(summary, arrays, draft), scene, threads, progress)
        (draft / SUMMARY).write_text(json.dumps(summary, indent=2, ensure_ascii=False, allow_nan=False) + "\n", "utf-8")
        publish(draft, folder, files)
    return Result(summary, arrays, folder)


def layer_bytes(job: Job) -> int:
    return job.grid.size * sum(np.dtype(LAYERS[name].dtype).itemsize for name in job.layers)


def _check_memory(job: Job) -> None:
    if (needed := layer_bytes(job)) > (free := psutil.virtual_memory().available) * 0.8:
        raise InputError(
            f"{job.study.place}: the grid is too large for memory: it needs {needed / 1e9:.1f} GB, and "
            f"{free / 1e9:.1f} GB is free. Give `out` a folder, or use a coarser grid.resolution_m."
        )


def tile_side(grid: Grid, threads: int) -> int:
    """Large tiles repeat less of each ray; small ones keep every thread busy."""
    return next((side for side in (1024, 512) if grid.size >= 4 * threads * side**2), 256)


def _compute(
    scene: Scene, arrays: dict[str, Array], writers: dict[str, LayerWriter], threads: int, progress: Progress | None
) -> Tally:
    job, height_m = scene.job, scene.job.study.receiver.height_m
    layers = {name: LAYERS[name] for name in (*job.layers, *_TALLIED)}
    network = Network(scene, [layer.quantity for layer in layers.values()])

    def compute_tile(tile: Tile) -> Tally:
        values = network.serve(Receivers(scene, *tile.centres(), height_m, PATCH_SIDE**2))
        rasters = {}
        for name, layer in layers.items():
            flat = values.pop(layer.quantity)
            rasters[name] = tile.raster(flat if layer.dtype == "float32" else _whole(flat, layer.nodata, layer.dtype))
            if name in arrays:
                arrays[name][tile.row :, tile.column :][: tile.rows, : tile.columns] = rasters[name]
            if name in writers:
                writers[name].write(tile, rasters[name])
        return Tally.of(len(job.stations), *(rasters[name] for name in _TALLIED))

    tiles = job.grid.tiles(tile_side(job.grid, threads))
    tally = Tally.total(in_threads(compute_tile, tiles, threads, "Mapping", progress))
    warn_of_flags(job, tally.flag_shares(), "pixels")
    return tally


def _whole(values: Array, nodata: float, dtype: str) -> Array:
    """Values are never negative, and nodata is either 0 or above them all."""
    return (np.fmin if nodata else np.fmax)(values, np.float32(nodata)).astype(dtype)
