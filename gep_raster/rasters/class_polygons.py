"""Polygons with class codes, such as land-survey parcels, read as a raster that keeps each class's area.

A cell has one class. Taking the class at its centre, or the class that covers most of it, would remove a narrow
road or make it a whole cell wide. So the exact share of each polygon in each cell is measured, and a cell that
several classes share goes to each of them in proportion to its share: a road that covers a fifth of each cell
along its way gets every fifth cell. The choice depends only on the cell's position and shares. It is therefore
the same for any tile size, and in any two years in which that place has not changed.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gep_raster.declarations.variables import NO_CLASS, Array
from gep_raster.kernels import kernel
from gep_raster.rasters.coverage import Coverage, Outlines, Rings
from gep_raster.rasters.grid import Grid, Window
from gep_raster.rasters.reading.sources import Band, ShapeSource

_BUCKET_SIDE = 256
_SURVEY_SIDE = 512
_BATCH_SIZE = 20_000  # Splitting polygons into rings copies them, so it is done in batches.
_SLIVER = 0.01  # A smaller share of a cell is a mismatch between two borders, and not a gap.
_ROUNDING = 1e-6

# These are the reciprocals of the plastic number and of its square. The fractional parts of their multiples
# fill the interval from 0 to 1 evenly, along a row, along a column and over an area.
_STEP_BY_ROW = 0.7548776662466927
_STEP_BY_COLUMN = 0.5698402909980532


def outlines_of(shapes: Array, crs: str, grid: Grid) -> Outlines:
    """Return the outlines of any number of polygons in the cell coordinates of a grid."""
    batches = [
        Rings.projected(shapes[first : first + _BATCH_SIZE], crs, grid.crs).on(grid)
        for first in range(0, len(shapes), _BATCH_SIZE)
    ]
    point_counts = np.concatenate([np.diff(batch.starts) for batch in batches])
    return Outlines(
        np.concatenate([batch.x for batch in batches]),
        np.concatenate([batch.y for batch in batches]),
        np.concatenate([batch.joined for batch in batches]),
        np.append(0, np.cumsum(point_counts)),
    )


@dataclass(frozen=True)
class _SpatialIndex:
    """The grid is cut into square buckets. The index lists the polygons whose bounding box touches each."""

    buckets: Array
    """The number of the bucket of each entry, counted row by row. The entries are sorted by it."""
    polygons: Array
    columns: int

    @classmethod
    def of(cls, outlines: Outlines) -> _SpatialIndex:
        top, bottom, left, right = outlines.boxes // _BUCKET_SIDE
        columns = int(right.max()) + 1
        widths = right - left + 1
        counts = widths * (bottom - top + 1)
        polygons = np.repeat(np.arange(len(counts)), counts)
        positions = np.arange(len(polygons)) - (np.cumsum(counts) - counts)[polygons]
        down, across = np.divmod(positions, widths[polygons])
        buckets = (top[polygons] + down) * columns + left[polygons] + across
        order = np.argsort(buckets, kind="stable")
        return cls(buckets[order], polygons[order], columns)

    def near(self, window: Window) -> Array:
        """Return the polygons that may touch a window of the grid, in order."""
        rows = np.arange(window.top // _BUCKET_SIDE, (window.bottom - 1) // _BUCKET_SIDE + 1)
        starts = np.searchsorted(self.buckets, rows * self.columns + window.left // _BUCKET_SIDE)
        ends = np.searchsorted(
            self.buckets, rows * self.columns + (window.right - 1) // _BUCKET_SIDE, "right"
        )
        return np.unique(np.concatenate([self.polygons[a:b] for a, b in zip(starts, ends, strict=True)]))


@dataclass(frozen=True)
class AreaSurvey:
    """The areas inside the zones, in cells. The first three arrays have an entry for each class."""

    codes: Array
    polygon_areas: Array
    raster_areas: Array
    overlap: float
    """The area that polygons of different classes cover more than once."""
    overlapping: Array
    """The polygons in one cell of the block that has the largest overlap."""


@dataclass(frozen=True)
class _Shares:
    """The shares of a window's cells that are covered."""

    coverage: Coverage
    in_polygons: Array
    in_zones: Array

    @property
    def to_divide(self) -> Array:
        """Return the share of each cell that is divided among the classes and nodata.

        Parcels usually end at the border of the zones. Only a gap inside the zones may become nodata.
        """
        return np.where(self.in_zones - self.in_polygons > _SLIVER, self.in_zones, self.in_polygons)


class ClassPolygons:
    """Polygons on a grid that contains them and the zones. They must be sorted by their `codes`.

    `corner` is the row and column of the grid's first cell, counted from the origin of the CRS.
    """

    def __init__(self, outlines: Outlines, codes: Array, zones: Outlines, corner: tuple[int, int]) -> None:
        self._outlines = outlines
        self._codes = codes
        self._zones = zones
        self._corner = corner
        self._index = _SpatialIndex.of(outlines)

    def read(self, window: Window) -> Array:
        """Return the class of each cell, with NO_CLASS where there is no polygon."""
        return self._classes(self._shares(window))

    def survey(self) -> AreaSurvey:
        """Measure each class's exact area and its area in the raster, and look for overlaps."""
        codes, class_of_polygon = np.unique(self._codes, return_inverse=True)
        polygon_areas = np.zeros(len(codes))
        raster_areas = np.zeros(len(codes))
        overlap = 0.0
        largest_overlap = 0.0
        overlapping = np.empty(0, int)
        for window in self._blocks_in_zones():
            shares = self._shares(window)
            coverage = shares.coverage
            weights = shares.in_zones / np.maximum(shares.to_divide, _ROUNDING)
            _add_areas(
                coverage.runs, coverage.shares, class_of_polygon[coverage.zones], codes, weights,
                self._classes(shares), shares.in_zones, polygon_areas, raster_areas,
            )  # fmt: skip
            if shares.in_polygons.max() <= 1 + _ROUNDING:
                continue
            excess = self._overlap_of_classes(shares)
            overlap += excess.sum()
            if excess.sum() > largest_overlap:
                largest_overlap = excess.sum()
                overlapping = _polygons_in_cell(coverage, int(excess.argmax()))
        return AreaSurvey(codes, polygon_areas, raster_areas, float(overlap), overlapping)

    def _blocks_in_zones(self) -> Iterator[Window]:
        for row, column in (np.argwhere(self._zones.tiles(_SURVEY_SIDE)) * _SURVEY_SIDE).tolist():
            block = Window(row, row + _SURVEY_SIDE, column, column + _SURVEY_SIDE)
            if (window := block.overlap(self._zones.window)).size:
                yield window

    def _shares(self, window: Window) -> _Shares:
        coverage = self._outlines.cover(window, self._index.near(window))
        in_zones = np.minimum(_covered_shares(self._zones.cover(window)), 1)
        return _Shares(coverage, _covered_shares(coverage), in_zones)

    def _classes(self, shares: _Shares) -> Array:
        window = shares.coverage.window.shifted(*self._corner)
        by_row = np.arange(window.top, window.bottom) * _STEP_BY_ROW % 1
        by_column = np.arange(window.left, window.right) * _STEP_BY_COLUMN % 1
        fractions = np.add.outer(by_row, by_column)
        fractions -= np.floor(fractions)
        return self._classes_at(
            shares.coverage, np.clip(fractions, _ROUNDING, 1 - _ROUNDING) * shares.to_divide
        )

    def _classes_at(self, coverage: Coverage, thresholds: Array) -> Array:
        """Return the class at which the running sum of each cell's shares passes the cell's threshold."""
        cells = np.full(coverage.window.shape, NO_CLASS, np.int32)
        _pick_classes(coverage.runs, coverage.shares, self._codes[coverage.zones], thresholds, cells)
        return cells

    def _overlap_of_classes(self, shares: _Shares) -> Array:
        """Return the overlap in each cell. Polygons of one class may overlap, because that changes no class."""
        first = self._classes_at(shares.coverage, shares.in_polygons * _ROUNDING)
        last = self._classes_at(shares.coverage, shares.in_polygons * (1 - _ROUNDING))
        excess: Array = np.maximum(shares.in_polygons - 1, 0) * shares.in_zones * (first != last)
        return excess


@dataclass(frozen=True, eq=False)
class PolygonSource(ShapeSource):
    """A source whose only band is computed from polygons."""

    polygons: ClassPolygons

    @classmethod
    def of(cls, polygons: ClassPolygons, grid: Grid, label: str, column: str, files: Any) -> PolygonSource:
        return cls(
            label=label,
            format="polygons",
            variable=column,
            files=files,
            **cls.fields_on(grid),
            dtype=np.dtype(np.int32),
            bands=(Band(0, 1, nodata=(NO_CLASS,)),),
            polygons=polygons,
        )

    def read(self, handle: Any, bands: Sequence[int], window: Window) -> Array:
        return self.polygons.read(window)[np.newaxis]


def _covered_shares(coverage: Coverage) -> Array:
    covered = np.zeros(coverage.window.shape)
    _add_shares(coverage.runs, coverage.shares, covered)
    return covered


def _polygons_in_cell(coverage: Coverage, flat_index: int) -> Array:
    row, column = divmod(flat_index, coverage.window.shape[1])
    positions, rows, starts, ends = coverage.runs.T
    polygons: Array = coverage.zones[positions[(rows == row) & (starts <= column) & (column < ends)]]
    return polygons


@kernel
def _add_shares(runs: Array, shares: Array, covered: Array) -> None:
    for i in range(len(runs)):
        for column in range(runs[i, 2], runs[i, 3]):
            covered[runs[i, 1], column] += shares[i, 0]


@kernel
def _pick_classes(runs: Array, shares: Array, codes: Array, remaining: Array, cells: Array) -> None:
    """Subtract each share from `remaining`. A cell takes the code of the polygon that makes it negative."""
    for i in range(len(runs)):
        row = runs[i, 1]
        for column in range(runs[i, 2], runs[i, 3]):
            if remaining[row, column] >= 0:
                remaining[row, column] -= shares[i, 0]
                if remaining[row, column] < 0:
                    cells[row, column] = codes[runs[i, 0]]


@kernel
def _add_areas(
    runs: Array, shares: Array, classes: Array, codes: Array, weights: Array,
    cells: Array, in_zones: Array, polygon_areas: Array, raster_areas: Array,
) -> None:  # fmt: skip
    """Add a window to both areas of each class. `cells` is cleared, so that each cell is counted once."""
    for i in range(len(runs)):
        row = runs[i, 1]
        position = classes[runs[i, 0]]
        for column in range(runs[i, 2], runs[i, 3]):
            polygon_areas[position] += shares[i, 0] * weights[row, column]
            if cells[row, column] == codes[position]:
                raster_areas[position] += in_zones[row, column]
                cells[row, column] = NO_CLASS
