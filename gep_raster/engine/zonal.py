"""Sums value × true area × covered share by zone and class, in float64.

The cells are added in segments: those of `LANES` neighbours in a row that have the same zone and class. Each sum has
`LANES` accumulators, so a segment takes one vector addition.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from gep_raster.declarations.compiling import CACHE_LINE_BYTES
from gep_raster.declarations.variables import Array
from gep_raster.kernels import kernel
from gep_raster.rasters.coverage import Coverage
from gep_raster.rasters.lattice import Bands, LatticeWindow, band_of
from gep_raster.rasters.simd import LANES, add_products, add_weights, equal_lanes, first_lane

_LAYERS_AT_ONCE = 4  # The weights are larger than a layer, so several layers share one pass over them.
_ALL_COUNTED = np.empty((0, 0), bool)


@dataclass(frozen=True)
class Weights:
    """The square metres that each cell of a window gives to each zone and class.

    Results have a row for each group. The number of a group is: the position of the zone in the coverage × the
    number of classes + the class.
    """

    segments: Array
    """A row for each segment: the first cell of its vector, the position of that cell in `metres`, the group, and a
    bit for each cell of the vector that belongs to the segment."""
    metres: Array
    """The square metres of each cell of the segments, in order, with `LANES` zeros at each end."""
    areas: Array
    """The square metres of each group."""

    @classmethod
    def of(
        cls,
        coverage: Coverage,
        geometry: LatticeWindow,
        classes: Array,
        count: int,
        counted: Array | None = None,
    ) -> Weights:
        """Weigh the cells of a window. `classes` are int32, from 0 to `count` - 1. Nodata is the last class.

        If `counted` is given, the other cells get no weight.
        """
        runs = coverage.runs
        size = int((runs[:, 3] - runs[:, 2]).sum())
        metres = np.empty(size + 2 * LANES)
        metres[:LANES] = metres[-LANES:] = 0
        segments = np.empty((size, 4), np.uint32)
        areas = _accumulators(len(coverage.zones) * count)
        if counted is None:
            counted = _ALL_COUNTED
        _weigh(runs, coverage.shares, geometry.bands(0), geometry.bands(1), counted, metres)
        cells = _as_row(classes, np.int32)
        end = _find_segments(runs, cells, classes.shape[1], count, metres, segments, areas.reshape(-1))
        segments.resize((end, 4), refcheck=False)  # This frees the space for a segment in every cell.
        return cls(segments, metres, areas.sum(axis=-1))

    def tally(self, layers: Iterable[Array], count: int) -> Array:
        """Return the sum of value × m², and the m² of nodata, for each group and each of `count` layers."""
        sums = np.empty((len(self.areas), count, 2))
        rows = (_as_row(layer, np.float32) for layer in layers)
        for first in range(0, count, _LAYERS_AT_ONCE):
            batch = list(itertools.islice(rows, _LAYERS_AT_ONCE))
            # The kernel always gets a tuple of one length, so that it is compiled only once.
            padded = (*batch, *batch[:1] * (_LAYERS_AT_ONCE - len(batch)))
            totals = _accumulators(len(self.areas), len(batch), 2)
            _tally(padded, len(batch), self.segments, self.metres, totals.reshape(-1))
            sums[:, first : first + len(batch)] = totals.sum(axis=-1)
        return sums

    def area_of(self, mask: Array) -> float:
        """Return the m² that the zones have in the cells where a mask is 1."""
        return float(self.tally([mask.astype(np.float32)], 1)[:, 0, 0].sum())


def _accumulators(*shape: int) -> Array:
    """Return `LANES` zeros for each sum. Each vector fills one line of the processor's cache, which is faster."""
    size = math.prod(shape) * LANES
    zeros = np.zeros(size + CACHE_LINE_BYTES)
    start = -zeros.ctypes.data % CACHE_LINE_BYTES // zeros.itemsize
    return zeros[start : start + size].reshape(*shape, LANES)


def _as_row(layer: Array, dtype: type[np.generic]) -> Array:
    """Return a layer as one read-only row, of at least `LANES` cells."""
    row = np.ascontiguousarray(layer, dtype).reshape(-1)
    if len(row) < LANES:
        row = np.resize(row, LANES)
    row.flags.writeable = False
    return row


@kernel
def _weigh(runs: Array, shares: Array, areas: Bands, gradients: Bands, counted: Array, metres: Array) -> None:
    """Fill `metres`. Unsigned indices let the compiler omit the test for negative ones."""
    n = np.uint64(LANES)
    for i in range(len(runs)):
        row = runs[i, 1]
        start = np.uint64(runs[i, 2])
        length = np.uint64(runs[i, 3] - runs[i, 2])
        share = shares[i, 0]
        moment = shares[i, 1]
        area, area_rise, fraction = band_of(areas, row)
        gradient, gradient_rise, _ = band_of(gradients, row)
        for j in range(length):
            cell_area = area[start + j] + area_rise[start + j] * fraction
            cell_gradient = gradient[start + j] + gradient_rise[start + j] * fraction
            # In lon/lat the half of a cell nearer the pole is smaller. This matters for a zone inside one cell.
            metres[n + j] = cell_area * share + cell_gradient * moment
        if counted.size:
            for j in range(length):
                metres[n + j] *= counted[row, start + j]
        n += length


@kernel
def _find_segments(
    runs: Array, classes: Array, width: int, count: int, metres: Array, segments: Array, areas: Array
) -> int:
    """Fill `segments` and `areas`, and return the number of segments."""
    last_vector = len(classes) - LANES
    n = LANES
    segment = np.uint64(0)
    for i in range(len(runs)):
        first_cell = runs[i, 1] * width + runs[i, 2]
        length = runs[i, 3] - runs[i, 2]
        first_group = runs[i, 0] * count
        for offset in range(0, length, LANES):
            # A vector must end inside the window, so near the window's end it starts before its cells.
            shift = max(first_cell + offset - last_vector, 0)
            cell = first_cell + offset - shift
            position = n + offset - shift
            remaining = ((1 << min(length - offset, LANES)) - 1) << shift
            while remaining:
                cell_class = classes[np.uint64(cell + first_lane(remaining))]
                lanes = remaining & equal_lanes(classes, cell, cell_class)
                remaining -= lanes
                group = first_group + (cell_class if cell_class >= 0 else count - 1)
                segments[segment, 0] = cell
                segments[segment, 1] = position
                segments[segment, 2] = group
                segments[segment, 3] = lanes
                segment += np.uint64(1)
                add_weights(areas, group * LANES, metres, position, np.uint8(lanes))
        n += length
    return int(segment)


@kernel
def _tally(layers: tuple[Array, ...], count: int, segments: Array, metres: Array, sums: Array) -> None:
    """Add each cell of the first `count` layers to its total, or add its area to the nodata area after that total.

    Nodata areas are added in the same order as a group's area, so the two are exactly equal where no cell has data.
    """
    first, second, third, fourth = layers
    for i in range(len(segments)):
        cell = np.int64(segments[i, 0])
        position = np.int64(segments[i, 1])
        slot = np.int64(segments[i, 2]) * count * 2 * LANES
        lanes = np.uint8(segments[i, 3])
        add_products(sums, slot, metres, position, lanes, first, cell)
        if count > 1:
            add_products(sums, slot + 2 * LANES, metres, position, lanes, second, cell)
        if count > 2:
            add_products(sums, slot + 4 * LANES, metres, position, lanes, third, cell)
        if count > 3:
            add_products(sums, slot + 6 * LANES, metres, position, lanes, fourth, cell)
