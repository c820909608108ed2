"""From a recipe's records to its pressures, without the account."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from gep_raster.accounts.books import close_books
from gep_raster.accounts.pressures import close_pressures
from gep_raster.accounts.work import Work, plan_work
from gep_raster.api.pressure_files import pressure_files, stage_pressures
from gep_raster.api.running import pass_over_tiles
from gep_raster.engine.scheduling import Resources
from gep_raster.errors import InputError, Notice, Problems, collecting_notices, warn_of
from gep_raster.recipe.loading import RecipeSource, load_recipe
from gep_raster.reports.pressures import PressureTables
from gep_raster.results.folder import ResultsFolder, claimed
from gep_raster.results.manifest import MANIFEST, fingerprint, signed
from gep_raster.results.passes import map_name

_WORKBOOK = "pressures.xlsx"
_NO_ACCOUNT = ("services=[]", "output.maps=[]", "output.statistics=[]")
_RECORDED = ("levels", "recipe", "recipe_folder", "grid", "variables", "cautions")


@dataclass(frozen=True, repr=False, eq=False)
class Pressures:
    """`table` is `pressures.csv`, and `details` are the detail tables, by their kind of record."""

    table: pd.DataFrame
    details: dict[str, pd.DataFrame]
    manifest: dict[str, Any]
    folder: Path | None = None

    @property
    def notices(self) -> list[str]:
        return [notice[self.manifest["recipe"]["language"]] for notice in self.manifest["notices"]]

    def __repr__(self) -> str:
        return f"<Pressures {self.manifest['recipe']['title']!r}: {', '.join(self.table['source'].unique())}>"


def pressures(
    recipe: RecipeSource,
    out: str | os.PathLike[str] | None = None,
    *,
    chunk: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    overrides: Iterable[str] = (),
    progress: bool = False,
) -> Pressures:
    """Work out a recipe's `[pressures]`. The arguments are those of `run`, and each notice is an `InputWarning`."""
    resources = Resources(chunk, workers, scheduler, progress)
    found = find_pressures(recipe, overrides, None if out is None else Path(out), resources)
    warn_of(found.notices)
    return found


def find_pressures(
    source: RecipeSource,
    overrides: Iterable[str],
    out: Path | None,
    resources: Resources,
    planned: Callable[[Work], None] | None = None,
) -> Pressures:
    """`planned` is shown the work before the tiles start."""
    with collecting_notices() as notices:
        problems = Problems()
        recipe = load_recipe(source, [*overrides, *_NO_ACCOUNT], problems=problems)
        if not recipe.document.pressures:
            fix = 'Add a table of records, such as:  [pressures.stacks]  table = "stacks.csv"'
            problems.add(InputError("The recipe has no pressures.", fix, recipe.at("pressures")))
            problems.raise_any()
        output = recipe.document.output.model_copy(update={"maps": None})
        work = plan_work(
            replace(recipe, document=recipe.document.model_copy(update={"output": output})), problems
        )
        if planned:
            planned(work)
        with nullcontext() if out is None else claimed(out) as folder:
            return _close(work, folder, resources, notices)


def _close(
    work: Work, folder: ResultsFolder | None, resources: Resources, notices: list[Notice]
) -> Pressures:
    findings, reports = work.plan.givens.pressures, work.plan.recipe.document.output.reports
    assert findings is not None
    inputs = [fingerprint(path) for path in work.plan.files()]
    if folder:
        folder.expect(
            [*pressure_files(findings), *map(map_name, work.maps), MANIFEST, *[_WORKBOOK] * reports]
        )
    account = close_books(work, pass_over_tiles(work, work.request, resources, folder, inputs))
    books = close_pressures(work, account)
    assert books is not None
    body = {key: account.manifest[key] for key in _RECORDED} | {"pressures": books.record}
    if folder is None:
        return Pressures(books.table, books.details, signed("pressures", body, inputs, notices))
    stage_pressures(findings, books, folder.stage)
    if reports:
        PressureTables(books, signed("pressures", body, inputs, notices)).write_workbook(
            folder.stage(_WORKBOOK)
        )
    manifest = folder.publish(signed("pressures", body, inputs, notices))
    return Pressures(books.table, books.details, manifest, folder.path)
