"""Keeps the bytecode of the methods that `dataclasses` writes, as Python keeps that of a module.

`dataclasses` writes each `__init__`, `__eq__` and so on as text, and compiles it again in every process. For our
classes and those of the libraries, that takes a seventh of the start-up time.
"""

from __future__ import annotations

import contextlib
import dataclasses
import importlib.util
import marshal
from collections.abc import Iterator
from pathlib import Path
from types import CodeType
from typing import Any

from gep_raster.cache_files import read_cache_file, write_cache_file

DEFAULT_PATH = Path(importlib.util.cache_from_source(__file__)).with_suffix(".methods")
"""It lies beside this module's own bytecode, and its name holds the version of Python."""


@contextlib.contextmanager
def cached_dataclass_methods(path: Path = DEFAULT_PATH) -> Iterator[None]:
    """Take the bytecode of the dataclasses that are made inside this block from a file, and then update that file.

    Bytecode is looked up by its whole source text, so it cannot be outdated.
    """
    saved = _read(path)
    used: dict[str, CodeType] = {}

    def execute(source: str, *namespaces: Any) -> None:
        if source not in used:
            used[source] = saved.get(source) or compile(source, "<string>", "exec", dont_inherit=True)
        exec(used[source], *namespaces)

    # A name in the module comes before the built-in function of that name.
    vars(dataclasses)["exec"] = execute
    try:
        yield
    finally:
        del vars(dataclasses)["exec"]
    if not used.keys() <= saved.keys():
        _write(path, used)


def _read(path: Path) -> dict[str, CodeType]:
    """Return the bytecode of each source text. A file that is absent or damaged has none."""
    content = read_cache_file(path, importlib.util.MAGIC_NUMBER)
    return dict(marshal.loads(content)) if content else {}


def _write(path: Path, bytecode: dict[str, CodeType]) -> None:
    with contextlib.suppress(OSError):  # A read-only installation compiles them in every run.
        path.parent.mkdir(exist_ok=True)
        write_cache_file(path, importlib.util.MAGIC_NUMBER, marshal.dumps(bytecode))
