"""Float32 GeoTIFFs whose blocks are compressed by whichever worker computed them.

GDAL writes the header of an empty, tiled file. Blocks are then appended, and entered in its block tables.
GDAL itself would compress in the one thread that owns the file, and could not resume after a kill.
"""

from __future__ import annotations

import math
import struct
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
import rasterio
import rasterio.shutil
from isal import isal_zlib

from gep_raster.declarations.variables import Array
from gep_raster.rasters.grid import Grid, Window
from gep_raster.rasters.reading import prepare_gdal

_TILE_OFFSETS, _TILE_BYTE_COUNTS = 324, 325
_INTEGERS = {3: "<u2", 4: "<u4", 16: "<u8"}
_CLASSIC_LIMIT = 3_900_000_000  # Bytes before compression, which can enlarge noise a little.
_WRITE_BYTES = 2**18  # Linux caches a larger write in large pages, which a virtual machine is slow to supply.


class Block(NamedTuple):
    number: int
    data: bytes


@dataclass(frozen=True)
class Layout:
    """How a grid is cut into tiles for work, and into blocks in a file. A tile is a whole number of blocks."""

    grid: Grid
    tile: int
    block: int

    @classmethod
    def of(cls, grid: Grid, chunk: int) -> Layout:
        """The chunk is rounded up to a multiple of 16, as TIFF requires, or above 512 to one of 256."""
        unit = 16 if chunk <= 512 else 256
        tile = math.ceil(min(chunk, max(grid.height, grid.width, 512)) / unit) * unit
        return cls(grid, tile, tile if tile <= 768 else math.gcd(tile, 512))

    @property
    def blocks_across(self) -> int:
        return math.ceil(self.grid.width / self.block)

    @property
    def blocks_in_band(self) -> int:
        return self.blocks_across * math.ceil(self.grid.height / self.block)

    def encode(self, values: Array, window: Window) -> Iterator[Block]:
        """The blocks under a window of one band or several. Their cells outside the window are missing."""
        for band, layer in enumerate(values.reshape(-1, *window.shape)):
            for block in window.blocks(self.block):
                part = block.overlap(window)
                if part == block:
                    cells = np.ascontiguousarray(layer[part.within(window)], "<f4")
                else:
                    cells = np.full(block.shape, np.nan, "<f4")
                    cells[part.within(block)] = layer[part.within(window)]
                number = block.top // self.block * self.blocks_across + block.left // self.block
                yield Block(band * self.blocks_in_band + number, _compress(cells))


def _compress(cells: Array) -> bytes:
    return isal_zlib.compress(cells.data, 1)


def create_geotiff(
    path: Path, layout: Layout, bands: Sequence[str], unit: str, tags: Mapping[str, str]
) -> None:
    """Write the header. `bands` are the bands' names."""
    size = 4 * len(bands) * layout.blocks_in_band * layout.block**2
    grid = layout.grid
    prepare_gdal()
    with rasterio.open(
        path, "w", driver="GTiff", dtype="float32", nodata=np.nan, count=len(bands),
        height=grid.height, width=grid.width, crs=grid.crs, transform=grid.transform,
        tiled=True, blockxsize=layout.block, blockysize=layout.block, interleave="band", compress="deflate",
        sparse_ok=True, endianness="little", bigtiff="yes" if size > _CLASSIC_LIMIT else "no",
    ) as target:  # fmt: skip
        target.update_tags(**tags)
        target.descriptions, target.units = tuple(bands), (unit,) * len(bands)


class BlockWriter:
    """Appends blocks to a file made by `create_geotiff`. They are part of the map only after `finish`."""

    def __init__(self, path: Path, layout: Layout) -> None:
        self._layout = layout
        self._file = path.open("r+b")
        tables = _find_tables(self._file)
        self._starts = tables[_TILE_OFFSETS][0], tables[_TILE_BYTE_COUNTS][0]
        self._offsets, self._sizes = tables[_TILE_OFFSETS][1], tables[_TILE_BYTE_COUNTS][1]
        self._end = self._file.seek(0, 2)

    def append(self, block: Block) -> int:
        """Returns where in the file the block went."""
        offset, data = self._end, memoryview(block.data)
        for start in range(0, len(data), _WRITE_BYTES):
            self._end += self._file.write(data[start : start + _WRITE_BYTES])
        self.enter(block.number, offset, len(block.data))
        return offset

    def enter(self, number: int, offset: int, size: int) -> None:
        self._offsets[number], self._sizes[number] = offset, size

    def read(self, offset: int, size: int) -> bytes:
        self._file.seek(offset)
        data = self._file.read(size)
        self._file.seek(self._end)
        return data

    def flush(self) -> None:
        self._file.flush()

    def truncate(self, size: int) -> None:
        self._end = self._file.seek(self._file.truncate(size))

    def finish(self) -> None:
        """Write the tables, and the blocks that were never given, since only GDAL reads a sparse file."""
        empty = _compress(np.full((self._layout.block,) * 2, np.nan, "<f4"))
        for number in np.flatnonzero(self._sizes == 0):
            self.append(Block(int(number), empty))
        for start, table in zip(self._starts, (self._offsets, self._sizes), strict=True):
            self._file.seek(start)
            self._file.write(table.tobytes())
        self.close()

    def close(self) -> None:
        self._file.close()


def _find_tables(file: BinaryIO) -> dict[int, tuple[int, Array]]:
    """The position of each of the two block tables in the file's first directory, and an empty copy."""
    header = file.read(16)
    big = header[2] == 43
    counter, entry = (struct.Struct(form) for form in (("<Q", "<HHQQ") if big else ("<H", "<HHII")))
    pointer = 8 if big else 4
    file.seek(int.from_bytes(header[pointer : 2 * pointer], "little"))
    tables = {}
    for _ in range(counter.unpack(file.read(counter.size))[0]):
        tag, kind, count, start = entry.unpack(file.read(entry.size))
        if tag in (_TILE_OFFSETS, _TILE_BYTE_COUNTS):
            table = np.zeros(count, _INTEGERS[kind])
            tables[tag] = file.tell() - pointer if table.nbytes <= pointer else start, table
    return tables


def copy_as_cog(source: Path, target: Path, threads: int) -> None:
    """A cloud-optimised copy, with overviews and statistics, which a GIS opens at once."""
    with rasterio.Env(GDAL_PAM_ENABLED="NO"):
        rasterio.shutil.copy(
            source, target, driver="COG", compress="deflate", level=1, bigtiff="if_safer",
            overview_resampling="average", statistics="yes", num_threads=threads,
        )  # fmt: skip
