"""Reads a map's inputs cell by cell, for what a run must know of the whole when no one scene holds it."""

import math
import pickle
import tempfile
from collections.abc import Iterator
from contextlib import closing
from functools import reduce
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from covmap._jit import Array
from covmap.engine.runs.regions import cells_of
from covmap.engine.setup.job import Job
from covmap.engine.world.findings import InputStatistics
from covmap.engine.world.landscape import Outlines, relief_places
from covmap.engine.world.scene import Reach, Scene
from covmap.errors import ErrorCollector, InputError
from covmap.geometry.grid import Bounds, holds

if TYPE_CHECKING:
    from covmap.engine.runs.crew import Crew


class _Cell(NamedTuple):
    findings: InputStatistics
    warnings: list[str]
    outlines: Outlines | None
    relief_m: Array  # at those of the `relief_places` that are its own


class InputScan:
    """Stands in for the whole map's `Scene` in the summary and the pictures. Making one raises every fault in it."""

    def __init__(self, job: Job, crew: "Crew") -> None:
        self.job, errors, cells = job, ErrorCollector(), {}
        self._spool = tempfile.TemporaryFile()  # noqa: SIM115 - see `close`
        self._batches, area = 0, Reach(job.transmitters).hull(job.grid.bounds)
        x_m, y_m = relief_places(job.grid)[1:]
        self._relief_m = np.full(x_m.shape, np.nan, np.float32)
        areas = [(cell, _own(cell, area)) for cell in cells_of(job, area, crew.size)]
        with closing(crew.each(_read_cell, areas, "Reading")) as outcomes:
            for (_, own), cell in outcomes:
                with errors.gather():
                    if isinstance(cell, InputError):
                        raise cell
                    if cell.relief_m.size:
                        self._relief_m[holds(own, x_m, y_m)] = cell.relief_m
                    if cell.outlines:
                        pickle.dump(cell.outlines, self._spool)
                        self._batches += 1
                    cells[own] = cell.findings, cell.warnings
        errors.raise_any()
        self.findings = reduce(InputStatistics.plus, (findings for findings, _ in cells.values()))
        if job.buildings and not job.buildings.is_read_by_area:  # then every cell has counted the whole file's
            self.findings.building_counts["skipped"] = job.buildings.skipped
        for message in dict.fromkeys(message for own in sorted(cells) for message in cells[own][1]):
            job.warn(message)
        self.findings.report(job)

    def outlines(self) -> Iterator[Outlines]:
        self._spool.seek(0)
        return (pickle.load(self._spool) for _ in range(self._batches))

    def relief_m(self) -> Array:
        return self._relief_m

    def close(self) -> None:
        self._spool.close()


def _own(cell: Bounds, area: Bounds) -> Bounds:
    """What lies outside the area belongs to the nearest cell."""
    west, south, east, north = (
        side * math.inf if edge == outer else edge for edge, outer, side in zip(cell, area, (-1, -1, 1, 1), strict=True)
    )
    return west, south, east, north


def _read_cell(job: Job, areas: tuple[Bounds, Bounds]) -> _Cell | InputError:
    (cell, own), job = areas, job.part()
    try:
        scene = Scene(job, cell, own)
    except InputError as error:
        return error
    drawn, relief_m = "qgis" in job.study.outputs, np.empty(0, np.float32)
    if drawn and job.terrain:
        x_m, y_m = relief_places(job.grid)[1:]
        inside = holds(own, x_m, y_m)
        relief_m = scene.ground_m(x_m[inside], y_m[inside])
    return _Cell(scene.findings, job.warnings, next(scene.outlines(), None) if drawn else None, relief_m)
