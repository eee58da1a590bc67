"""The kernels that make curves from a model's output, and shifts from features."""

import numpy as np

from .elementary import exp
from .jobs import Job, helper, routine
from .lanes import LANES, Vector, cast, in_all, load, past, store, where
from .tiles import at_least, at_most, clamp, read_plain, write


@helper
def _is_chance(x: Vector, tolerance: float) -> Vector:
    return (x >= -tolerance) & (x - 1 <= tolerance)


@routine
def from_hazards(job: Job, start: int, stop: int) -> bool:
    tile, good = job.tile, cast(1, job.tile) > 0
    for first in range(start, stop, LANES):
        read_plain(job, first)
        product = cast(1, np.float64)
        for j in range(job.points):
            x = load(tile, j * LANES)
            if job.cubic:
                good, product = good & (x == x), product * (1 + cast(exp(x), product))
                store(tile, j * LANES, 1 / product)
            else:
                good = good & _is_chance(x, job.tolerance)
                product = product * (1 - cast(clamp(x, 0, 1), product))
                store(tile, j * LANES, product)
        write(job, first, tile)
    return in_all(good)


@routine
def from_pmf(job: Job, start: int, stop: int) -> bool:
    tile, good, slack = job.tile, cast(1, job.tile) > 0, max(job.tolerance, 1e-4)
    for first in range(start, stop, LANES):
        read_plain(job, first)
        top, total = cast(-1e30, tile), cast(0, np.float64)
        for j in range(job.points if job.cubic else 0):
            top = at_least(top, at_most(load(tile, j * LANES), 1e30))
        for j in range(job.points - 1, -1, -1):
            x = load(tile, j * LANES)
            store(tile, j * LANES, total)
            if job.cubic:
                total = total + exp(clamp(x, -1e30, 1e30) - top)
            else:
                good, total = good & _is_chance(x, job.tolerance), total + clamp(x, 0, 1)
        scale, rest = cast(1, tile), cast(0, tile)
        if job.cubic:
            good, scale = good & (total == total), cast(1 / total, tile)
        elif job.points > job.width:
            good = good & (total <= 1 + slack) & (total >= 1 - slack)
        else:
            good, rest = good & (total <= 1 + slack), cast(1 - total, tile)
        for j in range(job.width):
            store(tile, j * LANES, clamp(load(tile, j * LANES) * scale + rest, 0, 1))
        write(job, first, tile)
    return in_all(good)


@routine
def from_log_times(job: Job, start: int, stop: int) -> bool:
    for first in range(start, stop, LANES):
        read_plain(job, first)
        offset, lowest = load(job.tile, 0), cast(1, job.tile)
        scale = load(job.tile, LANES) if job.points > 1 else lowest
        for j in range(job.width):
            started = job.times[j] > -np.inf
            store(
                job.result,
                j * LANES,
                exp((job.times[j] - offset) * scale) if started else 0 * offset,
            )
        for j in range(job.width):
            lowest = at_most(exp(0 - load(job.result, j * LANES)), lowest)
            store(job.result, j * LANES, lowest)
        write(job, first, job.result)
    return True


@routine
def broken_lines(job: Job, start: int, stop: int) -> bool:
    size = job.size
    for j in range(job.points):
        x, g = past(job.knots, j * size), past(job.heights, j * (size + 1))
        for q in range(size - 1):
            job.plan[j * size + q] = (g[q + 1] - g[q]) / (x[q + 1] - x[q] if x[q + 1] > x[q] else 1)
    for first in range(start, stop, LANES):
        read_plain(job, first)
        total = cast(0, job.tile)
        for j in range(job.points):
            x, g = past(job.knots, j * size), past(job.heights, j * (size + 1))
            value, own = load(job.tile, j * LANES), cast(g[0], total)
            for q in range(size - 1):
                own = own + (clamp(value, x[q], x[q + 1]) - x[q]) * job.plan[j * size + q]
            total = total + where(value != value, g[size], own)
        store(job.result, 0, total)
        write(job, first, job.result)
    return True
