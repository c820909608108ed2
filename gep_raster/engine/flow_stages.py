"""The stages that follow the water. They run on the grid of the DEM, in bounded memory.

A method with `scope="flow"` gets whole arrays, which may live in temporary files. Each of its inputs is a stage too,
so that the methods of a chain pass their arrays on without a copy, and an input that several need is computed once.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from gep_raster.declarations.evaluation import apply_formula
from gep_raster.declarations.methods import Method
from gep_raster.declarations.supplied import IN_ZONES
from gep_raster.declarations.variables import Array, Variable
from gep_raster.engine.domain import Domain
from gep_raster.engine.evaluator import Evaluator
from gep_raster.engine.nodes import CellProperty, ComputedRaster, Node, as_stored, check_shape, walk
from gep_raster.engine.stages import WholeGridLayer, extent_of_rasters
from gep_raster.large_arrays import (
    BAND_CELLS,
    BYTES_IN_MEMORY,
    cell_by_cell,
    in_parallel,
    release,
    using_threads,
    zeros,
)
from gep_raster.rasters.grid import Grid, Window

_BLOCK_ROWS = 256  # Inputs are evaluated in wide blocks, because their arrays are stored row by row.
_BLOCK_COLUMNS = 1024
_BYTES_PER_CELL = 4
_SCRATCH_BYTES_PER_CELL = 16  # These are the order of the flow, and the sums of the stage that is running.
_SCANNED_BYTES_PER_CELL = 5  # A step that follows whole rivers or flats may touch this much of the files.
_BYTES_PER_BAND_CELL = 60  # A thread holds two bands of about six arrays, some of which are float64.


class FlowArea:
    """The cells that a chain of flow stages covers."""

    def __init__(self, account: Domain, grid: Grid, window: Window) -> None:
        self.grid = grid
        self.window = window
        self.domain = account.on(grid.cut(window))


def flow_window(account: Domain, node: Node, grid: Grid) -> Window:
    """Return the cells on which a node is routed: all that its rasters cover, unless it is masked by the zones."""
    window = extent_of_rasters((node,), grid) or account.region(grid)
    if any(source.variable.name == IN_ZONES.name for source in walk([node])):
        in_zones = window.overlap(account.outlines(grid).window)
        if in_zones.size:
            return in_zones
    return window


def follows_flow(node: Node) -> bool:
    """Return whether a node comes from a flow stage, and is still on the grid of that stage."""
    return any(
        isinstance(source, ComputedRaster)
        and isinstance(source.layer, FlowStage)
        and source.grid == node.grid
        for source in walk([node])
    )


def flow_sizes(nodes: Iterable[Node], threads: int) -> tuple[int, int]:
    """Estimate the bytes that the flow stages among some nodes take: in memory, and in temporary files."""
    layers = [node.layer for node in nodes if isinstance(node, ComputedRaster)]
    sizes = [layer.area.window.size for layer in layers if isinstance(layer, FlowLayer)]
    if not sizes:
        return 0, 0
    largest = max(sizes)
    arrays = _BYTES_PER_CELL * sum(sizes) + _SCRATCH_BYTES_PER_CELL * largest
    if arrays <= BYTES_IN_MEMORY:
        return arrays, 0
    mapped = threads * _BYTES_PER_BAND_CELL * BAND_CELLS + _SCANNED_BYTES_PER_CELL * largest
    return BYTES_IN_MEMORY + mapped, arrays - BYTES_IN_MEMORY


class FlowLayer(WholeGridLayer):
    """A layer that has the cells of a `FlowArea`."""

    def __init__(self, area: FlowArea, variable: Variable, sources: tuple[Node, ...]) -> None:
        evaluator = Evaluator(area.domain, sources, dict.fromkeys(sources, area.window))
        super().__init__(variable, area.domain.grid, evaluator)
        self.area = area
        self.striped = False


class FlowInput(FlowLayer):
    """All the cells of a node that a flow stage takes."""

    def __init__(self, area: FlowArea, node: Node) -> None:
        super().__init__(area, node.variable, (node,))
        self.waiting_stages = 0

    def finish_one_stage(self) -> None:
        """Drop the cells after the last stage that takes them, before the system spends time writing them to disk."""
        self.waiting_stages -= 1
        if self.waiting_stages <= 0:
            self._cells = None

    def content(self) -> object:
        return self.area.window

    def compute(self, threads: int) -> Array:
        (node,) = self.sources
        whole = self.area.window
        cells = zeros(whole.shape, Domain.nodata(self.variable).dtype)

        def write(top: int) -> None:
            band = whole._replace(top=top, bottom=min(top + _BLOCK_ROWS, whole.bottom))
            for left in range(band.left, band.right, _BLOCK_COLUMNS):
                block = band._replace(left=left, right=min(left + _BLOCK_COLUMNS, band.right))
                cells[block.within(whole)] = self.evaluator.window(block, self.area.grid).value(node)
            release(cells[band.within(whole)])

        with using_threads(threads):
            in_parallel(write, range(whole.top, whole.bottom, _BLOCK_ROWS))
        self.evaluator.close()
        return cells


class FlowStage(FlowLayer):
    """The result of a method with `scope="flow"`.

    The method gets a single number as it is, and a property of the cells as one column, from the middle of the grid.
    """

    def __init__(self, area: FlowArea, method: Method, inputs: tuple[Node, ...]) -> None:
        super().__init__(area, method.output, inputs)
        self.method = method
        layers = [node.layer for node in inputs if isinstance(node, ComputedRaster)]
        self._stored_inputs = [layer for layer in layers if isinstance(layer, FlowInput)]
        for layer in self._stored_inputs:
            layer.waiting_stages += 1

    def content(self) -> object:
        return self.method, self.area.window

    def compute(self, threads: int) -> Array:
        values = {node.variable.name: self._whole(node, threads) for node in self.sources}
        shape = self.area.window.shape
        dtype = Domain.nodata(self.variable).dtype
        with using_threads(threads):
            result = apply_formula(self.method, values)
            for layer in self._stored_inputs:
                layer.finish_one_stage()
            check_shape(self.method, result, shape)
            if result.shape != shape:
                return np.broadcast_to(as_stored(self.variable, result), shape)
            # A mask takes a quarter of the space, so it is converted only when it is read.
            if result.dtype in (dtype, np.bool_):
                return result
            return cell_by_cell(lambda values: as_stored(self.variable, values), result, dtype=dtype)

    def _whole(self, node: Node, threads: int) -> Array:
        if isinstance(node, CellProperty):
            window = self.area.window
            middle = (window.left + window.right) // 2
            column = window._replace(left=middle, right=middle + 1)
            return self.evaluator.window(column, self.area.grid).filled(node)
        if isinstance(node, ComputedRaster) and isinstance(node.layer, FlowLayer):
            return node.layer.cells(threads)
        return self.evaluator.uniform[node]
