"""Makes a map, tile by tile."""

import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import psutil
import rasterio

from covmap.errors import CovmapWarning, ErrorCollector, InputError, WarningLog
from covmap.geometry.grid import Grid
from covmap.graph.cache import Cache, forget_calls
from covmap.io.assembly import layer_files
from covmap.io.destination import Destination, check_folder
from covmap.io.drafts import discard_run_draft, run_draft, run_draft_bytes
from covmap.io.folder import SUMMARY, obsolete_files, write_summary
from covmap.io.layer_files import GDAL_CACHE_BYTES, LayerSet, write_errors
from covmap.io.tile_files import SMALL_SIDE, Layout
from covmap.job.area import Area, InputStatistics, read_area
from covmap.job.grid import check_size
from covmap.job.job import Job, open_job
from covmap.job.transmitters import check_traced_pixels
from covmap.report.outputs import Backdrop, OutputWriters
from covmap.runs.bands import Band, band_names, bands_of, floors_of, listed_floors, pixel_bytes
from covmap.runs.buildings import BUILDINGS, BuildingTable
from covmap.runs.executors import Context, DaskExecutor, Executor, LocalExecutor
from covmap.runs.loads import SettledLoads, Traffic, with_loads
from covmap.runs.provenance import checksums, is_current, origin_of, resume_key
from covmap.runs.regions import divide, scan_inputs
from covmap.runs.result import Result, open_run
from covmap.runs.statistics import ZonalStatistics
from covmap.runs.store import TileStore
from covmap.runs.summary import provenance, resolved_study, summarise, table_files, write_tables
from covmap.runs.tiles import Counts, map_region
from covmap.study.radios import has_traffic
from covmap.study.saving import vary
from covmap.study.schema import Study, as_study
from covmap.study.sweep import variants_of
from covmap.threads import Progress, count_threads, with_progress

if TYPE_CHECKING:
    from distributed import Client

MAX_MAP_PIXELS = 200_000_000_000
# On Dask: regions are small enough that no worker stands idle for long at the end, and that one result fits in memory.
_DASK_TILE_SIDE, _MIN_REGION_SIDE, _REGIONS_PER_WORKER, _MAX_REGION_BYTES = 1024, 256, 4, 64 * 2**20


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
        If it holds a whole run of the same study, inputs and code, that is returned. If it holds an
        interrupted one, that goes on from its finished tiles.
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
    threads, study = count_threads(threads), as_study(study)
    if study.sweep is not None:
        raise InputError(f"{study.place}: has a sweep, and so makes many maps. Use covmap.run_batch.")
    options = RunOptions(overwrite, update, threads, client, cache, progress, reads_layers=True)
    with opened_job(study, cache) as job:
        return map_job(job, None if out is None else Path(out), options)


class RunOptions(NamedTuple):
    """The keywords of `run`, and whether the caller is likely to read the layers."""

    overwrite: bool
    update: bool
    threads: int
    client: "Client | None"
    cache: Cache | None
    progress: Progress | None
    reads_layers: bool = False


@contextmanager
def opened_job(study: Study, cache: Cache | None) -> Iterator[Job]:
    """The study's job. If an input changes while it is in use, the cache keeps nothing that was read from it."""
    job = None
    try:
        yield (job := open_job(study, cache))
    except BaseException:
        if isinstance(cache, Cache) and (job is None or any(job.inputs.changed())):
            forget_calls(cache)
        raise


def map_job(
    job: Job, folder: Path | None, options: RunOptions, guard: Callable[[Destination], None] | None = None
) -> Result:
    """Map a job, or return the same run from its folder. ``guard`` may spare further files there."""
    log = WarningLog(job.warnings)
    check_size(job.grid, MAX_MAP_PIXELS)
    check_traced_pixels(job.transmitters, job.grid)
    side, threads = (_DASK_TILE_SIDE, 1) if options.client else (tile_side(job.grid, options.threads), options.threads)
    context, output = Context(job, options.cache, ZonalStatistics.of(job), side, threads), None
    job.inputs.hashes()
    if folder is not None:
        output = _Output(job, folder.absolute(), side)
        if not options.overwrite and (kept := output.kept(options.update)) is not None:
            return kept
        if guard:
            guard(output.destination)
    return _map(context, output, options, log)


class _Output:
    """A run's folder, and the files that it will hold. The constructor raises any error in them."""

    def __init__(self, job: Job, folder: Path, tile_side: int) -> None:
        self.folder, self.writers, self.origin = folder, OutputWriters(job), origin_of(job, resolved_study(job))
        self.files = [file for name in job.layers for file in layer_files(name, job.grid)]
        self.files += [*self.writers.files, *_own_files(job)]
        self.destination = Destination(folder, [*self.files, SUMMARY], job.inputs, overwrite=True)
        self.key = resume_key(self.origin, Layout.of(job.grid, {}, tile_side))

    def kept(self, update: bool) -> Result | None:
        """The same run, if the folder holds it complete."""
        if not is_current(self.folder, self.origin, self.files, update):
            return None
        discard_run_draft(self.folder, self.key)
        result = open_run(self.folder)
        result.kept = True
        return result


def _map(context: Context, output: _Output | None, options: RunOptions, log: WarningLog) -> Result:
    job, threads, progress, files = context.job, options.threads, options.progress, output.files if output else []
    inputs = {str(path): job.inputs.hashes()[path] for path in job.input_files}
    _check_room(job, listed_floors(job), output)
    if options.client:  # the workers are sent the job once
        context, loads = _loaded(context, None, options, log)
    executor: Executor = LocalExecutor() if options.client is None else DaskExecutor(options.client, context)
    with ExitStack() as stack:
        area, statistics, backdrop = stack.enter_context(_read_inputs(context, executor, log, progress))
        _check_room(job, floors := floors_of(job, statistics.tallest_m, log), output)
        bands = bands_of(job, floors)
        if not options.client:
            context, loads = _loaded(context, area, options, log)
            area = area and area._replace(job=context.job)
        backdrop = backdrop._replace(zones=context.zones.zones if context.zones else None)
        draft = stack.enter_context(run_draft(output.folder, output.key)) if output else None
        layout = Layout.of(job.grid, dict.fromkeys(job.layers, ()) | band_names(bands), context.tile_side)
        with rasterio.Env(GDAL_CACHEMAX=GDAL_CACHE_BYTES), write_errors(output.folder) if output else nullcontext():
            store = TileStore(layout, draft, options.reads_layers or bool(job.study.outputs))
            table = BuildingTable(draft, job.grid, job.crs) if draft and BUILDINGS in files else None
            mapping = context._replace(area=area, store=store.keep)
            counts, resumed_share = _map_tiles(mapping, executor, bands, store, table, progress)
            summary = summarise(context.job, statistics, bands, counts, context.zones, loads, files, inputs, log)
            if output and draft and store.folder:
                summary["grid"] |= {"sheet_side": layout.sheet_side} if layout.sheet_side else {}
                on_workers = partial(executor.map, store.folder.assemble, context) if options.client else None
                known = store.finish(job.crs, provenance(summary), threads, progress, on_workers)
                write_tables(summary, draft)
                output.writers.write(LayerSet(summary, store.arrays, draft), backdrop, threads, progress)
                summary |= {"origin": output.origin, "checksums": checksums(draft, files, known, threads)}
                write_summary(summary, draft)
        if output and draft:
            output.destination.publish(draft, obsolete_files(output.folder, files))
        else:
            job.inputs.check()
    result = Result(summary, store.arrays, output.folder if output else None)
    result.resumed_share = resumed_share
    return result


def _loaded(
    context: Context, area: Area | None, options: RunOptions, log: WarningLog
) -> tuple[Context, SettledLoads | None]:
    """The context with the loads that the study's traffic gives, if it has any."""
    demand = context.zones.demand if context.zones else None
    job, loads = with_loads(context.job, log, options.threads, context.cache, options.progress, demand, area)
    return context._replace(job=job), loads


@contextmanager
def _read_inputs(
    context: Context, executor: Executor, log: WarningLog, progress: Progress | None
) -> Iterator[tuple[Area | None, InputStatistics, Backdrop]]:
    """Yield the whole map's area (None unless it is one scene in this process), input statistics and backdrop."""
    job = context.job
    if isinstance(executor, LocalExecutor) and len(divide(job, context.tile_side)) == 1:
        area = read_area(job, job.grid.bounds, log, context.cache)
        yield area, area.statistics, Backdrop.of(area.scene, job.grid)
    else:
        with scan_inputs(context, executor, progress) as (statistics, backdrop):
            log.add(*statistics.warnings(job))
            yield None, statistics, backdrop


def _map_tiles(
    context: Context,
    executor: Executor,
    bands: list[Band],
    store: TileStore,
    table: BuildingTable | None,
    progress: Progress | None,
) -> tuple[Counts, float]:
    """Map and store the tiles that are not saved yet. Returns the whole map's counts, and the share that was saved."""
    job, total = context.job, None

    def count(counts: Counts) -> None:
        nonlocal total
        if table and counts.buildings:
            table.add(counts.buildings)
        total = total.plus(counts) if total else counts

    for arrays in store.begin():
        count(Counts.from_arrays(arrays))
    if isinstance(executor, LocalExecutor):
        regions = divide(job, context.tile_side)
    else:
        share = job.grid.size / (_REGIONS_PER_WORKER * executor.workers)
        regions = divide(job, _MIN_REGION_SIDE, min(share, _MAX_REGION_BYTES / pixel_bytes(bands)))
    tasks = [(region, tiles) for region in regions if (tiles := store.missing(region, context.tile_side))]
    sizes = [tile.rows * tile.columns for _, tiles in tasks for tile in tiles]
    with closing(executor.map(partial(map_region, bands, table is not None, store.folder), context, tasks)) as results:
        for counts, saved, rasters in with_progress(results, len(sizes), "Mapping", progress):
            for raster in rasters:
                store.keep(*raster)
            if saved:
                store.add(saved)
            count(counts)
    if table:
        table.finish()
    assert total is not None
    return total, 1 - sum(sizes) / job.grid.size


def check(study: Study, progress: Progress | None = None) -> tuple[Job, int]:
    """Raise every error that a run would, without mapping. Returns the job, and the number of variants checked.

    Of a sweep, the job and the warnings are the first variant's.
    """
    if study.sweep is None:
        return _check_one(study, progress), 0
    errors, first, variants = ErrorCollector(), None, variants_of(study.sweep)
    for name, variant in variants.items():
        with errors.gather(), warnings.catch_warnings(action="ignore" if first else None, category=CovmapWarning):
            job = _check_one(vary(study, name, variant), progress)
            first = first or job
    errors.raise_any()
    assert first is not None
    return first, len(variants)


def _check_one(study: Study, progress: Progress | None) -> Job:
    job, errors, context = open_job(study), ErrorCollector(), None
    log = WarningLog(job.warnings)
    with errors.gather(study.place):
        check_size(job.grid, MAX_MAP_PIXELS)
        check_traced_pixels(job.transmitters, job.grid)
        context = Context(job, None, None, tile_side(job.grid, 1), 1)
    with errors.gather():
        if (zones := ZonalStatistics.of(job)) and zones.demand and has_traffic(study):
            Traffic(job, zones.demand)
    if context:
        with errors.gather(), _read_inputs(context, LocalExecutor(), log, progress):
            pass
    errors.raise_any()
    return job


def _own_files(job: Job) -> list[str]:
    """The names of the output files that are accumulated during mapping."""
    study = job.study
    if "buildings" in study.outputs and job.sources.buildings is None:
        raise InputError(f"{study.place}: outputs: buildings needs footprints. Add buildings, or remove that output.")
    by_building = "buildings" in study.outputs or study.receiver.floors is not None
    return [BUILDINGS] * (by_building and job.sources.buildings is not None) + table_files(job)


def layer_bytes(job: Job, floors: list[int] | None = None) -> int:
    return job.grid.size * pixel_bytes(bands_of(job, floors or listed_floors(job)))


def _check_room(job: Job, floors: list[int], output: _Output | None) -> None:
    needed = layer_bytes(job, floors)
    if output:
        check_folder(output.folder, [], True, 2 * needed - run_draft_bytes(output.folder))
    elif needed > (free := psutil.virtual_memory().available) * 0.8:
        raise InputError(
            f"{job.study.place}: the grid is too large for memory: it needs {needed / 1e9:.1f} GB, and "
            f"{free / 1e9:.1f} GB is free. Give `out` a folder, or use a coarser grid.resolution_m."
        )


def tile_side(grid: Grid, threads: int) -> int:
    """The tile side in pixels, a power of two. Large tiles repeat less of each ray; small ones keep threads busy."""
    if threads <= 2 and 512 < max(grid.rows, grid.columns) <= SMALL_SIDE:
        return SMALL_SIDE // 2
    return next((side for side in (1024, 512) if grid.size >= 4 * threads * side**2), 256)
