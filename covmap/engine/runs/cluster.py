"""Does the work of a run on a Dask cluster. Workers read the inputs and map regions; the client writes."""

import logging
import pickle
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from functools import partial, reduce
from typing import TYPE_CHECKING, Any

from covmap._jit import Array
from covmap.analysis.census import ZonalStatistics
from covmap.engine.runs.bands import Band, pixel_bytes
from covmap.engine.runs.parcel import Parcel
from covmap.engine.runs.regions import divide
from covmap.engine.runs.tiles import Brief, Counts, Mapper, Store
from covmap.engine.setup.job import Job
from covmap.engine.threads import Item, Outcome, Progress
from covmap.engine.world.scene import Scene
from covmap.errors import CovmapWarning, InputError
from covmap.geometry.grid import Tile

if TYPE_CHECKING:
    from distributed import Client

_CONNECT_S = 10
_TILE_SIDE, _MIN_REGION_SIDE = 1024, 256
_REGIONS_PER_THREAD = 4  # so that none stands idle for long at the end
_MAX_REGION_BYTES = 64 * 2**20  # of pixels, in one answer
_TASKS_PER_THREAD = 2  # sent ahead; no more answers than this can pile up

Rasters = list[tuple[Tile, str, int, Array]]


@contextmanager
def connect(address: str | None) -> Iterator["Client | None"]:
    """A client of the scheduler at this address, if there is an address."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError('--scheduler needs Dask. Install it with: pip install "covmap[dask]"') from None
    logging.getLogger("distributed").setLevel(logging.WARNING)  # below that, it logs a traceback for each lost link
    if not address.strip():
        raise InputError("--scheduler: is empty. Give the address that `dask scheduler` printed, as tcp://HOST:8786.")
    try:
        client = Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"--scheduler {address}: cannot connect: {str(error).splitlines()[0]}. "
            "Give the address that `dask scheduler` printed, as tcp://HOST:8786."
        ) from None
    with client:
        yield client


def _by_value() -> Callable[[bytes, bytes], Any]:
    """Dask sends a nested function as code. So the scheduler needs no covmap, and a worker that lacks it can say so."""

    def perform(task: bytes, job: bytes) -> Any:
        return pickle.loads(task)(job)

    return perform


class Cluster:
    """A `Crew`. Dask gives the tasks of a worker that dies to another, and no task leaves anything behind."""

    whole = False

    def __init__(
        self,
        client: "Client",
        job: Job,
        census: ZonalStatistics | None,
        inputs: Mapping[str, str],
        progress: Progress | None,
    ) -> None:
        if not hasattr(client, "nthreads"):
            raise InputError(f"client must be a dask.distributed.Client, not {type(client).__name__}.")
        self._client, self._job, self._progress = client, job, progress or (lambda *_: None)
        self._parcel, packed = Parcel.pack(job, census, inputs)
        with _worded():
            if not client.nthreads():
                warnings.warn("The cluster has no workers yet. Waiting for one.", CovmapWarning, stacklevel=1)
            with warnings.catch_warnings():  # scattered data would be lost with its worker; a task is not
                warnings.filterwarnings("ignore", "Sending large graph")
                self._packed = client.submit(bytes, packed, key=f"covmap-job-{uuid.uuid4().hex}")

    @property
    def size(self) -> int:
        with _worded():
            return max(sum(self._client.nthreads().values()), 1)

    def each(
        self, work: Callable[[Job, Item], Outcome], items: Sequence[Item], stage: str
    ) -> Generator[tuple[Item, Outcome], None, None]:
        return self._each(partial(_without_census, work), items, stage)

    def map(self, brief: Brief, scene: Scene | None, store: Store) -> Generator[Counts, None, None]:
        share = self._job.grid.size / (_REGIONS_PER_THREAD * self.size)
        regions = divide(self._job, _MIN_REGION_SIDE, min(share, _MAX_REGION_BYTES / pixel_bytes(brief.bands)))
        for _, (rasters, counts) in self._each(partial(map_region, brief.bands, brief.by_building), regions, "Mapping"):
            for raster in rasters:
                store(*raster)
            yield counts

    def _each(
        self, work: Callable[[Job, ZonalStatistics | None, Item], Outcome], items: Sequence[Item], stage: str
    ) -> Generator[tuple[Item, Outcome], None, None]:
        from distributed import as_completed

        waiting, sent, perform = deque(items), dict[Any, Item](), _by_value()
        answers = as_completed(loop=self._client.loop)
        self._progress(stage, 0, len(items))
        try:
            for done in range(1, len(items) + 1):
                with _worded():
                    for _ in range(min(len(waiting), _TASKS_PER_THREAD * self.size - len(sent))):
                        task = pickle.dumps(partial(self._parcel.apply, work, item := waiting.popleft()))
                        key = f"covmap-{stage.lower()}-{uuid.uuid4().hex}"
                        sent[future := self._client.submit(perform, task, self._packed, key=key)] = item
                        answers.add(future)
                    outcome = (future := next(answers)).result()
                    future.release()
                self._progress(stage, done, len(items))
                yield sent.pop(future), outcome
        finally:
            for future in sent:
                future.release()


@contextmanager
def _worded() -> Iterator[None]:
    from distributed import KilledWorker
    from distributed.comm import CommClosedError

    try:
        yield
    except ModuleNotFoundError as error:
        raise InputError(
            f"A worker cannot import {error.name}. Install on every worker what is installed here."
        ) from None
    except KilledWorker:
        raise ConnectionError(
            "Several workers died on one part of the map, most likely for lack of memory. "
            "Give each thread more, or give the sites a radius_m."
        ) from None
    except (CancelledError, CommClosedError):
        raise ConnectionError("The scheduler was lost, or it cancelled the work.") from None


def _without_census(work: Callable[[Job, Item], Outcome], job: Job, _: ZonalStatistics | None, item: Item) -> Outcome:
    return work(job, item)


def map_region(
    bands: list[Band], by_building: bool, job: Job, census: ZonalStatistics | None, region: Tile
) -> tuple[Rasters, Counts]:
    """One task."""
    rasters: Rasters = []
    scene, tiles = Scene(job.part(), region.as_grid.bounds), region.tiles(_TILE_SIDE)
    mapper = Mapper(scene, Brief(bands, census, by_building), tiles, lambda *raster: rasters.append(raster))
    return rasters, reduce(Counts.plus, map(mapper, tiles))
