"""A vector file as zones, with the attributes that are likely to be their levels."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import shapely

from gep_raster.drafting.entries import Entry, cause_of
from gep_raster.errors import InputError, listing
from gep_raster.recipe.loading import RESERVED_LEVELS
from gep_raster.tables.layers import list_sources
from gep_raster.tables.table import Table
from gep_raster.tables.vectors import Features, read_features
from gep_raster.tables.zones import MOST_ZONES

_ZONE_WORDS = re.compile(
    r"zone|count(y|ies)|cit(y|ies)|town|district|banner|provinc|admin|bound|县|市|省|乡|镇|旗|区划|行政|边界",
    re.I,
)
_NAME_WORDS = re.compile(rf"name|名|{_ZONE_WORDS.pattern}", re.I)
_MEASURES = re.compile(r"area|leng|perim|面积|周长", re.I)
_NAMESAKES = 1.1  # Some counties share a name, so a level need not be quite unique.


@dataclass(frozen=True)
class Zoning:
    entry: Entry
    names: dict[str, set[str]]
    """The names at each level, as a table's keys would spell them."""

    @property
    def rank(self) -> tuple[bool, bool, int]:
        """The likeliest is the greatest."""
        named = _ZONE_WORDS.search(f"{self.entry.path} {self.entry.keys.get('layer', '')}")
        return bool(named), not self.entry.fault, max(map(len, self.names.values()))


def zonings(name: str, folder: Path) -> list[Zoning]:
    """One for each layer of polygons. An InputError says why there is none."""
    path, layers = folder / name, []
    if path.suffix.lower() == ".gdb" or (path.suffix.lower() == ".gpkg" and _is_sqlite(path)):
        layers = list(list_sources(path, name))
    if len(layers) < 2:
        return [_zoning(name, path, None)]
    found = []
    for layer in layers:
        with contextlib.suppress(InputError):
            found.append(_zoning(name, path, layer))
    return found or [_zoning(name, path, layers[0])]


def _is_sqlite(path: Path) -> bool:
    with path.open("rb") as file:
        head = file.read(70)
    return head.startswith(b"SQLite format 3\0") and head.endswith(b"GP")


def _zoning(name: str, path: Path, layer: str | None) -> Zoning:
    features, fault = _read(path, layer)
    if not (shapely.get_dimensions(features.shapes) == 2).any():
        raise InputError("It holds points or lines, and zones are polygons.")
    table = features.table
    columns = _levels(table)
    if not columns:
        raise InputError("It has no attribute that could name zones.")
    levels = {f"zone_{one}" if one.lower() in RESERVED_LEVELS else one: one for one in columns}
    names = {level: set(table.keys(column)) for level, column in levels.items()}
    keys: dict[str, Any] = {"path": name} | ({"layer": layer} if layer else {})
    keys["levels"] = [level if level == column else {level: column} for level, column in levels.items()]
    counts = ", ".join(f"{len(names[level])} like {table.texts(one)[0]}" for level, one in levels.items())
    reason = f"coarse to fine: {counts}; the attributes are {listing(table.header, 20)}"
    return Zoning(Entry("zones", keys, reason, fault=fault), names)


def _read(path: Path, layer: str | None) -> tuple[Features, str]:
    try:
        return read_features(path, [], layer=layer, most=MOST_ZONES), ""
    except InputError as error:
        if "crs =" not in error.fix:
            raise
        for stand_in in ("EPSG:4326", "EPSG:3857"):  # Only the attributes are wanted, so any will do.
            with contextlib.suppress(InputError):
                return read_features(path, [], layer=layer, crs=stand_in, most=MOST_ZONES), cause_of(error)
        raise


def _levels(table: Table) -> list[str]:
    """The finest level, and the chain of attributes that group it. Names are preferred to codes."""
    keys = {}
    for column in table.header:
        with contextlib.suppress(InputError):  # A heading that is there twice.
            cells = table.keys(column)
            if any(cells) and not _MEASURES.search(column) and not re.fullmatch(r"-?\d*\.\d+", cells[0]):
                keys[column] = cells
    counts = {column: len(set(cells)) for column, cells in keys.items()}
    chain: list[str] = []
    fitting = list(keys)
    while fitting and len(chain) < 3:
        most = max(counts[column] for column in fitting)
        finest = [column for column in fitting if counts[column] * _NAMESAKES >= most]
        level = max(finest, key=lambda one: (not keys[one][0].isdigit(), bool(_NAME_WORDS.search(one))))
        chain.insert(0, level)
        fitting = [one for one in fitting if one not in finest and _groups(keys[one], keys[level])]
    return chain


def _groups(coarse: Sequence[str], fine: Sequence[str]) -> bool:
    pairs = len(set(zip(coarse, fine, strict=True)))
    return all(coarse) and len(set(coarse)) > 1 and pairs <= len(set(fine)) * _NAMESAKES
