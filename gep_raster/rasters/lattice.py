"""Fast evaluation of smooth functions of position: exact at every few cells, and interpolated in between.

The lattice is anchored to the whole grid, so a cell gets the same value in every window.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gep_raster.declarations.variables import Array
from gep_raster.kernels import kernel, part
from gep_raster.rasters.grid import Grid, Window

_WIDEST_STEP = 512
_WIDEST_METRES = 50_000  # Points farther apart could go around the Earth, where symmetry would hide an error.
_MAX_CACHED_POINTS = 40_000  # A region with fewer points is computed once, and a larger one window by window.


@dataclass(frozen=True)
class Lattice:
    """A function that is computed at every `step` cells of a grid."""

    function: Callable[[Array, Array], Array]
    """It takes columns and rows, and returns several fields stacked on the first axis."""
    step: int
    """The distance between points, in cells. It is a power of two."""
    cached: LatticeWindow | None = None

    @classmethod
    def fitted(
        cls, function: Callable[[Array, Array], Array], grid: Grid, region: Window, tolerance: Array
    ) -> Lattice:
        """Return the widest lattice that keeps each field within its tolerance, at sample points of a region."""
        columns, rows = np.meshgrid(
            np.linspace(region.left, region.right, 7), np.linspace(region.top, region.bottom, 7)
        )
        exact = function(columns, rows)
        doublings = math.floor(math.log2(_WIDEST_METRES / max(grid.nominal_metres)))
        step = min(_WIDEST_STEP, 2 ** max(doublings, 0))
        while step > 1:
            # Curvature along rows and along columns may cancel midway, so each is measured alone.
            with np.errstate(invalid="ignore"):
                error = sum(
                    abs((function(columns - x, rows - y) + function(columns + x, rows + y)) / 2 - exact)
                    for x, y in ((step / 2, 0), (0, step / 2))
                )
            is_accurate = error <= tolerance[:, None, None]
            if np.all(is_accurate | ~np.isfinite(exact)):
                break
            step //= 2
        lattice = cls(function, step)
        around = region.padded(min(step, 32))
        if around.size < _MAX_CACHED_POINTS * step**2:
            return cls(function, step, lattice.over(around))
        return lattice

    def over(self, window: Window) -> LatticeWindow:
        """Return the lattice points around a window."""
        step = self.step
        if self.cached and window.overlap(self.cached.window) == window:
            return LatticeWindow(self.cached.points, self.cached.corner, step, window)
        rows = np.arange(window.top // step, (window.bottom - 1) // step + 2) * step
        columns = np.arange(window.left // step, (window.right - 1) // step + 2) * step
        points = self.function(*np.meshgrid(columns.astype(float), rows.astype(float)))
        return LatticeWindow(np.ascontiguousarray(points), (int(rows[0]), int(columns[0])), step, window)


@dataclass(frozen=True)
class LatticeWindow:
    """The lattice points around one window."""

    points: Array
    corner: tuple[int, int]
    """The row and column of the first point."""
    step: int
    window: Window

    @property
    def start(self) -> tuple[int, int]:
        """Return the window's first row and column, counted from the first point."""
        return self.window.top - self.corner[0], self.window.left - self.corner[1]

    def bands(self, index: int) -> Bands:
        """Interpolate one field along the lattice lines that lie around the window's rows."""
        top, left = self.start
        height, width = self.window.shape
        first_line, first_row = divmod(top, self.step)
        upper, rise = np.empty((2, math.ceil((first_row + height) / self.step), width))
        _fill_bands(self.points[index, first_line:], self.step, left, upper, rise)
        return Bands(upper, rise, self.step, first_row)

    def field(self, index: int, dtype: type[np.floating[Any]] = np.float64) -> Array:
        """Interpolate one field at every cell of the window."""
        out = np.empty(self.window.shape, dtype)
        _interpolate(self.bands(index), out)
        return out

    def extremes(self, index: int) -> tuple[float, float]:
        """Return a field's minimum and maximum along the window's border, or NaN if any value is not finite.

        A projection does not fold the map, so these are also the extremes of a position over the whole window.
        """
        return _border_extremes(self.points[index], self.step, *self.start, *self.window.shape)


class Bands(NamedTuple):
    """One field in a window, in the form that kernels read. A band is the rows between two lattice lines."""

    upper: Array
    """For each band and column, the field on the band's upper line."""
    rise: Array
    """The change from there to the next line."""
    step: int
    first_row: int
    """How far the window's first row lies below the first line."""


@part
def band_of(bands: Bands, row: int) -> tuple[Array, Array, float]:
    """Return `upper`, `rise` and `fraction`. In this row of the window, the field is upper + rise × fraction."""
    band, rows_below_line = divmod(bands.first_row + row, bands.step)
    return bands.upper[band], bands.rise[band], rows_below_line / bands.step


@kernel
def _fill_bands(points: Array, step: int, left: int, upper: Array, rise: Array) -> None:
    for line in range(len(upper)):
        k, offset = divmod(left, step)
        for column in range(upper.shape[1]):
            fraction = offset / step
            above = points[line, k] + (points[line, k + 1] - points[line, k]) * fraction
            below = points[line + 1, k] + (points[line + 1, k + 1] - points[line + 1, k]) * fraction
            upper[line, column] = above
            rise[line, column] = below - above
            offset += 1
            if offset == step:
                k += 1
                offset = 0


@kernel
def _interpolate(bands: Bands, out: Array) -> None:
    height, width = out.shape
    for row in range(height):
        upper, rise, fraction = band_of(bands, row)
        for column in range(width):
            out[row, column] = upper[column] + rise[column] * fraction


@kernel
def _border_extremes(
    points: Array, step: int, top: int, left: int, height: int, width: int
) -> tuple[float, float]:
    least, greatest = np.inf, -np.inf
    for i in range(2 * (height + width)):
        along, far_side = divmod(i, 2)
        if along < width:  # The top and bottom rows come first, and then the left and right columns.
            row = top + far_side * (height - 1)
            column = left + along
        else:
            row = top + along - width
            column = left + far_side * (width - 1)
        r, c = row // step, column // step
        down = row % step / step
        right = column % step / step
        upper = points[r, c] + (points[r, c + 1] - points[r, c]) * right
        lower = points[r + 1, c] + (points[r + 1, c + 1] - points[r + 1, c]) * right
        value = upper + (lower - upper) * down
        if not math.isfinite(value):
            return np.nan, np.nan
        least = min(least, value)
        greatest = max(greatest, value)
    return least, greatest
