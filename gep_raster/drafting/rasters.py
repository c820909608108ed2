"""What each raster might be given as."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from gep_raster.declarations.variables import VARIABLES, Array, Step
from gep_raster.drafting.entries import Entry, cause_of
from gep_raster.drafting.series import Group
from gep_raster.drafting.units import guess_units, untagged_fills
from gep_raster.drafting.words import stem_in, variable_of
from gep_raster.errors import InputError, listing
from gep_raster.rasters.reading import RasterContent, inspect_raster, open_layer
from gep_raster.recipe.layers import raster_spec
from gep_raster.recipe.schema import RasterInput

_MOST_CLASSES = 60
_SAMPLED_FILES = _SAMPLED_BANDS = 4
_CELLS, _CLASS_CELLS, _WHOLE_CELLS = 30_000, 500_000, 20_000_000


def raster_entries(group: Group, folder: Path) -> list[Entry]:
    """An InputError says why there is none."""
    described = [inspect_raster(folder / file).contents for file in _spread(group.files, _SAMPLED_FILES)]
    entries: list[Entry] = []
    for content in described[0]:
        alike = [one for contents in described for one in contents if one.variable == content.variable]
        keys: dict[str, Any] = {"path": group.path}
        if len(described[0]) > 1:
            keys["variable"] = content.variable
        entries += _content_entries(group, alike, keys)
    if not entries:
        names = [
            name for one in described[0] for name in (one.variable, *(b.name for b in one.bands[:6])) if name
        ]
        held = f" It holds {listing(names, 6)}." if names else ""
        raise InputError(f"Neither its name nor its values say which variable it is.{held}")
    return entries


def _content_entries(group: Group, contents: list[RasterContent], keys: dict[str, Any]) -> Iterator[Entry]:
    first = contents[0]
    count = len(first.bands)
    many_years = count % 12 == 0 and not first.dates
    step: Step = group.step or (
        "day" if first.steps > 12 else "month" if first.steps or many_years else "year"
    )
    if step == "year" and count > 1 and not first.dates:
        stems = {band.name: stem_in(band.name) for band in first.bands}
        if len(set(stems.values()) - {None}) > 1:
            for number, band in enumerate(first.bands, 1):
                if (stem := stems[band.name]) and variable_of(stem, step):
                    yield _entry(
                        stem, group, contents, [number], keys | {"band": band.name}, "its band's name"
                    )
            return
    bands = list(_spread(range(1, count + 1), 12 if count == 12 else _SAMPLED_BANDS))
    if named := _named(group, first, "variable" in keys):
        stem, clue = named
        if name := variable_of(stem, step):
            yield _entry(name, group, contents, bands, keys, clue)
        elif "variable" not in keys:
            raise InputError(
                f"It looks like {stem} for a {step}, which is no variable. See gep-raster describe."
            )
    elif count == 1 and step == "year" and _looks_like_classes(first.sample()):
        yield replace(
            _entry("land_cover", group, contents, bands, keys, "its few whole values"), by_name=False
        )


def _named(group: Group, content: RasterContent, one_of_many: bool) -> tuple[str, str] | None:
    path = PurePosixPath(group.files[0])
    clues = [(content.variable or "", "its variable's name")]
    if not one_of_many:
        clues += [(path.stem, "its name"), *((part, "its folder's name") for part in path.parts[-2::-1])]
        clues.append((content.bands[0].name, "its band's name"))
    return next(((stem, clue) for text, clue in clues if (stem := stem_in(text))), None)


def _looks_like_classes(raw: Array) -> bool:
    codes = np.unique(raw)
    return 2 < codes.size <= _MOST_CLASSES and bool((codes == np.round(codes)).all())


def _entry(
    name: str, group: Group, contents: list[RasterContent], bands: list[int], keys: dict[str, Any], clue: str
) -> Entry:
    variable, band = VARIABLES[name], contents[0].bands[bands[0] - 1]
    sample = _codes if variable.kind == "classes" else _values
    raw = np.concatenate([sample(one, n) for one in contents for n in bands if n <= len(one.bands)])
    fills = untagged_fills(raw)
    raw = raw[np.isfinite(raw) & ~np.isin(raw, np.array(fills).astype(raw.dtype))]
    reasons = [f"taken for {name} by {clue}"]
    codes: tuple[int, ...] = ()
    if len(group.files) > 1:
        reasons.append(f"{len(group.files)} files, read as {f'{group.step}s' if group.step else 'tiles'}")
    if variable.kind == "classes":
        codes = tuple(np.unique(raw).astype(int).tolist())
    else:
        found, reason = guess_units(variable, band, raw, f"{group.path} {contents[0].variable or ''}")
        keys, reasons = keys | found, [*reasons, reason]
    if fills and "product" not in keys:
        keys = keys | {"nodata": fills}
        reasons.append(f"{listing(fills)} looks like a fill code")
    return Entry(name, keys, "; ".join(reasons), group.year or _year_of(contents[0]), codes=codes)


def _values(content: RasterContent, band: int) -> Array:
    return content.sample(band, _CELLS)


def _codes(content: RasterContent, band: int) -> Array:
    """A rare code can tell one legend from another, so a raster of moderate size is read whole."""
    cells = math.prod(content.shape)
    return np.unique(content.sample(band, cells if cells <= _WHOLE_CELLS else _CLASS_CELLS))


def _year_of(content: RasterContent) -> int | None:
    years = {date.year for date in content.dates}
    return years.pop() if len(years) == 1 and content.steps else None


def _spread(items: Sequence[Any], most: int) -> Sequence[Any]:
    return items[:: -(-len(items) // most)]


def tried(entry: Entry, folder: Path, year: int | None) -> Entry:
    """The entry, with the fault that a run would find on opening it."""
    keys = {key: value for key, value in entry.keys.items() if key != "legend"}
    spec = raster_spec(RasterInput(**keys), [])
    try:
        open_layer(spec, VARIABLES[entry.name], folder=folder, year=year).close()
    except InputError as error:
        return replace(entry, fault=cause_of(error))
    return entry
