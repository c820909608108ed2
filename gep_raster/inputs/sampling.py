"""Summarises the values of a layer inside the zones. A small layer is read whole, and a large one is sampled."""

from __future__ import annotations

import math
import os
import re
from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from gep_raster.declarations.units import M2_PER_HECTARE
from gep_raster.declarations.variables import NO_CLASS, Array
from gep_raster.engine.domain import Domain
from gep_raster.rasters.cell_geometry import FIELDS, CellGeometry
from gep_raster.rasters.coverage import Coverage, Outlines
from gep_raster.rasters.grid import Grid, Window
from gep_raster.rasters.reading import Layer

_PATCH_SIZE = 64  # The side of a sampled patch, in cells.
_BLOCK_SIZE = 512  # The side of the blocks in which a whole layer is read, in cells.
_MAX_CANDIDATES = 512  # The maximum number of positions for a patch, along each side of the zones.
_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2  # Its multiples spread evenly, and never align with a row length.
_ONE_DAY_A_WEEK = slice(3, None, 7)
_CLASS_SIZE_FACTOR = (
    4  # An unknown class code stops a run, so class layers are read whole up to a larger size.
)
_MAX_DIRECT_CODE = 2**16  # Smaller codes are used directly as array indices, which avoids a sort.

# An inspected patch has this many more cells on each side: one of halo, and two to see a gradient.
_MARGIN = 3
_EDGE_DIRECTIONS = 8
_MAX_THREADS = 4  # More threads would only wait for the GIL.

_SHORT_FILL_CODES = (255, 254, 127, -127, -128, -99, 999, -999)
_LONG_FILL_CODE = re.compile("3276[0-8]|6553[0-5]|9999+|8888")
"""The digits of the fill codes that can still be recognised after scaling, such as 3276.7."""
_HUGE = 1e19  # Larger values are fill codes, such as 1e20, NetCDF's 9.97e36, and the limits of float32.
_MIN_GAP_OF_RANGE = 0.25
_MIN_GAP_OF_VALUE = 0.05


def as_fill_code(stored: float) -> float | None:
    """Return the fill code that a stored value looks like, or None. The value may have the rounding of float32."""
    if abs(stored) >= _HUGE:
        return stored
    text = f"{abs(stored):.5e}"
    code = math.copysign(float(text), stored)
    digits = text.partition("e")[0].replace(".", "").rstrip("0")
    if code in _SHORT_FILL_CODES or _LONG_FILL_CODE.fullmatch(digits):
        return code
    return None


def is_isolated(value: float, low: float, high: float) -> bool:
    """Return whether a value lies far outside the range of all the other values, if there are any."""
    gap = max(low - value, value - high)
    return low <= high and gap > max(_MIN_GAP_OF_RANGE * (high - low), _MIN_GAP_OF_VALUE * abs(value))


@dataclass(frozen=True)
class SampleSize:
    """How much of a layer to read. It is not a time limit, so the same inputs always give the same notices."""

    values: int
    """A layer with no more values than this is read whole."""
    patches: int
    """The number of patches to read from a larger layer that has one time step."""


@dataclass(frozen=True)
class Patch:
    """A window that was read for a sample, with a margin around it."""

    window: Window
    steps: range
    values: Array
    """The shape is (time steps, rows, columns)."""
    in_zones: Array
    """Whether each cell touches a zone. It is false in the margin."""
    is_in_sample: bool
    """It is false for the extra patches at the edge of the zones, which do not count in the statistics."""


Inspector: TypeAlias = Callable[[Patch], None]


@dataclass
class LayerSample:
    """Statistics of the cells that were read. Values are in the unit of the variable, and areas are in m².

    A cell counts as nodata if it is nodata at any time step.
    """

    complete: bool
    """Whether every cell in the zones was read."""
    cells: int = 0
    area: float = 0.0
    covered: float = 0.0
    """The area that has data."""
    zeros: float = 0.0
    """The area that is 0 at every step."""
    total: float = 0.0
    """The sum of value times area."""
    low: float = math.inf
    high: float = -math.inf
    classes: Counter[int] = field(default_factory=Counter)
    """The area of each class code, in hectares."""

    @property
    def share(self) -> float:
        """The fraction of the area that has data."""
        return self.covered / self.area if self.area else 0.0

    @property
    def mean(self) -> float:
        """The area-weighted mean."""
        return self.total / self.covered if self.covered else math.nan

    def add(self, values: Array, areas: Array) -> None:
        """Add cells to the statistics. `values` has the shape (time steps, cells)."""
        self.area += float(areas.sum())
        is_continuous = values.dtype.kind == "f"
        is_valid = np.isfinite(values) if is_continuous else values != NO_CLASS
        has_data = is_valid.all(axis=0)
        if not has_data.all():
            values = values[:, has_data]
            areas = areas[has_data]
        if not areas.size:
            return
        self.cells += areas.size
        self.covered += float(areas.sum())
        self.low = min(self.low, float(values.min()))
        self.high = max(self.high, float(values.max()))
        if is_continuous:
            self.total += float((values.mean(axis=0) * areas).sum())
            self.zeros += float(areas[~values.any(axis=0)].sum())
        else:
            self.classes.update(_hectares_by_code(values[0], areas))


@dataclass(frozen=True)
class _Layout:
    """Where a sample is read. Layers that have the same grid and as many time steps share one layout."""

    complete: bool
    coverages: list[Coverage]
    areas: list[Array]
    """For each coverage, the area of each of its cells that lies in a zone."""
    at_edge: list[Coverage]
    """The extra patches, which are read but do not count in the statistics."""


def sample_layer(layer: Layer, domain: Domain, sample_size: SampleSize) -> LayerSample:
    """Summarise a layer inside the zones. For a daily series, one day a week is read.

    Reading raises the same errors that a run would raise for the same cells.
    """
    layout = _lay_out(layer, domain, sample_size, around_edge=False)
    return _read_sample(layer, domain, layout, None)


class Sampler:
    """Samples several layers at the same time. Most of the work is to decompress blocks, which releases the GIL.

    The calling thread places the patches, because each new thread would have to set up PROJ again.
    """

    def __init__(self, domain: Domain) -> None:
        self._domain = domain
        self._layouts: dict[Hashable, _Layout] = {}
        self._pool = ThreadPoolExecutor(min(os.cpu_count() or 1, _MAX_THREADS))

    def start(
        self, layer: Layer, sample_size: SampleSize, inspect: Inspector, around_edge: bool
    ) -> Future[LayerSample]:
        """Start to sample a layer, as `sample_layer` does.

        `inspect` is called with each patch, in order and in another thread, so it must not give a notice.
        `around_edge` adds patches all around the outer edge of the zones.
        """
        key = (layer.grid, len(_sampled_steps(layer)), layer.variable.kind, sample_size, around_edge)
        if key not in self._layouts:
            self._layouts[key] = _lay_out(layer, self._domain, sample_size, around_edge)
        return self._pool.submit(_read_sample, layer, self._domain, self._layouts[key], inspect)

    def close(self) -> None:
        """Wait for the samples that are being read, and cancel the others."""
        self._pool.shutdown(cancel_futures=True)


def _step_slice(layer: Layer) -> slice:
    return _ONE_DAY_A_WEEK if layer.variable.step == "day" else slice(None)


def _sampled_steps(layer: Layer) -> range:
    return range(layer.steps or 1)[_step_slice(layer)]


def _lay_out(layer: Layer, domain: Domain, sample_size: SampleSize, around_edge: bool) -> _Layout:
    """Place the patches of a sample, and measure their cells."""
    outlines = domain.outlines(layer.grid)
    step_count = len(_sampled_steps(layer))
    max_values = sample_size.values
    if layer.variable.kind == "classes":
        max_values *= _CLASS_SIZE_FACTOR
    is_complete = outlines.window.size * step_count <= max_values
    if is_complete:
        windows = outlines.window.blocks(_BLOCK_SIZE)
        at_edge = []
    else:
        windows = _spread_patches(domain, layer.grid, math.ceil(sample_size.patches / math.sqrt(step_count)))
        # Reading the last rows also detects a file whose download was interrupted.
        at_edge = _coverages(outlines, _border_patches(outlines, _EDGE_DIRECTIONS if around_edge else 2))
    coverages = _coverages(outlines, windows) or _coverages(outlines, _border_patches(outlines))
    areas = list(map(_areas_in_zones, coverages, _cell_areas_by_row(coverages, layer.grid)))
    return _Layout(is_complete, coverages, areas, at_edge)


def _read_sample(layer: Layer, domain: Domain, layout: _Layout, inspect: Inspector | None) -> LayerSample:
    steps = _sampled_steps(layer)

    def read(coverage: Coverage, is_in_sample: bool) -> Array:
        window = coverage.window.padded(_MARGIN if inspect else 0)
        values = layer.read(window, _step_slice(layer), domain.in_zones).reshape(len(steps), *window.shape)
        inner = coverage.window.within(window)
        if inspect:
            in_zones = np.zeros(window.shape, bool)
            in_zones[inner] = coverage.touched
            inspect(Patch(window, steps, values, in_zones, is_in_sample))
        return values[:, *inner].reshape(len(steps), -1)

    sample = LayerSample(layout.complete)
    for coverage, areas in zip(layout.coverages, layout.areas, strict=True):
        values = read(coverage, is_in_sample=True)
        inside = areas > 0
        if inside.all():
            sample.add(values, areas)
        else:
            sample.add(values[:, inside], areas[inside])
    for coverage in layout.at_edge:
        read(coverage, is_in_sample=False)
    return sample


def _coverages(outlines: Outlines, windows: Iterator[Window]) -> list[Coverage]:
    """Return the zone coverage of each window that touches a zone."""
    coverages = (outlines.cover(window.overlap(outlines.window)) for window in windows)
    return [coverage.trimmed() for coverage in coverages if len(coverage.runs)]


def _spread_patches(domain: Domain, grid: Grid, count: int) -> Iterator[Window]:
    """Yield up to `count` patches that are spread evenly over the zones, in the row order of the file."""
    region = domain.outlines(grid).window
    side = max(_PATCH_SIZE, math.ceil(max(region.shape) / _MAX_CANDIDATES))
    squares = domain.squares(grid, side)
    # This is a stratified sample: the squares form `count` equal groups, and each group gives one square.
    strata = np.arange(count)
    offsets = (0.5 + strata * _GOLDEN_RATIO) % 1
    selected = np.unique(((strata + offsets) * len(squares) / count).astype(int))
    corners = squares[selected] * side + (side - _PATCH_SIZE) // 2
    for top, left in corners.tolist():
        patch = Window(top, top + _PATCH_SIZE, left, left + _PATCH_SIZE).shifted(region.top, region.left)
        if patch.overlap(region).size:
            yield patch


def _border_patches(outlines: Outlines, directions: int = 2) -> Iterator[Window]:
    """Yield a patch at the outermost point of the zones in each direction. Two give the first and the last row."""
    for angle in np.linspace(0, 2 * np.pi, directions, endpoint=False):
        vertex = (outlines.x * np.sin(angle) - outlines.y * np.cos(angle)).argmax()
        row = int(outlines.y[vertex])
        column = int(outlines.x[vertex])
        yield Window(row, row, column, column).padded(_PATCH_SIZE // 2)


def _cell_areas_by_row(coverages: list[Coverage], grid: Grid) -> list[Array]:
    """Return, for each coverage, the m² of the cell in the middle of each row. All are measured in one call."""
    windows = [coverage.window for coverage in coverages]
    if not windows:
        return []
    heights = [window.shape[0] for window in windows]
    rows = np.concatenate([np.arange(window.top, window.bottom, dtype=float) for window in windows])
    columns = np.repeat([(window.left + window.right - 1) / 2 for window in windows], heights)
    areas = np.nan_to_num(CellGeometry(grid)(columns, rows)[FIELDS.index("area")])
    return np.split(areas, np.cumsum(heights)[:-1])


def _areas_in_zones(coverage: Coverage, cell_areas: Array) -> Array:
    """Return the area of each cell that lies in a zone, in m². All cells of a row are given the same size."""
    window = coverage.window
    _, row, start, end = coverage.runs.T
    changes = np.zeros((window.shape[0], window.shape[1] + 1))
    np.add.at(changes, (row, start), coverage.shares[:, 0])
    np.subtract.at(changes, (row, end), coverage.shares[:, 0])
    shares = np.where(coverage.touched, changes.cumsum(axis=1)[:, :-1], 0)
    return np.asarray(shares * cell_areas[:, None]).ravel()


def _hectares_by_code(codes: Array, areas: Array) -> dict[int, float]:
    if codes.min() >= 0 and codes.max() < _MAX_DIRECT_CODE:
        bin_codes = np.arange(codes.max() + 1)
        bins = codes
    else:
        bin_codes, bins = np.unique(codes, return_inverse=True)
    hectares = np.bincount(bins, areas) / M2_PER_HECTARE
    is_present = hectares > 0
    return dict(zip(bin_codes[is_present].tolist(), hectares[is_present].tolist(), strict=True))
