"""What every program takes.

A program has a run of whole rows. It walks them as one flat stretch of memory, in loads of 128
bits, or with one lane for each row and query. No size is known to the compiler, so one binary
serves every batch and grid, and is the one that was tried.
"""

from typing import Any, NamedTuple

import triton
import triton.language as tl
from triton.language import constexpr, tensor

TILE, LANES, GROUP = constexpr(512), constexpr(128), constexpr(8)  # points, queries and rows a step
BINS = constexpr(16)
# The plan has these fields for each time. The shape of its segment takes four from SHAPE on.
INDEX, ALONG, SHAPE, BIN, LIFTED, BEYOND, FIELDS = map(constexpr, (0, 1, 2, 6, 7, 8, 9))
# For `HazardMaps` it starts with the edges and the tail's start.
FIRST_QUERY = constexpr(17)
# Each subject's `factors`: H and the calibrated hazard at each edge from 0 on, exp(f), and the
# calibrated hazard at u.
RAW, CALIBRATED, FACTOR, AT_SETTLED, FACTORS = map(constexpr, (0, 17, 34, 50, 52))
# Rows that `bins` has after those of `HazardMaps.table`. The last two are the same in each bin.
RISE, START, END, SLOPE, GROWTH, SETTLED_TIME = map(constexpr, range(24, 30))


class Job(NamedTuple):
    """Contiguous, aligned tensors, then integers that `disguise` has written.

    A `_step` is the distance between a table's rows, which is 0 where one row serves all subjects.
    """

    curves: Any
    times: Any
    query: Any
    out: Any
    sound: Any  # one flag, which is cleared for a bad row, grid or query
    plan: Any  # [N or 1, slots, FIELDS]
    knots: Any
    heights: Any
    row: Any
    share: Any
    bins: Any  # [30, BINS], in the curves' type
    exact_bins: Any  # the same in float64
    shift: Any
    factors: Any  # scratch: [N, FACTORS]
    tolerance: float
    count: int  # type: ignore[assignment]
    rows: int  # for each program; a multiple of GROUP
    points: int
    width: int
    size: int  # of a map's knots, or of the bins
    first_query: int  # its slot in the plan
    slots: int
    times_step: int
    query_step: int
    plan_step: int
    knots_step: int
    heights_step: int
    has_row: int
    has_shift: int


def disguise(number: int) -> int:
    """Triton would compile again for a 1 or a multiple of 16, and a tuple cannot opt out."""
    return 2 * number + 3


@triton.jit
def plain(disguised: tensor) -> tensor:
    return (disguised - 3) >> 1


@triton.jit
def own_rows(job: Job) -> tuple[tensor, tensor]:
    """The program's first row, and the number of its rows."""
    first = tl.program_id(0) * (plain(job.rows) >> 3) * 8  # which shows the alignment
    return first.to(tl.int64), tl.minimum(plain(job.count) - first, plain(job.rows))


@triton.jit
def refuse(job: Job, bad: tensor) -> None:
    tl.store(job.sound + tl.zeros(bad.shape, tl.int32), 0, bad)


@triton.jit
def lower(a: tensor, b: tensor) -> tensor:
    """NaN stays NaN, as in the next three."""
    return tl.minimum(a, b, propagate_nan=tl.PropagateNan.ALL)


@triton.jit
def at_least(x: tensor, low: tensor) -> tensor:
    return tl.maximum(
        x, (tl.zeros((), x.dtype) + low).to(x.dtype), propagate_nan=tl.PropagateNan.ALL
    )


@triton.jit
def at_most(x: tensor, high: tensor) -> tensor:
    return lower(x, (tl.zeros((), x.dtype) + high).to(x.dtype))


@triton.jit
def clamp(x: tensor, low: tensor, high: tensor) -> tensor:
    return at_most(at_least(x, low), high)


@triton.jit
def ratio(above: tensor, below: tensor) -> tensor:
    above, below = tl.broadcast(above, tl.where(below == 0, 1, below))
    # In float32 `/` is approximate, and so not monotone.
    if below.dtype == tl.float32:  # noqa: SIM108
        result = tl.div_rn(above, below)
    else:
        result = above / below
    return result
