"""Points, lines and polygons with a number each, read as a raster."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from gep_raster.declarations.variables import Array
from gep_raster.kernels import kernel, part
from gep_raster.rasters.coverage import LONGEST_EDGE_METRES
from gep_raster.rasters.grid import Grid, Window, metres_per_unit
from gep_raster.rasters.reading.sources import Band, ShapeSource


def in_cells(shapes: Array, crs: str, grid: Grid) -> Array:
    """Return shapes in the columns and rows of a grid."""

    def to_cells(points: Array) -> Array:
        return np.column_stack(grid.to_cells(points[:, 0], points[:, 1], crs))

    with_short_edges = shapely.segmentize(shapes, LONGEST_EDGE_METRES / metres_per_unit(crs))
    return np.asarray(shapely.transform(with_short_edges, to_cells))


def single_parts(shapes: Array) -> tuple[Array, Array]:
    """Split shapes into points, lines and polygons. Return those, and the position of the shape of each."""
    positions = np.flatnonzero(np.isfinite(shapely.bounds(shapes)).all(axis=1))
    parts = shapes[positions]
    while (shapely.get_type_id(parts) >= shapely.GeometryType.MULTIPOINT).any():
        parts, parents = shapely.get_parts(parts, return_index=True)
        positions = positions[parents]
    has_points = ~shapely.is_empty(parts)
    return parts[has_points], positions[has_points]


@dataclass(frozen=True)
class _Vertices:
    """The vertices of some points, lines and polygons, in columns and rows."""

    points: Array
    paths: Array
    """For each vertex, the number of its line or ring. An edge joins two vertices of the same path."""
    starts: Array
    """The first vertex of each shape, and then the number of vertices."""
    is_polygon: Array
    boxes: Array
    """The left, top, right and bottom of all the shapes, as four rows."""

    @classmethod
    def of(cls, shapes: Array) -> _Vertices:
        is_polygon = shapely.get_dimensions(shapes) == 2
        rings, owners = shapely.get_rings(shapes, return_index=True)
        others = np.flatnonzero(~is_polygon)
        order = np.argsort(np.append(owners, others), kind="stable")
        points, paths = shapely.get_coordinates(np.append(rings, shapes[others])[order], return_index=True)
        starts = np.append(0, np.cumsum(shapely.get_num_coordinates(shapes), dtype=np.int64))
        return cls(points, paths, starts, is_polygon, np.ascontiguousarray(shapely.bounds(shapes).T))


@dataclass(frozen=True, eq=False)
class FeatureSource(ShapeSource):
    """A source whose only band is burnt from shapes. Of two shapes in one cell, the later gives the value.

    A polygon takes the cells whose centres it holds. A line or a point takes every cell that it touches.
    GDAL's rasteriser is not used, because it holds the GIL, and the cells of its lines depend on the window.
    """

    vertices: _Vertices
    values: Array
    background: float

    @classmethod
    def of(
        cls, shapes: Array, values: Array, background: float, grid: Grid, label: str, files: tuple[Path, ...]
    ) -> FeatureSource:
        """Make the source of some single shapes, which are in the columns and rows of `grid`."""
        return cls(
            label=label,
            format="features",
            variable=None,
            files=files,
            **cls.fields_on(grid),
            dtype=np.dtype(np.float32),
            bands=(Band(0, 1),),
            vertices=_Vertices.of(shapes),
            values=values.astype(np.float32),
            background=background,
        )

    def read(self, handle: Any, bands: Sequence[int], window: Window) -> Array:
        cells = np.full(window.shape, self.background, np.float32)
        vertices = self.vertices
        left, top, right, bottom = vertices.boxes
        in_columns = (left <= window.right) & (right >= window.left)
        near = np.flatnonzero(in_columns & (top <= window.bottom) & (bottom >= window.top))
        if len(near):
            crossings = np.zeros((len(cells), cells.shape[1] + 1), np.uint8)
            _burn(
                near, vertices.points, vertices.paths, vertices.starts, vertices.is_polygon, vertices.boxes,
                self.values, window.top, window.left, crossings, cells,
            )  # fmt: skip
        return cells[np.newaxis]


@kernel
def _burn(
    near: Array, points: Array, paths: Array, starts: Array, is_polygon: Array, boxes: Array, values: Array,
    top: int, left: int, crossings: Array, cells: Array,
) -> None:  # fmt: skip
    """Write the values of the `near` shapes into the cells of a window, whose first cell is at `top` and `left`."""
    for shape in near:
        for i in range(starts[shape], starts[shape + 1]):
            # The last vertex of a path, and so also a point, makes an edge with itself.
            j = i + 1 if i + 1 < len(paths) and paths[i + 1] == paths[i] else i
            upper, lower = (i, j) if points[i, 1] <= points[j, 1] else (j, i)
            edge = points[upper, 0], points[upper, 1], points[lower, 0], points[lower, 1]
            if is_polygon[shape]:
                _cross_rows(edge, top, left, crossings)
            else:
                _touch_cells(edge, top, left, values[shape], cells)
        if is_polygon[shape]:
            box = boxes[0, shape], boxes[1, shape], boxes[2, shape], boxes[3, shape]
            _fill_between(box, top, left, values[shape], crossings, cells)


@part
def _touch_cells(edge: Any, top: int, left: int, value: float, cells: Array) -> None:
    """Set the cells that an edge passes through. The edge leads downwards."""
    x0, y0, x1, y1 = edge
    for row in range(max(math.floor(y0), top), min(math.floor(y1) + 1, top + cells.shape[0])):
        enters = x0 if row <= y0 else x0 + (x1 - x0) * (row - y0) / (y1 - y0)
        leaves = x1 if row + 1 > y1 else x0 + (x1 - x0) * (row + 1 - y0) / (y1 - y0)
        first = max(math.floor(min(enters, leaves)) - left, 0)
        last = min(math.floor(max(enters, leaves)) - left, cells.shape[1] - 1)
        for column in range(first, last + 1):
            cells[row - top, column] = value


@part
def _cross_rows(edge: Any, top: int, left: int, crossings: Array) -> None:
    """Flip the flag of the first cell to the right of each place where an edge crosses the centre line of a row."""
    x0, y0, x1, y1 = edge
    for row in range(max(math.ceil(y0 - 0.5), top), min(math.ceil(y1 - 0.5), top + crossings.shape[0])):
        x = min(max(x0 + (x1 - x0) * (row + 0.5 - y0) / (y1 - y0), min(x0, x1)), max(x0, x1))
        column = min(max(math.ceil(x - 0.5) - left, 0), crossings.shape[1] - 1)
        crossings[row - top, column] ^= 1


@part
def _fill_between(box: Any, top: int, left: int, value: float, crossings: Array, cells: Array) -> None:
    """Set the cells that have an odd number of crossings to their left, and clear the crossings."""
    height, width = cells.shape
    first_column = min(max(math.floor(box[0]) - left, 0), width)
    last_column = min(max(math.ceil(box[2]) - left, 0), width)
    for row in range(max(math.floor(box[1]) - top, 0), min(math.ceil(box[3]) - top, height)):
        is_inside = 0
        for column in range(first_column, last_column + 1):
            is_inside ^= crossings[row, column]
            crossings[row, column] = 0
            if is_inside and column < width:
                cells[row, column] = value
