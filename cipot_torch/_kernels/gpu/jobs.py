"""What every program takes.

A program has a run of whole rows. It walks them as one flat stretch of memory, in loads of 128
bits, or with one lane for each row and query. No size is known to the compiler, so one binary
serves every batch and grid, and is the one that was tried.
"""

from typing import Any, NamedTuple

import triton
import triton.language as tl
from triton.language import constexpr, tensor

from .. import hazard_fields

TILE, LANES, GROUP = constexpr(512), constexpr(128), constexpr(8)  # points, queries and rows a step
BINS = constexpr(hazard_fields.MOST_BINS)

# The plan has a slot of these fields for each time.
INDEX = constexpr(0)  # of the first point of the grid that is after it
ALONG = constexpr(INDEX.value + 1)  # the share of its segment that has passed
SHAPE = constexpr(ALONG.value + 1)  # four numbers from `beside`, for the two neighbouring segments
BIN = constexpr(SHAPE.value + 4)  # from here on they serve `HazardMaps` alone
BACKGROUND = constexpr(BIN.value + 1)  # its hazard since the bin's start
AT_ZERO = constexpr(BACKGROUND.value + 1)  # H of a curve that is at 0
LONGER = constexpr(AT_ZERO.value + 1)  # the time over the grid's end, or 1 within the grid
LATE = constexpr(LONGER.value + 1)  # the late bins' rates, integrated from the grid's end
BEYOND = constexpr(LATE.value + 1)  # how long the tail has fallen, in units of its time u
FIELDS = constexpr(BEYOND.value + 1)
# For `HazardMaps` the plan starts with a slot for each edge, and these two.
GRID_END_SLOT = constexpr(BINS.value)
TAIL_TIME_SLOT = constexpr(GRID_END_SLOT.value + 1)
FIRST_QUERY = constexpr(TAIL_TIME_SLOT.value + 1)

# Each subject's `factors` has H and the calibrated hazard at each edge from 0 on, exp(f) in each
# bin, and exp(b).
RAW = constexpr(0)
CALIBRATED = constexpr(RAW.value + BINS.value + 1)
FACTOR = constexpr(CALIBRATED.value + BINS.value + 1)
BACKGROUND_SCALE = constexpr(FACTOR.value + BINS.value)
FACTORS = constexpr(BACKGROUND_SCALE.value + 1)

# `fields` has `HazardMaps.bins`, then the background's hazard over each bin, and the floor.
BACKGROUND_GAIN = constexpr(hazard_fields.BIN_FIELDS * BINS.value)
FLOOR = constexpr(BACKGROUND_GAIN.value + BINS.value)
FIELDS_SIZE = FLOOR.value + 1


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
    bins: Any
    late_bins: Any
    constants: Any
    background: Any
    shift: Any
    fields: Any  # scratch: [FIELDS_SIZE], in the curves' type
    factors: Any  # scratch: [N, FACTORS]
    tolerance: float
    count: int  # type: ignore[assignment]
    rows: int  # for each program; a multiple of GROUP
    points: int
    width: int
    size: int  # of a map's knots, or of the bins
    late_size: int
    first_query: int  # its slot in the plan
    slots: int
    times_step: int
    query_step: int
    plan_step: int
    knots_step: int
    heights_step: int
    has_row: int
    has_shift: int
    has_background: int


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
