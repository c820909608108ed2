"""The draws: quasi-random points, each a number or a method for every uncertain input."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from gep_raster.declarations.variables import Array
from gep_raster.errors import InputError, notify
from gep_raster.recipe.distributions import Uncertain, is_price_by_zone, own_value
from gep_raster.recipe.recipe import Recipe

_TAIL = 0.001


@dataclass(frozen=True)
class Draw:
    """With no numbers, it is the recipe as written."""

    numbers: Mapping[str, tuple[Uncertain, float]] = field(default_factory=dict)
    methods: Mapping[str, str] = field(default_factory=dict)
    clipped: set[str] = field(default_factory=set)
    """Fills with the entries that met a limit, as the draw is applied."""

    def apply(self, name: str, values: Array, totals: bool = False) -> Array:
        """A variable's values under this draw. What would pass a physical limit is set to the limit.

        The limits of a density do not hold for its `totals`.
        """
        if name not in self.numbers:
            return values
        entry, number = self.numbers[name]
        low, high = (-math.inf, math.inf) if totals else entry.variable.limits
        if entry.form == "value":
            if not low <= number <= high:
                self.clipped.add(entry.key)
            return np.where(np.isnan(values), values, min(max(number, low), high))
        if number < 0:
            self.clipped.add(entry.key)
        scaled = np.asarray(values * max(number, 0.0))
        if (
            np.fmin.reduce(scaled, None, initial=low) < low
            or np.fmax.reduce(scaled, None, initial=high) > high
        ):
            self.clipped.add(entry.key)
            # A method's result may lie beyond a limit of itself. A factor of 1 must leave it there.
            return np.asarray(np.clip(scaled, np.minimum(values, low), np.maximum(values, high)))
        return scaled


def draw_numbers(entries: Sequence[Uncertain], count: int, seed: int) -> Array:
    """A row for each draw and a column for each entry, from a scrambled Sobol' sequence."""
    from scipy.stats import qmc

    points = qmc.Sobol(len(entries), seed=seed).random_base2(math.ceil(math.log2(count)))[:count]
    points += 2.0**-31  # Half a step of the sequence, since a normal has no quantile at 0.
    with np.errstate(over="ignore", invalid="ignore"):
        numbers = np.column_stack([one.quantile(p) for one, p in zip(entries, points.T, strict=True)])
    for one, column in zip(entries, numbers.T, strict=True):
        if not (np.abs(column) < 1e30).all():
            raise InputError(
                f"The draws of {one.key} are too large to compute with.", "Narrow its distribution."
            )
    return numbers


def draws_of(entries: Sequence[Uncertain], numbers: Array) -> list[Draw]:
    rows = (list(zip(entries, row, strict=True)) for row in numbers.tolist())
    return [
        Draw(
            {one.name: (one, number) for one, number in row if not one.methods},
            {one.name: one.methods[int(number)] for one, number in row if one.methods},
        )
        for row in rows
    ]


def report_far_entries(recipe: Recipe, entries: Sequence[Uncertain]) -> None:
    """A distribution that misses the recipe's own figure is often in another unit, or a factor in percent."""
    for one in (one for one in entries if not one.methods):
        if one.form == "value" and is_price_by_zone(recipe, one.name):
            notify(
                f"Each draw of {one.key} is one price for all zones, in place of those in its table, so the "
                "intervals may not hold the account's own figures. To keep the zones' differences, draw a factor.",
                f"{one.key} 每次抽样对所有区域取同一价格，取代表中各区域的价格，区间可能不包含核算值。"
                "如需保留区域差异，请改用 factor。",
            )
        own = 1.0 if one.form == "factor" else own_value(recipe, one.name)
        low, high = one.quantile(np.array([_TAIL, 1 - _TAIL] if "normal" in one.shape else [0.0, 1.0]))
        if own is not None and not low - 1e-9 * abs(low) <= own <= high + 1e-9 * abs(high):
            notify(
                f"{one.key} is drawn from {low:.4g} to {high:.4g}, and the account itself uses {own:.4g}. "
                "The intervals may not hold the account's own figure.",
                f"{one.key} 的抽样范围为 {low:.4g} 至 {high:.4g}，而核算采用 {own:.4g}，区间可能不包含核算值。",
            )


def report_clipping(entries: Sequence[Uncertain], draws: Sequence[Draw]) -> Counter[str]:
    counts = Counter(key for draw in draws for key in draw.clipped)
    for one in (one for one in entries if counts[one.key]):
        (low, high), count = one.variable.limits, counts[one.key]
        notify(
            f"In {count:,} of {len(draws):,} draws, some or all of {one.key} fell outside its physical range "
            f"({low:g} to {high:g}{', and no factor below 0' * (one.form == 'factor')}), and was set to the limit.",
            f"{len(draws):,} 次抽样中有 {count:,} 次，{one.key} 部分或全部超出物理范围"
            f"（{low:g} 至 {high:g}{'，且乘数不小于 0' * (one.form == 'factor')}），已取边界值。",
        )
    return counts
