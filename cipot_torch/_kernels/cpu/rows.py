"""The kernels that work along each row: a map on the grid, its slopes, and the area."""

from typing import Any

import numpy as np

from .jobs import Job, helper, routine
from .lanes import (
    RUN,
    Pointer,
    cast,
    first_of,
    in_any,
    load_run,
    past,
    prefetch,
    present,
    store,
    viewed,
    where,
)
from .maps import along
from .tiles import at_most, grids_are_sound, ratio


@helper
def _clamp(x: float, low: float, high: float) -> float:
    x = low if x < low else x
    return high if x > high else x


@helper
def _ratio(above: float, below: float) -> float:
    return above / (1.0 if below == 0 else below)


@helper
def _mended(job: Job, i: int) -> tuple[Pointer, bool]:
    """The row's running minimum within [0, 1], and whether that only mends rounding."""
    points, rises = job.points, np.int32(0)
    y = past(job.values, i * points)
    for j in range(0, min(points, 512), 16):  # later rows arrive during this one's arithmetic
        prefetch(past(y, 2 * points + 256 + j))
    for j in range(points - 1):
        rises |= np.int32(not y[j + 1] <= y[j])
    if rises == 0 and y[0] <= 1 and y[points - 1] >= 0:
        return y, True
    lowest, sound = 1.0, True
    for j in range(points):
        if y[j] < lowest or y[j] != y[j]:
            lowest = 0.0 if y[j] < 0 else y[j]
        job.tile[j] = lowest
        sound &= abs(y[j] - job.tile[j]) <= first_of(cast(job.tolerance, y))
    return job.tile, sound


@helper
def _blend(job: Job, map_row: int, share: Any) -> Pointer:
    low, one = past(job.heights, map_row * job.size), type(share)(1)
    for k in range(job.size):
        height = (one - share) * low[k] + share * low[job.size + k]
        job.spare[k] = one if height > one else height
    return job.spare


@helper
def _map_lanes(y: Any, x: Pointer, g: Pointer, k: int, slopes: bool) -> tuple[Any, int]:
    """Each lane collects the ends of its own segment, from segment `k` down to the one returned."""
    left, right, low, high = cast(x[k - 1], y), cast(x[k], y), cast(g[k - 1], y), cast(g[k], y)
    # `left` gives the same answer, but waiting for its selects is up to twice as slow.
    while k > 1 and in_any(y <= x[k - 1]):
        below, k = y <= x[k - 1], k - 1
        left, right = where(below, x[k - 1], left), where(below, x[k], right)
        low, high = where(below, g[k - 1], low), where(below, g[k], high)
    if slopes:
        return where(y >= 1, 0, at_most(ratio(high - low, right - left), 3e38) + (y - y)), k
    return along(y, left, right, low, high), k


@helper
def _map_row(job: Job, y: Pointer, x: Pointer, g: Pointer, i: int, slopes: bool) -> None:
    """The row falls, so its segment of the map only ever moves down."""
    out, points, k = past(job.out, i * job.points), job.points, job.size - 1
    if points < RUN:
        for j in range(RUN):
            job.result[j] = y[min(j, points - 1)]
        store(job.result, 0, _map_lanes(load_run(job.result, 0), x, g, k, slopes)[0])
        for j in range(points):
            out[j] = job.result[j]
        return
    before = k
    for j in range(0, points - RUN + 1, RUN):
        before = k
        found, k = _map_lanes(load_run(y, j), x, g, k, slopes)
        store(out, j, found)
    if points % RUN:
        store(out, points - RUN, _map_lanes(load_run(y, points - RUN), x, g, before, slopes)[0])


@helper
def _map_rows(job: Job, start: int, stop: int, slopes: bool) -> bool:
    all_sound = grids_are_sound(job, start, stop)
    for i in range(start, stop):
        y, sound = _mended(job, i)
        all_sound &= sound
        own = job.row[i] if present(job.row) else i
        g = (
            _blend(job, own, job.share[i])
            if present(job.share)
            else past(job.heights, own * job.heights_step)
        )
        _map_row(job, y, past(job.knots, own * job.knots_step), g, i, slopes)
    return all_sound


@routine
def on_grid(job: Job, start: int, stop: int) -> bool:
    return _map_rows(job, start, stop, False)


@routine
def on_grid_slopes(job: Job, start: int, stop: int) -> bool:
    return _map_rows(job, start, stop, True)


@routine(fastmath={"reassoc"})
def _dot(y: Pointer, weights: Pointer, points: int) -> float:
    """Summed in vectors, in an order that depends on the length alone."""
    total = 0.0
    for j in range(points):
        total += y[j] * weights[j]
    return total


@helper
def _area(job: Job, i: int, y: Pointer, planned: bool) -> tuple[float, float]:
    """And the last time. The plan has each point's weight, then that of (0, 1)."""
    t, horizon, implied = past(job.times, i * job.times_step), job.query[0], 0.0
    if not planned:
        for j in range(job.points - 1, -1, -1):
            before = t[j - 1] if j else 0.0
            used = min(t[j], horizon) - min(before, horizon)
            by_end = used * _ratio(used, t[j] - before) / 2
            job.plan[j], implied = by_end + implied, used - by_end
        job.plan[job.points] = implied
    return job.plan[job.points] + _dot(y, job.plan, job.points), t[job.points - 1]


@routine
def area(job: Job, start: int, stop: int) -> bool:
    all_sound, out = grids_are_sound(job, start, stop), viewed(job.out, np.float64)
    for i in range(start, stop):
        y, sound = _mended(job, i)
        all_sound &= sound
        out[3 * i], out[3 * i + 1] = _area(job, i, y, i > start and job.times_step == 0)
        out[3 * i + 2] = y[job.points - 1]
    return all_sound


@helper
def _with_tail(area: float, time: float, value: float, horizon: float) -> float:
    lifetime = _ratio(time * value, 1 - value) if value < 1 else np.inf
    span = _clamp(horizon - time, 0.0, lifetime)
    return area + span * (value - _ratio((1 - value) * span, 2 * time))


@helper
def _rank(x: float, quantiles: Pointer, count: int) -> float:
    """The ranks follow the `count` quantiles."""
    x, left, ranks = _clamp(x, quantiles[0], quantiles[count - 1]), 0, past(quantiles, count)
    for k in range(1, count):
        left += quantiles[k] <= x
    right = min(left + 1, count - 1)
    share = _ratio(x - quantiles[left], quantiles[right] - quantiles[left])
    return ranks[left] + share * (ranks[right] - ranks[left])


@routine
def on_grid_by_area(job: Job, start: int, stop: int) -> bool:
    """The query holds the horizon, the scale, the counts of anchors and ranks, then the rest."""
    all_sound, query = grids_are_sound(job, start, stop), job.query
    for i in range(start, stop):
        y, sound = _mended(job, i)
        all_sound &= sound
        inside, end = _area(job, i, y, i > start and job.times_step == 0)
        whole = _with_tail(inside, end, np.float64(y[job.points - 1]), query[0])
        place = type(y[0])(_rank(whole, past(query, 4), np.int64(query[3])) * query[1])
        own = np.int64(min(place, query[2] - 2) if place > 0 else 0)  # also for NaN
        _map_row(job, y, job.knots, _blend(job, own, place - type(place)(own)), i, False)
    return all_sound
