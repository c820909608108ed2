"""The memory and disk that a job will take, told before it starts."""

from __future__ import annotations

from dataclasses import dataclass

from gep_raster.engine.evaluator import CACHE_BYTES
from gep_raster.engine.nodes import Raster
from gep_raster.engine.sources import MOST_CELLS
from gep_raster.engine.tiles import Job

_LIBRARIES = 330 * 2**20  # Python with its libraries and compiled kernels.
_READER_CACHES = 64 * 2**20
_BOOKKEEPING = 80  # Bytes a cell of a tile: source positions, true areas and zone weights.
_OVERLAPS = 40  # Bytes a cell of a finer source: the shares that it gives to the account's cells.
_ROW_IN_MEMORY, _ROW_ON_DISK = 150, 130  # Bytes.
_COMPRESSED = 2.7  # Bytes a cell of a float32 map. Noise takes 3.6, and a look-up by class under 1.
_OVERVIEWS = 4 / 3


@dataclass(frozen=True)
class Sizes:
    """In bytes."""

    memory: int
    disk: int


def estimate(job: Job, threads: int, cog: bool = False) -> Sizes:
    site, request, nodes = job.site, job.request, job.evaluator.nodes
    tile = min(job.layout.tile**2, site.grid.window.size)
    held = 4 * job.layers_held + _BOOKKEEPING
    sources = sum(
        4 * site.steps(node.variable) * site.region(node.grid).size
        for node in nodes
        if isinstance(node, Raster) and node.grid
    )
    zones = len(site.outlines().starts) - 1
    rows = zones * request.class_count // 2 * (len(request.sums) + len(request.maps) + 1)
    memory = (
        _LIBRARIES
        + min(sources, CACHE_BYTES + _READER_CACHES)
        + min(threads, len(job)) * (tile * held + _on_other_grids(job, tile))
        + zones * request.class_count * (1 + 3 * len(request.sums)) * 8
        + 80 * len(site.outlines().x)
        + rows * _ROW_IN_MEMORY
    )
    bands = sum(site.steps(node.variable) for node in request.maps.values())
    maps = bands * min(site.outlines().area, site.grid.window.size) * _COMPRESSED * (_OVERVIEWS if cog else 1)
    return Sizes(int(memory), int(maps + rows * _ROW_ON_DISK))


def _on_other_grids(job: Job, tile: int) -> float:
    """The bytes that a tile of so many cells takes on the grids that are evaluated for it alone."""
    site, evaluator = job.site, job.evaluator
    sources = (node.inputs[0] for node in evaluator.resampled)
    return sum(
        min(tile * site.cell_area(site.grid) / site.cell_area(grid), MOST_CELLS)
        * (_OVERLAPS + 4 * sum(node.grid == grid for node in evaluator.nodes))
        for grid in {node.grid for node in sources if node.grid and node not in evaluator.bundles}
    )
