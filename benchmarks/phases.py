"""Where the time of a run goes: its imports, its preparation, its tiles and its end.

    python -m benchmarks.phases run RECIPE [OPTIONS]

This is the command line itself, with a clock that is read between the phases. It imports the libraries first.
"""

import atexit
import gc
import importlib
import json
import os
import time

_LIBRARIES = (
    *("numpy", "numba", "rasterio", "pyproj", "shapely", "pyogrio", "pandas", "dask.local"),
    *("pydantic.main", "pydantic.fields", "pydantic.types", "typer"),
)

_readings: dict[str, tuple[float, float]] = {}


def _end_of(phase: str) -> None:
    _readings[phase] = time.perf_counter(), time.process_time()


def _print_phases() -> None:
    """Print the wall time and the CPU time of each phase, as the last line of the output."""
    _end_of("Tables and publishing")
    (_, before), *readings = _readings.items()
    phases = {}
    for phase, after in readings:
        phases[phase] = after[0] - before[0], after[1] - before[1]
        before = after
    print(json.dumps(phases), flush=True)


def main() -> None:
    _end_of("Python")
    from gep_raster.cli import process, start
    from gep_raster.cli.dataclass_cache import cached_dataclass_methods

    os.environ.update(process._ENVIRONMENT)
    gc.disable()
    with cached_dataclass_methods():
        for name in _LIBRARIES:
            importlib.import_module(name)
        _end_of("Importing the libraries")
        importlib.import_module("gep_raster.cli.commands")
    _end_of("Importing the engine")
    from gep_raster.engine import tile_loop

    run_tiles = tile_loop.run_tiles

    def timed_tiles(*arguments):
        _end_of("Opening, sampling and planning")
        run_tiles(*arguments)
        _end_of("Tiles")

    tile_loop.run_tiles = timed_tiles
    atexit.register(_print_phases)
    start()


if __name__ == "__main__":
    main()
