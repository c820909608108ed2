"""The cells of a layer in the variable's unit, with impossible values taken out and noted."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from gep_raster.declarations.variables import NO_CLASS, Array, Variable
from gep_raster.rasters.grid import Grid, Window
from gep_raster.rasters.reading.blocks import RawReader
from gep_raster.rasters.reading.coding import Coding
from gep_raster.rasters.reading.mosaic import Piece

Matters = Callable[[Grid, Window], Array]
"""Says which cells of a window touch the zones."""

_LARGEST = 1e30  # No quantity is this large, whatever its limits: such values are fill codes.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Fault:
    """Impossible values in one band of one piece."""

    piece: Piece
    position: int
    window: Window
    bad: Array
    raw: Array


def is_missing(values: Array) -> Array:
    missing: Array = np.isnan(values) if values.dtype.kind == "f" else values == NO_CLASS
    return missing


def _is_whole_series(piece: Piece, positions: Sequence[int], steps: Sequence[int]) -> bool:
    """Whether these bands are all the steps, in order, and are coded alike."""
    first = piece.codings[positions[0]]
    in_order = [piece.steps[n] for n in positions] == list(steps)
    return in_order and all(piece.codings[n] == first for n in positions[1:])


class Cells:
    def __init__(self, grid: Grid, variable: Variable, steps: int, pieces: Sequence[Piece]) -> None:
        self.grid, self.variable, self.steps, self.pieces = grid, variable, steps, tuple(pieces)
        self.raw = RawReader(grid.width, steps)
        self._extents = np.array([piece.window for piece in pieces]).T
        self._blank = np.int32(NO_CLASS) if variable.kind == "classes" else np.float32(np.nan)
        low, high = variable.limits
        self._limits = max(low, -_LARGEST), min(high, _LARGEST)

    def read(self, window: Window, steps: Sequence[int]) -> tuple[Array, list[Fault]]:
        """Values by step, row and column. Where pieces overlap, the first that has a value gives it."""
        values = np.empty((len(steps), *window.shape), self._blank.dtype)
        places = {step: at for at, step in enumerate(steps)}
        untouched, faults = set(steps), []
        for piece in self._touching(window):
            positions = [n for n, step in enumerate(piece.steps) if step in places]
            part = piece.window.overlap(window)
            if not positions or not part.size:
                continue
            raws = self.raw.read(piece, positions, part)
            if part == window and len(untouched) == len(steps) and _is_whole_series(piece, positions, steps):
                # One pass for all the steps costs far less time under the GIL than one for each.
                untouched.clear()
                if (bads := self._decode(raws, piece.codings[positions[0]], values)) is not None:
                    found = zip(positions, bads, raws, strict=True)
                    faults += [Fault(piece, n, part, bad, raw) for n, bad, raw in found if bad.any()]
                continue
            for n, raw in zip(positions, raws, strict=True):
                step = piece.steps[n]
                if step in untouched and part != window:
                    values[places[step]] = self._blank
                target = values[places[step]][part.within(window)]
                decode = self._decode if step in untouched else self._decode_beneath
                untouched.discard(step)
                if (bad := decode(raw, piece.codings[n], target)) is not None and bad.any():
                    faults.append(Fault(piece, n, part, bad, raw))
        for step in untouched:
            values[places[step]] = self._blank
        return values, faults

    def _touching(self, window: Window) -> Sequence[Piece]:
        if len(self.pieces) <= 12:
            return self.pieces
        tops, bottoms, lefts, rights = self._extents
        hit = (
            (tops < window.bottom) & (bottoms > window.top) & (lefts < window.right) & (rights > window.left)
        )
        return [self.pieces[n] for n in np.flatnonzero(hit)]

    def _decode_beneath(self, raw: Array, coding: Coding, target: Array) -> Array | None:
        values, gaps = np.empty_like(target), is_missing(target)
        bad = self._decode(raw, coding, values)
        np.copyto(target, values, where=gaps)
        return None if bad is None else bad & gaps

    def _decode(self, raw: Array, coding: Coding, out: Array) -> Array | None:
        """Write the values, and return where they were impossible, if they may have been anywhere."""
        low, high = self._limits
        if self.variable.kind == "classes":
            bad = coding.classes(raw, out)
            if low > -_LARGEST or high < _LARGEST:
                outside: Array = ((out < low) | (out > high)) & (out != NO_CLASS)
                out[outside] = NO_CLASS
                return outside if bad is None else bad | outside
            return bad
        coding.numbers(raw, out)
        if not (np.fmin.reduce(out, axis=None) < low or np.fmax.reduce(out, axis=None) > high):
            return None
        below, above = self._slack(coding, raw)
        beyond: Array = (out < low - below) | (out > high + above)
        np.clip(out, low, high, out=out)
        out[beyond] = np.nan
        return beyond

    def _slack(self, coding: Coding, raw: Array) -> tuple[float, float]:
        """How far rounding can carry a value past each limit. Packing with an offset misses 0 by a step."""
        packed = raw.dtype.kind != "f" and coding.offset != 0 and abs(coding.scale) < 1
        step = abs(coding.scale * coding.factor) / 2 * packed
        below, above = (_ROUNDING * max(abs(limit), abs(coding.shift), 1) + step for limit in self._limits)
        return below, above
