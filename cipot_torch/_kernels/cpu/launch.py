"""Hand tensors to the loops, on plain threads."""

import threading
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._tensors import allocate, blocks, working
from ..operands import TOLERANCE, Call, Reading
from . import loops

# Numbers that make a thread worth starting, and what a query costs beside a point on the grid.
_LEAST_WORK, _QUERY_COST = 2**18, 32
_REALS = {torch.float32: np.float32, torch.float64: np.float64}
_DIRECT = {*_REALS, torch.int64}


def run(call: Call) -> Reading:
    values, times = call.curves.values, call.curves.times
    (count, width), dtype = call.layout()
    out = allocate((count, width), dtype, values.device)
    if values.dtype in _REALS and values.is_contiguous() and times.shape[0] == 1:
        return Reading(out, _launch(call, out))
    # The loops take one layout, so that they compile once. Any other is copied a block at a time.
    parts = blocks(count, values.shape[1], 4)
    return Reading(out, all([_launch(call.select(part), out[part]) for part in parts]))  # noqa: C419


run_by_area = run


def is_grid(times: Tensor) -> bool:
    if times.ndim == 1:
        return loops.is_grid(_array(times, np.float64, 1)[None])
    parts = blocks(*times.shape)
    return all(loops.is_grid(_array(times[part], np.float64, 2)) for part in parts)


def _launch(call: Call, out: Tensor) -> bool:
    curves, maps, loop = call.curves, call.maps, getattr(loops, call.operation)
    real = _REALS[curves.dtype]
    values = _array(curves.values, real, 2)
    knots, heights, row, share = maps or (None,) * 4
    tables = _array(knots, real, 2), _array(heights, real, 2)
    query = _array(call.query, np.float64, 2)
    arguments = (
        values,
        _array(curves.times, np.float64, 2),
        *tables,
        _array(row, np.int64, 1),
        _array(share, real, 1),
        query,
        call.cubic,
        TOLERANCE[curves.values.dtype],
        out.numpy(),
    )
    (count, points), queries = values.shape, 0 if call.on_grid else query.shape[1]

    def work(start: int, stop: int) -> bool:
        spare, mixed = np.empty(points, real), np.empty(tables[0].shape[1], real)
        return loop(*arguments, spare, mixed, np.zeros(max(points, loops.WORK)), start, stop)

    threads = min(count * (points + _QUERY_COST * queries) // _LEAST_WORK, count)
    if threads < 2:
        return work(0, count)
    return _in_threads(work, count, min(threads, torch.get_num_threads()))


def _array(tensor: Tensor | None, dtype: Any, axes: int) -> np.ndarray:
    if tensor is None:
        return _nothing(dtype, axes)
    if tensor.requires_grad or tensor.dtype not in _DIRECT:
        tensor = tensor.detach().to(working(tensor.dtype))
    return np.ascontiguousarray(tensor.numpy(), dtype)


@cache
def _nothing(dtype: Any, axes: int) -> np.ndarray:
    return np.empty((0,) * axes, dtype)


def _in_threads(work: Callable[[int, int], bool], count: int, threads: int) -> bool:
    """The threads live for one call, so a forked process has none to miss."""
    work(0, 0)  # compiles here, where a failure can be raised
    step = -(-count // (4 * threads))
    starts, verdicts = iter(range(0, count, step)), []

    def drain() -> None:
        for start in starts:
            verdicts.append(work(start, min(start + step, count)))

    others = []
    for _ in range(threads - 1):
        thread = threading.Thread(target=drain, daemon=True)
        try:
            thread.start()
        except RuntimeError:  # at the system's limit, or while Python shuts down
            break
        others.append(thread)
    try:
        drain()
    finally:
        for thread in others:
            thread.join()
    if len(verdicts) != len(range(0, count, step)):
        raise RuntimeError("a thread failed before it had written its rows")
    return all(verdicts)
