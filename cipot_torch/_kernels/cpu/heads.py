"""The kernels that make curves from a model's output, and shifts from features."""

import numpy as np

from ..operands import LARGE, LEAST_SUM_SLACK
from .elementary import exp
from .jobs import Job, helper, routine
from .lanes import LANES, Pointer, Vector, cast, in_all, load, past, store, where
from .tiles import all_true, at_least, at_most, clamp, read_plain, write


@helper
def _is_chance(x: Vector, tolerance: float) -> Vector:
    return (x >= -tolerance) & (x - 1 <= tolerance)


@routine
def from_hazards(job: Job, start: int, stop: int) -> bool:
    """out[i, j] = the product over k <= j of (1 - h[i, k]).

    The hazards h are the `values`, or with `logits` their sigmoid, so that 1 - h = 1 / (1 + e^x).
    """
    tile = job.tile
    sound = all_true(tile)
    for first in range(start, stop, LANES):
        read_plain(job, first)
        product = cast(1, np.float64)
        for j in range(job.points):
            value = load(tile, j * LANES)
            if job.logits:
                sound = sound & (value == value)
                product = product * (1 + cast(exp(value), product))
                store(tile, j * LANES, 1 / product)
            else:
                sound = sound & _is_chance(value, job.tolerance)
                product = product * (1 - cast(clamp(value, 0, 1), product))
                store(tile, j * LANES, product)
        write(job, first, tile)
    return in_all(sound)


@routine
def from_pmf(job: Job, start: int, stop: int) -> bool:
    """out[i, j] = the sum over k > j of p[i, k], plus the chance that no column holds.

    The chances p are the `values`, or with `logits` their softmax. They must sum to 1 if there are
    more of them than the `width`, and otherwise to at most 1.
    """
    tile = job.tile
    sound = all_true(tile)
    slack = max(job.tolerance, LEAST_SUM_SLACK)
    for first in range(start, stop, LANES):
        read_plain(job, first)
        highest_logit = cast(-LARGE, tile)
        if job.logits:
            for j in range(job.points):
                highest_logit = at_least(highest_logit, at_most(load(tile, j * LANES), LARGE))

        total = cast(0, np.float64)
        for j in range(job.points - 1, -1, -1):  # so that small chances keep their digits
            value = load(tile, j * LANES)
            store(tile, j * LANES, total)
            if job.logits:
                total = total + exp(clamp(value, -LARGE, LARGE) - highest_logit)
            else:
                sound = sound & _is_chance(value, job.tolerance)
                total = total + clamp(value, 0, 1)

        scale = cast(1, tile)
        rest = cast(0, tile)
        if job.logits:
            sound = sound & (total == total)
            scale = cast(1 / total, tile)
        elif job.points > job.width:
            sound = sound & (total <= 1 + slack) & (total >= 1 - slack)
        else:
            sound = sound & (total <= 1 + slack)
            rest = cast(1 - total, tile)
        for j in range(job.width):
            store(tile, j * LANES, clamp(load(tile, j * LANES) * scale + rest, 0, 1))
        write(job, first, tile)
    return in_all(sound)


@routine
def from_log_times(job: Job, start: int, stop: int) -> bool:
    """out[i, j] = exp(-exp((log_times[j] - offset[i]) scale[i])).

    A row of `values` has the offset, and may have the scale, which is otherwise 1.
    """
    log_times = job.times
    for first in range(start, stop, LANES):
        read_plain(job, first)
        offset = load(job.tile, 0)
        scale = load(job.tile, LANES) if job.points > 1 else cast(1, job.tile)
        zero_or_nan = 0 * offset
        for j in range(job.width):
            has_started = log_times[j] > -np.inf
            hazard = exp((log_times[j] - offset) * scale) if has_started else zero_or_nan
            store(job.result, j * LANES, hazard)
        lowest = cast(1, job.tile)
        for j in range(job.width):  # with a running minimum, since exp may wobble
            lowest = at_most(exp(0 - load(job.result, j * LANES)), lowest)
            store(job.result, j * LANES, lowest)
        write(job, first, job.result)
    return True


@helper
def _line_of(job: Job, j: int) -> tuple[Pointer, Pointer, Pointer]:
    """The knots and the heights of column j's line, and the place of its slopes in the plan."""
    knots = past(job.knots, j * job.knot_count)
    heights = past(job.heights, j * (job.knot_count + 1))
    slopes = past(job.plan, j * job.knot_count)
    return knots, heights, slopes


@routine
def broken_lines(job: Job, start: int, stop: int) -> bool:
    """out[i, 0] = the sum over j of line_j(values[i, j]), for the `knots` and `heights` of `Lines`.

    line(x) = heights[0] + the sum over q of slopes[q] (clamp(x, knots[q], knots[q + 1]) - knots[q])
    """
    segments = job.knot_count - 1
    for j in range(job.points):
        knots, heights, slopes = _line_of(job, j)
        for q in range(segments):
            width = knots[q + 1] - knots[q] if knots[q + 1] > knots[q] else 1
            slopes[q] = (heights[q + 1] - heights[q]) / width

    for first in range(start, stop, LANES):
        read_plain(job, first)
        total = cast(0, job.tile)
        for j in range(job.points):
            knots, heights, slopes = _line_of(job, j)
            value = load(job.tile, j * LANES)
            height = cast(heights[0], total)
            for q in range(segments):
                height = height + (clamp(value, knots[q], knots[q + 1]) - knots[q]) * slopes[q]
            height_of_nan = heights[job.knot_count]
            total = total + where(value != value, height_of_nan, height)
        store(job.result, 0, total)
        write(job, first, job.result)
    return True
