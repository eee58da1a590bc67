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
def segment_of(times: tensor, points: tensor, at: tensor) -> "tuple[tensor, tensor, Four]":
    """The plan's INDEX, ALONG and SHAPE for the times `at`, in float64."""
    index = count_times(times, points, at)
    t0, t1, t2, t3 = times_around(times, points, index)
    t0, t1, t2, t3 = t0.to(tl.float64), t1.to(tl.float64), t2.to(tl.float64), t3.to(tl.float64)
    tiny = tl.full((), 2.0**-1022, tl.float64)
    along = ratio(at - t1, tl.where(index == points, at_least(t1, tiny), t2 - t1))
    early, early_share = beside(t2 - t1, t1 - t0)
    late, late_share = beside(t2 - t1, t3 - t2)
    return index, at_most(along, 1e30), (early, early_share, late, late_share)


@triton.jit
def evaluate(
    job: Job, y: tensor, plan: tensor, rough: tensor, CUBIC: constexpr, FALLING: constexpr
) -> tensor:
    """S at a planned time, in the plan's type. With `FALLING` no later time gives more."""
    index = tl.load(plan + INDEX).to(tl.int32)
    at = plan + SHAPE
    shape = tl.load(at), tl.load(at + 1), tl.load(at + 2), tl.load(at + 3)
    return _interpolate(job, y, index, tl.load(plan + ALONG), shape, rough, CUBIC, FALLING)


@triton.jit
def evaluate_anew(
    job: Job, y: tensor, times: tensor, at: tensor, rough: tensor, CUBIC: constexpr
) -> tensor:
    """S(at) in the curves' type, for a time that has no plan."""
    real: constexpr = y.dtype.element_ty
    index, along, wide = segment_of(times, plain(job.points), at)
    shape = wide[0].to(real), wide[1].to(real), wide[2].to(real), wide[3].to(real)
    return _interpolate(job, y, index, along.to(real), shape, rough, CUBIC, True)


@triton.jit
def _interpolate(
    job: Job,
    y: tensor,
    index: tensor,
    u: tensor,
    shape: "Four",
    rough: tensor,
    CUBIC: constexpr,
    FALLING: constexpr,
) -> tensor:
    points = plain(job.points)
    y0, y1, y2, y3 = _values_around(y, points, index, rough)
    y0, y1, y2, y3 = y0.to(u.dtype), y1.to(u.dtype), y2.to(u.dtype), y3.to(u.dtype)
    drop = y1 - y2
    fallen = drop * u
    if CUBIC:
        start, end = _end_slopes((y0, y1, y2, y3), shape)
        along = at_most(u, 1)
        if FALLING:
            fallen = _cubic(
                along.to(tl.float64), start.to(tl.float64), end.to(tl.float64), drop.to(tl.float64)
            ).to(u.dtype)
        else:
            fallen = _cubic(along, start, end, drop)
    return tl.where(index == points, y1 - (1 - y1) * u, clamp(y1 - fallen, y2, y1))


@triton.jit
def _count_above(y: tensor, points: tensor, level: tensor) -> tensor:
    count = tl.zeros(level.shape, tl.int32)
    left = points
    while left > 0:
        half = tl.maximum(left >> 1, 1)
        count += tl.where(tl.load(y + count + (half - 1)) > level, half, 0)
        left -= half
    return count


@triton.jit
def _count_mended(y: tensor, points: tensor, level: tensor) -> tensor:
    count = tl.zeros(level.shape, tl.int32)
    lowest = tl.full(level.shape, 1, level.dtype)
    for j in range(points):
        lowest = at_least(lower(lowest, tl.load(y + j)), 0)
        count += (lowest > level).to(tl.int32)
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
    job: Job, y: tensor, t: tensor, rough: tensor, level: tensor, CUBIC: constexpr
) -> tensor:
    """The first time with S(t) <= level, in the type of `out`."""
    points = plain(job.points)
    real: constexpr = level.dtype
    kind: constexpr = job.out.dtype.element_ty
    if rough:  # noqa: SIM108
        index = _count_mended(y, points, level)
    else:
        index = _count_above(y, points, level)
    t0, t1, t2, t3 = times_around(t, points, index)
    y0, y1, y2, y3 = _values_around(y, points, index, rough)
    t0, t1, t2, t3 = t0.to(kind), t1.to(kind), t2.to(kind), t3.to(kind)
    width = (t2 - t1).to(real)
    target = y1 - level
    drop = y1 - y2
    u = ratio(target, drop)
    if CUBIC:
        early, early_share = beside(width, (t1 - t0).to(real))
        late, late_share = beside(width, (t3 - t2).to(real))
        start, end = _end_slopes((y0, y1, y2, y3), (early, early_share, late, late_share))
        u = tl.where(target < drop, _solve(start, end, drop, target), u)
    inside = tl.where(u >= 1, t2, at_most(t1 + at_least(u, 0).to(kind) * (t2 - t1), t2))
    tail = tl.where(y1 == 1, float("inf"), t1 + t1 * ratio(target, 1 - y1).to(kind))
    return tl.where(index == points, tail, inside)
