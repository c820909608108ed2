"""A raster input, ready to be read window by window from any thread or process."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from gep_raster.declarations.variables import Array
from gep_raster.rasters.grid import Window
from gep_raster.rasters.reading.blocks import is_striped
from gep_raster.rasters.reading.cells import Cells, Matters, is_missing
from gep_raster.rasters.reading.gaps import NearestFill
from gep_raster.rasters.reading.ranges import check_faults, likely_scaling
from gep_raster.rasters.reading.spec import RasterSpec


class Layer:
    def __init__(self, cells: Cells, spec: RasterSpec, label: str, fill: float | None) -> None:
        self.grid, self.variable, self.label = cells.grid, cells.variable, label
        self.steps = cells.steps
        """0 for a plain variable, or the number of months or days."""
        self.spec = spec
        """The recipe's entry, with what the product and the files say filled in."""
        self.files: tuple[Path, ...] = tuple(
            dict.fromkeys(file for piece in cells.pieces for file in piece.source.files)
        )
        self.striped = any(is_striped(piece.source) for piece in cells.pieces)
        self._cells, self._fill = cells, fill
        self._nearest = NearestFill(cells) if spec.fill == "nearest" else None

    @property
    def decoding(self) -> list[object]:
        """Which bands are read and what their values mean. Layers of one file that agree in it are equal."""
        return [(one.source.label, one.steps, one.bands, one.codings) for one in self._cells.pieces]

    def read(self, window: Window, steps: slice | None = None, matters: Matters | None = None) -> Array:
        """A new array: float32 in the variable's unit with NaN for missing, or int32 classes with NO_CLASS.

        Cells outside the grid are missing. An impossible value raises an InputError, unless `matters` says
        that its cell does not matter: then it is missing too.
        """
        wanted = range(self.steps)[steps or slice(None)] if self.steps else range(1)
        values, faults = self._cells.read(window, wanted)
        if faults:
            check_faults(faults, self._cells, window, matters)
        if self.spec.fill is not None and (inside := window.overlap(self.grid.window)).size:
            for step, plane in zip(wanted, values, strict=True):
                part = plane[inside.within(window)]
                if self._nearest:
                    self._nearest.fill(part, inside, step)
                elif self._fill is not None:
                    np.copyto(part, part.dtype.type(self._fill), where=is_missing(part))
        return values if self.steps else values.reshape(window.shape)

    def likely_units(self, mean: float) -> str | None:
        """For a mean outside the variable's usual range, a recipe line that would bring it inside."""
        low, high = self.variable.usual or (-np.inf, np.inf)
        coding = self._cells.pieces[0].codings[0]
        if low <= mean <= high or not coding.scale:
            return None
        return likely_scaling(np.array([coding.to_raw(mean)]), coding, self.variable)

    def close(self) -> None:
        """Release every file and cached block. A later read opens them again."""
        self._cells.raw.close()
        if self._nearest:
            self._nearest.clear()
