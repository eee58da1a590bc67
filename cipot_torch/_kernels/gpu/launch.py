"""Hand tensors to the programs. Each variant is first compared with the reference on its device."""

from contextlib import nullcontext
from functools import cache
from typing import Any

import torch
import triton
from torch import Tensor

from ..._support.tensors import working
from ..._support.warnings import warn
from ..back_ends import describe_failure
from ..operands import TOLERANCE, Call, HazardMaps, Maps, Reading
from ..reference import operations as reference
from . import jobs, programs
from .jobs import Job, disguise
from .trial import require_agreement

# A fused multiply-add could reverse two neighbouring values.
OPTIONS = {"enable_fp_fusion": False, "num_warps": 4}
_SCRATCH = 2**26  # numbers of copies, plans and factors that one launch may use
_LONGEST = 2**22  # points or queries. Past that, offsets in a run would overflow
_GROUP, _FIELDS, _FACTORS = jobs.GROUP.value, jobs.FIELDS.value, jobs.FACTORS.value
_works: dict[tuple[Any, ...], bool] = {}  # by variant


def run(call: Call) -> Reading:
    values, variant = call.curves.values, _variant(call)
    if variant not in _works:
        if values.is_cuda and torch.cuda.is_current_stream_capturing():
            return reference.run(call)  # the trial would read from the device
        _works[variant] = _passes_trial(call)
    fits = values.shape[0] and max(values.shape[1], call.layout()[0][1]) <= _LONGEST
    return _launch(call) if _works[variant] and fits else reference.run(call)


def _variant(call: Call) -> tuple[Any, ...]:
    """All that the binaries of a call depend on."""
    values, times, _ = call.curves
    types = (own is not None and working(own.dtype) for own in (values, times, call.query))
    return values.device, call.operation, call.exact, *types, *_constants(call).values()


def _passes_trial(call: Call) -> bool:
    try:
        require_agreement(_launch, call)
    except (MemoryError, torch.OutOfMemoryError):
        raise
    except Exception as error:
        warn(describe_failure(f"The fused kernel {call.operation}", call.curves.device, error))
        return False
    return True


def _constants(call: Call) -> dict[str, Any]:
    kind = programs.NONE if call.maps is None else programs.HAZARDS
    if isinstance(call.maps, Maps):
        kind = programs.CHOSEN if call.maps.share is None else programs.MIXED
    reads_between = call.operation in ("at_times", "inverse") or isinstance(call.maps, HazardMaps)
    slopes = {"SLOPES": call.operation == "on_grid_slopes"} if call.on_grid else {}
    return {"MAPS": kind.value, "CUBIC": call.cubic and reads_between, **slopes}


def _launch(call: Call) -> Reading:
    (count, width), dtype = call.layout()
    values, slots = call.curves.values, _slots(call)
    flat = values.new_empty(count * width + 4, dtype=dtype)
    sound = (values.new_ones if call.curves.verify else values.new_empty)((), dtype=torch.bool)
    cost = 1 + _FACTORS * isinstance(call.maps, HazardMaps) + slots * _FIELDS * _plans_by_row(call)
    cost += 0 if values.is_contiguous() and values.dtype == call.curves.dtype else values.shape[1]
    step = max(1, _SCRATCH // cost // _GROUP) * _GROUP
    with torch.cuda.device(values.device) if values.is_cuda else nullcontext():
        for start in range(0, count, step):
            part = call if count <= step else call.select(slice(start, start + step))
            _start(part, flat[start * width :], sound)
    out = flat[: count * width].view(count, width).detach()
    return Reading(out, sound if call.curves.verify else True, True)


def _slots(call: Call) -> int:
    """Of the plan."""
    first = jobs.FIRST_QUERY.value * isinstance(call.maps, HazardMaps)
    return first + call.layout()[0][1] * (
        call.operation == "at_times" or bool(first and call.on_grid)
    )


def _plans_by_row(call: Call) -> bool:
    own_times = call.operation == "at_times" and call.query is not None and call.query.shape[0] > 1
    return own_times or call.curves.times.shape[0] > 1


def rows_for(call: Call) -> int:
    """That fill a program's lanes, and are few enough to stay in the cache."""
    points, width = call.curves.values.shape[1], call.layout()[0][1]
    rows = jobs.TILE.value // points
    if not call.on_grid:
        rows = min(max(rows, jobs.LANES.value // max(1, width)), 8192 // points)
    return _GROUP if call.operation == "area" else max(1, rows // _GROUP) * _GROUP


def _start(call: Call, out: Tensor, sound: Tensor) -> None:
    real, device, maps, slots = call.curves.dtype, call.curves.device, call.maps, _slots(call)
    values, times = _plain(call.curves.values), _plain(call.curves.times)
    (count, points), by_row = values.shape, _plans_by_row(call)
    query = times if call.query is None else _plain(call.query)
    blank, wide, whole = (_blank(device, own) for own in (real, torch.float64, torch.int64))
    plan = values.new_empty(
        max(1, slots * _FIELDS * (count if by_row else 1)),
        dtype=torch.float64 if call.exact else real,
    )
    tables: dict[str, Any] = dict.fromkeys(
        ["knots", "heights", "share", "fields", "factors"], blank
    )
    tables |= dict.fromkeys(HazardMaps._fields, wide) | {"row": whole}
    sizes = dict.fromkeys(
        ["size", "first_query", "knots_step", "heights_step", "has_row", "has_shift"], 0
    )
    sizes |= {"late_size": 0, "has_background": 0}
    if isinstance(maps, Maps):
        tables |= {name: _plain(own) for name, own in maps._asdict().items() if own is not None}
        sizes |= {"knots_step": _step(maps.knots), "heights_step": _step(maps.heights)}
        sizes |= {"size": maps.knots.shape[1], "has_row": maps.row is not None}
    elif isinstance(maps, HazardMaps):
        given = {name: table for name, table in maps._asdict().items() if table is not None}
        tables |= {name: _plain(table.double()) for name, table in given.items()}
        tables["fields"] = values.new_empty(jobs.FIELDS_SIZE)
        tables["factors"] = values.new_empty(count, _FACTORS)
        sizes |= {
            "size": maps.bins.shape[1],
            "late_size": maps.late_bins.shape[1],
            "first_query": jobs.FIRST_QUERY.value,
            "has_shift": "shift" in given,
            "has_background": "background" in given,
        }
    sizes |= {"count": count, "rows": rows_for(call), "points": points, "slots": slots}
    sizes |= {"width": call.layout()[0][1], "plan_step": slots * _FIELDS * by_row}
    sizes |= {"times_step": _step(times), "query_step": _step(query)}
    job = Job(
        values,
        times,
        query,
        out,
        sound,
        plan,
        tolerance=TOLERANCE[call.curves.values.dtype],
        **tables,
        **{name: disguise(size) for name, size in sizes.items()},
    )
    # A program is given only the types that it reads, or it would be compiled for the others.
    if slots:
        grid = triton.cdiv(plan.numel() // _FIELDS, jobs.LANES.value)
        programs.locate[grid,](job._replace(out=blank), **OPTIONS)
    program = getattr(programs, "on_grid" if call.on_grid else call.operation)
    job = job._replace(query=blank) if call.operation == "at_times" else job
    program[triton.cdiv(count, sizes["rows"]),](job, **_constants(call), **OPTIONS)


def _plain(table: Tensor) -> Tensor:
    if table.numel() == 0:
        return _blank(table.device, working(table.dtype))[None]
    table = table.to(working(table.dtype)) if table.is_floating_point() else table
    table = table.resolve_neg().contiguous()
    return table.clone() if table.data_ptr() % 16 else table


def _step(table: Tensor) -> int:
    return table.shape[1] if table.shape[0] > 1 else 0


@cache
def _blank(device: torch.device, dtype: torch.dtype) -> Tensor:
    """Stands for a tensor that is absent, and is never read."""
    return torch.empty(4, dtype=dtype, device=device)
