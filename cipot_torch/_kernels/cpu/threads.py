"""Run one C function on several threads.

After a PyTorch operation its OpenMP threads spin for a while, and would take the cores from
threads of ours. So where its runtime can be reached, those same threads do the work.
"""

import ctypes
import threading
from functools import cache
from typing import Any

from ..._support.torch_internals import native_library
from ..back_ends import is_forked


@cache
def _openmp() -> Any:
    """PyTorch's `GOMP_parallel(function, argument, threads, flags)`, or None if it has none."""
    try:
        parallel = ctypes.CDLL(native_library()).GOMP_parallel
    except (OSError, AttributeError):
        return None
    parallel.argtypes = ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint
    parallel.restype = None
    return parallel


def in_threads(function: Any, argument: Any, count: int) -> None:
    """At most `count` threads call it. Any one of them would finish the work alone."""
    parallel = _openmp()
    if parallel and not is_forked():  # a child has the pool's state, and not its threads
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
