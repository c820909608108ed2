"""Resampling from one grid to another: bilinear, nearest neighbour, area mean and majority.

GDAL's warper approximates positions separately for each request, so its results depend on the window. Ours do
not, and the positions are computed once for all layers on the same source grid.

On a finer target grid, neighbouring cells of a row lie between the same four source cells. Such cells form a
run. The runs are found once for a window, and are then used for every layer.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from gep_raster.declarations.variables import NO_CLASS, Array
from gep_raster.kernels import kernel, part
from gep_raster.rasters.caching import cached_property
from gep_raster.rasters.coverage import blank_steps, snapped, trace_edge
from gep_raster.rasters.grid import Grid, Window, is_geographic
from gep_raster.rasters.lattice import Bands, Lattice, LatticeWindow, band_of
from gep_raster.rasters.simd import LANES, first_lane, write_bilinear, write_nearest

Rule: TypeAlias = Literal["bilinear", "nearest", "mean", "majority"]
BY_AREA: tuple[Rule, ...] = ("mean", "majority")

_TOLERANCE = 0.002  # The largest error of an interpolated position, in source cells. GDAL allows 0.125.
_SLIVER = 1e-6  # An overlap smaller than this share of a cell is rounding error.
_CELLS_PER_MASK = 64  # Each cell has one bit of an integer.


@dataclass(frozen=True)
class GridResampler:
    """Resamples from a source grid to a target grid. Source cells outside `limit` count as nodata."""

    lattice: Lattice
    by_area: bool
    limit: Window

    @classmethod
    def between(
        cls, target: Grid, region: Window, source: Grid, limit: Window, by_area: bool
    ) -> GridResampler:
        """Return a resampler that is accurate within a region of the target grid."""
        centre = target.to_map(
            np.array((region.left + region.right) / 2), np.array((region.top + region.bottom) / 2)
        )
        column, _ = source.to_cells(*centre, target.crs)
        middle_column = float(np.nan_to_num(column, posinf=0, neginf=0))
        inset = 0.0 if by_area else 0.5
        positions = _SourcePositions(target, source, inset, middle_column)
        return cls(Lattice.fitted(positions, target, region, np.full(2, _TOLERANCE)), by_area, limit)

    def over(self, window: Window) -> BilinearSampler | AreaSampler:
        """Return the sampler for a target window. Its `source` is the source window that must be read."""
        if self.by_area:
            # Cells have one more row and one more column of corners than of centres.
            window = window._replace(bottom=window.bottom + 1, right=window.right + 1)
        patch = self.lattice.over(window)
        limit = self.limit.padded(2)
        top, bottom = _cell_range(*patch.extremes(1), limit.top, limit.bottom)
        left, right = _cell_range(*patch.extremes(0), limit.left, limit.right)
        sampler = AreaSampler if self.by_area else BilinearSampler
        return sampler(patch, Window(top, bottom, left, right))


@dataclass(frozen=True)
class _SourcePositions:
    """Converts columns and rows of the target grid to columns and rows of the source grid."""

    target: Grid
    source: Grid
    inset: float
    """0 to locate the corners of cells, or 0.5 to locate their centres."""
    middle_column: float
    """A column of the source near the centre of the region."""

    def __call__(self, columns: Array, rows: Array) -> Array:
        x, y = self.target.to_map(columns + self.inset, rows + self.inset)
        columns, rows = self.source.to_cells(x, y, self.target.crs)
        if is_geographic(self.source.crs) and self.source.transform.b == self.source.transform.d == 0:
            # Positions must not jump where longitude wraps, because the lattice would interpolate the jump.
            full_circle = 360 / abs(self.source.transform.a)
            with np.errstate(invalid="ignore"):
                columns = columns - full_circle * np.round((columns - self.middle_column) / full_circle)
        return np.stack([columns, rows])


def _cell_range(least: float, greatest: float, low: int, high: int) -> tuple[int, int]:
    """Return the range of cells around some positions. It has at least two cells, between `low` and `high`."""
    if math.isnan(least):
        return low, high
    first = min(max(math.floor(least) - 1, low), high - 2)
    end = max(min(math.floor(greatest) + 2, high), first + 2)
    return first, end


@dataclass(frozen=True)
class BilinearSampler:
    """Resamples a window of the source grid at the centres of the target cells."""

    patch: LatticeWindow
    source: Window

    def take(self, values: Array, rule: str, rows: slice = slice(None)) -> Array:
        """Resample one layer or a series, for some of the target's rows."""
        all_starts, all_corners, row_starts, right, down = self._runs
        height, width = self.patch.window.shape
        first, last, _ = rows.indices(height)
        starts = all_starts[row_starts[first] : row_starts[last] + 1]
        corners = all_corners[row_starts[first] : row_starts[last]]
        layers = values.reshape(-1, self.source.size)
        source_width = values.shape[-1]
        size = len(layers) * (last - first) * width
        out = np.empty(size + LANES, values.dtype)
        if rule == "nearest":
            _nearest(layers.view(np.int32), starts, corners, right, down, source_width, out.view(np.int32))
        else:
            _bilinear(layers, starts, corners, right, down, source_width, out)
        return out[:size].reshape(*values.shape[:-2], last - first, width)

    @cached_property
    def _runs(self) -> tuple[Array, Array, Array, Array, Array]:
        """Return the starts and corners of the runs, the first run of each row, and the offsets of each target cell.

        A run starts at its first target cell, and its corner is its upper left source cell. The two offsets say how
        far a target cell lies to the right of and below the centre of that source cell.
        """
        patch = self.patch
        height, width = patch.window.shape
        starts = np.empty(height * width + 1, np.uint32)
        corners = np.empty(height * width, np.uint32)
        row_starts = np.empty(height + 1, np.int64)
        right = np.empty(height * width + LANES, np.float32)
        down = np.empty(height * width + LANES, np.float32)
        right[-LANES:] = 0
        down[-LANES:] = 0
        in_row = np.empty(width + 1, np.int32)
        source = np.array(self.source, float)
        _find_runs(patch.bands(0), patch.bands(1), source, in_row, starts, corners, row_starts, right, down)
        # This frees the space that was reserved for a run in every cell.
        starts.resize(row_starts[-1] + 1, refcheck=False)
        corners.resize(row_starts[-1], refcheck=False)
        return starts, corners, row_starts, right, down


@kernel
def _find_runs(
    columns: Bands, rows: Bands, source: Array, in_row: Array,
    starts: Array, corners: Array, row_starts: Array, right: Array, down: Array,
) -> None:  # fmt: skip
    """Fill the last five arrays. `columns` and `rows` locate the target cells, and `in_row` is a scratch array."""
    top, bottom, left, end = source[0], source[1], source[2], source[3]
    width = len(in_row) - 1
    in_row[0] = -1  # The corners of a row's cells follow this value, which is equal to none of them.
    count = np.uint64(0)
    for row in range(len(row_starts) - 1):
        x, x_rise, fraction = band_of(columns, row)
        y, y_rise, _ = band_of(rows, row)
        row_right = right[row * width :]
        row_down = down[row * width :]
        for i in range(width):
            u = x[i] + x_rise[i] * fraction - 0.5
            v = y[i] + y_rise[i] * fraction - 0.5
            # A point that is outside the window, or is NaN, moves to the window's edge, which is nodata.
            u = min(u, end - 1) if u > left else left
            v = min(v, bottom - 1) if v > top else top
            source_column = min(np.floor(u), end - 2)
            source_row = min(np.floor(v), bottom - 2)
            in_row[i + 1] = np.int32((source_row - top) * (end - left) + (source_column - left))
            row_right[i] = u - source_column
            row_down[i] = v - source_row
        row_starts[row] = count
        # A run starts at the row's first cell, and wherever a cell's corner is not that of the cell before it.
        for first in range(0, width, _CELLS_PER_MASK):
            changes = np.uint64(0)
            cells = in_row[first:]
            for i in range(min(_CELLS_PER_MASK, width - first)):
                changes |= np.uint64(cells[i + 1] != cells[i]) << np.uint64(i)
            while changes:
                column = np.uint64(first + first_lane(np.int64(changes)))
                changes &= changes - np.uint64(1)
                starts[count] = np.uint64(row * width) + column
                corners[count] = in_row[column + np.uint64(1)]
                count += np.uint64(1)
    row_starts[-1] = count
    starts[count] = (len(row_starts) - 1) * width


@kernel
def _nearest(
    layers: Array, starts: Array, corners: Array, right: Array, down: Array, width: int, out: Array
) -> None:
    """Copy the nearest of the four source cells. Runs are written in whole vectors, as in `_bilinear`."""
    next_column = np.uint64(1)
    next_row = np.uint64(width)
    position = np.uint64(0)
    for k in range(len(layers)):
        for run in range(len(corners)):
            start = np.uint64(starts[run])
            length = np.uint64(starts[run + 1]) - start
            upper = np.uint64(corners[run])
            lower = upper + next_row
            values = (
                layers[k, upper],
                layers[k, upper + next_column],
                layers[k, lower],
                layers[k, lower + next_column],
            )
            done = np.uint64(0)
            while done < length:
                write_nearest(out, position + done, right, down, start + done, values)
                done += np.uint64(LANES)
            position += length


@kernel
def _bilinear(
    layers: Array, starts: Array, corners: Array, right: Array, down: Array, width: int, out: Array
) -> None:
    """Interpolate between the upper source cells `a` and `b`, and the lower ones `c` and `d`.

    A run is written in whole vectors, and the next run overwrites the surplus. So `right`, `down` and `out` need
    `LANES` spare values at their ends. The indices are unsigned, so that numba omits its test for negative ones.
    """
    next_column = np.uint64(1)
    next_row = np.uint64(width)
    position = np.uint64(0)
    for k in range(len(layers)):
        for run in range(len(corners)):
            start = np.uint64(starts[run])
            length = np.uint64(starts[run + 1]) - start
            corner = np.uint64(corners[run])
            a = layers[k, corner]
            b = layers[k, corner + next_column]
            c = layers[k, corner + next_row]
            d = layers[k, corner + next_row + next_column]
            if np.isnan(a + b + c + d):
                for i in range(length):
                    out[position + i] = _beside_nodata(a, b, c, d, right[start + i], down[start + i])
            else:
                done = np.uint64(0)
                while done < length:
                    write_bilinear(out, position + done, right, down, start + done, (a, b, c, d))
                    done += np.uint64(LANES)
            position += length


@part
def _beside_nodata(a: float, b: float, c: float, d: float, right: float, down: float) -> float:
    """Return the weighted mean of the cells that have a value, or NaN if the nearest cell has none."""
    nearest_upper = a if right < 0.5 else b
    nearest_lower = c if right < 0.5 else d
    if np.isnan(nearest_upper if down < 0.5 else nearest_lower):
        return np.nan
    total = weights = 0.0
    left = 1 - right
    up = 1 - down
    # The factor 1.0 makes the last weight a float64, like the others.
    for value, weight in ((a, left * up), (b, right * up), (c, left * down), (d, 1.0 * right * down)):
        if not np.isnan(value):
            total += value * weight
            weights += weight
    return total / weights


@dataclass(frozen=True)
class AreaSampler:
    """Resamples a window of the source grid. `patch` locates the corners of the target cells in it."""

    patch: LatticeWindow
    source: Window

    def take(self, values: Array, rule: str, rows: slice = slice(None)) -> Array:
        """Resample one layer or a series, for some of the target's rows."""
        ends, cells, shares = self._overlaps
        height, width = (corners - 1 for corners in self.patch.window.shape)
        first, last, _ = rows.indices(height)
        out = np.empty((*values.shape[:-2], last - first, width), values.dtype)
        reduce = _majority if rule == "majority" else _mean
        layers = values.reshape(-1, self.source.size)
        results = out.reshape(-1, (last - first) * width)
        for layer, result in zip(layers, results, strict=True):
            reduce(layer, ends[first * width : last * width + 1], cells, shares, result)
        return out

    @cached_property
    def _overlaps(self) -> tuple[Array, Array, Array]:
        """Return `ends`, `cells` and `shares`.

        Entries `ends[i]` to `ends[i + 1]` give the source cells under target cell `i`, and the share of each.
        """
        x = snapped(self.patch.field(0))
        y = snapped(self.patch.field(1))
        ends = np.zeros((x.shape[0] - 1) * (x.shape[1] - 1) + 1, np.int64)
        capacity = 5 * self.source.size  # If this estimate is too small, the first pass finds the exact size.
        while True:
            cells = np.empty(capacity, np.uint32)
            shares = np.empty(capacity, np.float32)
            _overlay(x, y, np.array(self.source), blank_steps(*self.source.shape), ends, cells, shares)
            if ends[-1] <= capacity:
                return ends, cells, shares
            capacity = ends[-1]


@kernel
def _overlay(
    x: Array, y: Array, source: Array, steps: Array, ends: Array, cells: Array, shares: Array
) -> None:
    """Trace the outline of each target cell over the source window, and list the cells that it covers."""
    source_top, source_bottom, source_left, source_right = source[0], source[1], source[2], source[3]
    columns = x.shape[1] - 1
    count = 0
    for target in range(len(ends) - 1):
        ends[target + 1] = count
        r, c = divmod(target, columns)
        xs = x[r, c], x[r, c + 1], x[r + 1, c + 1], x[r + 1, c]
        ys = y[r, c], y[r, c + 1], y[r + 1, c + 1], y[r + 1, c]
        if not np.isfinite(xs[0] + xs[1] + xs[2] + xs[3] + ys[0] + ys[1] + ys[2] + ys[3]):
            continue
        top = max(math.floor(min(ys)), source_top)
        left = max(math.floor(min(xs)), source_left)
        height = min(math.ceil(max(ys)), source_bottom) - top
        width = min(math.ceil(max(xs)), source_right) - left
        if height <= 0 or width <= 0:
            continue
        for k in range(4):
            trace_edge(xs[k - 1] - left, ys[k - 1] - top, xs[k] - left, ys[k] - top, height, width, steps)
        smallest_share = _SLIVER * min(1.0, (max(xs) - min(xs)) * (max(ys) - min(ys)))
        for row in range(height):
            first_cell = (top + row - source_top) * (source_right - source_left) + left - source_left
            share = 0.0
            for column in range(width + 1):
                share += steps[row, column, 0]
                steps[row, column, 0] = 0
                if column < width and abs(share) > smallest_share:
                    if count < len(cells):
                        cells[count] = first_cell + column
                        shares[count] = abs(share)
                    count += 1
        ends[target + 1] = count


@kernel
def _mean(layer: Array, ends: Array, cells: Array, shares: Array, out: Array) -> None:
    """Write the area-weighted mean of the source cells that have a value."""
    for target in range(len(out)):
        total = weights = 0.0
        for i in range(ends[target], ends[target + 1]):
            value = np.float64(layer[cells[i]])
            if not np.isnan(value):
                total += value * shares[i]
                weights += shares[i]
        out[target] = total / weights


@kernel
def _majority(layer: Array, ends: Array, cells: Array, shares: Array, out: Array) -> None:
    """Write the class that covers the largest area. In a tie, the lowest code wins."""
    codes = np.empty(len(layer), np.int32)
    areas = np.empty(len(layer))
    for target in range(len(out)):
        count = 0
        largest_area = 0.0
        for i in range(ends[target], ends[target + 1]):
            code = layer[cells[i]]
            if code == NO_CLASS:
                continue
            k = 0
            while k < count and codes[k] != code:
                k += 1
            if k == count:
                codes[k] = code
                areas[k] = 0.0
                count += 1
            areas[k] += shares[i]
            largest_area = max(largest_area, areas[k])
        winner = NO_CLASS
        for k in range(count):
            if areas[k] >= largest_area * (1 - _SLIVER) and (winner == NO_CLASS or codes[k] < winner):
                winner = codes[k]
        out[target] = winner
