"""Evaluates the nodes of a graph on windows of cells.

An `Evaluator` holds what all windows share. A `WindowEvaluator` computes the nodes of one window, each when it is
first needed.
"""

from __future__ import annotations

import time
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence

import numpy as np

from gep_raster.declarations.compiling import run_program
from gep_raster.declarations.evaluation import apply_formula, evaluate, has_nodata, join_months, months_of
from gep_raster.declarations.units import M2_PER_HECTARE
from gep_raster.declarations.variables import NO_CLASS, Array
from gep_raster.engine.classes import ClassIndex, missing_classes_error, where_classified
from gep_raster.engine.domain import Domain, enclosing, window_under
from gep_raster.engine.fusion import FusedNode, fuse
from gep_raster.engine.nodes import (
    ByZone,
    CellProperty,
    Combined,
    ComputedRaster,
    Derived,
    Lookup,
    Node,
    Raster,
    Resampled,
    as_stored,
    check_shape,
    uniform_value,
    walk,
)
from gep_raster.engine.window_resampler import SourceGrids, WindowResampler
from gep_raster.engine.zonal import Weights
from gep_raster.errors import Problems, located
from gep_raster.rasters.caching import cached_property
from gep_raster.rasters.cell_geometry import FIELDS
from gep_raster.rasters.coverage import Coverage
from gep_raster.rasters.grid import Grid, Window
from gep_raster.rasters.lattice import LatticeWindow

_SECONDS_TO_COUNT_CLASSES = 60
_COUNTING_BLOCK_SIDE = 1024

# A window with more cells than _WHOLE_CELLS takes its months in strips. Larger strips take more memory and are no
# quicker, and smaller ones spend more time under the GIL. The rows of a strip are an odd number, because months that
# lie a multiple of 64 kB apart compete for the same places in the processor's cache.
_WHOLE_CELLS = 256 * 256
_STRIP_CELLS = 96 * 768


class Evaluator:
    """Evaluates some outputs on any window. It is safe to share among threads, and to send to a worker."""

    def __init__(
        self, domain: Domain, outputs: Iterable[Node], windows: Mapping[Node, Window] | None = None
    ) -> None:
        """`windows` are given for the outputs that will be read beyond the account."""
        self.outputs = tuple(outputs)
        self.nodes = walk(self.outputs)
        self.domain = domain.with_extents(_source_extents(domain, self.nodes, windows or {}))
        self.fuse_except(())
        self.uniform = {
            node: uniform_value(node).astype(np.float32) for node in self.nodes if node.grid is None
        }
        self.reads_strips = any(isinstance(node, Raster) and node.layer.striped for node in self.nodes)
        self.month_reducers = _group_month_reducers(self.nodes)
        self.paddings = _paddings(self.nodes)
        resampled = [node for node in self.nodes if isinstance(node, Resampled)]
        self.source_grids = SourceGrids(self.domain, resampled, self.window)

    def fuse_except(self, separate: Iterable[Node]) -> None:
        """Join the nodes into compiled loops. The outputs and the `separate` nodes still get arrays of their own."""
        self.fused = fuse(self.domain, self.nodes, {*self.outputs, *separate})
        self.use_counts = Counter(self.outputs)
        """How many nodes take each node as an input. An output counts once more."""
        for node in self.nodes:
            is_inside_another = node in self.fused and self.fused[node] is None
            if not is_inside_another:
                self.use_counts.update(self.inputs_of(node))

    def inputs_of(self, node: Node) -> tuple[Node, ...]:
        """Return the nodes whose arrays are needed to compute a node."""
        return (self.fused.get(node) or node).inputs

    def window(self, window: Window, grid: Grid | None = None, month: int | None = None) -> WindowEvaluator:
        """Start to evaluate a window, by default of the account grid. Daily variables need their `month`."""
        return WindowEvaluator(self, grid or self.domain.grid, window, month=month)

    def prepare(self, threads: int) -> None:
        """Compute the stages, which must be finished before the first tile."""
        for node in self.nodes:
            if isinstance(node, ComputedRaster):
                with located(node.place):
                    node.layer.prepare(threads)

    def close(self, but: Collection[Node] = ()) -> None:
        """Close the input files, and empty the cache. The nodes in `but` keep their files and decoded blocks."""
        self.source_grids.clear()
        for node in self.nodes:
            if isinstance(node, Raster) and node not in but:
                node.layer.close()

    def refuse_missing_classes(self, classes: Node) -> None:
        """Stop the run, and list every class in the zones that a lookup has no value for, with its area."""
        hectares, is_complete = self._class_areas(classes)
        problems = Problems()
        for node in self.nodes:
            if isinstance(node, Lookup) and node.inputs[0] is classes:
                error = missing_classes_error(node, hectares, is_complete)
                if error:
                    problems.add(error)
        problems.raise_any()

    def _class_areas(self, classes: Node) -> tuple[dict[int, float], bool]:
        """Return the hectares of each class in the zones, and whether there was time to count them all."""
        grid = classes.grid
        assert grid is not None
        outlines = self.domain.outlines(grid)
        deadline = time.monotonic() + _SECONDS_TO_COUNT_CLASSES
        hectares: Counter[int] = Counter()
        for block in outlines.window.blocks(_COUNTING_BLOCK_SIDE):
            coverage = outlines.cover(block.overlap(outlines.window))
            if not len(coverage.runs):
                continue
            evaluator = self.window(coverage.window, grid)
            index = evaluator.classes(classes)
            weights = Weights.of(
                coverage, evaluator.geometry, index.positions.view(np.int32), len(index.codes)
            )
            areas = weights.areas.reshape(-1, len(index.codes)).sum(axis=0) / M2_PER_HECTARE
            hectares.update({code: area for code, area in zip(index.codes, areas, strict=True) if area > 0})
            if time.monotonic() > deadline:
                return dict(hectares), False
        return dict(hectares), True


class WindowEvaluator:
    """The values of nodes on one window of one grid.

    To save memory, series are computed in an inner evaluator, which takes all other values from its `outer` one.
    It holds either a strip of rows, for monthly variables, or the days of one `month`, for daily variables.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        grid: Grid,
        window: Window,
        outer: WindowEvaluator | None = None,
        month: int | None = None,
    ) -> None:
        self.evaluator = evaluator
        self.domain = evaluator.domain
        self.grid = grid
        self.window = window
        self.outer = outer
        self.month = month
        self._values: dict[Node, Array] = {}
        self._computed: set[Node] = set()
        self._use_counts: Counter[Node] = Counter()
        self._has_nodata: dict[Node, bool] = {}
        self._class_indexes: dict[Node, ClassIndex] = {}
        self._inherited_indexes: dict[Node, ClassIndex] = {}
        """Classes that are looked up from other classes reuse their positions. A code may then be listed twice."""
        self._padded: dict[int, WindowEvaluator] = {}

    def value(self, node: Node) -> Array:
        """Return an array that broadcasts to the window. It is shared, so do not change it."""
        if node not in self._values:
            self._values[node] = self._compute(node)
            self._release_inputs(node)
        return self._values[node]

    def filled(self, node: Node) -> Array:
        """Return the value as a contiguous array with every cell written out."""
        value = self.value(node)
        shape = self._shape(node, self.window)
        if value.shape == shape:
            return np.ascontiguousarray(value)
        return np.broadcast_to(value, shape).copy()

    def classes(self, node: Node) -> ClassIndex:
        if node not in self._class_indexes:
            self._class_indexes[node] = ClassIndex.of(self.filled(node))
        return self._class_indexes[node]

    def under(self, grid: Grid) -> WindowEvaluator:
        """Return the evaluator of the finer cells that this window's values are averaged from."""
        window = self._resampler.cells_under(grid)
        finer = self.evaluator.window(window, grid)
        self._resampler.reuse(grid, window, finer)
        return finer

    @cached_property
    def coverage(self) -> Coverage:
        return self.domain.outlines(self.grid).cover(self.window)

    @cached_property
    def geometry(self) -> LatticeWindow:
        return self.domain.geometry(self.grid).over(self.window)

    @cached_property
    def _zone_index(self) -> ClassIndex:
        """The zone that covers most of each cell. The first code is for the cells outside all zones."""
        positions = self.coverage.majority_zone + 1
        return ClassIndex([NO_CLASS, *self.coverage.zones.tolist()], positions.view(np.uint32))

    @cached_property
    def _resampler(self) -> WindowResampler:
        if self.outer and self.month is not None:
            return self.outer._resampler.in_month(self.month)
        return WindowResampler(self.evaluator.source_grids, self.grid, self.window, self.month)

    @property
    def _is_strip(self) -> bool:
        return self.outer is not None and self.month is None

    def _days_of(self, node: Node) -> slice | None:
        """Return the days of this evaluator's month, if the node is daily."""
        if self.month is None or node.variable.step != "day":
            return None
        return list(months_of(self.domain.days))[self.month]

    def _shape(self, node: Node, window: Window) -> tuple[int, ...]:
        return self.domain.shape(node.variable, window, self.month)

    def _release_inputs(self, node: Node) -> None:
        """Drop the inputs that no other node needs, so that the next array reuses memory in the CPU's cache."""
        if node in self._computed:
            return
        self._computed.add(node)
        for source in self.evaluator.inputs_of(node):
            self._use_counts[source] += 1
            if self._use_counts[source] == self.evaluator.use_counts[source]:
                self._values.pop(source, None)
                self._class_indexes.pop(source, None)
                self._inherited_indexes.pop(source, None)

    def _compute(self, node: Node) -> Array:
        if node.grid is None:
            value = self.evaluator.uniform[node]
            days = self._days_of(node)
            return value if days is None else value[days]
        if self.outer and not self._is_computed_inside(node):
            return self._crop(self.outer.value(node), self.outer.window)
        match node:
            case Raster():
                return self._read(node)
            case Resampled():
                return self._resample(node)
            case Lookup():
                return self._look_up(node)
            case Derived():
                return self._derive(node)
            case Combined():
                return self._combine(node)
            case CellProperty():
                return self.geometry.field(FIELDS.index(node.variable.name), np.float32)
            case ByZone():
                values = np.append(np.nan, node.values[self.coverage.zones]).astype(np.float32)
                return self._with_time_axis(node, self._zone_index.spread(values))
        raise TypeError(node)

    def _is_computed_inside(self, node: Node) -> bool:
        """Whether this inner evaluator computes a node itself, and does not take it from the outer one."""
        assert self.outer is not None
        if self.month is not None:
            return node.variable.step == "day"
        if node.variable.step != "month" or node in self.outer._values:
            return False
        if isinstance(node, Derived):
            return not (node.halo or node.method.sums_days)
        if isinstance(node, Resampled):
            return self.outer._resampler.fits_in_memory(node)
        return isinstance(node, Combined)

    def _crop(self, value: Array, larger: Window) -> Array:
        """Return this window's part of a value on a larger window."""
        if value.shape[-2:] != larger.shape:
            return value
        return value[..., *self.window.within(larger)]

    def _with_time_axis(self, node: Node, value: Array) -> Array:
        """Give a series its time axis, even if one layer holds for every step."""
        if node.variable.step == "year" or (value.ndim == 3 and len(value) > 1):
            return value
        return np.broadcast_to(value, self._shape(node, self.window))

    def _read(self, node: Raster) -> Array:
        window = self.window.shifted(-node.corner[0], -node.corner[1])
        with located(node.place):
            return node.layer.read(window, self._days_of(node), self.domain.in_zones)

    def _resample(self, node: Resampled) -> Array:
        if self.outer and self._is_strip:
            rows, _ = self.window.within(self.outer.window)
            return self.outer._resampler.resample(node, rows)
        if self._resampler.fits_in_memory(node):
            return self._resampler.resample(node)
        self._values.update(self._resampler.resample_in_parts(node))
        return self._values[node]

    def _look_up(self, node: Lookup) -> Array:
        (source,) = node.inputs
        self.value(source)
        classes = self._inherited_indexes.get(source) or self.classes(source)
        absent = classes.absent_from(node.values)
        if absent and np.isin(self.filled(source)[self.coverage.touched], absent).any():
            self.evaluator.refuse_missing_classes(source)
            # The count of all the classes ran out of time before it reached this window.
            error = missing_classes_error(node, dict.fromkeys(absent, 0.0), complete=False)
            assert error is not None
            raise error
        table = classes.table(node.values, self.domain.nodata(node.variable))
        self._has_nodata[node] = has_nodata(table)
        if node.variable.kind == "classes":
            self._inherited_indexes[node] = ClassIndex(table.tolist(), classes.positions)
        return self._with_time_axis(node, classes.spread(table))

    def _combine(self, node: Combined) -> Array:
        if node.function is where_classified:
            values, classes = node.inputs
            self.value(classes)  # A lookup then knows from its table whether it has nodata.
            if values in self.evaluator.inputs_of(node) and not self._may_have_nodata(classes):
                return self.value(values)
        fused = self.evaluator.fused.get(node)
        if fused:
            return self._run(fused)
        with np.errstate(all="ignore"):
            return as_stored(node.variable, node.function(*map(self.value, node.inputs)))

    def _run(self, fused: FusedNode) -> Array:
        arguments = [self.value(source) for source in fused.inputs]
        return run_program(fused.program, arguments, self.window.shape)

    def _derive(self, node: Derived) -> Array:
        if node.halo:
            return self._derive_with_halo(node)
        if node.method.sums_days:
            months = (self._derive_month(node, month) for month in range(12))
            return as_stored(node.variable, join_months(node.variable, months))
        if node in self.evaluator.month_reducers and self.window.size > _WHOLE_CELLS and not self.outer:
            return self._derive_in_strips(node)
        return self._apply(node)

    def _apply(self, node: Derived) -> Array:
        fused = self.evaluator.fused.get(node)
        if fused:
            return self._run(fused)
        inputs = {source.variable.name: source for source in node.inputs}
        values = {name: self.value(source) for name, source in inputs.items()}
        result = apply_formula(node.method, values, lambda name: self._may_have_nodata(inputs[name]))
        check_shape(node.method, result, self._shape(node, self.window))
        return self._with_time_axis(node, as_stored(node.variable, result))

    def _derive_with_halo(self, node: Derived) -> Array:
        """Apply a method to a padded window. Its first input is a full array, which gives the result's shape."""
        wide = self._padded_by(self.evaluator.paddings[node])
        window = self.window.padded(node.halo)
        values = {}
        for position, source in enumerate(node.inputs):
            if source.grid or position == 0:
                value = np.ascontiguousarray(wide.filled(source)[..., *window.within(wide.window)])
            else:
                value = self.value(source)
            values[source.variable.name] = value
        if node.method.sums_days:
            result = evaluate(node.method, values, self.domain.year).result
        else:
            result = apply_formula(node.method, values)
        check_shape(node.method, result, self._shape(node, window))
        self._release_padded(node)
        cropped = self._crop(as_stored(node.variable, result), window)
        return self._with_time_axis(node, np.ascontiguousarray(cropped))

    def _padded_by(self, cells: int) -> WindowEvaluator:
        if cells not in self._padded:
            self._padded[cells] = self.evaluator.window(self.window.padded(cells), self.grid, self.month)
        return self._padded[cells]

    def _release_padded(self, node: Derived) -> None:
        """Drop a node's padded window, unless another node of this grid has yet to read it."""
        paddings = self.evaluator.paddings
        readers = {
            other for other in paddings if other.grid == self.grid and paddings[other] == paddings[node]
        }
        if readers <= self._computed | {node}:
            del self._padded[paddings[node]]

    def _derive_month(self, node: Derived, month: int) -> Array:
        days = WindowEvaluator(self.evaluator, self.grid, self.window, self, month)
        values = {}
        for source in node.inputs:
            value = days.value(source)
            values[source.variable.name] = value[month] if source.variable.step == "month" else value
        result = apply_formula(node.method, values)
        check_shape(node.method, result, self.window.shape)
        return np.broadcast_to(result, self.window.shape)

    def _derive_in_strips(self, node: Derived) -> Array:
        """Reduce the months strip by strip. Twelve months of a whole tile would take too much memory."""
        group = [member for member in self.evaluator.month_reducers[node] if member not in self._values]
        results = {member: np.empty(self.window.shape, np.float32) for member in group}
        height, width = self.window.shape
        rows = min(height // 2, _STRIP_CELLS // width) | 1
        for top in range(self.window.top, self.window.bottom, rows):
            window = self.window._replace(top=top, bottom=min(top + rows, self.window.bottom))
            strip = WindowEvaluator(self.evaluator, self.grid, window, self)
            for member, result in results.items():
                result[window.within(self.window)] = strip._apply(member)
        self._values.update(results.items())
        return results[node]

    def _may_have_nodata(self, node: Node) -> bool:
        if node not in self._has_nodata:
            self._has_nodata[node] = self._find_nodata(node)
        return self._has_nodata[node]

    def _find_nodata(self, node: Node) -> bool:
        """Look in the few values of a coarser source if there is one, and otherwise in all the cells."""
        if self.outer and node in self.outer._values:
            return self.outer._may_have_nodata(node)
        if isinstance(node, Resampled):
            whole = self.outer if self.outer and self._is_strip else self
            if node in whole._has_nodata:
                return whole._has_nodata[node]
            in_source = whole._resampler.may_have_nodata(node)
            if in_source is not None:
                return whole._has_nodata.setdefault(node, in_source)
        return has_nodata(self.value(node))


def _source_extents(
    domain: Domain, nodes: Sequence[Node], windows: Mapping[Node, Window]
) -> dict[Grid, Window]:
    """Find how far each source grid must be resampled. The halos of the methods that use a node add up."""
    required = dict(windows)  # A node that is absent is needed only under the account.
    extents: dict[Grid, Window] = {}
    for node in reversed(nodes):
        halo = node.halo if isinstance(node, Derived) else 0
        if node.grid is None or not (halo or node in required):
            continue
        region = domain.region(node.grid)
        window = enclosing(required.get(node, region), region).padded(halo)
        if isinstance(node, Resampled):
            source_grid = node.inputs[0].grid
            assert source_grid is not None
            window = window_under(node.grid.cut(window), source_grid)
            extents[source_grid] = enclosing(window, extents.get(source_grid, domain.region(source_grid)))
        for source in node.inputs:
            required[source] = enclosing(window, required.get(source, window))
    return extents


def _paddings(nodes: Sequence[Node]) -> dict[Node, int]:
    """Return how wide a window each node with a halo reads. Nodes that share an input read it once, at the widest."""
    with_halo = [node for node in nodes if isinstance(node, Derived) and node.halo]
    paddings: dict[Node, int] = {}
    for node in with_halo:
        data = {source for source in node.inputs if source.grid and not isinstance(source, CellProperty)}
        sharing = [other.halo for other in with_halo if not data.isdisjoint(other.inputs)]
        paddings[node] = max([node.halo, *sharing])
    return paddings


def _group_month_reducers(nodes: Sequence[Node]) -> dict[Node, list[Derived]]:
    """For each node that reduces months to a year, list the nodes that can share its pass over the months."""
    depths: dict[Node, int] = {}  # How many reductions lie between the inputs and a node.
    groups: dict[tuple[Grid | None, int], list[Derived]] = defaultdict(list)
    for node in nodes:
        depths[node] = max((depths[source] for source in node.inputs), default=0)
        if isinstance(node, Derived) and _reduces_months(node):
            depths[node] += 1
            groups[node.grid, depths[node]].append(node)
    return {
        node: [other for other in group if not _monthly_inputs(node).isdisjoint(other.inputs)]
        for group in groups.values()
        for node in group
    }


def _reduces_months(node: Derived) -> bool:
    if node.grid is None or node.variable.step != "year" or node.halo or node.method.sums_days:
        return False
    return bool(_monthly_inputs(node))


def _monthly_inputs(node: Node) -> set[Node]:
    return {source for source in node.inputs if source.variable.step == "month" and source.grid}
