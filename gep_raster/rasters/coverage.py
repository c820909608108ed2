"""Exact coverage of a grid by zones: which cells each zone covers, and what share of each cell.

`Rings` holds the zones' borders in map coordinates, and `Outlines` holds them in cell coordinates. Tracing the
outlines over a window gives a `Coverage`. On request, a cell counts wholly in the zone that holds its centre.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import shapely

from gep_raster.declarations.variables import Array
from gep_raster.errors import InputError, Text
from gep_raster.kernels import kernel, part
from gep_raster.rasters.caching import cached_property
from gep_raster.rasters.grid import Grid, Window, metres_per_unit, reproject, transformer

LONGEST_EDGE_METRES = 500.0  # Reprojection bends an edge of this length by a few millimetres.
_SNAP = 1e-7  # A border that is within this share of a cell from the cell's edge lies on that edge.
_NOISE = 1e-12  # A smaller share is rounding error.


def snapped(positions: Array) -> Array:
    """Round the positions that lie almost exactly on a cell's edge."""
    whole = np.round(positions)
    with np.errstate(invalid="ignore"):
        return np.where(np.abs(positions - whole) < _SNAP, whole, positions)


@dataclass(frozen=True)
class Rings:
    """The rings of all zones, in the coordinates of a map."""

    x: Array
    y: Array
    joined: Array
    """Whether an edge leads from each point to the next."""
    starts: Array
    """The index of each zone's first point, followed by the total number of points."""

    @staticmethod
    def projected(shapes: Array, source: str, target: str) -> Rings:
        """Return the rings of some polygons, reprojected from the `source` CRS to the `target` CRS."""
        if transformer(source, target) is not None:
            shapes = shapely.segmentize(shapes, LONGEST_EDGE_METRES / metres_per_unit(source))
        parts, zone_of_part = shapely.get_parts(shapely.orient_polygons(shapes), return_index=True)
        rings, part_of_ring = shapely.get_rings(parts, return_index=True)
        points, ring = shapely.get_coordinates(rings, return_index=True)
        x, y = reproject(points[:, 0], points[:, 1], source, target)
        starts = np.searchsorted(zone_of_part[part_of_ring][ring], np.arange(len(shapes) + 1))
        return Rings(x, y, np.append(np.diff(ring) == 0, False), starts)

    def on(self, grid: Grid) -> Outlines:
        """Convert the rings to the cell coordinates of a grid, which must be in the same CRS."""
        x, y = grid.to_cells(self.x, self.y)
        if not (np.isfinite(x).all() and np.isfinite(y).all()):
            raise InputError(
                Text(
                    "The zones cannot be placed in the grid's coordinate system.",
                    "无法把区域转换到网格的坐标系。",
                ),
                Text(
                    'Check the coordinate systems of both, and correct a wrong one with:  crs = "EPSG:..."',
                    '请检查两者的坐标系，有误的可这样更正：crs = "EPSG:..."',
                ),
            )
        return Outlines(snapped(x), snapped(y), self.joined, self.starts)


@dataclass(frozen=True)
class Outlines:
    """The rings of all zones, in the cell coordinates of one grid. The fields are those of `Rings`."""

    x: Array
    y: Array
    joined: Array
    starts: Array
    by_centre: bool = False
    """Whether a zone covers the whole of each cell whose centre it holds, and no part of the others."""

    @staticmethod
    def of(shapes: Array, crs: str, grid: Grid) -> Outlines:
        return Rings.projected(shapes, crs, grid.crs).on(grid)

    @cached_property
    def boxes(self) -> Array:
        """Return the bounding boxes of the zones in whole cells, as four rows: top, bottom, left and right."""
        first = self.starts[:-1]
        top = np.floor(np.minimum.reduceat(self.y, first))
        bottom = np.ceil(np.maximum.reduceat(self.y, first))
        left = np.floor(np.minimum.reduceat(self.x, first))
        right = np.ceil(np.maximum.reduceat(self.x, first))
        return np.array([top, bottom, left, right], np.int64)

    @property
    def window(self) -> Window:
        """Return the smallest window that contains all zones."""
        top, bottom, left, right = self.boxes
        return Window(int(top.min()), int(bottom.max()), int(left.min()), int(right.max()))

    @property
    def area(self) -> float:
        """Return the total area of the zones, in cells."""
        strips = (self.x[1:] + self.x[:-1]) * np.diff(self.y) / 2
        return abs(float(strips[self.joined[:-1]].sum()))

    def cut_to(self, window: Window) -> Outlines:
        """Return the same outlines on a grid that starts at the window's corner."""
        return replace(self, x=self.x - window.left, y=self.y - window.top)

    def cover(self, window: Window, candidates: Array | None = None) -> Coverage:
        """Return the share of each cell in a window that each zone covers. An index may give the `candidates`."""
        top, bottom, left, right = self.boxes if candidates is None else self.boxes[:, candidates]
        near = (top < window.bottom) & (bottom > window.top) & (left < window.right) & (right > window.left)
        zones = np.flatnonzero(near) if candidates is None else candidates[near]
        rings = (self.x, self.y, self.joined, self.starts)
        steps = blank_steps(*window.shape)
        traced = np.empty((2, window.shape[0]), np.int64)
        # If this estimate is too small, the first pass finds the exact size.
        capacity = 32 * sum(window.shape)
        while True:
            runs = np.empty((capacity, 4), np.int32)
            shares = np.empty((capacity, 2))
            count = _find_runs(
                *rings, self.boxes, zones, np.array(window), self.by_centre, steps, traced, runs, shares
            )
            if count <= capacity:
                return Coverage(window, zones, runs[:count], shares[:count])
            capacity = count

    def tiles(self, side: int) -> Array:
        """Return a boolean array with one entry for each tile of the grid: whether a zone touches it."""
        coarse = replace(self, x=self.x / side, y=self.y / side, by_centre=False)
        whole = Window(0, math.ceil(self.window.bottom / side), 0, math.ceil(self.window.right / side))
        touched = np.zeros(whole.shape, bool)
        for block in whole.blocks(1024):
            window = block.overlap(whole)
            touched[window.within(whole)] = coarse.cover(window).touched
        # A tiny zone's share of a tile may count as rounding error, so the tile of each vertex is marked too.
        rows = np.minimum(coarse.y.astype(int), whole.shape[0] - 1)
        columns = np.minimum(coarse.x.astype(int), whole.shape[1] - 1)
        touched[rows, columns] = True
        return touched


@dataclass(frozen=True)
class Coverage:
    """The zones in one window. A run is a series of cells in a row, each with the same share in one zone."""

    window: Window
    zones: Array
    """The zones whose bounding box overlaps the window. Some of them may have no cell in it."""
    runs: Array
    """Each run's position in `zones`, row, first column and end column, counted from the window's corner."""
    shares: Array
    """Each run's share, and the share's moment about the middle of its row."""

    @property
    def touching_zones(self) -> Array:
        """Return the zones that cover a part of some cell."""
        return np.asarray(self.zones[np.unique(self.runs[:, 0])])

    def trimmed(self) -> Coverage:
        """Return the same coverage in the smallest window that contains it."""
        _, row, start, end = self.runs.T
        inner = Window(int(row.min()), int(row.max()) + 1, int(start.min()), int(end.max()))
        runs = self.runs - np.array([0, inner.top, inner.left, inner.left], np.int32)
        return Coverage(inner.shifted(self.window.top, self.window.left), self.zones, runs, self.shares)

    @cached_property
    def majority_zone(self) -> Array:
        """Return the position in `zones` of the zone that covers most of each cell, or -1 outside all zones.

        In a tie, the first zone wins.
        """
        majority_zone = np.full(self.window.shape, -1, np.int32)
        _mark_majority_zones(self.runs, self.shares, np.zeros(self.window.shape, np.float32), majority_zone)
        return majority_zone

    @cached_property
    def touched(self) -> Array:
        """Return whether any zone covers a part of each cell."""
        touched = np.zeros(self.window.shape, bool)
        _mark_touched(self.runs, touched)
        return touched


@kernel
def _find_runs(
    x: Array, y: Array, joined: Array, starts: Array, boxes: Array, zones: Array, window: Array,
    by_centre: bool, steps: Array, traced: Array, runs: Array, shares: Array,
) -> int:  # fmt: skip
    """Fill `runs` and `shares`, and return the number of runs, which may exceed the size of those arrays.

    `steps` is a scratch array. It must hold zeros, and holds zeros again afterwards. `traced` is a scratch array too.
    It gives the first and the last column of each row that may hold a step, apart from column 0.
    """
    first_columns, last_columns = traced[0], traced[1]
    window_top, window_bottom, window_left, window_right = window[0], window[1], window[2], window[3]
    count = 0
    for position in range(len(zones)):
        zone = zones[position]
        top = max(boxes[0, zone], window_top)
        left = max(boxes[2, zone], window_left)
        height = min(boxes[1, zone], window_bottom) - top
        width = min(boxes[3, zone], window_right) - left
        for row in range(height):
            first_columns[row] = width
            last_columns[row] = 0
        for i in range(starts[zone], starts[zone + 1]):
            if not joined[i]:
                continue
            x0, y0 = x[i] - left, y[i] - top
            x1, y1 = x[i + 1] - left, y[i + 1] - top
            if max(y0, y1) > 0 and min(y0, y1) < height and min(x0, x1) < width:
                if by_centre:
                    _trace_centres(x[i], y[i], x[i + 1], y[i + 1], top, left, height, width, steps)
                else:
                    trace_edge(x0, y0, x1, y1, height, width, steps)
                if max(x0, x1) >= -1:
                    # The margin of one cell covers the step after a border, and any rounding.
                    first = max(int(min(x0, x1)) - 1, 1)
                    last = min(int(max(x0, x1)) + 2, width - 1)
                    for row in range(max(int(min(y0, y1)) - 1, 0), min(int(max(y0, y1)) + 2, height)):
                        first_columns[row] = min(first_columns[row], first)
                        last_columns[row] = max(last_columns[row], last)
        for row in range(height):
            share = moment = 0.0
            start = 0
            last = last_columns[row]
            first = min(first_columns[row], last + 1)
            for scanned in range(first - 1, last + 2):
                # The first pass reads column 0, and the last pass ends the row's last run.
                column = scanned
                if scanned < first:
                    column = 0
                elif scanned > last:
                    column = width
                if column < width and steps[row, column, 0] == 0 and steps[row, column, 1] == 0:
                    continue
                if abs(share) > _NOISE and column > start:
                    if count < len(runs):
                        runs[count, 0] = position
                        runs[count, 1] = row + top - window_top
                        runs[count, 2] = start + left - window_left
                        runs[count, 3] = column + left - window_left
                        shares[count, 0] = abs(share)
                        shares[count, 1] = moment if share > 0 else -moment
                    count += 1
                share += steps[row, column, 0]
                moment += steps[row, column, 1]
                start = column
                steps[row, column, 0] = steps[row, column, 1] = 0
    return count


@part
def _trace_centres(
    x0: float, y0: float, x1: float, y1: float, top: int, left: int, height: int, width: int, steps: Array
) -> None:
    """Add a whole step wherever an edge crosses the line through the centres of a row.

    A centre on a border belongs to the zone on its left, or else to the zone below it, as in GDAL. The edge is in
    the coordinates of the whole grid, so that rounding is the same in every window.
    """
    sign = 1.0
    if y0 > y1:
        sign = -1.0
        x0, x1 = x1, x0
        y0, y1 = y1, y0
    first_row = max(math.ceil(y0 - 0.5 - _SNAP), top)
    end_row = min(math.ceil(y1 - 0.5 - _SNAP), top + height)
    for row in range(first_row, end_row):
        fraction = max((row + 0.5 - y0) / (y1 - y0), 0.0)
        column = math.floor(x0 + fraction * (x1 - x0) + 0.5 + _SNAP) - left
        if column < width:
            steps[row - top, max(column, 0), 0] += sign


@kernel
def _mark_majority_zones(runs: Array, shares: Array, largest_share: Array, majority_zone: Array) -> None:
    for i in range(len(runs)):
        share = np.float32(shares[i, 0])  # The share is rounded, so that rounding error cannot decide a tie.
        row = runs[i, 1]
        for column in range(runs[i, 2], runs[i, 3]):
            if share > largest_share[row, column]:
                largest_share[row, column] = share
                majority_zone[row, column] = runs[i, 0]


@kernel
def _mark_touched(runs: Array, touched: Array) -> None:
    for i in range(len(runs)):
        cells = touched[runs[i, 1]][runs[i, 2] : runs[i, 3]]
        for column in range(len(cells)):
            cells[column] = True


def blank_steps(height: int, width: int) -> Array:
    """Return a scratch array for `trace_edge`, which needs one extra column."""
    return np.zeros((height, width + 1, 2))


@part
def trace_edge(x0: float, y0: float, x1: float, y1: float, height: int, width: int, steps: Array) -> None:
    """Add one edge, in cell coordinates, to `steps[row, column]`.

    The running sum of `steps[..., 0]` along a row is the covered share of each cell. That of `steps[..., 1]` is
    the share's moment about the middle of the row.
    """
    sign = 1.0
    if y0 > y1:
        sign = -1.0
        x0, x1 = x1, x0
        y0, y1 = y1, y0
    if y0 == y1 or y1 <= 0 or y0 >= height or min(x0, x1) >= width:
        return
    x_per_y = (x1 - x0) / (y1 - y0)
    for row in range(int(max(y0, 0.0)), min(math.ceil(y1), height)):
        y = max(y0, float(row))
        y_end = min(y1, row + 1.0)
        x = x0 + (y - y0) * x_per_y
        x_end = x0 + (y_end - y0) * x_per_y
        # All that lies left of the window counts as column -1, and all to its right as column `width`.
        column = math.floor(min(max(x, -1.0), float(width)))
        last = math.floor(min(max(x_end, -1.0), float(width)))
        direction = 1 if last > column else -1
        while True:
            if column == last:
                x_next, y_next = x_end, y_end
            else:
                x_next = column + 1.0 if direction > 0 else float(column)
                y_next = min(max(y0 + (x_next - x0) / x_per_y, y), y_end)
            drop = sign * (y_next - y)
            below = (y + y_next) / 2 - row - 0.5  # How far this segment lies below the middle of the row.
            if column < 0:
                steps[row, 0, 0] += drop
                steps[row, 0, 1] += drop * below
            elif column < width:
                left = (x + x_next) / 2 - column
                moment_left = drop * (left * below + (x_next - x) * (y_next - y) / 12)
                steps[row, column, 0] += drop - drop * left
                steps[row, column, 1] += drop * below - moment_left
                steps[row, column + 1, 0] += drop * left
                steps[row, column + 1, 1] += moment_left
            if column == last:
                break
            x, y = x_next, y_next
            column += direction
