"""The one way in which loops are compiled."""

import contextlib
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

import numba

P = ParamSpec("P")
R = TypeVar("R")


def kernel(loop: Callable[P, R]) -> Callable[P, R]:
    """Compile on first use. Kernels release the GIL, and keep their NaN tests: there is no fastmath.

    Give a kernel its results and its scratch arrays: making one inside adds to the time of compiling.

    The cache lies beside the source, or in the user's own cache folder where the install is read-only. It
    does not notice a change in another file that a kernel calls into: delete `__pycache__` after one.
    """
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        compiled = numba.njit(cache=True, **options)(loop)
    except RuntimeError:  # Neither folder can be written to.
        return cast(Callable[P, R], numba.njit(**options)(loop))
    with contextlib.suppress(AttributeError, ImportError):
        _load_without_compiler(compiled._cache)
    return cast(Callable[P, R], compiled)


def part(loop: Callable[P, R]) -> Callable[P, R]:
    """A part of a kernel. It is compiled with no way in from Python, which takes less time."""
    return cast(Callable[P, R], numba.extending.register_jitable(error_model="numpy")(loop))


def _load_without_compiler(cache: Any) -> None:
    """numba imports its whole compiler, and scipy.linalg, before it looks in the cache: a third of start-up.

    Cached code needs only numba's allocator. Where this short cut finds nothing, numba goes its usual way.
    """
    from numba.core.runtime import rtsys

    usual, direct = cache.load_overload, cache._load_overload

    def load(signature: Any, context: Any) -> Any:
        with contextlib.suppress(Exception):
            rtsys.initialize(context)
            if (found := direct(signature, context)) is not None:
                return found
        return usual(signature, context)

    cache.load_overload = load
