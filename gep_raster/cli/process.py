"""Starts and ends the process of the command line quickly.

These settings apply to a whole process, so only the `gep-raster` command uses them. `gep.run` never does.
"""

from __future__ import annotations

import atexit
import contextlib
import gc
import importlib
import os
import sys
from collections.abc import Callable

from gep_raster.cli.dataclass_cache import cached_dataclass_methods

# The libraries read these variables when they are imported. A value that the user has set is kept.
_ENVIRONMENT = {
    # OpenBLAS would start a thread for each core, although the tiles already use all the cores.
    "OPENBLAS_NUM_THREADS": "1",
    # pydantic would search every installed package for plugins, and a recipe needs none.
    "PYDANTIC_DISABLE_PLUGINS": "__all__",
}


def run_as_process(main: Callable[[], None]) -> None:
    """Call the `main` function of the command line, which ends with `sys.exit`."""
    for name, value in _ENVIRONMENT.items():
        os.environ.setdefault(name, value)
    if len(sys.argv) > 2 and "--help" not in sys.argv:
        _import_commands()
        from gep_raster.engine.memory import share_one_heap

        share_one_heap()
    try:
        main()
    except SystemExit as request:
        if isinstance(request.code, int):
            atexit.register(_exit_without_unloading, request.code)
        raise


def _import_commands() -> None:
    """Import the engine and its libraries, and tell the garbage collector to skip their objects.

    Those objects live as long as the process. Scanning them would add a quarter to a short run.
    """
    gc.disable()
    with cached_dataclass_methods():
        importlib.import_module("gep_raster.cli.commands")
    gc.freeze()
    gc.enable()


def _exit_without_unloading(status: int) -> None:
    """End the process without freeing each module and library, which would take a tenth of a second.

    Python calls this after all threads have ended. The results are closed and flushed to disk by then. The other
    exit handlers still run, because they delete the temporary files.
    """
    atexit.unregister(_exit_without_unloading)
    atexit._run_exitfuncs()
    for stream in (sys.stdout, sys.stderr):
        # A stream may be closed, or None in a program that has no console.
        with contextlib.suppress(OSError, ValueError, AttributeError):
            stream.flush()
    os._exit(status)
