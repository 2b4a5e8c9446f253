"""Who does the work of a run. On this machine, that is a pool of threads."""

from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Protocol

from covmap.engine.runs.regions import divide
from covmap.engine.runs.tiles import Brief, Counts, Mapper, Store
from covmap.engine.setup.job import Job
from covmap.engine.threads import Item, Outcome, Progress, in_threads
from covmap.engine.world.scene import Scene
from covmap.geometry.grid import Tile


class Crew(Protocol):
    whole: bool  # whether it maps from one scene of the whole map

    @property
    def size(self) -> int:
        """How many pieces of work it takes on at once."""

    def each(
        self, work: Callable[[Job, Item], Outcome], items: Sequence[Item], stage: str
    ) -> Generator[tuple[Item, Outcome], None, None]:
        """Every item with its outcome, in any order."""

    def map(self, brief: Brief, scene: Scene | None, store: Store) -> Generator[Counts, None, None]:
        """Store every pixel, and give counts that add up to the map's. ``scene`` is the whole map's, if `whole`."""


class Threads:
    """Takes one region at a time, so that only one scene is in memory, and shares out its tiles."""

    size = 1

    def __init__(self, job: Job, threads: int, tile_side: int, progress: Progress | None) -> None:
        self._job, self._threads, self._side, self._progress = job, threads, tile_side, progress or (lambda *_: None)
        self._regions = divide(job, tile_side)
        self.whole = len(self._regions) == 1

    def each(
        self, work: Callable[[Job, Item], Outcome], items: Sequence[Item], stage: str
    ) -> Generator[tuple[Item, Outcome], None, None]:
        for done, item in enumerate(items):
            self._progress(stage, done, len(items))
            yield item, work(self._job, item)
        self._progress(stage, len(items), len(items))

    def map(self, brief: Brief, scene: Scene | None, store: Store) -> Generator[Counts, None, None]:
        done, total = 0, sum(len(region.tiles(self._side)) for region in self._regions)
        self._progress("Mapping", done, total)
        for region in self._regions:
            for counts in self._map_region(brief, scene, region, store):
                self._progress("Mapping", done := done + 1, total)
                yield counts

    def _map_region(self, brief: Brief, scene: Scene | None, region: Tile, store: Store) -> Iterator[Counts]:
        tiles = region.tiles(self._side)
        mapper = Mapper(scene or Scene(self._job.part(), region.as_grid.bounds), brief, tiles, store)
        return in_threads(mapper, tiles, self._threads, "Mapping", None)
