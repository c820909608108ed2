"""From a recipe to its account, and to the folder of results."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from gep_raster.accounts.books import Books, close_books
from gep_raster.accounts.pressures import PressureBooks, close_pressures
from gep_raster.accounts.work import Work, plan_work
from gep_raster.api.account import Account
from gep_raster.declarations.methods import Method
from gep_raster.engine.scheduling import Resources
from gep_raster.engine.tiles import Job, Request
from gep_raster.engine.totals import Totals
from gep_raster.errors import Notice, Problems, collecting_notices, warn_of
from gep_raster.recipe.loading import RecipeSource, load_recipe
from gep_raster.results.checkpoint import MapHeader
from gep_raster.results.csv_files import write_csv
from gep_raster.results.folder import ResultsFolder, claimed
from gep_raster.results.manifest import MANIFEST, fingerprint, signed
from gep_raster.results.passes import map_name, sum_and_map, sum_tiles
from gep_raster.version import VERSION

TABLES = {"account.csv": "table", "statistics.csv": "statistics", "extent.csv": "extent"}


def run(
    recipe: RecipeSource,
    out: str | os.PathLike[str] | None = None,
    *,
    chunk: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    overrides: Iterable[str] = (),
    progress: bool = False,
) -> Account:
    """Compute a recipe's account. Each notice is also an `InputWarning`.

    Args:
        recipe: A TOML file, or a dict of the same keys, whose inputs may be DataArrays.
        out: The folder for the tables and maps. Without one, nothing is written.
        chunk: The side of a tile, in cells.
        workers: How many threads; by default, one for each core.
        scheduler: The address of a dask scheduler. An active `distributed.Client` is used without one.
        overrides: Changes to the recipe, as `--set` takes them: `["inputs.carbon_price=80"]`.
        progress: Whether to show a progress bar.
    """
    resources = Resources(chunk, workers, scheduler, progress)
    account = run_recipe(recipe, overrides, None if out is None else Path(out), resources)
    warn_of(account.notices)
    return account


def run_recipe(
    source: RecipeSource,
    overrides: Iterable[str],
    out: Path | None,
    resources: Resources,
    planned: Callable[[Work], None] | None = None,
) -> Account:
    """`planned` is shown the work before the tiles start."""
    with collecting_notices() as notices:
        problems = Problems()
        recipe = load_recipe(source, overrides, problems=problems)
        work = plan_work(recipe, problems)
        if planned:
            planned(work)
        inputs = [fingerprint(path) for path in work.plan.files()]
        if out is not None:
            return _publish(work, out, resources, inputs, notices)
        books = close_books(work, pass_over_tiles(work, work.request, resources, None, inputs))
        return _signed(books, close_pressures(work, books), inputs, notices)


def pass_over_tiles(
    work: Work,
    request: Request,
    resources: Resources,
    folder: ResultsFolder | None,
    inputs: list[dict[str, Any]],
) -> Totals | None:
    """The sums, if any cell is computed. Maps are made only for a folder."""
    plan = work.plan
    if not work.gridded:
        return None
    if folder is None:
        return sum_tiles(Job(plan.graph, replace(request, maps={}), resources.chunk), resources)
    job, headers = (
        Job(plan.graph, request, resources.chunk),
        {name: _header(work, name) for name in work.maps},
    )
    return sum_and_map(
        job, resources, folder, headers, [plan.recipe.resolved(), inputs], plan.recipe.document.output.cog
    )


def _publish(
    work: Work, out: Path, resources: Resources, inputs: list[dict[str, Any]], notices: list[Notice]
) -> Account:
    plan, output = work.plan, work.plan.recipe.document.output
    names, pictures, findings = [*TABLES, *map(map_name, work.maps), MANIFEST], {}, plan.givens.pressures
    if findings:
        from gep_raster.api.pressure_files import pressure_files, stage_pressures

        names += pressure_files(findings)
    if output.reports:
        from gep_raster.reports import delivery

        names, pictures = [*names, *delivery.report_files(work.maps)], delivery.picture_nodes(work)
    request = replace(work.request, pictures=list(dict.fromkeys(pictures.values())))
    with claimed(out) as folder:
        folder.expect(names)
        totals = pass_over_tiles(work, request, resources, folder, inputs)
        books = close_books(work, totals)
        pressures = close_pressures(work, books)
        if findings and pressures:
            stage_pressures(findings, pressures, folder.stage)
        for name, table in TABLES.items():
            write_csv(getattr(books, table), folder.stage(name))
        if output.reports:
            drawn = {name: totals.picture(node) for name, node in pictures.items()} if totals else {}
            so_far = _signed(books, pressures, inputs, notices)
            delivery.write_reports(so_far, plan.givens.zones, drawn, folder.stage, pressures)
        account = _signed(books, pressures, inputs, notices)  # The reports may have added notices.
        return replace(account, manifest=folder.publish(account.manifest), folder=out)


def _signed(
    books: Books, pressures: PressureBooks | None, inputs: list[dict[str, Any]], notices: list[Notice]
) -> Account:
    manifest = signed(
        "run", books.manifest | ({"pressures": pressures.record} if pressures else {}), inputs, notices
    )
    return Account(
        books.table, books.statistics, books.extent, manifest, None, pressures.table if pressures else None
    )


def _header(work: Work, name: str) -> MapHeader:
    plan, variable = work.plan, work.maps[name].variable
    choice = plan.choice(name) if name in plan.nodes else None
    origin = "default" if choice else "given" if name in plan.nodes else "sum of items"
    method = choice.name if isinstance(choice, Method) else origin
    unit = variable.unit.replace("CNY", plan.recipe.document.currency)
    bands = (name,) if variable.step == "year" else tuple(f"{name}_{month:02}" for month in range(1, 13))
    return MapHeader(bands, unit, {"variable": name, "units": unit, "method": method, "version": VERSION})
