"""Hand tensors to the kernels."""

import ctypes
import struct
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._support.tensors import allocate, blocks
from ..operands import TOLERANCE, Call, HazardMaps, Head, Lines, Reading
from ..reference import heads as reference
from . import causes, hazard_kernels, hazards, heads, queries, rows
from .interpolation import PLANNED
from .jobs import LAYOUT, Job, compiled
from .lanes import LANES
from .threads import in_threads

# Numbers that make threads worth waking, and what a query costs beside a point on the grid.
_LEAST_WORK, _QUERY_COST = 2**17, 16
_MOST_QUERIES = 4096  # at a time, which bounds the scratch space
_REALS = {torch.float32: np.float32, torch.float64: np.float64}
_PACK, _WORDS = struct.Struct(LAYOUT).pack, ctypes.c_int64 * len(LAYOUT)
_KERNELS = {
    name: getattr(rows, name) for name in ("on_grid", "on_grid_slopes", "on_grid_by_area", "area")
}
_KERNELS |= {"at_times": queries.at_times, "inverse": queries.inverse}
_OF_HAZARDS = {
    "on_grid": hazard_kernels.hazards_on_grid,
    "at_times": hazard_kernels.hazards_at_times,
    "inverse": hazard_kernels.hazards_inverse,
}


def run(call: Call) -> Reading:
    values, times, _ = call.curves
    (count, width), dtype = call.layout()
    out = allocate((count, width), dtype, values.device)
    if width > _MOST_QUERIES and not call.on_grid:
        assert call.query is not None
        parts = zip(call.query.split(_MOST_QUERIES, 1), out.split(_MOST_QUERIES, 1))
        sound = [_in_blocks(call._replace(query=query), own) for query, own in parts]
    elif values.dtype in _REALS and values.is_contiguous() and times.shape[0] == 1:
        sound = [_launch(call, out)]
    else:
        sound = [_in_blocks(call, out)]
    return Reading(out, all(sound), count > 0)


run_by_area = run


def curves_of(head: Head) -> Reading:
    values, log_times = head.values, head.log_times
    if log_times is not None and log_times.shape[0] > 1:
        return reference.curves_of(head)
    out = allocate((values.shape[0], head.width), head.dtype, values.device)
    work, tolerance = (
        getattr(causes if head.causes else heads, head.operation),
        TOLERANCE[values.dtype],
    )
    direct = values.dtype in _REALS and values.is_contiguous()
    sound = [
        _start(
            work,
            values[part],
            out[part],
            head.dtype,
            tolerance,
            head.logits,
            head.causes,
            times=log_times,
        )
        for part in ([slice(None)] if direct else blocks(len(values), values.shape[1], 4))
    ]
    return Reading(out, all(sound))


def broken_lines(lines: Lines) -> Tensor:
    table, knots, heights = lines
    out, size = allocate((table.shape[0], 1), knots.dtype, table.device), knots.shape[1]
    _start(
        heads.broken_lines, table, out, knots.dtype, 0.0, False, size, knots=knots, heights=heights
    )
    return out[:, 0]


def _in_blocks(call: Call, out: Tensor) -> bool:
    """The kernels take one layout, so that they compile once. Any other is copied by blocks."""
    parts = blocks(out.shape[0], max(call.curves.values.shape[1], out.shape[1]), 4)
    return all([_launch(call.select(part), out[part]) for part in parts])  # noqa: C419


def _launch(call: Call, out: Tensor) -> bool:
    operation, curves, maps, query, cubic, _ = call
    work, size, tables = _KERNELS[operation], 0, {}
    if maps is not None:
        tables, size = maps._asdict(), maps[0].shape[-1]
        work = _OF_HAZARDS[operation] if isinstance(maps, HazardMaps) else work
    values, times, _ = curves
    tolerance = TOLERANCE[values.dtype]
    return _start(
        work, values, out, curves.dtype, tolerance, cubic, size, times=times, query=query, **tables
    )


_AS_CURVES, _STEPPED = {"knots", "heights", "share"}, {"times", "query", "knots", "heights"}


def _start(
    work: Any,
    values: Tensor,
    out: Tensor,
    real: torch.dtype,
    tolerance: float,
    cubic: bool,
    size: int = 0,
    **tables: Tensor | None,
) -> bool:
    """Fill in a `Job`, and run it."""
    kept, fields = [values := _plain(values, real)], {}
    for name, table in tables.items():
        if table is not None:
            dtype = real if name in _AS_CURVES else torch.int64 if name == "row" else torch.float64
            kept.append(table := _plain(table, dtype))
            fields[name] = table.data_ptr()
            if name in _STEPPED and table.shape[0] > 1:
                fields[f"{name}_step"] = table.shape[1]
            if name == "late_bins":
                fields["late_size"] = table.shape[1]
    (count, points), width = values.shape, out.shape[1]
    threads, chunk = 1, count
    if count * (points + (_QUERY_COST * width if "query" in fields else width)) > _LEAST_WORK:
        threads = torch.get_num_threads()
        chunk = -(-count // (8 * threads * LANES)) * LANES
    # Each part of the scratch space has room for float64, and starts at a line of the cache.
    result = 8 * LANES * (points + 4)
    plan = result + 8 * LANES * (width + 1)
    places = max(
        PLANNED * (width + hazards.FIRST_SLOT),
        points * (size if work is heads.broken_lines else 1) + 1,
    )
    spare = plan + 64 * (places // 8 + 1)
    room = spare + 64 * (max(size, hazards.SPARE) // 8 + 1)
    scratch = torch.empty(threads * room, dtype=torch.uint8, device=values.device)
    base = scratch.data_ptr()
    job = Job(
        *(0, 0, 0, chunk, room, base, base + result, base + plan, base + spare),
        *(count, points, values.data_ptr(), width, out.data_ptr(), out.stride(0)),
        *(out.dtype == torch.float64, tolerance, cubic),
        size=size,
        **fields,
    )
    function, words = compiled(work, _REALS[real]), _WORDS.from_buffer_copy(_PACK(*job))
    if threads > 1:
        in_threads(function, words, threads)
    else:
        function.ctypes(words)
    return not words[2]


def _plain(table: Tensor, dtype: torch.dtype) -> Tensor:
    if table.dtype != dtype:
        table = table.to(dtype)
    return table.resolve_neg().contiguous()
