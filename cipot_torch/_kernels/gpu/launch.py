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
from .jobs import Job
from .trial import require_agreement

# A fused multiply-add could reverse two neighbouring values.
OPTIONS = {"enable_fp_fusion": False, "num_warps": 4}
_SCRATCH = 2**26  # numbers of copies, plans and factors that one launch may use
_LONGEST = 2**22  # points or queries. Past that, offsets in a run would overflow
_CACHED_POINTS = 8192  # that a program can read twice and still find in the cache
_GROUP = jobs.GROUP.value
_works: dict[tuple[Any, ...], bool] = {}  # whether each variant has passed its trial


def run(call: Call) -> Reading:
    """The result of `call`, from the fused kernels if they can be trusted with it."""
    values = call.curves.values
    variant = _variant(call)
    if variant not in _works:
        if values.is_cuda and torch.cuda.is_current_stream_capturing():
            return reference.run(call)  # the trial would read from the device
        _works[variant] = _passes_trial(call)
    subjects, points = values.shape
    fits = subjects > 0 and max(points, _width(call)) <= _LONGEST
    return _launch(call) if _works[variant] and fits else reference.run(call)


def _variant(call: Call) -> tuple[Any, ...]:
    """All that the binaries of a call depend on."""
    tensors = (call.curves.values, call.curves.times, call.query)
    dtypes = [None if tensor is None else working(tensor.dtype) for tensor in tensors]
    return call.curves.device, call.operation, call.exact, *dtypes, *_constants(call).values()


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
    """The arguments that the call's program is compiled for."""
    if call.maps is None:
        kind = programs.NONE
    elif isinstance(call.maps, Maps):
        kind = programs.CHOSEN if call.maps.share is None else programs.MIXED
    else:
        kind = programs.HAZARDS
    interpolates = call.operation in ("at_times", "inverse") or isinstance(call.maps, HazardMaps)
    constants = {"MAPS": kind.value, "CUBIC": call.cubic and interpolates}
    if call.on_grid:
        constants["SLOPES"] = call.operation == "on_grid_slopes"
    return constants


def _launch(call: Call) -> Reading:
    """Allocate the result, and fill it in as few parts as the scratch memory allows."""
    (subjects, width), dtype = call.layout()
    values = call.curves.values
    verify = call.curves.verify
    padded = values.new_empty(subjects * width + jobs.VECTOR.value, dtype=dtype)
    new_flag = values.new_ones if verify else values.new_empty  # filling it costs a launch
    sound = new_flag((), dtype=torch.bool)

    step = _whole_groups(_SCRATCH // _scratch_per_subject(call))
    with torch.cuda.device(values.device) if values.is_cuda else nullcontext():
        for start in range(0, subjects, step):
            part = call if subjects <= step else call.select(slice(start, start + step))
            _start(part, padded[start * width :], sound)
    out = padded[: subjects * width].view(subjects, width).detach()
    return Reading(out, sound if verify else True, whole=True)


def _start(call: Call, out: Tensor, sound: Tensor) -> None:
    """Queue `locate` if the call has times to plan, and then the operation's own program."""
    job = _job(call, out, sound)
    if isinstance(call.maps, Maps):
        job = _with_maps(job, call.maps)
    elif isinstance(call.maps, HazardMaps):
        job = _with_hazard_maps(job, call.maps)
    argument = jobs.disguised(job)

    # A program is given only the types that it reads, or it would be compiled for the others.
    blank = _blank(call.curves.device, call.curves.dtype)
    if job.slots:
        all_slots = job.plan.numel() // jobs.SLOT_SIZE.value
        planners = triton.cdiv(all_slots, jobs.LANES.value)
        programs.locate[(planners,)](argument._replace(out=blank), **OPTIONS)
    if call.operation == "at_times":
        argument = argument._replace(query=blank)
    program = getattr(programs, "on_grid" if call.on_grid else call.operation)
    runs = triton.cdiv(job.subjects, job.rows)
    program[(runs,)](argument, **_constants(call), **OPTIONS)


def _job(call: Call, out: Tensor, sound: Tensor) -> Job:
    """The job of `call`, with blanks in place of its maps."""
    values = _readable(call.curves.values)
    times = _readable(call.curves.times)
    query = times if call.query is None else _readable(call.query)
    subjects, points = values.shape

    slots = _slots(call)
    plan_size = slots * jobs.SLOT_SIZE.value
    by_subject = _plans_by_subject(call)
    plans = subjects if by_subject else 1
    plan_dtype = torch.float64 if call.exact else values.dtype

    blank = _blank(values.device, values.dtype)
    wide_blank = _blank(values.device, torch.float64)
    return Job(
        curves=values,
        times=times,
        query=query,
        out=out,
        sound=sound,
        plan=values.new_empty(max(1, plans * plan_size), dtype=plan_dtype),
        knots=blank,
        heights=blank,
        row=_blank(values.device, torch.int64),
        share=blank,
        bins=wide_blank,
        late_bins=wide_blank,
        constants=wide_blank,
        background=wide_blank,
        shift=wide_blank,
        fields=blank,
        factors=blank,
        tolerance=TOLERANCE[call.curves.values.dtype],
        subjects=subjects,
        rows=_rows_per_program(call),
        points=points,
        width=_width(call),
        slots=slots,
        times_step=_row_step(times),
        query_step=_row_step(query),
        plan_step=plan_size if by_subject else 0,
    )


def _with_maps(job: Job, maps: Maps) -> Job:
    return job._replace(
        knots=_readable(maps.knots),
        heights=_readable(maps.heights),
        row=job.row if maps.row is None else _readable(maps.row),
        share=job.share if maps.share is None else _readable(maps.share),
        size=maps.knots.shape[1],
        knots_step=_row_step(maps.knots),
        heights_step=_row_step(maps.heights),
        has_row=maps.row is not None,
    )


def _with_hazard_maps(job: Job, maps: HazardMaps) -> Job:
    def widened(table: Tensor) -> Tensor:
        return _readable(table.double())

    return job._replace(
        bins=widened(maps.bins),
        late_bins=widened(maps.late_bins),
        constants=widened(maps.constants),
        background=job.background if maps.background is None else widened(maps.background),
        shift=job.shift if maps.shift is None else widened(maps.shift),
        fields=job.curves.new_empty(jobs.FIELDS_SIZE),
        factors=job.curves.new_empty(job.subjects, jobs.FACTORS_SIZE.value),
        size=maps.bins.shape[1],
        late_size=maps.late_bins.shape[1],
        first_query=jobs.FIRST_QUERY.value,
        has_shift=maps.shift is not None,
        has_background=maps.background is not None,
    )


def _width(call: Call) -> int:
    """The number of results for each subject."""
    (_, width), _ = call.layout()
    return width


def _slots(call: Call) -> int:
    """The number of times in a plan."""
    reads_at_queries = call.operation == "at_times"
    if not isinstance(call.maps, HazardMaps):
        return _width(call) if reads_at_queries else 0
    queries = _width(call) if reads_at_queries or call.on_grid else 0
    return jobs.FIRST_QUERY.value + queries


def _plans_by_subject(call: Call) -> bool:
    """Whether subjects differ in their grids, or in the times at which they are read."""
    if call.curves.times.shape[0] > 1:
        return True
    return call.operation == "at_times" and call.query is not None and call.query.shape[0] > 1


def _scratch_per_subject(call: Call) -> int:
    """The numbers that a launch allocates for each subject. It is at least 1."""
    values = call.curves.values
    numbers = 1
    if isinstance(call.maps, HazardMaps):
        numbers += jobs.FACTORS_SIZE.value
    if _plans_by_subject(call):
        numbers += _slots(call) * jobs.SLOT_SIZE.value
    is_copied = not values.is_contiguous() or values.dtype != call.curves.dtype
    if is_copied:
        numbers += values.shape[1]
    return numbers


def _rows_per_program(call: Call) -> int:
    """Enough to fill a program's lanes, and few enough to stay in the cache."""
    if call.operation == "area":
        return _GROUP
    points = call.curves.values.shape[1]
    fill_a_tile = jobs.TILE.value // points
    if call.on_grid:
        return _whole_groups(fill_a_tile)
    fill_the_lanes = jobs.LANES.value // max(1, _width(call))
    fit_the_cache = _CACHED_POINTS // points
    return _whole_groups(min(max(fill_a_tile, fill_the_lanes), fit_the_cache))


def _whole_groups(rows: int) -> int:
    """`rows`, rounded down to whole groups, but at least one group."""
    return max(1, rows // _GROUP) * _GROUP


def _readable(table: Tensor) -> Tensor:
    """`table` as a program needs it: not empty, in a working dtype, contiguous and aligned."""
    if table.numel() == 0:
        return _blank(table.device, working(table.dtype))[None]
    if table.is_floating_point():
        table = table.to(working(table.dtype))
    table = table.resolve_neg().contiguous()
    is_aligned = table.data_ptr() % jobs.LOAD_BYTES == 0
    return table if is_aligned else table.clone()


def _row_step(table: Tensor) -> int:
    """The distance between the rows of `table`, or 0 if one row serves all subjects."""
    return table.shape[1] if table.shape[0] > 1 else 0


@cache
def _blank(device: torch.device, dtype: torch.dtype) -> Tensor:
    """Stands for a tensor that is absent, and is never read."""
    return torch.empty(jobs.VECTOR.value, dtype=dtype, device=device)
