"""What all the windows of one evaluation share: the graph's outputs, and blocks of other grids."""

from __future__ import annotations

import time
from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import cast

import numpy as np

from gep_raster.declarations.variables import Array
from gep_raster.engine.bundles import Bundle, bundle
from gep_raster.engine.classes import lacking_classes
from gep_raster.engine.frame import Frame
from gep_raster.engine.graph import Graph
from gep_raster.engine.nodes import Derived, Lookup, Node, Raster, Resampled, walk
from gep_raster.engine.zonal import Weights
from gep_raster.errors import Problems
from gep_raster.rasters.grid import Grid, Window
from gep_raster.rasters.reading.sharing import Memo

CACHE_BYTES = 64 * 2**20
_BLOCK, _DAILY_BLOCK = 256, 128  # Cells along the side of a far coarser grid's block.
_CENSUS_SECONDS = 60


_Place = tuple[Grid, Window, int | None]  # With a month, for days.


class _Block(dict[Bundle, Array]):
    """The values of all of a grid's bundles on one window."""

    @property
    def nbytes(self) -> int:
        return sum(values.nbytes for values in self.values())


class Evaluator:
    """Evaluates some nodes on any window. It is safe to share among threads, and to send to a worker."""

    def __init__(self, graph: Graph, outputs: Iterable[Node]) -> None:
        self.site = graph.site
        outputs = list(outputs)
        self.nodes = walk(outputs)
        self.uses = Counter([*outputs, *(one for node in self.nodes for one in node.inputs)])
        """How many nodes take each as an input, and one more if it is an output."""
        self.uniform = {
            node: graph.value_of(node).astype(np.float32) for node in self.nodes if node.grid is None
        }
        self.reads_strips = any(isinstance(node, Raster) and node.layer.striped for node in self.nodes)
        self.resampled = [node for node in self.nodes if isinstance(node, Resampled)]
        self.bundles = bundle((node.inputs[0] for node in self.resampled), self.site)
        self.month_reducers = _group_month_reducers(self.nodes)
        self.halos: dict[Grid | None, int] = defaultdict(int)
        for node in self.nodes:
            if isinstance(node, Derived):
                self.halos[node.grid] = max(self.halos[node.grid], node.halo)
        self._blocks: Memo[_Place, _Block] = Memo(CACHE_BYTES)

    def frame(self, window: Window, grid: Grid | None = None, month: int | None = None) -> Frame:
        return Frame(self, grid or self.site.grid, window, month=month)

    def close(self) -> None:
        """Let go of the input files."""
        self._blocks.clear()
        for node in self.nodes:
            if isinstance(node, Raster):
                node.layer.close()

    def source_values(self, bundle: Bundle, window: Window, month: int | None) -> Array:
        """On a window of the bundle's own grid, put together from blocks that neighbouring tiles share."""
        site, grid, variable = self.site, bundle.grid, bundle.nodes[0].variable
        region, month = site.region(grid), month if bundle.daily else None
        side = _DAILY_BLOCK if bundle.daily else _BLOCK
        missing, wanted = site.missing(variable), window.overlap(region)
        out = np.empty((len(bundle.nodes), *site.shape(variable, window, month)), missing.dtype)
        if wanted != window:
            out.fill(missing)
        # Blocks start at the region's corner, so that a small region is a single block.
        blocks = wanted.shifted(-region.top, -region.left).blocks(side) if wanted.size else ()
        places = [(grid, block.shifted(region.top, region.left).overlap(region), month) for block in blocks]
        for (_, whole, _), values in self._blocks.each(places, self._block):
            part = whole.overlap(window)
            out[..., *part.within(window)] = values[bundle][..., *part.within(whole)]
        return out

    def _block(self, place: _Place) -> _Block:
        grid, window, month = place
        frame = Frame(self, grid, window, month=month)
        return _Block(
            (one, np.stack([frame.filled(node) for node in one.nodes]))
            for one in dict.fromkeys(self.bundles.values())
            if one.grid == grid and one.daily == (month is not None)
        )

    def refuse_classes(self, classes: Node) -> None:
        """Stop the run, listing every class in the zones that a look-up lacks, with its area."""
        hectares, complete = self.census(classes)
        problems = Problems()
        for node in self.nodes:
            looks_up = isinstance(node, Lookup) and node.inputs[0] is classes
            if looks_up and (error := lacking_classes(cast(Lookup, node), hectares, complete)):
                problems.add(error)
        problems.raise_any()

    def census(self, classes: Node) -> tuple[dict[int, float], bool]:
        """The hectares of each class in the zones, and whether there was time to count them all."""
        grid = classes.grid
        assert grid is not None
        outlines, deadline = self.site.outlines(grid), time.monotonic() + _CENSUS_SECONDS
        hectares: Counter[int] = Counter()
        for block in outlines.window.blocks(1024):
            coverage = outlines.cover(block.overlap(outlines.window))
            if not len(coverage.runs):
                continue
            frame = self.frame(coverage.window, grid)
            found = frame.classes(classes)
            areas = Weights.of(coverage, frame.ground, found.positions.view(np.int32), len(found.codes)).areas
            areas = areas.reshape(-1, len(found.codes)).sum(axis=0) / 1e4
            hectares.update({code: area for code, area in zip(found.codes, areas, strict=True) if area > 0})
            if time.monotonic() > deadline:
                return dict(hectares), False
        return dict(hectares), True


def _group_month_reducers(nodes: list[Node]) -> dict[Node, list[Node]]:
    """For each node that reduces months to a year, those that can share its pass over the months."""
    depth: dict[Node, int] = {}
    groups: dict[tuple[Grid, int], list[Node]] = defaultdict(list)
    for node in nodes:
        depth[node] = max((depth[one] for one in node.inputs), default=0)
        if (
            isinstance(node, Derived)
            and node.grid is not None
            and node.variable.step == "year"
            and not (node.halo or node.method.sums_days)
            and any(one.variable.step == "month" and one.grid for one in node.inputs)
        ):
            depth[node] += 1
            groups[node.grid, depth[node]].append(node)
    return {
        node: [
            other
            for other in group
            if any(one.variable.step == "month" and one.grid and one in other.inputs for one in node.inputs)
        ]
        for group in groups.values()
        for node in group
    }
