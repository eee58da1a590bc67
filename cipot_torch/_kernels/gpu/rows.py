"""Check and mend a program's rows. Most are clean, so mending is a path of its own."""

import triton
import triton.language as tl
from triton.language import constexpr, tensor

from .jobs import GROUP, LANES, TILE, Job, clamp, lower, plain, refuse


@triton.jit
def flat_places(start: tensor, points: tensor) -> tuple[tensor, tensor, tensor]:
    """A tile's offsets in the run, with their rows and columns."""
    j = tl.multiple_of(start, TILE) + tl.arange(0, TILE)
    row = (j.to(tl.uint32) // points.to(tl.uint32)).to(tl.int32)
    return j, row, j - row * points


@triton.jit
def rises(y: tensor, at: tensor, column: tensor, inside: tensor) -> tensor:
    before = tl.load(at - 1, inside & (column > 0), 1)
    return (inside & ~((y <= before) & (y >= 0))).to(tl.int32)


@triton.jit
def is_rough(source: tensor, rows: tensor, points: tensor) -> tensor:
    """Also where the run does not fill its last load of 128 bits."""
    whole, found = (rows * points >> 2) * 4, tl.zeros([TILE], tl.int32)
    for start in range(0, whole, TILE):
        j, _, column = flat_places(start, points)
        found |= rises(tl.load(source + j, j < whole, 0), source + j, column, j < whole)
    return (tl.max(found, 0) > 0) | (whole < rows * points)


@triton.jit
def mended_block(job: Job, at: tensor, inside: tensor, lowest: tensor) -> tuple[tensor, tensor]:
    """The rows' running minimum within [0, 1], and the `lowest` for the next block."""
    given = tl.load(at, inside, 1)
    mended = clamp(lower(tl.associative_scan(given, 1, lower), lowest[:, None]), 0, 1)
    refuse(job, inside & ~(tl.abs(given - mended) <= job.tolerance))
    last = tl.arange(0, mended.shape[1])[None, :] == mended.shape[1] - 1
    return mended, tl.sum(tl.where(last, mended, 0), 1)


@triton.jit
def mend(job: Job, source: tensor, target: tensor, rows: tensor, WRITE: constexpr) -> None:
    points = plain(job.points)
    for group in range(0, rows, GROUP):
        row = group + tl.arange(0, GROUP)[:, None]
        lowest = tl.full([GROUP], 1, source.dtype.element_ty)
        for start in range(0, points, 16):
            column = start + tl.arange(0, 16)[None, :]
            inside, j = (row < rows) & (column < points), row * points + column
            mended, lowest = mended_block(job, source + j, inside, lowest)
            if WRITE:
                tl.store(target + j, mended, inside)


@triton.jit
def check_grids(job: Job, first: tensor, rows: tensor) -> None:
    """A shared grid is checked by the first program."""
    step, points = plain(job.times_step), plain(job.points)
    times, total = job.times + first * step, tl.where(step > 0, rows, first == 0) * points
    for start in range(0, total, LANES):
        j = start + tl.arange(0, LANES)
        time = tl.load(times + j, j < total, 0)
        before = tl.load(times + j - 1, (j < total) & (j % points > 0), 0)
        refuse(job, ~((time >= before) & (time < float("inf"))))


@triton.jit
def check(job: Job, first: tensor, rows: tensor) -> tuple[tensor, tensor]:
    """The program's curves, and whether a reader has to mend them."""
    source = job.curves + first * plain(job.points)
    check_grids(job, first, rows)
    rough = is_rough(source, rows, plain(job.points))
    if rough:
        mend(job, source, source, rows, False)
    return source, rough
