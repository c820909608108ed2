"""What is measured. To add a row, write one function that takes the bench and returns its results."""

import re
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from benchmarks.bench import CORES, ENGINE, SERIES_YEARS, Bench
from benchmarks.process import ROOT, Command, Cost, measure

_WORKERS = ("--workers", str(CORES))
WATER_YIELD = ("services=[]", 'output.maps=["water_yield"]')
GEOSPATIAL = {"geopandas", "odc", "osgeo", "pyogrio", "pyproj", "rasterio", "rioxarray", "shapely", "xarray"}


@dataclass(frozen=True)
class Result:
    work: str
    figure: str
    ratio: str
    target: str
    passed: bool | None
    """None where it was skipped, or has no target."""

    @property
    def verdict(self) -> str:
        if self.passed is None:
            return "skipped" if self.target else ""
        return "pass" if self.passed else "**fail**"


Results = Iterator[Result]
Row = Callable[[Bench], Results]
ROWS: dict[str, Row] = {}


def row(function: Row) -> Row:
    ROWS[function.__name__] = function
    return function


def faster(work: str, ours: Cost, other: Cost, at_least: float) -> Result:
    ratio = other.seconds / ours.seconds
    return Result(
        work, f"{ours} against {other}", f"{ratio:.2f} × as fast", f"≥ {at_least} ×", ratio >= at_least
    )


def slower(work: str, ours: Cost, other: Cost, at_most: float) -> Result:
    ratio = ours.seconds / other.seconds
    return Result(
        work, f"{ours} against {other}", f"{ratio:.2f} × the time", f"≤ {at_most} ×", ratio <= at_most
    )


def memory(work: str, ours: Cost, under: float) -> Result:
    return Result(work, f"{ours.gigabytes:.2f} GB", "", f"< {under} GB", ours.gigabytes < under)


@row
def small(bench: Bench) -> Results:
    (ours,), side = bench.side_by_side(bench.engine(4000)), bench.side(4000)
    yield faster(f"Four services and maps against the script, side {side}", ours, bench.script(4000), 4)
    yield memory(f"Peak memory, side {side}", ours, 1.5)


@row
def services(bench: Bench) -> Results:
    plain, reported = bench.side_by_side(bench.engine(6000), bench.engine(6000, reports=True))
    script, side = bench.script(6000), bench.side(6000)
    yield faster(f"Four services and maps against the script, side {side}", plain, script, 10)
    yield faster(f"The same with reports, side {side}", reported, script, 10)


@row
def water_yield(bench: Bench) -> Results:
    work = f"Water yield and its map against InVEST, side {bench.side(6000)}"
    (ours,) = bench.side_by_side(bench.engine(6000, *WATER_YIELD))
    invest = bench.invest(6000)
    yield (
        faster(work, ours, invest, 22) if invest else Result(work, f"{ours}; no --invest", "", "≥ 22 ×", None)
    )


@row
def large(bench: Bench) -> Results:
    alone = bench.engine(19000, workers=1)
    base, two, one, twice = bench.side_by_side(
        bench.engine(6000), bench.engine(19000), alone, [sys.executable, "-m", "benchmarks.twice", *alone]
    )
    side, growth = bench.side(19000), two.gigabytes / base.gigabytes
    yield slower(f"Ten times the cells, side {side}", two, base, 11)
    figure = f"{two.gigabytes:.2f} against {base.gigabytes:.2f} GB"
    yield Result(
        "Memory for ten times the cells", figure, f"{growth:.2f} × the memory", "≤ 1.3 ×", growth <= 1.3
    )
    yield memory(f"Peak memory, side {side}", two, 1.5)
    yield faster(f"Two workers against one, side {side}", two, one, 1.7)
    figure = f"{twice.seconds:.1f} s for both against {one.seconds:.1f} s for one"
    ratio = f"{2 * one.seconds / twice.seconds:.2f} × the work"
    yield Result("The machine's limit: two one-worker runs at once", figure, ratio, "", None)


@row
def zones(bench: Bench) -> Results:
    work = f"{50_000 * bench.scale**2:,.0f} zones against 40, tables only, side {bench.side(19000)}"
    setting = f'zones.path="{bench.variation(19000, "many_zones.gpkg")}"'
    commands = bench.engine(19000, "output.maps=[]", setting), bench.engine(19000, "output.maps=[]")
    many, few = bench.side_by_side(*commands)
    yield slower(work, many, few, 2)


@row
def terrain(bench: Bench) -> Results:
    base, flow_path, striped = bench.side_by_side(
        bench.engine(6000),
        bench.engine(6000, recipe=bench.variation(6000, "flow_path.toml")),
        bench.engine(6000, f'inputs.elevation.path="{bench.variation(6000, "striped_dem.tif")}"'),
    )
    yield slower(f"Flow-path slope length against a constant, side {bench.side(6000)}", flow_path, base, 1.3)
    yield slower(f"A striped LZW DEM against a tiled one, side {bench.side(6000)}", striped, base, 1.3)


@row
def compare(bench: Bench) -> Results:
    stack, work = bench.stack(6000), f"`compare` with three drivers against a run, side {bench.side(6000)}"
    recipes = [stack / "recipe.toml", stack / bench.variation(6000, "later.toml")]
    yield from _against_a_run(bench, work, [*ENGINE, "compare", *recipes, *_WORKERS], 4)


@row
def series(bench: Bench) -> Results:
    """Each is run once, with its reports. The series also makes the trend maps, which the runs do not."""
    recipe = bench.stack(4000) / bench.variation(4000, "series.toml")
    runs = [
        bench.once([*ENGINE, "run", recipe, *_WORKERS, "--set", f"year={year}", "--out"])
        for year in SERIES_YEARS
    ]
    run_seconds = sum(cost.cpu_seconds for cost in runs)
    command: Command = [*ENGINE, "series", recipe, *_WORKERS]
    first, last = SERIES_YEARS[0], SERIES_YEARS[-1]
    with bench.scratch() as out:
        measure([*command, "--years", f"{first}-{last - 1}", "--out", out])  # This also compiles the trends.
        added = measure([*command, "--years", f"{first}-{last}", "--out", out])
    whole = bench.once([*command, "--years", f"{first}-{last}", "--out"])

    ratio = whole.cpu_seconds / run_seconds
    work = f"`series` of ten years, with trend maps, against ten runs, side {bench.side(4000)}"
    figure = f"{whole.cpu_seconds:.1f} against {run_seconds:.1f} s of CPU; {whole.gigabytes:.2f} GB"
    yield Result(
        work, figure, f"{ratio:.2f} × the time", "≤ 0.8 ×; < 1.5 GB", ratio <= 0.8 and whole.gigabytes < 1.5
    )
    ratio = added.cpu_seconds / whole.cpu_seconds
    work = "Adding the tenth year, against all ten"
    yield Result(work, f"{added.cpu_seconds:.1f} s of CPU", f"{ratio:.2f} × the time", "", None)


@row
def uncertainty(bench: Bench) -> Results:
    command: Command = [*ENGINE, "uncertainty", bench.stack(6000) / "recipe.toml", *_WORKERS]
    for entry in (
        "carbon_price={uniform=[40,80]}",
        "monthly_precipitation={factor={normal=[1,0.1]}}",
        "seasonality={triangular=[4,8,12]}",
        'erosivity={methods=["wischmeier","zhang_monthly"]}',
    ):
        command += ["--set", f"uncertainty.{entry}"]
    work = f"1,000 draws of four inputs against a run, side {bench.side(6000)}"
    yield from _against_a_run(bench, work, command, 3)


def _against_a_run(bench: Bench, work: str, command: Command, at_most: float) -> Results:
    """Both with their reports."""
    ours, run = bench.side_by_side(command, bench.engine(6000, reports=True))
    result = slower(work, ours, run, at_most)
    yield replace(result, target=f"{result.target}; < 1.5 GB", passed=result.passed and ours.gigabytes < 1.5)


@row
def national(bench: Bench) -> Results:
    """The samples are 30 km across, so cells of 5 m give side 6000."""
    command: Command = [*ENGINE, "run", ROOT / "recipes" / "national.toml", *_WORKERS]
    ours = bench.once([*command, "--set", f"grid.resolution={5 / bench.scale}", "--out"])
    work = f"`national.toml` with reports, side {bench.side(6000)}"
    yield Result(work, str(ours), "", "< 1.5 GB", ours.gigabytes < 1.5)


@row
def prediction(bench: Bench) -> Results:
    for side in (6000, 19000):
        recipe = bench.stack(side) / "recipe.toml"
        said = measure([*ENGINE, "check", recipe, *_WORKERS]).output
        with bench.scratch() as out:
            used = {"Memory": measure([*ENGINE, "run", recipe, *_WORKERS, "--out", out]).gigabytes}
            used["Disk"] = sum(path.stat().st_size for path in Path(out).rglob("*.*")) / 1e9
        for name, gigabytes in used.items():
            ratio = _predicted(said, name) / gigabytes
            work = f"{name} predicted by `check`, side {bench.side(side)}"
            yield Result(
                work, f"{gigabytes:.2f} GB used", f"{ratio:.2f} × that", "0.5 to 2 ×", 0.5 <= ratio <= 2
            )


@row
def china(bench: Bench) -> Results:
    cost = measure(
        [*ENGINE, "check", bench.stack(4000) / bench.variation(4000, "china.toml"), "--workers", "16"]
    )
    cells, tiles = (
        re.findall(pattern, cost.output)[0] for pattern in (r"= ([\d,]+) cells", r"Tiles +([\d,]+)")
    )
    needs = f"{_predicted(cost.output, 'Memory'):g} GB on 16 threads, {_predicted(cost.output, 'Disk'):g} GB of maps"
    yield Result(
        f"Planning {cells} cells, in {tiles} tiles",
        f"{cost}; predicts {needs}",
        "",
        "< 10 s",
        cost.seconds < 10,
    )


def _predicted(output: str, name: str) -> float:
    number, unit = re.findall(rf"{name} +about ([\d.]+) (\w+)", output)[0]
    return float(number) * {"MB": 1e-3, "GB": 1, "TB": 1e3}[unit]


@row
def start_up(bench: Bench) -> Results:
    cost = measure([sys.executable, "-X", "importtime", *ENGINE[1:], "--help"])
    imported = sorted(GEOSPATIAL & set(re.findall(r"(?m)^import time:.*\|\s+(\w+)", cost.output)))
    figure = f"{cost.seconds:.2f} s; imports {', '.join(imported) or 'none'}"
    yield Result("`gep-raster --help`", figure, "", "No geospatial import", not imported)


@row
def compiling(bench: Bench) -> Results:
    command: Command = [
        *ENGINE,
        "run",
        ROOT / "recipes" / "demo.toml",
        "--set",
        "output.reports=false",
        "--out",
    ]
    with bench.scratch() as cache:
        first, second = (bench.once(command, NUMBA_CACHE_DIR=cache).seconds for _ in range(2))
    figure = f"{first - second:.1f} s ({first:.1f} s, then {second:.1f} s)"
    yield Result("Compiling, in the demo's first run", figure, "", "≤ 10 s", first - second <= 10)
