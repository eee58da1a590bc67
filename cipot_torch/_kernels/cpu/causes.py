"""The kernels that split and join competing causes. The reference has the equations."""

import torch

from ..operands import FORCED_FROM, FORCED_TO, JOIN_FLOOR, MOST_CAUSES, MOST_TOTAL, SPLIT_FLOOR
from .elementary import exp, log
from .jobs import Job, helper, routine
from .lanes import LANES, Vector, cast, first_of, in_all, load, store, where
from .tiles import at_least, at_most, clamp, ratio, read_plain, write

# Offsets in `spare`, of tiles with a column for each cause.
_LAST, _STEP, _SUM = (k * MOST_CAUSES * LANES for k in range(3))
# For float64 and for float32, as tuples, which a kernel can read.
_DTYPES = torch.float64, torch.float32
_SPLIT_FLOORS = tuple(SPLIT_FLOOR[dtype] for dtype in _DTYPES)
_JOIN_FLOORS = tuple(JOIN_FLOOR[dtype] for dtype in _DTYPES)
_EPSILONS = tuple(torch.finfo(dtype).eps for dtype in _DTYPES)


@helper
def _of_dtype(job: Job, choices: tuple[float, float]) -> float:
    return choices[0] if first_of(cast(1, job.tile) + 1e-10) > 1 else choices[1]


@helper
def _begin(job: Job, first: int) -> None:
    read_plain(job, first)
    for k in range(job.size):
        store(job.spare, _LAST + k * LANES, 0)
        store(job.spare, _SUM + k * LANES, 0)


@helper
def _step_to(job: Job, k: int, value: Vector) -> Vector:
    step = at_least(value - load(job.spare, _LAST + k * LANES), 0)
    store(job.spare, _LAST + k * LANES, value)
    store(job.spare, _STEP + k * LANES, step)
    return step


@helper
def _share_out(job: Job, j: int, scale: Vector) -> None:
    """Each cause's sum grows by its step times `scale`, and goes into the tile."""
    for k in range(job.size):
        own = load(job.spare, _SUM + k * LANES) + load(job.spare, _STEP + k * LANES) * scale
        store(job.spare, _SUM + k * LANES, own)
        store(job.tile, (k * (job.points // job.size) + j) * LANES, own)


@routine
def split(job: Job, start: int, stop: int) -> bool:
    points, zero = job.points // job.size, cast(0, job.tile)
    good = zero == 0
    floor = _of_dtype(job, _SPLIT_FLOORS)
    for first in range(start, stop, LANES):
        _begin(job, first)
        before = zero
        left = zero + 1
        for j in range(points):
            total = risen = zero
            for k in range(job.size):
                x = load(job.tile, (k * points + j) * LANES)
                mended = clamp(x, load(job.spare, _LAST + k * LANES), 1)
                good = good & (x - mended <= job.tolerance) & (mended - x <= job.tolerance)
                total, risen = total + mended, risen + _step_to(job, k, mended)
            good = good & (total <= MOST_TOTAL + job.tolerance)
            least = zero + floor
            if j == points - 1:
                least = where(left > FORCED_FROM, zero + FORCED_TO, least)
            left = at_least(1 - total, least)
            hazard = 0 - log(left)
            _share_out(job, j, ratio(at_least(hazard - before, 0), risen))
            before = hazard
        for j in range(job.points):
            store(job.tile, j * LANES, exp(0 - load(job.tile, j * LANES)))
        write(job, first, job.tile)
    return in_all(good)


@routine
def join(job: Job, start: int, stop: int) -> bool:
    points, zero = job.points // job.size, cast(0, job.tile)
    good = zero == 0
    floor = _of_dtype(job, _JOIN_FLOORS)
    eps = _of_dtype(job, _EPSILONS)
    for first in range(start, stop, LANES):
        _begin(job, first)
        for k in range(job.size):
            lowest = zero + 1
            for j in range(k * points, (k + 1) * points):
                x = load(job.tile, j * LANES)
                lowest = clamp(x, 0, lowest)
                good = good & (x - lowest <= job.tolerance) & (lowest - x <= job.tolerance)
                store(job.tile, j * LANES, 0 - log(at_least(lowest, floor)))
        before = zero + 1
        for j in range(points):
            total = risen = zero
            for k in range(job.size):
                hazard = load(job.tile, (k * points + j) * LANES)
                total, risen = total + hazard, risen + _step_to(job, k, hazard)
            left = at_most(exp(0 - total), before)
            _share_out(job, j, ratio(before - left, risen))
            before = left
        total = zero
        for k in range(job.size):
            total = total + load(job.spare, _SUM + k * LANES)
        excess = at_least(total / (1 - 2 * job.size * eps), 1)
        for j in range(0 if in_all(excess == 1) else job.points):
            store(job.tile, j * LANES, load(job.tile, j * LANES) / excess)
        write(job, first, job.tile)
    return in_all(good)
