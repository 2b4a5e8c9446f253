"""Evaluates every sector's links to a set of receivers, and reduces them to the quantities of each pixel.

Masts are taken one at a time and merged into the best server so far, so memory does not grow with their number.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import chain, groupby
from typing import Any, NamedTuple

import numpy as np

from covmap._jit import Array
from covmap.geometry.grid import gap_m
from covmap.graph.pipeline import Pipeline, Scope
from covmap.graph.quantities import Graph
from covmap.network.best_server import ACCUMULATED, BestServer
from covmap.network.interference import InterferenceByPlace
from covmap.network.service import SERVICE_QUANTITIES
from covmap.network.signals import GAIN, Accumulator, RadioTable, SectorSignal, ThresholdTest
from covmap.propagation.terrain import OWN_HEIGHT_QUANTITIES
from covmap.scene.receivers import Places, Receivers
from covmap.scene.scene import Mast

# Receivers evaluated at a time: enough to hide Python's overhead, few enough to stay in the CPU's cache.
_CHUNK_SIZE = 131_072
_NO_GAIN_DB = np.zeros(_CHUNK_SIZE, np.float32)
_MAST_INPUTS = {"chunks", "chunk", *Mast._fields}
_HEIGHT = "receiver_height_m"
_HEIGHTS = _HEIGHT, "profile_height_m"


class Sector(NamedTuple):
    """A transmitter with its quantities wired. Sectors that have the same models share their graphs."""

    code: int
    mast: Mast
    radius_m: float
    peak_level_dbm: float  # the received power at the peak of the pattern, before any path loss
    loss: Graph
    gain: Graph | None  # None for an isotropic antenna
    parameters: dict[str, Any]


class Request(NamedTuple):
    """The ``quantities`` wanted at ``height_m`` above a ``floor``. Only ``servers`` may serve, but all interfere."""

    quantities: tuple[str, ...]
    height_m: float
    floor: int = 0
    servers: Collection[int] | None = None


class Network:
    """The sectors in one scene, ready to give any of ``quantities``. Threads may share it.

    A name in ``pixels`` is a quantity of the location or of the best received power. Any other belongs to a link, and
    a pixel takes the best server's value. With ``own_heights``, each receiver has its own height, given with its tile.
    """

    def __init__(
        self,
        scene: Scope,
        sectors: Iterable[Sector],
        radios: RadioTable,
        pixels: Graph,
        quantities: Iterable[str],
        own_heights: bool = False,
    ) -> None:
        self.radios, self._scene, self._pixel_graph = radios, scene, pixels
        self._own_heights, self._tile_inputs = own_heights, {"places", *[_HEIGHT] * own_heights}
        # Whether all that is needed can be computed for receivers of different heights together.
        self.takes_own_heights = pixels.can_vary(_HEIGHTS, quantities := tuple(quantities))
        self._storey_height_m = pixels.constants["storey_height_m"]
        self._parameters = self._height(Request((), 0.0))
        self._pixel_pipelines: dict[tuple[str, ...], tuple[Pipeline, set[str]]] = {}
        self.outage, self.covered = (ThresholdTest(pixels, name) for name in ("faded_outage", "covered"))
        outputs = sorted({"path_loss_db"} | self._of_link(self._pixel_pipeline(quantities)[1]) - {GAIN})
        self._pipelines: dict[int, Pipeline] = {}  # by the `id` of the graph
        masts = defaultdict(list)
        for sector in sectors:
            masts[sector.mast].append(sector)
            for graph, names in ((sector.loss, outputs), (sector.gain, [GAIN])):
                if graph is not None and id(graph) not in self._pipelines:
                    self._pipelines[id(graph)] = self._link_pipeline(graph, names, sector)
        # Sums over the masts must not depend on which others the scene holds.
        self._masts = sorted(masts.values(), key=lambda own: (radios.place[own[0].code], own[0].mast.height_m))
        reach = [(*own[0].mast.antenna[:2], max(each.radius_m for each in own)) for own in self._masts]
        self._x_m, self._y_m, self._radius_m = np.array(reach).reshape(-1, 3).T

    def _height(self, request: Request) -> dict[str, Any]:
        height_m = request.height_m + request.floor * self._storey_height_m
        return {"floor": request.floor} | ({} if self._own_heights else {_HEIGHT: height_m})

    def _link_pipeline(self, graph: Graph, outputs: list[str], sector: Sector) -> Pipeline:
        graph = Graph(graph, OWN_HEIGHT_QUANTITIES) if self._own_heights else graph
        self.takes_own_heights &= self._own_heights and graph.can_vary(_HEIGHTS, outputs)
        pipeline = Pipeline(graph, outputs, sector.parameters | self._parameters, persistent=True)
        if unknown := pipeline.inputs_of(outputs) - self._scene.inputs.keys() - self._tile_inputs - _MAST_INPUTS:
            raise ValueError(f"no quantity is called {', '.join(sorted(unknown))}")
        return pipeline

    def _pixel_pipeline(self, quantities: tuple[str, ...]) -> tuple[Pipeline, set[str]]:
        """The pipeline for those of ``quantities`` that belong to a pixel, and what it and the others need of links."""
        if quantities not in self._pixel_pipelines:
            formulas = {*self._pixel_graph, *self._pixel_graph.constants} - SERVICE_QUANTITIES.keys()
            fused = sorted(name for name in quantities if name in formulas)
            pipeline = Pipeline(self._pixel_graph, fused, self._parameters)
            needed = pipeline.inputs_of(quantities) - self._scene.inputs.keys() - self._tile_inputs - {"radios"}
            needed |= self.outage.link_inputs if needed & {"outage_below", "all_sites_outage"} else set()
            needed |= self.covered.link_inputs if "covering_sites" in needed else set()
            self._pixel_pipelines[quantities] = pipeline, needed
        return self._pixel_pipelines[quantities]

    @staticmethod
    def _of_link(needed: set[str]) -> set[str]:
        return needed - ACCUMULATED - {"outage_below"}

    def tile(self, places: Places, heights_m: Array | None = None, floor: int = 0) -> Scope:
        """The scope of a set of receivers, which holds all that is computed for them. Heights are above the floor."""
        own = {} if heights_m is None else {_HEIGHT: np.float32(heights_m + floor * self._storey_height_m)}
        tile = self._scene.within(places=places, **own)
        tile.idle_tasks = self._solvers(self._scene, self.value("receivers", tile, Request((), 0.0)))
        return tile

    def _solvers(self, scene: Scope, receivers: Receivers) -> Iterator[Callable[[], None]]:
        """The solvers that these receivers are likely to need."""
        for sector, *_ in self._masts:
            pipeline = self._pipelines[id(sector.loss)]
            if gap_m(receivers.block_boxes, *sector.mast.antenna[:2]).min() < min(pipeline.margin_m, sector.radius_m):
                yield partial(pipeline.solve, scene, sector.parameters)

    def value(self, name: str, tile: Scope, request: Request) -> Any:
        """A quantity of the receivers' locations."""
        return self._pixel_pipeline(())[0].value(name, tile, self._height(request))

    def serve(self, tile: Scope, requests: Sequence[Request], *also: Accumulator) -> Iterator[dict[str, Array]]:
        """Each request's quantities, as float32 with NaN for no value. The requests share all the tracing they can.

        Any further accumulators are given the signals at the first request's height.
        """
        size, radios = self.value("receivers", tile, requests[0]).x_m.size, self.radios
        needs = [self._pixel_pipeline(request.quantities)[1] for request in requests]
        best = [
            BestServer(radios, size, request.servers, sorted(self._of_link(needed)), needed, self.outage, self.covered)
            for request, needed in zip(requests, needs, strict=True)
        ]
        found = self._accumulate(tile, [*requests, *[requests[0]] * len(also)], [*best, *also])[: len(best)]
        if again := [k for k, each in enumerate(best) if each.needs_second_pass]:
            by_place = [InterferenceByPlace(radios, requests[k].servers, found[k]["server"]) for k in again]
            for k, more in zip(again, self._accumulate(tile, [requests[k] for k in again], by_place), strict=True):
                found[k] |= more
        for request, values in zip(requests, found, strict=True):
            pipeline, height = self._pixel_pipeline(request.quantities)[0], self._height(request)
            outage_below = partial(self.outage, values, values["rx_power_dbm"])
            scope = tile.within(**values, chunk=slice(0, size), radios=radios, outage_below=outage_below)
            fused = pipeline.evaluate(scope, height)
            others = {name: pipeline.value(name, scope, height) for name in request.quantities if name not in fused}
            yield {name: (fused | others)[name] for name in request.quantities}

    def _accumulate(
        self, tile: Scope, requests: Sequence[Request], accumulators: Sequence[Accumulator]
    ) -> list[dict[str, Array]]:
        """Pass every signal to the accumulators at its height that want it, and return their results."""
        by_height = defaultdict(list)
        for request, accumulator in zip(requests, accumulators, strict=True):
            by_height[Request((), request.height_m, request.floor)].append(accumulator)
        heights = {}
        for height, own in by_height.items():
            codes = [each.codes for each in own if each.codes is not None]
            heights[height] = set().union(*codes) if len(codes) == len(own) else None
        for signals in self.signals(tile, heights):
            for height, signal in signals:
                for accumulator in by_height[height]:
                    if accumulator.codes is None or signal.code in accumulator.codes:
                        accumulator.add(signal)
                del signal  # so that the next one reuses its memory, which is still in the CPU's cache
            for accumulator in accumulators:
                accumulator.end_place()
        return [accumulator.results() for accumulator in accumulators]

    def signals(
        self, tile: Scope, heights: Mapping[Request, Collection[int] | None]
    ) -> Iterator[Iterator[tuple[Request, SectorSignal]]]:
        """For each location in range, its sectors' signals at each height: for those codes, or all if None."""
        receivers, occupied = self.value("receivers", tile, next(iter(heights))), {}
        for height in heights:  # a block that lies wholly in a void, or off the floor, needs no paths
            occupied[height] = np.ones(len(receivers.block_boxes), bool)
            if self._scene["dem"] is not None:
                occupied[height] &= receivers.any_in_block(~np.isnan(self.value("elevation_m", tile, height)))
            if height.floor:
                occupied[height] &= receivers.any_in_block(self.value("present", tile, height) > 0)
        box = (*receivers.block_boxes[:, :2].min(axis=0), *receivers.block_boxes[:, 2:].max(axis=0))
        near = np.flatnonzero(gap_m(box, self._x_m, self._y_m) <= self._radius_m + 0.01).tolist()
        for _, here in groupby(near, lambda k: self.radios.place[self._masts[k][0].code]):
            yield chain.from_iterable(self._signals_of(k, tile, receivers, heights, occupied) for k in list(here))

    def _signals_of(
        self,
        k: int,
        tile: Scope,
        receivers: Receivers,
        heights: Mapping[Request, Collection[int] | None],
        occupied: Mapping[Request, Array],
    ) -> Iterator[tuple[Request, SectorSignal]]:
        sectors = {h: [s for s in self._masts[k] if codes is None or s.code in codes] for h, codes in heights.items()}
        if not (wanted := [height for height in heights if sectors[height]]):
            return
        in_reach = gap_m(receivers.block_boxes, self._x_m[k], self._y_m[k]) <= self._radius_m[k] + 0.01
        chunks = _chunks(in_reach & np.any([occupied[height] for height in wanted], axis=0), receivers)
        mast = tile.within(chunks=chunks, **self._masts[k][0].mast._asdict())
        for height in wanted:
            parameters = [sector.parameters | self._height(height) for sector in sectors[height]]
            for chunk in chunks if len(wanted) == 1 else _chunks(in_reach & occupied[height], receivers):
                scope, no_gain = mast.within(chunk=chunk), {GAIN: _NO_GAIN_DB[: chunk.stop - chunk.start]}
                for sector, own in zip(sectors[height], parameters, strict=True):
                    loss = self._pipelines[id(sector.loss)]
                    link = loss.evaluate(scope, own)
                    link |= no_gain if sector.gain is None else self._pipelines[id(sector.gain)].evaluate(scope, own)
                    value = partial(loss.value, scope=scope, parameters=own)
                    yield height, SectorSignal(sector.code, chunk, sector.peak_level_dbm, link, value)
                    del link, value  # or they would hold this chunk's arrays while the next is computed


def _chunks(blocks: Array, receivers: Receivers) -> list[slice]:
    """Slices of the receivers that together hold the chosen blocks."""
    padded = np.concatenate([[False], blocks, [False]])
    runs = (padded[1:] != padded[:-1]).nonzero()[0].reshape(-1, 2) * receivers.block
    return [
        slice(start, min(start + _CHUNK_SIZE, last, receivers.x_m.size))
        for first, last in runs.tolist()
        for start in range(first, last, _CHUNK_SIZE)
    ]
