"""Apply and invert `HazardMaps` for the subjects of a tile. Their docstring has the equations."""

import numpy as np

from .. import hazard_fields as field
from ..hazard_fields import BIN_FIELDS, LONGEST_RATIO, MOST_BINS, MOST_LOG_FACTOR
from .elementary import exp, log
from .interpolation import PLANNED, count_below, evaluate, invert
from .jobs import Job, helper, routine
from .lanes import (
    LANES,
    Pointer,
    Vector,
    cast,
    first_of,
    in_any,
    lane_numbers,
    load,
    past,
    present,
    store,
    where,
)
from .tiles import at_least, at_most, clamp, column, is_float64, ratio

# Offsets in `spare`. First come tiles with a column for each bin: H and the calibrated hazard at
# its start, exp(f), and H's rise. Then exp(b) and, in the curves' type, each bin's fields
# and the floor.
_TILE = (MOST_BINS + 1) * LANES
_RAW = 0
_CALIBRATED = _RAW + _TILE
_FACTOR = _CALIBRATED + _TILE
_RISE = _FACTOR + _TILE
_BACKGROUND_SCALE = _RISE + _TILE
_FIELDS = _BACKGROUND_SCALE + LANES
_FLOOR = _FIELDS + BIN_FIELDS * MOST_BINS
SPARE = _FLOOR + 1

# The plan has a slot for each edge, two more for these times, and then one for each query.
_GRID_END_SLOT = MOST_BINS
_TAIL_TIME_SLOT = _GRID_END_SLOT + 1
_SEARCH_SLOT = _TAIL_TIME_SLOT + 1
FIRST_SLOT = _SEARCH_SLOT + 1
# What a time's place in the plan holds here. The rest of a slot is `evaluate`'s.
_BIN, _BACKGROUND, _AT_ZERO, PLACE_SIZE = range(4)
PLACE_IN_SLOT = PLANNED - PLACE_SIZE

_TINY_32 = float(np.finfo(np.float32).tiny)
_TINY_64 = float(np.finfo(np.float64).tiny)


@routine
def prepare(job: Job) -> None:
    """Fill what `spare` holds for all subjects."""
    for k in range(job.size):
        for name in range(BIN_FIELDS):
            job.spare[_FIELDS + k * BIN_FIELDS + name] = job.bins[name * job.size + k]
    job.spare[_FLOOR] = max(job.constants[field.FLOOR], tiny(job))


@helper
def tiny(job: Job) -> float:
    """The smallest normal number of the curves' type."""
    return _TINY_64 if is_float64(job) else _TINY_32


@helper
def grid_end_of(job: Job, first: int) -> Vector:
    return column(job, first, job.times, job.times_step, job.points - 1)


@helper
def _at_zero(job: Job, at: Vector) -> Vector:
    """H of a curve that is at 0."""
    elapsed = at_most(at / job.constants[field.ZERO_TIME], LONGEST_RATIO)
    return cast(job.constants[field.CEILING] * (1 + elapsed), job.spare)


@helper
def _raw_hazard(spare: Pointer, survival: Vector, at_zero: Vector) -> Vector:
    return where(survival <= spare[_FLOOR], at_zero, 0 - log(survival))


@helper
def _times_longer(time: float, than: Vector) -> Vector:
    return time / at_least(than, time / LONGEST_RATIO)


@helper
def _line(fields: Pointer, covariate: Vector, slope: int, bounds: int) -> Vector:
    return fields[slope] * clamp(covariate, fields[bounds], fields[bounds + 1])


@routine
def _find_rises(job: Job, first: int, planned: bool) -> None:
    """Fill the tiles of H and of its rises. Short loops let the processor overlap their turns."""
    spare = job.spare
    ends = past(job.bins, field.END * job.size)
    grid_end = grid_end_of(job, first)
    for k in range(job.size):
        survival = evaluate(job, first, at_most(grid_end, ends[k]), k, planned)
        store(spare, _RAW + (k + 1) * LANES, survival)
    before = cast(0, spare)
    store(spare, _RAW, before)
    for k in range(job.size):
        survival = load(spare, _RAW + (k + 1) * LANES)
        raw = 0 - log(survival)
        if in_any(survival <= spare[_FLOOR]):
            raw = _raw_hazard(spare, survival, _at_zero(job, at_most(grid_end, ends[k])))
        if in_any(grid_end < ends[k]):
            raw = raw * cast(_times_longer(ends[k], at_most(grid_end, ends[k])), spare)
        store(spare, _RAW + (k + 1) * LANES, raw)
        store(spare, _RISE + k * LANES, at_least(raw - before, 0))
        before = raw


@routine
def find_factors(job: Job, first: int, planned: bool) -> None:
    """Fill the tiles of `spare`."""
    _find_rises(job, first, planned)
    spare = job.spare
    zero = cast(0, spare)
    whole = zero
    for k in range(job.size):
        fields = past(spare, _FIELDS + k * BIN_FIELDS)
        step = load(spare, _RISE + k * LANES) + fields[field.TRACE]
        whole = whole + step * fields[field.IS_SETTLED]
    log_whole = log(whole)
    shift = cast(column(job, first, job.shift, 1, 0), spare) if present(job.shift) else zero

    so_far = zero
    for k in range(job.size):
        fields = past(spare, _FIELDS + k * BIN_FIELDS)
        step = load(spare, _RISE + k * LANES) + fields[field.TRACE]
        so_far = so_far + step
        log_so_far = log(so_far)
        f = fields[field.LEVEL] + _line(fields, log(step), field.BY_STEP, field.STEP_BOUNDS)
        f = f + _line(fields, log_whole, field.BY_WHOLE, field.WHOLE_BOUNDS)
        for ramp in range(field.RAMP_COUNT):
            f = f + _line(fields, log_so_far, field.RAMPS + ramp, field.KNOTS + ramp)
        store(spare, _FACTOR + k * LANES, clamp(f + shift, -MOST_LOG_FACTOR, MOST_LOG_FACTOR))

    scale = zero
    if present(job.background):
        bounds = past(spare, _FIELDS + field.WHOLE_BOUNDS)
        by_whole = job.constants[field.BACKGROUND_BY_WHOLE] * clamp(log_whole, bounds[0], bounds[1])
        scale = exp(by_whole + job.constants[field.BACKGROUND_BY_SHIFT] * shift)
    store(spare, _BACKGROUND_SCALE, scale)

    calibrated = zero
    for k in range(job.size):
        factor = exp(load(spare, _FACTOR + k * LANES))
        store(spare, _FACTOR + k * LANES, factor)
        store(spare, _CALIBRATED + k * LANES, calibrated)
        calibrated = calibrated + factor * load(spare, _RISE + k * LANES)
        if present(job.background):
            width = job.bins[field.END * job.size + k] - job.bins[field.START * job.size + k]
            calibrated = calibrated + scale * (job.background[k] * width)


@helper
def _hazard(
    spare: Pointer, survival: Vector, place: Vector | int, background: Vector, at_zero: Vector
) -> Vector:
    raw = _raw_hazard(spare, survival, at_zero)
    risen = at_least(raw - load(spare, _RAW + place), 0)
    hazard = load(spare, _CALIBRATED + place) + load(spare, _FACTOR + place) * risen
    return hazard + load(spare, _BACKGROUND_SCALE) * background


@helper
def hazard_as_planned(job: Job, survival: Vector, plan: Pointer) -> Vector:
    """`hazard_anew` at a time that all subjects share, and that an earlier tile has planned."""
    spare = job.spare
    place = np.int64(plan[_BIN]) * LANES
    background = cast(plan[_BACKGROUND], spare)
    return _hazard(spare, survival, place, background, cast(plan[_AT_ZERO], spare))


@routine
def hazard_anew(job: Job, survival: Vector, at: Vector, plan: Pointer) -> Vector:
    """The calibrated cumulative hazard from S(at), within the grid. It fills the time's `plan`."""
    ends = past(job.bins, field.END * job.size)
    k = count_below(ends, lane_numbers(), True, job.size - 1, at, False)
    background = cast(0, job.spare)
    if present(job.background):
        elapsed = at - load(job.bins, field.START * job.size + k)
        background = cast(load(job.background, k) * elapsed, job.spare)
    at_zero = _at_zero(job, at)
    plan[_BIN] = first_of(k)
    plan[_BACKGROUND] = first_of(background)
    plan[_AT_ZERO] = first_of(at_zero)
    return _hazard(job.spare, survival, k * LANES + lane_numbers(), background, at_zero)


@routine
def _hazard_at(job: Job, first: int, at: Vector, slot: int, planned: bool) -> Vector:
    survival = cast(evaluate(job, first, at, slot, planned), job.spare)
    plan = past(job.plan, slot * PLANNED + PLACE_IN_SLOT)
    if planned:
        return hazard_as_planned(job, survival, plan)
    return hazard_anew(job, survival, at, plan)


@routine
def late_exposure(job: Job, grid_end: Vector, at: Vector) -> Vector:
    """The late bins' rates, integrated from the grid's end to `at`."""
    total = cast(0, grid_end)
    for j in range(job.late_size):
        start = at_least(grid_end, job.late_bins[field.START * job.late_size + j])
        stop = at_most(at, job.late_bins[field.END * job.late_size + j])
        total = total + at_least(stop - start, 0) * job.late_bins[field.RATE * job.late_size + j]
    return total


@routine
def late_time(job: Job, grid_end: Vector, exposure: Vector) -> Vector:
    """The inverse of `late_exposure`."""
    time = grid_end
    for j in range(job.late_size):
        start = at_least(grid_end, job.late_bins[field.START * job.late_size + j])
        width = at_least(job.late_bins[field.END * job.late_size + j] - start, 0)
        rate = job.late_bins[field.RATE * job.late_size + j]
        time = time + clamp(exposure / rate, 0, width)
        exposure = exposure - rate * width
    return time


@routine
def past_the_grid(job: Job, first: int, planned: bool) -> tuple[Vector, Vector, Vector, Vector]:
    """What the calibrated curves do there, in float64.

    That is their cumulative hazard at the grid's end, what multiplies their late rates, their
    chance where the tail starts, and how fast that falls.
    """
    constants = job.constants
    grid_end = grid_end_of(job, first)
    tail_time = constants[field.TAIL_TIME]
    at_grid_end = cast(_hazard_at(job, first, grid_end, _GRID_END_SLOT, planned), np.float64)
    earlier = at_most(grid_end, tail_time)
    at_tail_time = cast(_hazard_at(job, first, earlier, _TAIL_TIME_SLOT, planned), np.float64)
    scale = cast(1, grid_end)
    late = cast(0, grid_end)
    if in_any(grid_end < tail_time):
        mean_rate = (at_grid_end + constants[field.LEAST_HAZARD]) * _times_longer(
            tail_time, earlier
        )
        exponent = constants[field.BY_MEAN_RATE] * log(mean_rate)
        scale = exp(clamp(exponent, -MOST_LOG_FACTOR, MOST_LOG_FACTOR))
        late = scale * late_exposure(job, grid_end, cast(tail_time, grid_end))
    fall = at_least(1 - exp(0 - (at_tail_time + late)), constants[field.LEAST_FALL])
    return at_grid_end, scale, exp(0 - (at_grid_end + late)), fall / tail_time


@routine
def time_inside(job: Job, first: int, target: Vector) -> Vector:
    """When the calibrated cumulative hazard reaches `target`, up to the grid's end."""
    spare, constants = job.spare, job.constants
    k = cast(0, np.int32)
    for later in range(1, job.size):
        k = where(load(spare, _CALIBRATED + later * LANES) < target, k + 1, k)
    grid_end = grid_end_of(job, first)
    end = at_most(load(job.bins, field.END * job.size + k), grid_end)
    end = where(k == job.size - 1, grid_end, end)
    start = at_most(load(job.bins, field.START * job.size + k), end)

    place = k * LANES + lane_numbers()
    risen = (target - load(spare, _CALIBRATED + place)) / load(spare, _FACTOR + place)
    raw = cast(load(spare, _RAW + place) + risen, np.float64)
    level = cast(at_least(exp(0 - raw), spare[_FLOOR]), spare)
    at_zero = (raw / constants[field.CEILING] - 1) * constants[field.ZERO_TIME]
    time = clamp(at_least(invert(job, first, level), at_zero), start, end)
    if present(job.background):
        has_background = load(job.background, k) > 0
        if in_any(has_background):
            return where(has_background, _bisect(job, first, target, start, end), time)
    return time


@routine
def _bisect(job: Job, first: int, target: Vector, start: Vector, end: Vector) -> Vector:
    """The same between two times, where a background leaves no closed form."""
    width = end - start
    for _ in range(field.HALVINGS_64 if is_float64(job) else field.HALVINGS_32):
        width = width * 0.5
        middle = start + width
        start = where(_hazard_at(job, first, middle, _SEARCH_SLOT, False) < target, middle, start)
    low = _hazard_at(job, first, start, _SEARCH_SLOT, False)
    high = _hazard_at(job, first, start + width, _SEARCH_SLOT, False)
    return at_most(start + width * clamp(ratio(target - low, high - low), 0, 1), end)
