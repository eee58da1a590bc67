"""A tile holds `LANES` rows side by side, so that each lane works on one subject.

What the subjects share is then a plain number, and a running sum or minimum is one step a point.
Lanes past the last row repeat it.
"""

from typing import Any

import numpy as np

from .jobs import Job, helper, routine
from .lanes import (
    LANES,
    Pointer,
    Vector,
    cast,
    first_of,
    in_all,
    lane_numbers,
    load,
    past,
    prefetch,
    store,
    transpose,
    viewed,
    where,
)


@helper
def at_least(x: Vector, low: Any) -> Vector:
    """NaN stays NaN, as in `at_most` and `clamp`."""
    return where(x < low, low, x)


@helper
def at_most(x: Vector, high: Any) -> Vector:
    return where(x > high, high, x)


@helper
def clamp(x: Vector, low: Any, high: Any) -> Vector:
    return at_most(at_least(x, low), high)


@helper
def ratio(above: Vector, below: Vector) -> Vector:
    return above / where(below == 0, 1, below)


@helper
def lanes_of(job: Job, first: int) -> Vector:
    """Each lane's row, counted from the `first`."""
    return at_most(lane_numbers(), min(job.count - first, LANES) - 1)


@helper
def column(job: Job, first: int, table: Pointer, step: int, j: Any) -> Vector:
    """The lanes' entries of a table with a row for each subject, or one for all."""
    return load(past(table, first * step), lanes_of(job, first) * step + j)


@helper
def query_of(job: Job, first: int, m: int) -> Vector:
    """The lanes' m-th query."""
    if job.query_step:
        return column(job, first, job.query, job.query_step, m)
    return cast(job.query[m], np.float64)


@helper
def is_float64(job: Job) -> bool:
    """Whether the curves are. The compiler knows the answer."""
    return first_of(cast(1 + 1e-10, job.tile)) > 1


@routine
def fill(source: Pointer, rows: int, width: int, tile: Pointer) -> None:
    if rows < LANES or width < 8:
        offsets = at_most(lane_numbers(), rows - 1) * width
        for j in range(width):
            store(tile, j * LANES, load(source, offsets + j))
        return
    for block in range(0, width, 8):
        j = min(block, width - 8)
        for i in range(0, LANES, 8):
            transpose(past(source, i * width + j), width, past(tile, j * LANES + i), LANES)
        for ahead in range(0, 8 * LANES, 16):
            prefetch(past(source, (2 * width + block) * LANES + ahead))


@routine
def _drain(tile: Pointer, rows: int, width: int, target: Pointer, step: int) -> None:
    if rows < LANES or width < 8:
        for i in range(rows):
            for j in range(width):
                target[i * step + j] = tile[j * LANES + i]
        return
    for block in range(0, width, 8):
        j = min(block, width - 8)
        for i in range(0, LANES, 8):
            transpose(past(tile, j * LANES + i), LANES, past(target, i * step + j), step)


@helper
def write(job: Job, first: int, tile: Pointer) -> None:
    """A tile of `width` columns, to `out`."""
    target = past(viewed(job.out, tile), first * job.out_step)
    _drain(tile, min(job.count - first, LANES), job.width, target, job.out_step)


@helper
def put(job: Job, m: int, x: Vector) -> None:
    """Into `result`, in the type of `out`."""
    if job.wide:
        store(viewed(job.result, np.float64), m * LANES, x)
    else:
        store(job.result, m * LANES, x)


@helper
def flush(job: Job, first: int) -> None:
    if job.wide:
        write(job, first, viewed(job.result, np.float64))
    else:
        write(job, first, job.result)


@routine
def _mend(tile: Pointer, points: int, tolerance: float) -> bool:
    """Leave the running minimum within [0, 1], and say if that only mends rounding."""
    lowest = before = cast(1, tile)
    good = lowest > 0
    for j in range(points):
        y = load(tile, j * LANES)
        good, before = good & (y <= before), y
    if in_all(good & (before >= 0)):
        return True
    good = lowest > 0
    for j in range(points):
        y = load(tile, j * LANES)
        lowest = where((y < lowest) | (y != y), at_least(y, 0), lowest)
        good = good & (y - lowest <= tolerance) & (lowest - y <= tolerance)
        store(tile, j * LANES, lowest)
    return in_all(good)


@routine
def are_grids(times: Pointer, rows: int, points: int) -> bool:
    ok = True
    for i in range(rows):
        t = past(times, i * points)
        ok &= t[0] >= 0 and t[points - 1] < np.inf
        for j in range(points - 1):
            ok &= t[j + 1] >= t[j]
    return ok


@helper
def grids_are_sound(job: Job, start: int, stop: int) -> bool:
    rows = stop - start if job.times_step else 1
    return are_grids(past(job.times, start * job.times_step), rows, job.points)


@helper
def read_plain(job: Job, first: int) -> None:
    """The values into `tile`, as they are."""
    fill(past(job.values, first * job.points), min(job.count - first, LANES), job.points, job.tile)


@helper
def read(job: Job, first: int) -> bool:
    """The mended curves into `tile`, between the implied 1 and their last value, each twice."""
    own, points = past(job.tile, 2 * LANES), job.points
    fill(past(job.values, first * points), min(job.count - first, LANES), points, own)
    sound = _mend(own, points, job.tolerance)
    for k in range(2):
        store(job.tile, k * LANES, 1)
        store(own, (points + k) * LANES, load(own, (points - 1) * LANES))
    return sound
