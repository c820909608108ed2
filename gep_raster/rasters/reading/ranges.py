"""The refusal of impossible values: what they are, how many, and the recipe line that mends them."""

from __future__ import annotations

import contextlib
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from gep_raster.declarations.variables import Array, Variable
from gep_raster.errors import InputError, listing
from gep_raster.rasters.grid import Window
from gep_raster.rasters.reading.cells import Cells, Fault, Matters
from gep_raster.rasters.reading.coding import Coding, is_fill_code, split_number

_SCAN_CELLS, _SCAN_SIDE = 2**25, 1024
_FEW = 4
_OTHER_UNITS = {
    "degC": ("K", "0.1 degC", "0.01 degC", "degF", "0.1 K"),
    "%": ("%", "g/kg", "dg/kg", "fraction"),
    "mm": ("mm/day", "m", "cm", "m/day", "kg/m2/s"),
    "m": ("ft", "0.1 m", "cm"),
    "t/m3": ("cg/cm3", "kg/m3"),
    "1": ("%",),
}


@dataclass
class _Tally:
    """Raw values of the cells that matter, in the file and band where the first fault was met."""

    codes: Counter[float] = field(default_factory=Counter)
    count: int = 0
    good_count: int = 0
    bad_range: tuple[float, float] = (math.inf, -math.inf)
    good: list[Array] = field(default_factory=list)
    complete: bool = True

    def add(self, bad: Array, good: Array) -> None:
        self.good.append(good[:: good.size // 2000 + 1])
        self.good_count += good.size
        if bad.size:
            self.count += bad.size
            self.bad_range = (
                min(self.bad_range[0], _plain(bad.min())),
                max(self.bad_range[1], _plain(bad.max())),
            )
            codes, counts = np.unique(bad, return_counts=True)
            for n in np.argsort(-counts, kind="stable")[:20]:
                self.codes[_plain(codes[n])] += int(counts[n])


def _plain(number: object) -> float:
    """The shortest decimal that stands for a raw value, so that it can be typed into a recipe."""
    return float(str(number))


def _typed(number: float) -> str:
    return str(int(number)) if float(number).is_integer() and abs(number) < 1e15 else repr(number)


def check_faults(faults: Sequence[Fault], cells: Cells, window: Window, matters: Matters | None) -> None:
    mattering = np.asarray(matters(cells.grid, window)) if matters else np.ones(window.shape, bool)
    for fault in faults:
        if (fault.bad & mattering[fault.window.within(window)]).any():
            raise _refusal(fault, _scan(fault, cells, matters), cells)


def _scan_windows(fault: Fault, cells: Cells) -> tuple[list[Window], bool]:
    """The whole layer if it is small enough, or else the surroundings of the fault."""
    steps = max(cells.steps, 1)
    area = cells.grid.window
    if area.size * steps > _SCAN_CELLS:
        margin = max(math.isqrt(_SCAN_CELLS // steps) - max(fault.window.shape), 0) // 2
        area = area.overlap(fault.window.padded(margin))
    side = _SCAN_SIDE if steps <= 12 else _SCAN_SIDE // 4
    return [block.overlap(area) for block in area.blocks(side)], area == cells.grid.window


def _scan(first: Fault, cells: Cells, matters: Matters | None) -> _Tally:
    windows, complete = _scan_windows(first, cells)
    tally = _Tally(complete=complete)
    for window in windows:
        faults = cells.read(window, range(max(cells.steps, 1)))[1]
        mattering = np.asarray(matters(cells.grid, window)) if matters and faults else None
        for fault in faults:
            inside = True if mattering is None else mattering[fault.window.within(window)]
            missing = fault.piece.codings[fault.position].missing(fault.raw)
            good = ~fault.bad & np.isfinite(fault.raw) & (True if missing is None else ~missing)
            tally.add(fault.raw[fault.bad & inside], fault.raw[good & inside])
    if not tally.count:
        tally.add(first.raw[first.bad], np.empty(0))
    return tally


def _refusal(fault: Fault, tally: _Tally, cells: Cells) -> InputError:
    source, coding = fault.piece.source, fault.piece.codings[fault.position]
    where = source.label
    if len(source.bands) > 1:
        where += f", band {source.bands[fault.piece.bands[fault.position]].number}"
    low, high = tally.bad_range
    few = len(tally.codes) <= _FEW
    held = (
        listing(map(_typed, sorted(tally.codes))) if few else f"values from {_typed(low)} to {_typed(high)}"
    )
    if not few and (commonest := tally.codes.most_common(1)[0])[1] > tally.count / 2:
        held += f" (mostly {_typed(commonest[0])})"
    count = f"{tally.count:,} cells hold" if tally.count > 1 else "1 cell holds"
    what = f"{'' if tally.complete else 'At least '}{count} {held}, and {_rule(cells.variable, coding, low)}."
    if len(cells.pieces) > 1 or cells.steps:
        what += " The count is over all bands and files."
    if not coding.nodata and not source.bands[0].nodata:
        what += " The file declares no nodata value."
    return InputError(what, "\n".join(_fixes(tally, coding, cells.variable)), where)


def _rule(variable: Variable, coding: Coding, lowest: float) -> str:
    low, high = variable.limits
    name = variable.name
    if variable.kind == "classes" and low <= lowest <= high and not math.isfinite(high):
        return f"the codes of {name} are whole numbers"
    unit = "" if variable.unit in ("", "1") else f" {variable.unit}"
    read_as = f' (it is read in "{coding.units}")' if coding.units not in (None, variable.unit) else ""
    if low == 0 and coding.to_value(lowest) < 0:
        return f"{name} cannot be negative{read_as}"
    if math.isfinite(low) and math.isfinite(high):
        return f"{name} must lie between {low:g} and {high:g}{unit}{read_as}"
    if math.isfinite(low) and coding.to_value(lowest) < low:
        return f"{name} cannot be below {low:g}{unit}{read_as}"
    if math.isfinite(high) and coding.to_value(lowest) > high:
        return f"{name} cannot be above {high:g}{unit}{read_as}"
    return f"{name} cannot be that large"


def _fixes(tally: _Tally, coding: Coding, variable: Variable) -> Iterator[str]:
    few = len(tally.codes) <= _FEW
    fills = sorted(code for code in tally.codes if is_fill_code(code)) if len(tally.codes) < 20 else []
    fills = fills or [code for code, n in tally.codes.items() if is_fill_code(code) and n > tally.count / 20]
    rest = [code for code in tally.codes if code not in fills]
    if variable.kind == "classes" and any(not code.is_integer() for code in rest):
        yield "Classes that were resampled by averaging are lost: export them again with nearest neighbour."
    elif rest and variable.kind != "classes" and _widely_wrong(tally, coding, variable):
        ends = [end for end in tally.bad_range if not is_fill_code(end)]
        if line := likely_scaling(np.concatenate([*tally.good, rest, ends]), coding, variable):
            yield f"The values would fit in another unit or scale. If that is the cause, write:  {line}"
    if codes := sorted(tally.codes) if few else fills:
        every = [_typed(code) for code in (*coding.nodata, *codes)]
        line = every[0] if len(every) == 1 else f"[{', '.join(every)}]"
        yield f"If {listing(map(_typed, codes))} mean{'s' * (len(codes) == 1)} missing, add:  nodata = {line}"
    if not few and variable.kind != "classes" and coding.scale * coding.factor:
        ends = sorted(map(coding.to_raw, variable.limits))
        yield f"If all values outside the range mean missing, add:  valid = [{ends[0]:.7g}, {ends[1]:.7g}]"


def _widely_wrong(tally: _Tally, coding: Coding, variable: Variable) -> bool:
    """A few stray cells among ordinary ones say nothing about the unit."""
    if tally.count > tally.good_count / 100:
        return True
    low, high = variable.usual or variable.limits
    return not low <= coding.to_value(float(np.concatenate(tally.good).mean())) <= high


def likely_scaling(raw: Array, coding: Coding, variable: Variable) -> str | None:
    """The recipe line that makes all these raw values possible, and their mean ordinary if one does."""
    low, high = variable.limits
    stated = raw.astype(np.float64) * coding.scale + coding.offset
    trials: list[tuple[str, Array]] = []
    for units in _OTHER_UNITS.get(variable.unit, ()):
        with contextlib.suppress(InputError):  # Only flows have rates.
            factor, shift = variable.conversion(units, None)
            trials.append((f'units = "{units}"', stated * factor.mean() + shift))
    trials += [(f'units = "{name}"', stated * size) for name, size in variable.named_units.items()]
    number, plain = split_number(coding.units)
    if variable.flow and coding.units and variable.unit != coding.units:
        trials.append((f'units = "{variable.unit}"', stated))
    for scale in (0.1, 0.01, 0.001, 0.0001):
        line = f'units = "{scale:g} {plain}"' if variable.needs_units and plain else f"scale = {scale:g}"
        trials.append((line, raw.astype(np.float64) * scale / number * coding.factor + coding.shift))
    fitting = [(line, values) for line, values in trials if low <= values.min() and values.max() <= high]
    usual_low, usual_high = variable.usual or variable.limits
    ordinary = [line for line, values in fitting if usual_low <= values.mean() <= usual_high]
    return next(iter(ordinary), None)
