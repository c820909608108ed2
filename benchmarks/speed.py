"""A first run against the first release, and a second run against the first."""

import compileall
import io
import json
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path
from statistics import median

from benchmarks.bench import CORES, ENGINE, Bench
from benchmarks.process import ROOT, Command, Cost, measure
from benchmarks.rows import WATER_YIELD, Result, Results, faster, memory, row, slower

_RELEASE = "43c0306"
_WORKERS = ("--workers", str(CORES))
_MAPS_WITH_GEP = '["soil_retention","sand_fixation","water_retention","carbon_sequestration","gep"]'
# The release's folder goes first on the path, so its package is imported in place of this checkout's.
_START_RELEASE = """
import runpy, sys
sys.path.insert(0, sys.argv.pop(1))
runpy.run_module("gep_raster", run_name="__main__")
"""


@row
def release(bench: Bench) -> Results:
    work = f"Four services and maps against {_RELEASE}, side {bench.side(6000)}"
    folder = _release_folder(bench)
    if folder is None:
        yield _skipped(work, 1.4)
        return
    command = bench.engine(6000)
    ours, released = bench.side_by_side(command, _as_release(command, folder))
    yield faster(work, ours, released, 1.4)
    yield memory(f"Peak memory, side {bench.side(6000)}", ours, 0.7)


@row
def release_national(bench: Bench) -> Results:
    """Both versions run the release's own recipe and samples. Those are 30 km across, so 5 m gives side 6000."""
    work = f"`national.toml` with reports against {_RELEASE}, side {bench.side(6000)}"
    folder = _release_folder(bench)
    if folder is None:
        yield _skipped(work, 1.3)
        return
    command: Command = [*ENGINE, "run", folder / "recipes" / "national.toml", *_WORKERS]
    bench.once(
        [*command, "--out"]
    )  # The stations and the other services have kernels of their own to compile.
    bench.once([*_as_release(command, folder), "--out"])
    command += ["--set", f"grid.resolution={5 / bench.scale}"]
    ours, released = bench.side_by_side(command, _as_release(command, folder))
    yield faster(work, ours, released, 1.3)


@row
def new_price(bench: Bench) -> Results:
    side = bench.side(19000)
    first, again = _first_and_again(bench, bench.engine(19000))
    yield slower(f"Side {side} again with a new price, against its first run", again, first, 0.2)

    first, again = _first_and_again(bench, bench.engine(19000, f"output.maps={_MAPS_WITH_GEP}", reports=True))
    figure = f"{again} against {first}"
    ratio = f"{again.seconds / first.seconds:.2f} × the time"
    yield Result("The same with the `gep` map and reports", figure, ratio, "", None)


@row
def phases(bench: Bench) -> Results:
    for work, settings in (("Four services", ()), ("Water yield", WATER_YIELD)):
        command = [sys.executable, "-m", "benchmarks.phases", *bench.engine(6000, *settings)[len(ENGINE) :]]
        outputs = [bench.once([*command, "--out"]).output for _ in range(bench.repeat)]
        runs = [json.loads(output.splitlines()[-1]) for output in outputs]
        for phase in runs[0]:
            seconds = median(run[phase][0] for run in runs)
            cpu_seconds = median(run[phase][1] for run in runs)
            figure = f"{seconds:.2f} s, {cpu_seconds:.2f} s of CPU"
            yield Result(f"{work}, side {bench.side(6000)}: {phase.lower()}", figure, "", "", None)


def _first_and_again(bench: Bench, command: Command) -> tuple[Cost, Cost]:
    """Return the median costs of a run into an empty folder, and of a run into that folder with a new price."""
    first_runs = []
    second_runs = []
    for _ in range(bench.repeat):
        with bench.scratch() as out:
            first_runs.append(measure([*command, "--out", out]))
            second_runs.append(measure([*command, "--set", "inputs.carbon_price=80", "--out", out]))
    return _median(first_runs), _median(second_runs)


def _median(costs: list[Cost]) -> Cost:
    return Cost(median(cost.seconds for cost in costs), median(cost.gigabytes for cost in costs))


def _release_folder(bench: Bench) -> Path | None:
    """Unpack the release and compile its kernels, once. Return None if git cannot supply that commit."""
    folder = bench.folder / f"release-{_RELEASE}"
    finished_mark = folder / "compiled"
    if finished_mark.exists():
        return folder
    try:
        archive = subprocess.run(["git", "archive", _RELEASE], cwd=ROOT, capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        return None
    shutil.rmtree(folder, ignore_errors=True)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    compileall.compile_dir(folder / "gep_raster", quiet=1)
    bench.once([*_as_release([*ENGINE, "run", folder / "recipes" / "demo.toml"], folder), "--out"])
    finished_mark.touch()
    return folder


def _as_release(command: Command, folder: Path) -> Command:
    return [sys.executable, "-c", _START_RELEASE, folder, *command[len(ENGINE) :]]


def _skipped(work: str, at_least: float) -> Result:
    return Result(work, f"git has no commit {_RELEASE} here", "", f"≥ {at_least} ×", None)
