"""Keeps the memory of one tile's arrays for the next."""

import ctypes
import sys

_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_THRESHOLD = -1, -2, -3  # From glibc's malloc.h.
_THREAD_HEAP = 64 * 2**20


def keep_freed_memory() -> None:
    """Left alone, glibc hands a thread's spare heap back after each tile, and fetches it again for the next.

    It does so while the thread holds the GIL, and interrupts every other core to tell it of the change.
    """
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_MMAP_THRESHOLD, _THREAD_HEAP // 2)  # The most that it accepts.
        mallopt(_M_TOP_PAD, _THREAD_HEAP)
        mallopt(_M_TRIM_THRESHOLD, _THREAD_HEAP)
