"""The function `series`, which computes one recipe for several years.

Each year is an ordinary run, made by the one runner. The series plans all years first, skips those whose results are
still valid, and lets the others share the nodes that do not depend on the year.
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd
import shapely

from gep_raster.accounts.account import AccountResult
from gep_raster.analysis.reopening import read_result
from gep_raster.analysis.series.constant_prices import ConstantPrices
from gep_raster.analysis.series.result import CONSTANT, SERIES_TABLE, SeriesResult
from gep_raster.analysis.series.stored import YearStore, YearSums, year_key
from gep_raster.analysis.series.trend_maps import ServiceMaps, TrendMaps
from gep_raster.analysis.series.years import (
    PlannedYear,
    YearPlanner,
    Years,
    check_coverage,
    check_level_names,
    check_same_zones,
    check_years_differ,
    in_years,
    merge_notices,
    parse_years,
    raise_errors_by_year,
    tables_without_year,
)
from gep_raster.api.account import Account, RunCommand
from gep_raster.api.command import Command, OutFolder, PathFor, run_command, sum_by_item
from gep_raster.api.progress import show_progress
from gep_raster.engine.keys import ContentKeys
from gep_raster.engine.nodes import Node
from gep_raster.engine.reuse import SharedNodes, node_keys
from gep_raster.engine.tile_loop import ProgressDisplay, Resources, sum_tiles
from gep_raster.engine.tiles import Job, Request, Totals
from gep_raster.errors import InputError, Notice, Text, collecting_notices, emit, repeat_as_warnings
from gep_raster.manifest import Manifest, YearRecord
from gep_raster.planning.account_plan import AccountPlan
from gep_raster.recipe.loading import RecipeSource
from gep_raster.results.cache import cache_size
from gep_raster.results.checkpoint import MapHeader
from gep_raster.results.csv_files import write_csv
from gep_raster.results.folder import ResultsFolder
from gep_raster.results.notices import ItemValues
from gep_raster.results.reuse import Reuse

_PAGE = "report.html"
_WORKBOOK = "series.xlsx"
# The years whose plans do not fit in this are planned again just before they run.
_MAX_PLAN_BYTES = 128 * 2**20
_BYTES_PER_VERTEX = 200
_NOTICES_OF_ONE_RUN = ("unused_acceptance", "results_replaced")


@dataclass(frozen=True, repr=False, eq=False)
class Series(SeriesResult):
    """The result of `series`. `table` is `series.csv`, and `by_year` and `trends` sum it by service or zone."""

    reuse: Reuse | None = None
    """What the years and the trend maps took from earlier runs. It is None if no folder was written."""

    def __repr__(self) -> str:
        first = self.years[0]
        last = self.years[-1]
        return f"<Series {self.manifest['recipe']['title']!r}: {len(self.years)} years, {first} to {last}>"


def series(
    recipe: RecipeSource,
    years: Years,
    out: str | os.PathLike[str] | None = None,
    *,
    chunk: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    overrides: Iterable[str] = (),
    progress: bool = False,
    fresh: bool = False,
) -> Series:
    """Compute a recipe's account for several years. Each notice is also an `InputWarning`.

    Args:
        recipe: A TOML file, or a dict of the same keys. Its paths may hold `{year}`.
        years: The years, or a text such as `"2000,2010,2020"` or `"2000-2020"`.
        out: The folder for the series, with a subfolder for each year. Without one, nothing is written.
        chunk: The side of a tile, in cells.
        workers: The number of threads or worker processes. The default is one for each core.
        scheduler: "threads", "processes", "auto" (the choice of the command line), or the address of a dask
            scheduler. The default is an active `distributed.Client`, or else threads.
        overrides: Changes to the recipe, as `--set` takes them.
        progress: Whether to show a progress bar.
        fresh: Whether to compute everything, and reuse nothing from an earlier series in `out`.
    """
    resources = Resources(chunk, workers, scheduler, show_progress if progress else None)
    result = run_command(lambda: SeriesCommand(recipe, years, overrides, out, fresh), out, resources)
    repeat_as_warnings(result.notices)
    return result


@dataclass(frozen=True)
class _YearSummary:
    """Holds what the series must know about a year before any year runs. It is much smaller than the plan."""

    key: str | None
    is_current: bool
    """Whether its folder holds its results already."""
    node_keys: frozenset[str]
    files: Sequence[Path]
    maps: ServiceMaps
    notices: Sequence[Notice]


class SeriesCommand(Command[Series]):
    """Computes a series. Its own tile loop makes the trend maps, after `run_parts` has run the years."""

    name = "series"
    reuses_results = True
    keys: ContentKeys

    def __init__(
        self,
        source: RecipeSource,
        years: Years,
        overrides: Iterable[str],
        out: OutFolder = None,
        fresh: bool = False,
    ) -> None:
        self.years = parse_years(years)
        self.fresh = fresh
        self._stores = {} if out is None else {year: YearStore(Path(out), year) for year in self.years}
        self._planner = YearPlanner(source, overrides)
        self.keys = ContentKeys()
        self._sharing_keys = self.keys.within_command()
        self._summaries: dict[int, _YearSummary] = {}
        self._planned: dict[int, PlannedYear] = {}
        with self.keys.files.cancelled_on_error():
            self._plan_years()

        self.last_plan = self._planned[self.years[-1]].account_plan
        self.plans = [self.last_plan.plan]
        self.output = self.last_plan.plan.recipe.document.output
        check_level_names(self.last_plan)
        self._trend_maps = TrendMaps(
            self.last_plan, {year: self._summaries[year].maps for year in self.years}
        )

        self._reuse = Reuse()
        self._tables: list[pd.DataFrame] = []
        self._records: list[YearRecord] = []
        self._notices: dict[int, list[Notice]] = {}
        self._missing_shares: dict[int, dict[str, float]] = {}
        self._last_manifest = Manifest()

    def input_files(self) -> list[Path]:
        return [path for year in self.years for path in self._summaries[year].files]

    def result_files(self) -> list[str]:
        names = [SERIES_TABLE]
        if self.output.reports:
            names += [_PAGE, _WORKBOOK, *(f"maps/{name}.qml" for name in self.map_headers())]
        return names

    def map_headers(self) -> dict[str, MapHeader]:
        return self._trend_maps.headers()

    def run_parts(self, folder: ResultsFolder | None, resources: Resources) -> None:
        to_compute = [year for year in self.years if not self._summaries[year].is_current]
        # Worker processes cannot read this process's temporary files.
        sharing_years = [] if resources.leaves_this_process else to_compute
        shared = SharedNodes(
            [self._summaries[year].node_keys for year in sharing_years], folder.unfinished if folder else None
        )
        with contextlib.closing(shared), _as_one_loop(resources.progress, len(to_compute)) as progress:
            for year in self.years:
                planned = self._planned.pop(year, None) or self._planner.plan(year, is_checked=True)
                try:
                    if year in to_compute:
                        account, sums = self._run_year(
                            year, planned, shared, replace(resources, progress=progress)
                        )
                    else:
                        account, sums = self._read_year(year, planned)
                    self._add_year(year, planned, account, sums, replace(resources, progress=None))
                except InputError as error:
                    raise in_years(error, [year]) from None
                self._records[-1]["computed"] = year in to_compute
                self._forget_nodes()
        for notice in merge_notices(self._notices):
            emit(notice)

    def job(self, chunk: int | None, writes_files: bool) -> Job | None:
        if not writes_files:
            return None
        return self._trend_maps.job(self._stores, chunk, with_thumbnails=self.output.reports)

    def compute(self, totals: Totals | None, resources: Resources) -> Series:
        check_years_differ(self._tables)
        check_coverage(self._missing_shares)
        last = self._last_manifest
        manifest = Manifest(
            years=self._records,
            total=last["total"],
            partial=any(record["partial"] for record in self._records),
            levels=last["levels"],
            recipe=last["recipe"],
            recipe_folder=last["recipe_folder"],
            grid=last["grid"],
            services=last["services"],
            left_out=last["left_out"],
            variables=last["variables"],
        )
        return Series(pd.concat(self._tables, ignore_index=True), manifest)

    def write(self, result: Series, totals: Totals | None, path_for: PathFor) -> None:
        write_csv(result.table, path_for(SERIES_TABLE))
        if not self.output.reports:
            return
        from gep_raster.reports.geopackage import shapes_by_level
        from gep_raster.reports.series import (
            SeriesTables,
            write_series_page,
            write_series_workbook,
            write_trend_styles,
        )

        tables = SeriesTables(result)
        zones = self.last_plan.plan.inputs.zones
        shapes = []
        thumbnails = {}
        if totals:
            shapes = shapes_by_level(zones)
            for name, header in self.map_headers().items():
                thumbnails[name] = (header.unit, totals.thumbnail(self._trend_maps.nodes[name]))
        write_series_page(tables, shapes, zones.crs, thumbnails, path_for(_PAGE))
        write_series_workbook(tables, path_for(_WORKBOOK))
        write_trend_styles(thumbnails, tables.say, path_for)

    def with_reuse(self, result: Series, reuse: Reuse, checksums: Mapping[str, str]) -> Series:
        return replace(result, reuse=self._reuse + reuse)

    def item_values(self, result: Series) -> ItemValues:
        return sum_by_item(result.table, "value")

    def _plan_years(self) -> None:
        """Plan every year, and raise all errors together. The last year goes first, because its plan is always kept."""
        errors = {}
        zone_names = None
        plan_bytes = 0
        for year in [self.years[-1], *self.years[:-1]]:
            try:
                planned, summary = self._plan_year(year)
                zones = planned.account_plan.plan.inputs.zones
                zone_names = zone_names or set(zones.names)
                check_same_zones(set(zones.names), zone_names)
                self._summaries[year] = summary
            except InputError as error:
                errors[year] = error
                continue
            # The checks leave decoded blocks in each layer, so memory would grow with the number of years.
            for layer in planned.account_plan.plan.inputs.layers.values():
                layer.close()
            plan_bytes += _estimate_bytes(planned.account_plan)
            if year == self.years[-1] or plan_bytes <= _MAX_PLAN_BYTES:
                self._planned[year] = planned
        errors |= tables_without_year({year: summary.notices for year, summary in self._summaries.items()})
        raise_errors_by_year(dict(sorted(errors.items())), self.years)

    def _plan_year(self, year: int) -> tuple[PlannedYear, _YearSummary]:
        """Plan a year. If its results are current, its inputs are not sampled, because its manifest has the notices."""
        store = self._stores.get(year)
        if store and store.exists and not self.fresh:
            with contextlib.suppress(InputError):  # The full checks report it, together with any other error.
                planned = self._planner.plan(year, is_checked=True)
                key = self._year_key(planned.account_plan)
                if store.is_current(key):
                    return planned, _summarise(planned, key, is_current=True)

        planned = self._planner.plan(year)
        key = self._year_key(planned.account_plan)
        summary = _summarise(planned, key, is_current=False)
        job = RunCommand(planned.account_plan).job(None, writes_files=True)
        if job is not None:
            summary = replace(summary, node_keys=frozenset(node_keys(job, self._sharing_keys).values()))
            self._forget_nodes()
        return planned, summary

    def _year_key(self, account_plan: AccountPlan) -> str | None:
        self.keys.files.start(account_plan.plan.files)
        key = year_key(account_plan, self.keys)
        self._forget_nodes()
        return key

    def _forget_nodes(self) -> None:
        self.keys.forget_nodes()
        self._sharing_keys.forget_nodes()

    def _run_year(
        self, year: int, planned: PlannedYear, shared: SharedNodes, resources: Resources
    ) -> tuple[AccountResult, YearSums | None]:
        store = self._stores.get(year)
        command = _YearCommand(planned.account_plan, self.fresh, self.keys, self._sharing_keys, shared, store)

        def plan() -> _YearCommand:
            for notice in self._summaries[year].notices:
                emit(notice)
            return command

        account = run_command(plan, store.folder if store else None, resources)
        shared.finish(self._summaries[year].node_keys)
        if account.reuse:
            self._add_reuse(year, account.reuse)
        self._save(year, account, command.sums)
        return account, command.sums

    def _read_year(self, year: int, planned: PlannedYear) -> tuple[AccountResult, YearSums | None]:
        store = self._stores[year]
        account_plan = planned.account_plan
        sums = None
        if account_plan.has_grid:
            sums = store.read_sums(self.keys, account_plan)
            kept_sums = len(account_plan.request.sums)
            size = cache_size(store.folder)
            self._add_reuse(year, Reuse(tuple(account_plan.maps), kept_sums=kept_sums, cache_bytes=size))
        return read_result(store.folder), sums

    def _add_reuse(self, year: int, reuse: Reuse) -> None:
        kept = tuple(f"{year}/{name}" for name in reuse.kept_maps)
        computed = tuple(f"{year}/{name}" for name in reuse.computed_maps)
        bays = tuple(f"{year}/{name}" for name in reuse.kept_bays)
        self._reuse += replace(reuse, kept_maps=kept, computed_maps=computed, kept_bays=bays)

    def _save(self, year: int, account: AccountResult, sums: YearSums | None) -> None:
        store = self._stores.get(year)
        summary = self._summaries[year]
        if store and summary.key and not any(map(self.keys.files.has_changed, summary.files)):
            store.write(summary.key, account.manifest["files"], sums)

    def _add_year(
        self,
        year: int,
        planned: PlannedYear,
        account: AccountResult,
        sums: YearSums | None,
        resources: Resources,
    ) -> None:
        """Value a year at constant prices, and keep its lines, its totals and its notices."""
        account_plan = planned.account_plan
        table = account.table.assign(**{CONSTANT: account.table["value"]})
        is_partial = account.partial
        with collecting_notices() as notices:
            needed: list[Node] = []
            has_new_sums = not self._summaries[year].is_current
            if year != self.years[-1]:
                prices = ConstantPrices(account_plan, self.last_plan)
                needed = prices.sums
                if sums and _sum_new_nodes(account_plan, prices, sums, resources):
                    has_new_sums = True
                table[CONSTANT] = prices.values(account.table, sums)
                is_partial = is_partial or prices.is_incomplete
        if sums and has_new_sums:
            sums.keep_only([*account_plan.request.sums, *needed])
            self._save(year, account, sums)
        table.insert(0, "year", year)
        self._tables.append(table)
        self._notices[year] = [*_notices_of(account.manifest), *notices]
        self._missing_shares[year] = {
            name: area["share"] for name, area in account.manifest["missing"].items()
        }
        self._last_manifest = account.manifest

        record = YearRecord(
            year=year,
            total=account.manifest["total"],
            total_constant=float(table[CONSTANT].sum(min_count=1)),
            partial=is_partial,
            computed=True,
        )
        if planned.land_cover_year:
            record["land_cover_year"] = planned.land_cover_year
        self._records.append(record)


class _YearCommand(RunCommand):
    """The run of one year. It shares nodes with the other years, and keeps its sums for the constant prices."""

    keys: ContentKeys

    def __init__(
        self,
        account_plan: AccountPlan,
        fresh: bool,
        keys: ContentKeys,
        sharing_keys: ContentKeys,
        shared: SharedNodes,
        store: YearStore | None,
    ) -> None:
        super().__init__(account_plan, fresh)
        self.keys = keys
        self._sharing_keys = sharing_keys
        self._shared = shared
        self._store = store
        self.sums: YearSums | None = None

    def adapt(self, job: Job) -> None:
        self._shared.attach(job, node_keys(job, self._sharing_keys))

    def compute(self, totals: Totals | None, resources: Resources) -> Account:
        if totals:
            stored = {}
            if self._store and not self.fresh:  # It may hold the sums at constant prices.
                stored = self._store.read_sums(self.keys, self.account_plan).by_key
            self.sums = YearSums(totals.area.copy(), stored, self.keys, self.account_plan)
            self.sums.include(totals, self.account_plan.request.sums)
        return super().compute(totals, resources)

    def with_reuse(self, result: Account, reuse: Reuse, checksums: Mapping[str, str]) -> Account:
        assert self._store is not None
        self._store.note_new_results(checksums)
        return super().with_reuse(result, reuse, checksums)


def _summarise(planned: PlannedYear, key: str | None, is_current: bool) -> _YearSummary:
    account_plan = planned.account_plan
    maps = ServiceMaps.of(account_plan)
    return _YearSummary(key, is_current, frozenset(), account_plan.plan.files, maps, planned.notices)


def _sum_new_nodes(
    account_plan: AccountPlan, prices: ConstantPrices, sums: YearSums, resources: Resources
) -> bool:
    """Run a tile loop for the items whose price varies by cell, if they need one. Return whether they did."""
    nodes = [node for node in prices.sums if not sums.has(node)]
    if not nodes:
        return False
    account_request = account_plan.request
    job = Job(
        account_plan.plan.graph,
        Request(nodes, {}, account_request.classes, account_request.class_count),
        resources.chunk,
    )
    sums.include(sum_tiles(job, resources), nodes)
    return True


def _notices_of(manifest: Manifest) -> list[Notice]:
    return [
        Notice(record["en"], record["zh"], record["code"], record["kind"], tuple(record["about"]))
        for record in manifest["notices"]
        if record["code"] not in _NOTICES_OF_ONE_RUN
    ]


def _estimate_bytes(account_plan: AccountPlan) -> int:
    """Estimate the memory of a plan, which is mostly the zones' outlines and the stations' records."""
    plan = account_plan.plan
    zones = plan.inputs.zones
    vertices = int(shapely.get_num_coordinates(zones.shapes).sum()) if zones.crs else 0
    return _BYTES_PER_VERTEX * vertices + sum(
        record.series.values.nbytes for record in plan.at_stations.values()
    )


@contextlib.contextmanager
def _as_one_loop(display: ProgressDisplay | None, loop_count: int) -> Iterator[ProgressDisplay | None]:
    """Show the tile loops of all years as one. Each is counted as having as many tiles as the first.

    A bay has its own bar, and two bars cannot be shown at once. So after a bay, each loop is shown separately.
    """
    if display is None:
        yield None
        return
    with contextlib.ExitStack() as stack:
        opened: list[tuple[Callable[[], None], int]] = []
        has_bays = False

        @contextlib.contextmanager
        def one_loop(done: int, total: int, label: Text | None = None) -> Iterator[Callable[[], None]]:
            nonlocal has_bays
            if label or has_bays:
                has_bays = True
                stack.close()
                with display(done, total, label=label) as advance_alone:
                    yield advance_alone
                return
            shown = 0
            if not opened:
                opened.append((stack.enter_context(display(done, total * loop_count)), total))
                shown = done
            advance_display, steps = opened[0]

            def show_until(step: int) -> None:
                nonlocal shown
                while shown < step:
                    shown += 1
                    advance_display()

            def advance() -> None:
                nonlocal done
                done += 1
                show_until(done * steps // total)

            yield advance
            show_until(steps)

        yield one_loop
