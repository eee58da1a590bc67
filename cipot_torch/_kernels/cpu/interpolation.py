"""Read and invert the curves of a tile, in float64. Each step follows the reference's."""

from typing import Any

import numpy as np

from ..operands import LONGEST_STRETCH
from .jobs import Job, helper, routine
from .lanes import LANES, Pointer, Vector, cast, first_of, lane_numbers, load, past, where
from .tiles import at_least, at_most, clamp, is_float64, lanes_of, ratio

PLANNED = 9  # numbers in a slot of `plan`: six for `evaluate`, and three for `hazards`
_TINY = float(np.finfo(np.float64).tiny)
_COUNTED = 32  # up to this many shared values, counting beats a search
Four = tuple[Vector, Vector, Vector, Vector]


@routine
def count_below(table: Pointer, rows: Vector, shared: bool, size: int, x: Any, ties: bool) -> Any:
    """How many of the ascending numbers from `rows` on are below `x`, or with `ties` equal too."""
    count = cast(0, rows)
    if shared and size <= _COUNTED:
        for k in range(size):
            count = where((x >= table[k]) if ties else (x > table[k]), count + 1, count)
        return count
    while size > 0:
        half = max(size >> 1, 1)
        found = load(table, rows + count + (half - 1))
        count = where((x >= found) if ties else (x > found), count + half, count)
        size -= half
    return count


@routine
def _time(times: Pointer, rows: Vector, points: int, j: Vector) -> Vector:
    return where(j < 0, 0, load(times, rows + clamp(j, 0, points - 1)))


@helper
def _neighbours(job: Job, first: int, index: Vector) -> tuple[Four, Four]:
    """Times and values of the points `index - 2` to `index + 1`."""
    t, rows = past(job.times, first * job.times_step), lanes_of(job, first) * job.times_step
    early = _time(t, rows, job.points, index - 2), _time(t, rows, job.points, index - 1)
    late = _time(t, rows, job.points, index), _time(t, rows, job.points, index + 1)
    return early + late, _values(job.tile, index * LANES + lane_numbers())


@helper
def _values(tile: Pointer, at: Any) -> Four:
    return (
        cast(load(tile, at), np.float64),
        cast(load(tile, at + LANES), np.float64),
        cast(load(tile, at + 2 * LANES), np.float64),
        cast(load(tile, at + 3 * LANES), np.float64),
    )


@helper
def _beside(width: Vector, other: Vector) -> tuple[Vector, Vector]:
    """A neighbouring segment's stretch, which is -1 if there is none, and the middle's share."""
    return where(other > 0, at_most(width / other, LONGEST_STRETCH), -1), ratio(
        width, width + other
    )


@helper
def _shape(t: Four) -> Four:
    return _beside(t[2] - t[1], t[1] - t[0]) + _beside(t[2] - t[1], t[3] - t[2])


@helper
def _harmonic(drop: Vector, drops: Vector, share: Any) -> Vector:
    return 3 * drop * ratio(drops, (1 + share) * drop + (2 - share) * drops)


@helper
def _hermite(start: Vector, end: Vector, drop: Vector) -> tuple[Vector, Vector, Vector]:
    return start, 3 * drop - 2 * start - end, start + end - 2 * drop


@helper
def _slopes(drop: Vector, fall: Vector, stretch: Vector, share: Vector) -> tuple[Vector, Vector]:
    """From one neighbouring segment: the slope at the shared end, and that at the other end."""
    drops = where(stretch < 0, drop, fall * stretch)
    return _harmonic(drop, drops, share), at_least(drop + share * (drop - drops), 0)


@helper
def _coefficients(shape: Four, y: Four) -> tuple[Vector, Vector, Vector]:
    drop = y[1] - y[2]
    start, lone_end = _slopes(drop, y[0] - y[1], shape[0], shape[1])
    end, lone_start = _slopes(drop, y[2] - y[3], shape[2], shape[3])
    start, end = where(shape[0] < 0, lone_start, start), where(shape[2] < 0, lone_end, end)
    return _hermite(start, end, drop)


@helper
def _cubic(u: Vector, terms: tuple[Vector, Vector, Vector]) -> Vector:
    return u * (terms[0] + u * (terms[1] + u * terms[2]))


@helper
def _locate(job: Job, first: int, at: Vector, plan: Pointer) -> tuple[Vector, Vector, Four, Four]:
    times, rows = past(job.times, first * job.times_step), lanes_of(job, first) * job.times_step
    index = count_below(times, rows, job.times_step == 0, job.points, at, True)
    t, y = _neighbours(job, first, index)
    tail, shape = index == job.points, _shape(t)
    u = ratio(at - t[1], where(tail, at_least(t[1], _TINY), t[2] - t[1]))
    u = where(tail, at_most(u, 1e300), at_most(u, 1))
    plan[0], plan[1] = first_of(index), first_of(u)
    plan[2], plan[3] = first_of(shape[0]), first_of(shape[1])
    plan[4], plan[5] = first_of(shape[2]), first_of(shape[3])
    return index, u, shape, y


@routine
def _inside(cubic: int, u: Any, shape: Four, y: Four) -> Vector:
    fallen = _cubic(u, _coefficients(shape, y)) if cubic else (y[1] - y[2]) * u
    return clamp(y[1] - fallen, y[2], y[1])


@routine
def _evaluate_anew(job: Job, first: int, at: Vector, plan: Pointer) -> Vector:
    index, u, shape, y = _locate(job, first, at, plan)
    return where(index == job.points, y[1] - (1 - y[1]) * u, _inside(job.cubic, u, shape, y))


@helper
def evaluate(job: Job, first: int, at: Vector, slot: int, planned: bool) -> Vector:
    """S(at). What depends on the times alone is kept in a `slot` of the plan, for later tiles."""
    plan = past(job.plan, slot * PLANNED)
    if not planned:
        return _evaluate_anew(job, first, at, plan)
    y, u = _values(job.tile, np.int64(plan[0]) * LANES), plan[1]
    if plan[0] == job.points:
        return y[1] - (1 - y[1]) * u
    drop = y[1] - y[2]
    if not job.cubic or plan[2] < 0 or plan[4] < 0:
        shape = cast(plan[2], drop), cast(plan[3], drop), cast(plan[4], drop), cast(plan[5], drop)
        return _inside(job.cubic, cast(u, drop), shape, y)
    start = _harmonic(drop, (y[0] - y[1]) * plan[2], plan[3])
    end = _harmonic(drop, (y[2] - y[3]) * plan[4], plan[5])
    return clamp(y[1] - _cubic(u, _hermite(start, end, drop)), y[2], y[1])


@helper
def _solve(terms: tuple[Vector, Vector, Vector], target: Vector, halvings: int) -> Vector:
    u, half = cast(0.5, target), 0.5
    for _ in range(1, halvings):
        half *= 0.5
        u = where(target > _cubic(u, terms), u + half, u - half)
    low, high = _cubic(u - half, terms), _cubic(u + half, terms)
    return u - half + 2 * half * clamp(ratio(target - low, high - low), 0, 1)


@routine
def invert(job: Job, first: int, level: Vector) -> Vector:
    """The first time with S(t) <= `level`, which is in the curves' type."""
    index = cast(0, np.int32)
    left = job.points
    while left > 0:
        half = max(left >> 1, 1)
        value = load(job.tile, (index + (half + 1)) * LANES + lane_numbers())
        index = where(value > level, index + half, index)
        left -= half
    t, y = _neighbours(job, first, index)
    width = t[2] - t[1]
    drop = y[1] - y[2]
    target = y[1] - level
    u = ratio(target, drop)
    if job.cubic:
        halvings = 26 if is_float64(job) else 16
        u = where(target < drop, _solve(_coefficients(_shape(t), y), target, halvings), u)
    u = clamp(u, 0, 1)
    inside = where(u < 0.5, t[1] + u * width, t[2] - width * (1 - u))  # exact at both ends
    fall = 1 - y[1]
    tail = where(fall == 0, np.inf, t[1] + t[1] * ratio(target, fall))
    return where(index == job.points, tail, inside)
