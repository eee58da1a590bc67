"""Apply and invert `Maps` for the subjects of a tile."""

import numpy as np

from .interpolation import Four, count_below
from .jobs import Job, helper, routine
from .lanes import LANES, Pointer, Vector, cast, load, past, present, store, where
from .tiles import at_least, at_most, clamp, column, lanes_of, ratio

# The knots and each lane's offset among them, the same of the heights, and each lane's share.
Chosen = tuple[Pointer, Vector, Pointer, Vector, Vector]


@helper
def choose(job: Job, first: int) -> Chosen:
    rows, share = lanes_of(job, first), cast(0, job.share)
    if present(job.share):
        share = column(job, first, job.share, 1, 0)
    if present(job.row):
        rows, first = cast(column(job, first, job.row, 1, 0), np.int32), 0
    knots, heights = (
        past(job.knots, first * job.knots_step),
        past(job.heights, first * job.heights_step),
    )
    return knots, rows * job.knots_step, heights, rows * job.heights_step, share


@helper
def _height(job: Job, maps: Chosen, k: Vector) -> Vector:
    height = load(maps[2], maps[3] + k)
    if present(job.share):
        height = at_most(
            (1 - maps[4]) * height + maps[4] * load(maps[2], maps[3] + k + job.size), 1
        )
    return height


@helper
def _segment(job: Job, maps: Chosen, index: Vector) -> Four:
    k = clamp(index, 1, job.size - 1)
    left, right = load(maps[0], maps[1] + k - 1), load(maps[0], maps[1] + k)
    return left, right, _height(job, maps, k - 1), _height(job, maps, k)


@helper
def along(x: Vector, left: Vector, right: Vector, low: Vector, high: Vector) -> Vector:
    return where(x >= 1, 1, at_most(low + ratio(x - left, right - left) * (high - low), high))


@helper
def lowest_of(job: Job, maps: Chosen) -> Vector:
    """g(0)."""
    return _height(job, maps, cast(0, np.int32))


@routine
def apply(job: Job, first: int) -> None:
    """To `result`. Past the raw curve's end, where that is negative, g(0) falls as a tail."""
    maps = choose(job, first)
    rest = 1 - lowest_of(job, maps)
    for m in range(job.width):
        raw = load(job.result, m * LANES)
        x = clamp(raw, 0, 1)
        index = count_below(maps[0], maps[1], job.knots_step == 0, job.size, x, False)
        left, right, low, high = _segment(job, maps, index)
        mapped = along(x, left, right, low, high) + clamp(raw, -1e30, 0) * rest
        store(job.result, m * LANES, clamp(mapped, 0, 1))


@routine
def unmap(job: Job, maps: Chosen, p: Vector) -> tuple[Vector, Vector]:
    """The raw probability that the map takes to `p`, and the stretch of its time."""
    index, size = cast(0, np.int32), job.size
    while size > 0:
        half = max(size >> 1, 1)
        index = where(_height(job, maps, index + (half - 1)) <= p, index + half, index)
        size -= half
    left, right, low, high = _segment(job, maps, index)
    raw = clamp(left + clamp(ratio(p - low, high - low), 0, 1) * (right - left), 0, right)
    below_one = where(cast(1 - 2.0**-53, p) < 1, cast(1 - 2.0**-53, p), 1 - 2.0**-24)
    stretch = at_least(ratio(1 - p, 1 - lowest_of(job, maps)), 1)
    return where(p >= 1, 1, at_most(raw, below_one)), stretch
