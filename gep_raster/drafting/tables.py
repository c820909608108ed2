"""The legend that fits a land cover's codes, and tables of values by class or by zone."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from gep_raster.declarations import ecosystems
from gep_raster.declarations.variables import VARIABLES
from gep_raster.drafting.entries import Entry
from gep_raster.drafting.words import stem_in
from gep_raster.errors import InputError, listing
from gep_raster.tables.legends import LEGENDS, read_legend
from gep_raster.tables.table import Table, read_table

_BACKGROUNDS = {0, 127, 128, 255}
_ALIASES = {"globeland30": "globeland", "igbp": "igbp|mcd12"}
_MOST_ROWS = 5000  # A longer table is a record of observations.


def own_legends(tables: Sequence[str], folder: Path) -> dict[str, set[int]]:
    """The codes of each table that is a legend."""
    legends = {}
    for name in tables:
        with contextlib.suppress(InputError):
            legends[name] = set(read_legend(name, folder).ecosystems)
    return legends


def with_legend(entry: Entry, own: Mapping[str, set[int]], folder: Path) -> Entry:
    """Of those that have all its codes: the user's own, or the one that its name holds, or the tightest."""
    legends = {**own, **{name: set(read_legend(name, folder).ecosystems) for name in LEGENDS}}
    codes, path = set(entry.codes), entry.path.lower()
    fitting = sorted(
        (name for name, known in legends.items() if codes - _BACKGROUNDS <= known),
        key=lambda name: (
            name not in own,
            not re.search(_ALIASES.get(name) or re.escape(name), path),
            len(legends[name]),
        ),
    )
    reason = f"{entry.reason}; codes found: {listing(entry.codes, 100)}"
    if not fitting:
        advice = "no known legend has them all: write legend.csv, with the columns code and ecosystem"
        return replace(entry, keys=entry.keys | {"legend": "legend.csv"}, reason=f"{reason}; {advice}")
    keys = entry.keys | {"legend": fitting[0]}
    reason += f"; {fitting[0]} has them" + (f", and so has {listing(fitting[1:])}" if fitting[1:] else "")
    if blanks := sorted(codes - legends[fitting[0]]):
        keys["nodata"] = [*keys.get("nodata", ()), *blanks]
        reason += f", but for {listing(blanks)}, taken as missing"
    return replace(entry, keys=keys, reason=reason, codes=tuple(sorted(codes - set(blanks))))


def table_entries(
    name: str, folder: Path, codes: Sequence[int], zones: Mapping[str, set[str]]
) -> list[Entry]:
    """An entry for each column that names a variable. An InputError says why there is none."""
    table = read_table(folder / name, [])
    targets = {"land_cover": set(map(str, codes)), **zones}
    keyed = _key_column(table, targets) if len(table) <= _MOST_ROWS else None
    if keyed and _repeats(table, keyed[1]) and keyed[0] != "land_cover":
        raise InputError(f"It has several rows for one {keyed[0]}.", "Give such a table under [records].")
    entries = list(_column_entries(name, table, *keyed)) if keyed else []
    if not entries:
        raise InputError(
            f"It is no legend, and no table of a known variable by class or zone. "
            f"Its columns are {listing(table.header, 8)}.",
            "A record of weather stations is given as:  { stations = ... }",
        )
    return entries


def _repeats(table: Table, column: str) -> bool:
    keys = [key for key in table.keys(column) if key]
    return len(set(keys)) < len(keys)


def _column_entries(name: str, table: Table, by: str, key: str) -> Iterator[Entry]:
    for column in table.header:
        variable = VARIABLES.get(stem_in(column) or "")
        if variable and variable.kind == "number" and column != key and _holds_numbers(table, column):
            reason = f"taken for {variable.name} by its column's name"
            if units := table.units(column):
                reason += f'; the table gives its unit as "{units}"'
            elif variable.unit != "1":
                reason += f'; it is read in "{variable.unit}" unless you add units'
            yield Entry(variable.name, {"table": name, "by": by, "key": key, "column": column}, reason)


def _key_column(table: Table, targets: Mapping[str, set[str]]) -> tuple[str, str] | None:
    """What the table goes by, and the column that says so: the one that holds most of those keys."""
    kinds = {*ecosystems.NAMES, *ecosystems.TYPES.values(), "default"}
    scores: dict[tuple[str, str], float] = {}
    for column in table.header:
        with contextlib.suppress(InputError):
            keys = set(table.keys(column)) - {""}
            scores |= {(by, column): len(keys & known) / len(known) for by, known in targets.items() if known}
            scores["ecosystem", column] = 0.9 if keys and keys <= kinds else 0
    best = max(scores, key=scores.__getitem__, default=None)
    return best if best and scores[best] > 0.5 else None


def _holds_numbers(table: Table, column: str) -> bool:
    try:
        table.numbers(column, 0.01)
    except InputError:
        return False
    return True
