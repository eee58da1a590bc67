"""Apply and invert `Maps`."""

import triton
import triton.language as tl
from triton.language import constexpr, tensor

from .jobs import Job, at_least, at_most, clamp, plain, ratio

Chosen = tuple[tensor, tensor, tensor]  # each lane's knots, its heights and its share


@triton.jit
def choose(job: Job, first: tensor, row: tensor, MIXED: constexpr) -> "Chosen":
    """For the subjects `first + row`."""
    own = row
    if plain(job.has_row) > 0:
        own, base = tl.load(job.row + first + row).to(tl.int32), 0 * first
    else:
        base = first
    share = tl.zeros(row.shape, job.heights.dtype.element_ty)
    if MIXED:
        share = tl.load(job.share + first + row)
    knots, heights = plain(job.knots_step), plain(job.heights_step)
    return (
        job.knots + base * knots + own * knots,
        job.heights + base * heights + own * heights,
        share,
    )


@triton.jit
def _height(job: Job, maps: "Chosen", k: tensor, MIXED: constexpr) -> tensor:
    height = tl.load(maps[1] + k)
    if MIXED:
        height = at_most(
            (1 - maps[2]) * height + maps[2] * tl.load(maps[1] + plain(job.size) + k), 1
        )
    return height


@triton.jit
def _count_knots(
    job: Job, maps: "Chosen", x: tensor, BY_HEIGHT: constexpr, MIXED: constexpr
) -> tensor:
    """Those below `x`, or `BY_HEIGHT` those whose height is at most `x`. The ends do not count."""
    count, left = tl.zeros(x.shape, tl.int32), plain(job.size) - 2
    while left > 0:
        half = tl.maximum(left >> 1, 1)
        if BY_HEIGHT:
            passed = _height(job, maps, count + half, MIXED) <= x
        else:
            passed = tl.load(maps[0] + (count + half)) < x
        count += tl.where(passed, half, 0)
        left -= half
    return count


@triton.jit
def _segment(
    job: Job, maps: "Chosen", x: tensor, BY_HEIGHT: constexpr, MIXED: constexpr
) -> tuple[tensor, ...]:
    k = _count_knots(job, maps, x, BY_HEIGHT, MIXED)
    left, right = tl.load(maps[0] + k), tl.load(maps[0] + k + 1)
    return left, right, _height(job, maps, k, MIXED), _height(job, maps, k + 1, MIXED)


@triton.jit
def apply(job: Job, maps: "Chosen", x: tensor, MIXED: constexpr, SLOPES: constexpr) -> tensor:
    left, right, low, high = _segment(job, maps, x, False, MIXED)
    if SLOPES:
        result = tl.where(x >= 1, 0, at_most(ratio(high - low, right - left), 3e38) + (x - x))
    else:
        result = tl.where(
            x >= 1, 1, at_most(low + ratio(x - left, right - left) * (high - low), high)
        )
    return result


@triton.jit
def apply_with_tail(job: Job, maps: "Chosen", raw: tensor, MIXED: constexpr) -> tensor:
    overrun = clamp(raw, -1e30, 0) * (1 - _height(job, maps, 0, MIXED))
    return clamp(apply(job, maps, clamp(raw, 0, 1), MIXED, False) + overrun, 0, 1)


@triton.jit
def unmap(job: Job, maps: "Chosen", p: tensor, MIXED: constexpr) -> tuple[tensor, tensor]:
    """The raw probability that the map takes to `p`, and the stretch of its time."""
    left, right, low, high = _segment(job, maps, p, True, MIXED)
    raw = clamp(left + clamp(ratio(p - low, high - low), 0, 1) * (right - left), 0, right)
    below_one = tl.full((), 1 - 2.0 ** -(p.dtype.fp_mantissa_width + 1), p.dtype)
    stretch = at_least(ratio(1 - p, 1 - _height(job, maps, 0, MIXED)), 1)
    return tl.where(p >= 1, 1, at_most(raw, below_one)), stretch
