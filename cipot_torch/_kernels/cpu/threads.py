"""Run one C function on several threads.

After a PyTorch operation its OpenMP threads spin for a while, and would take the cores from
threads of ours. So where its runtime can be reached, those same threads do the work.
"""

import ctypes
import threading
from functools import cache
from typing import Any

import torch

from ..back_ends import forked


@cache
def _openmp() -> Any:
    try:
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    parallel.argtypes = ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint
    parallel.restype = None
    return parallel


def in_threads(function: Any, argument: Any, count: int) -> None:
    """At most `count` threads call it. Any one of them would finish the work alone."""
    if (parallel := _openmp()) and not forked:  # a child has the pool's state, and not its threads
        parallel(function.address, argument, count, 0)
        return
    others = []
    try:
        for _ in range(count - 1):
            thread = threading.Thread(target=function.ctypes, args=[argument], daemon=True)
            try:
                thread.start()
            except RuntimeError:  # at the system's limit, or while Python shuts down
                break
            others.append(thread)
        function.ctypes(argument)
    finally:
        for thread in others:
            thread.join()
