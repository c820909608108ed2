"""Layers that the engine computes itself, and then reads as it reads a file.

A stage is such a layer. It holds the result of a method that needs the whole grid at once.
"""

from __future__ import annotations

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from gep_raster.declarations.evaluation import apply_formula, evaluate
from gep_raster.declarations.methods import Method
from gep_raster.declarations.variables import Array, Variable
from gep_raster.engine.domain import Domain, enclosing
from gep_raster.engine.evaluator import Evaluator
from gep_raster.engine.nodes import InZones, Node, Raster, as_stored, check_shape, walk
from gep_raster.large_arrays import in_parallel, release, temporary_array, using_threads
from gep_raster.rasters.grid import Grid, Window

BLOCK_SIDES = {"year": 512, "month": 256, "day": 64}
"""The side of the blocks in which a variable is evaluated outside the tile loop. A series needs more memory."""
_COPIES = 3  # A formula on whole arrays holds its inputs and its result, and about two more arrays of each.


class ComputedLayer(ABC):
    """A layer whose cells are computed. `Graph.raster` makes its node."""

    files: tuple[Path, ...] = ()
    sources: tuple[Node, ...] = ()
    """The nodes that it is computed from."""
    peak_bytes = 0
    """The memory that `prepare` takes."""
    striped = False

    def __init__(self, variable: Variable, grid: Grid) -> None:
        self.variable = variable
        self.grid = grid

    @abstractmethod
    def read(
        self, window: Window, steps: slice | None = None, in_zones: InZones | None = None, /
    ) -> Array: ...

    @abstractmethod
    def content(self) -> object:
        """Return all that its cells depend on, apart from its grid and its `sources`, for its content key."""

    def prepare(self, threads: int) -> None:  # noqa: B027  Most layers have nothing to prepare.
        """Do the work that must be finished before the first tile."""

    def close(self) -> None:  # noqa: B027  Most layers hold no file.
        """Close the input files."""


class LayerOfNodes(ComputedLayer, ABC):
    """A layer with its own evaluator, so that it never waits for a block that a tile is still computing."""

    def __init__(self, variable: Variable, grid: Grid, evaluator: Evaluator) -> None:
        super().__init__(variable, grid)
        self.evaluator = evaluator
        self.sources = evaluator.outputs
        self.striped = evaluator.reads_strips

    def prepare(self, threads: int) -> None:
        self.evaluator.prepare(threads)

    def close(self) -> None:
        self.evaluator.close()


class NodeLayer(LayerOfNodes):
    """One node, read as a layer. It may have another calendar than the tiles that read it."""

    def __init__(self, domain: Domain, node: Node) -> None:
        assert node.grid is not None
        super().__init__(node.variable, node.grid, Evaluator(domain, [node]))
        self._domain = domain
        self._node = node

    def read(self, window: Window, steps: slice | None = None, in_zones: InZones | None = None, /) -> Array:
        evaluator = self.evaluator
        if window.overlap(self._domain.region(self.grid)) != window:  # A halo reaches beyond the account.
            evaluator = Evaluator(self._domain, [self._node], {self._node: window})
        return evaluator.window(window, self.grid).filled(self._node)

    def content(self) -> object:
        return self._domain.days


class WholeGridLayer(LayerOfNodes, ABC):
    """A layer that is computed once, as a whole. Worker processes get the finished cells."""

    def __init__(self, variable: Variable, grid: Grid, evaluator: Evaluator) -> None:
        super().__init__(variable, grid, evaluator)
        self._cells: Array | None = None
        self._lock = threading.Lock()
        self._equal_layer: WholeGridLayer | None = None
        self.cached: Callable[[Callable[[], Array]], Array] | None = None
        """If set, this is given the function that computes the cells. It may return an earlier run's instead."""

    def share_cells_of(self, other: WholeGridLayer) -> None:
        """Take the cells from a layer that has the same content key, so that they are computed once."""
        if other is not self:
            self._equal_layer = other

    @abstractmethod
    def compute(self, threads: int) -> Array: ...

    def prepare(self, threads: int) -> None:
        self.cells(threads)

    def cells(self, threads: int = 1) -> Array:
        if self._equal_layer:
            return self._equal_layer.cells(threads)
        with self._lock:
            if self._cells is None:

                def compute() -> Array:
                    self.evaluator.prepare(threads)
                    return self.compute(threads)

                self._cells = self.cached(compute) if self.cached else compute()
            return self._cells

    def read(self, window: Window, steps: slice | None = None, in_zones: InZones | None = None, /) -> Array:
        cells = self.cells()
        if steps is not None:
            cells = cells[steps]
        shape = (*cells.shape[:-2], *window.shape)
        nodata = Domain.nodata(self.variable)
        inside = window.overlap(self.grid.window)
        values = np.empty(shape, nodata.dtype) if inside == window else np.full(shape, nodata)
        if inside.size:
            rows, columns = inside.within(self.grid.window)
            values[..., *inside.within(window)] = cells[..., rows, columns]
            if cells.ndim == 2:
                release(cells[rows])
        return values

    def __getstate__(self) -> dict[str, Any]:
        cells = np.asarray(self.cells())
        return vars(self) | {"_cells": cells, "_lock": None, "cached": None, "_equal_layer": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__ = state | {"_lock": threading.Lock()}


class Stage(WholeGridLayer):
    """The result of a method with `scope="grid"`.

    Its inputs are written to temporary files tile by tile. The method then runs once, over the full extent of the
    rasters on its grid, because water and other flows do not stop at the border of the zones.
    """

    def __init__(self, account: Domain, method: Method, inputs: tuple[Node, ...], grid: Grid) -> None:
        self.method = method
        self._inputs_grid = grid
        self._window = extent_of_rasters(inputs, grid) or account.region(grid)
        self._domain = account.on(grid.cut(self._window))
        evaluator = Evaluator(self._domain, inputs, dict.fromkeys(inputs, self._window))
        super().__init__(method.output, self._domain.grid, evaluator)
        variables = [method.output, *(node.variable for node in inputs if node.grid)]
        layer_count = sum(map(self._domain.steps, variables))
        self.peak_bytes = _COPIES * np.float32().itemsize * self._window.size * layer_count

    def content(self) -> object:
        is_daily = self.method.sums_days or self.variable.step == "day"
        return self.method, self._domain.days if is_daily else None

    def compute(self, threads: int) -> Array:
        values = self._write_inputs(threads)
        if self.method.sums_days:
            result = evaluate(self.method, values, self._domain.year).result
        else:
            result = apply_formula(self.method, values)
        cells = self._array_on_disk(self.variable)
        check_shape(self.method, result, cells.shape)
        cells[...] = as_stored(self.variable, result)
        return cells

    def _write_inputs(self, threads: int) -> dict[str, Array]:
        """Evaluate every input on the whole extent. As with a halo, the first input is always a full array."""
        on_disk = {
            node: self._array_on_disk(node.variable)
            for position, node in enumerate(self.sources)
            if node.grid or position == 0
        }

        def write(block: Window) -> None:
            tile = block.overlap(self._window)
            evaluator = self.evaluator.window(tile, self._inputs_grid)
            for node, array in on_disk.items():
                array[..., *tile.within(self._window)] = evaluator.filled(node)

        side = min((BLOCK_SIDES[node.variable.step] for node in on_disk), default=BLOCK_SIDES["year"])
        with using_threads(threads):
            in_parallel(write, self._window.blocks(side))
        values = self.evaluator.uniform | on_disk
        return {node.variable.name: values[node] for node in self.sources}

    def _array_on_disk(self, variable: Variable) -> Array:
        shape = self._domain.shape(variable, self._window)
        return temporary_array(shape, Domain.nodata(variable).dtype)


def extent_of_rasters(inputs: tuple[Node, ...], grid: Grid) -> Window | None:
    """Return the window that holds all the rasters that the inputs read on a grid, if there are any."""
    rasters = [node for node in walk(inputs) if isinstance(node, Raster) and node.grid == grid]
    windows = [node.layer.grid.window.shifted(*node.corner) for node in rasters]
    return enclosing(*windows) if windows else None
