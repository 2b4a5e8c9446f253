"""Where a map's finished tiles go: into arrays, into files in a draft folder, or both."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing, suppress
from itertools import product
from pathlib import Path
from secrets import token_hex
from typing import NamedTuple

import numpy as np
import pyproj
import rasterio

from covmap._jit import Array
from covmap.geometry.grid import Tile
from covmap.io.assembly import Assembled, SheetFile, write_vrt
from covmap.io.drafts import RESUMABLE
from covmap.io.tile_files import SUFFIX, Layout, SavedTile, TileWriter, read_tiles
from covmap.layers import STORED_LAYERS
from covmap.threads import Progress, in_threads, with_progress

_MAX_KEPT_BYTES = 100_000_000  # a larger map that goes to disk is read back only when asked for


class TileFolder(NamedTuple):
    """The folder of a map's tiles, for any machine. One that finds the ``marker`` there shares the storage."""

    layout: Layout
    marker: Path

    def writer(self, tile: Tile, may_send: bool = False) -> TileWriter:
        """A writer of the tile's file. If it ``may_send`` the file to the client, it does so where it cannot write."""
        if may_send:
            with suppress(OSError):
                if self.marker.exists():
                    return self.writer(tile)
        return TileWriter(self.marker.with_name(token_hex(8) + SUFFIX), self.layout, tile, may_send)

    def assemble(self, _: object, file: SheetFile) -> Iterator[Assembled]:
        """A task for a worker. It yields nothing if the worker cannot do it, and the client then does."""
        with suppress(OSError):
            if self.marker.exists():
                yield file.assemble(self.marker.parent)


class TileStore:
    """A map's layers. ``arrays`` holds them if they are small and will be read, or if there is no ``draft``."""

    def __init__(self, layout: Layout, draft: Path | None, will_be_read: bool = True) -> None:
        self._layout, self._draft, self._saved, grid = layout, draft, list[SavedTile](), layout.grid
        shapes = {name: (len(own) or 1, grid.rows, grid.columns) for name, own in layout.bands.items()}
        size = sum(math.prod(shape) * np.dtype(STORED_LAYERS[name].dtype).itemsize for name, shape in shapes.items())
        kept = shapes if draft is None or (will_be_read and size <= _MAX_KEPT_BYTES) else {}
        self._stacks = {name: np.empty(shape, STORED_LAYERS[name].dtype) for name, shape in kept.items()}
        self.arrays = {name: stack if layout.bands[name] else stack[0] for name, stack in self._stacks.items()}
        self._is_saved = np.zeros([-(-count // layout.block_side) for count in (grid.rows, grid.columns)], bool)
        self._in_arrays = list[int]()  # the size of each raster that was put there
        self.folder = TileFolder(layout, draft / RESUMABLE / token_hex(8)) if draft else None
        if draft:
            (draft / RESUMABLE).mkdir(exist_ok=True)

    def begin(self) -> Iterator[Mapping[str, Array]]:
        """Take in the tiles that an earlier attempt finished, and yield the arrays that were saved with each."""
        if self.folder:
            for saved, arrays in read_tiles(self.folder.marker.parent, self._layout.grid):
                if not self._blocks(saved.tile).any():  # a cluster may have mapped it twice
                    self.add(saved)
                    yield arrays
            self.folder.marker.touch()

    def _blocks(self, tile: Tile) -> Array:
        side = self._layout.block_side
        rows, columns = -(-tile.rows // side), -(-tile.columns // side)
        return self._is_saved[tile.row // side :, tile.column // side :][:rows, :columns]

    def missing(self, region: Tile, side: int) -> list[Tile]:
        """The region's tiles that are still to be mapped. One that is partly saved is cut into smaller ones."""
        smaller = side // 2 if side & (side - 1) == 0 else self._layout.block_side
        return [
            part
            for tile in region.tiles(side)
            if not (saved := self._blocks(tile)).all()
            for part in (self.missing(tile, smaller) if saved.any() else [tile])
        ]

    def keep(self, tile: Tile, name: str, band: int, raster: Array) -> None:
        """Put a raster in the layer's array, if there is one. Thread-safe."""
        if name in self._stacks:
            self._stacks[name][band, tile.row :, tile.column :][: tile.rows, : tile.columns] = raster
            self._in_arrays.append(raster.size)

    def write(self, tile: Tile, name: str, band: int, raster: Array) -> None:
        """Store a single raster, for a map that is made layer by layer and is never resumed."""
        self.keep(tile, name, band, raster)
        if self.folder:
            with closing(self.folder.writer(tile)) as writer:
                writer.write(name, band, raster)
                self.add(writer.finish())

    def add(self, saved: SavedTile) -> None:
        if self.folder and saved.data is not None:
            self.folder.marker.with_name(saved.name).write_bytes(saved.data)
        self._saved.append(saved._replace(data=None))
        self._blocks(saved.tile)[:] = True

    def finish(
        self,
        crs: pyproj.CRS,
        tags: Mapping[str, str],
        threads: int,
        progress: Progress | None = None,
        on_workers: Callable[[list[SheetFile]], Iterable[Assembled]] | None = None,
    ) -> dict[str, dict[str, int]]:
        """Write the layers' files, and return the checksums of the GeoTIFFs by name."""
        assert self.folder and self._draft
        layout, folder, by_sheet, checksums = self._layout, self.folder.marker.parent, defaultdict(list), {}
        for saved in self._saved:
            by_sheet[layout.sheet_of(saved.tile)].append(saved)
        files = [
            SheetFile(layout, name, sheet, tiles, crs.to_wkt(), tags)
            for (sheet, tiles), name in product(by_sheet.items(), layout.bands)
        ]

        def assembled() -> Iterator[Assembled]:
            yield from on_workers(files) if on_workers else ()
            left = [file for file in files if file.file_name not in checksums]
            yield from in_threads(lambda file: file.assemble(folder), left, threads, "Writing", None)

        for name, temporary, checksum in with_progress(assembled(), len(files), "Writing", progress):
            (folder / temporary).replace(self._draft / name)
            checksums[name] = checksum
        for name in layout.bands if layout.sheet_side else ():
            write_vrt(layout, name, crs.to_wkt(), tags, self._draft)
        if sum(self._in_arrays) < sum(stack.size for stack in self._stacks.values()):  # another process mapped some
            for name, stack in self._stacks.items():
                with rasterio.open(self._draft / f"{name}.{'vrt' if layout.sheet_side else 'tif'}") as dataset:
                    dataset.read(out=stack)
        return checksums
