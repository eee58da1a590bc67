"""Read and invert curves, as the reference does, but in the curves' own precision.

Float64 is kept for differences of times, and for a cubic whose results must fall.
"""

import triton
import triton.language as tl
from triton.language import constexpr, tensor

from .jobs import ALONG, INDEX, SHAPE, Job, at_least, at_most, clamp, lower, plain, ratio

Four = tuple[tensor, tensor, tensor, tensor]  # named in quotes, or Triton would try to compile it


@triton.jit
def count_times(times: tensor, points: tensor, at: tensor) -> tensor:
    count, left = tl.zeros(at.shape, tl.int32), points
    while left > 0:
        half = tl.maximum(left >> 1, 1)
        count += tl.where(tl.load(times + count + (half - 1)) > at, 0, half)
        left -= half
    return count


@triton.jit
def _point(table: tensor, points: tensor, j: tensor, implied: constexpr) -> tensor:
    return tl.load(table + tl.minimum(j, points - 1), j >= 0, implied)


@triton.jit
def times_around(times: tensor, points: tensor, index: tensor) -> "Four":
    """Of the points `index - 2` to `index + 1`."""
    t0, t1 = _point(times, points, index - 2, 0), _point(times, points, index - 1, 0)
    return t0, t1, _point(times, points, index, 0), _point(times, points, index + 1, 0)


@triton.jit
def _lowest_before(y: tensor, points: tensor, index: tensor, lowest: tensor) -> tensor:
    for j in range(points):
        lowest = lower(lowest, tl.load(y + j + 0 * index, j < index, 1))
    return lowest


@triton.jit
def _values_around(y: tensor, points: tensor, index: tensor, rough: tensor) -> "Four":
    y0, y1 = _point(y, points, index - 2, 1), _point(y, points, index - 1, 1)
    y2, y3 = _point(y, points, index, 1), _point(y, points, index + 1, 1)
    if rough:
        y0 = clamp(_lowest_before(y, points, index - 2, y0), 0, 1)
        y1 = at_least(lower(y0, y1), 0)
        y2 = at_least(lower(y1, y2), 0)
        y3 = at_least(lower(y2, y3), 0)
    return y0, y1, y2, y3


@triton.jit
def beside(width: tensor, other: tensor) -> tuple[tensor, tensor]:
    """A neighbouring segment's stretch, which is -1 if there is none, and the middle's share."""
    return tl.where(other > 0, at_most(ratio(width, other), 2.0**60), -1), ratio(
        width, width + other
    )


@triton.jit
def _slopes(drop: tensor, fall: tensor, stretch: tensor, share: tensor) -> tuple[tensor, tensor]:
    """From one neighbouring segment: the slope at the shared end, and that at the other end."""
    drops = tl.where(stretch < 0, drop, fall * stretch)
    harmonic = 3 * drop * ratio(drops, tl.fma(1 + share, drop, (2 - share) * drops))
    return harmonic, at_least(drop + share * (drop - drops), 0)


@triton.jit
def _end_slopes(y: "Four", shape: "Four") -> tuple[tensor, tensor]:
    start, lone_end = _slopes(y[1] - y[2], y[0] - y[1], shape[0], shape[1])
    end, lone_start = _slopes(y[1] - y[2], y[2] - y[3], shape[2], shape[3])
    return tl.where(shape[0] < 0, lone_start, start), tl.where(shape[2] < 0, lone_end, end)


@triton.jit
def _cubic(u: tensor, start: tensor, end: tensor, drop: tensor) -> tensor:
    return u * (start + u * (3 * drop - 2 * start - end + u * (start + end - 2 * drop)))


@triton.jit
def evaluate(
    job: Job, y: tensor, plan: tensor, rough: tensor, CUBIC: constexpr, FALLING: constexpr
) -> tensor:
    """S at a planned time, in the plan's type. With `FALLING` no later time gives more."""
    index, u, points = tl.load(plan + INDEX).to(tl.int32), tl.load(plan + ALONG), plain(job.points)
    y0, y1, y2, y3 = _values_around(y, points, index, rough)
    y0, y1, y2, y3 = y0.to(u.dtype), y1.to(u.dtype), y2.to(u.dtype), y3.to(u.dtype)
    fallen = (y1 - y2) * u
    if CUBIC:
        at = plan + SHAPE
        shape = tl.load(at), tl.load(at + 1), tl.load(at + 2), tl.load(at + 3)
        start, end = _end_slopes((y0, y1, y2, y3), shape)
        drop, along = y1 - y2, at_most(u, 1)
        if FALLING:
            fallen = _cubic(
                along.to(tl.float64), start.to(tl.float64), end.to(tl.float64), drop.to(tl.float64)
            ).to(u.dtype)
        else:
            fallen = _cubic(along, start, end, drop)
    return tl.where(index == points, y1 - (1 - y1) * u, clamp(y1 - fallen, y2, y1))


@triton.jit
def _above(value: tensor, time: tensor, level: tensor, tilt: tensor, TILTED: constexpr) -> tensor:
    if TILTED:
        level += tilt * tl.load(time).to(level.dtype)
    return value > level


@triton.jit
def _count_above(
    y: tensor, t: tensor, points: tensor, level: tensor, tilt: tensor, TILTED: constexpr
) -> tensor:
    count, left = tl.zeros(level.shape, tl.int32), points
    while left > 0:
        half = tl.maximum(left >> 1, 1)
        j = count + (half - 1)
        count += tl.where(_above(tl.load(y + j), t + j, level, tilt, TILTED), half, 0)
        left -= half
    return count


@triton.jit
def _count_mended(
    y: tensor, t: tensor, points: tensor, level: tensor, tilt: tensor, TILTED: constexpr
) -> tensor:
    count, lowest = tl.zeros(level.shape, tl.int32), tl.full(level.shape, 1, level.dtype)
    for j in range(points):
        lowest = at_least(lower(lowest, tl.load(y + j)), 0)
        count += _above(lowest, t + j, level, tilt, TILTED).to(tl.int32)
    return count


@triton.jit
def _solve(start: tensor, end: tensor, drop: tensor, target: tensor) -> tensor:
    """Bisection, then a secant. A larger target never gives an earlier root."""
    HALVINGS: constexpr = 26 if target.dtype == tl.float64 else 16
    u = tl.full(target.shape, 0.5, target.dtype)
    for step in tl.static_range(2, HALVINGS + 1):
        u = tl.where(target > _cubic(u, start, end, drop), u + 0.5**step, u - 0.5**step)
    low, high = (
        _cubic(u - 0.5**HALVINGS, start, end, drop),
        _cubic(u + 0.5**HALVINGS, start, end, drop),
    )
    secant = clamp(ratio(target - low, at_least(high - low, 0)), 0, 1)
    return u - 0.5**HALVINGS + 2 * 0.5**HALVINGS * tl.where(target > 0, secant, 0)


@triton.jit
def invert(
    job: Job,
    y: tensor,
    t: tensor,
    rough: tensor,
    level: tensor,
    tilt: tensor,
    CUBIC: constexpr,
    TILTED: constexpr,
) -> tensor:
    """The first time with S(t) <= level + tilt t, in the type of `out`."""
    points = plain(job.points)
    real: constexpr = level.dtype
    kind: constexpr = job.out.dtype.element_ty
    if rough:
        index = _count_mended(y, t, points, level, tilt, TILTED)
    else:
        index = _count_above(y, t, points, level, tilt, TILTED)
    t0, t1, t2, t3 = times_around(t, points, index)
    y0, y1, y2, y3 = _values_around(y, points, index, rough)
    t0, t1, t2, t3 = t0.to(kind), t1.to(kind), t2.to(kind), t3.to(kind)
    width, lean = (t2 - t1).to(real), tilt * t1.to(real)
    rise, target = tilt * width, y1 - level - lean
    drop = y1 - y2 + rise
    u = ratio(target, drop)
    if CUBIC:
        early, early_share = beside(width, (t1 - t0).to(real))
        late, late_share = beside(width, (t3 - t2).to(real))
        start, end = _end_slopes((y0, y1, y2, y3), (early, early_share, late, late_share))
        u = tl.where(target < drop, _solve(start + rise, end + rise, drop, target), u)
    inside = tl.where(u >= 1, t2, at_most(t1 + at_least(u, 0).to(kind) * (t2 - t1), t2))
    tail = tl.where(
        1 - y1 + lean == 0, float("inf"), t1 + t1 * ratio(target, 1 - y1 + lean).to(kind)
    )
    return tl.where(index == points, tail, inside)
