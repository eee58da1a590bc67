"""Apply and invert `HazardMaps` for the subjects of a tile. Their docstring has the equations."""

import numpy as np

from .. import operands as rows
from ..operands import LEAST, MOST_BINS, MOST_LOG_FACTOR, TABLE_ROWS
from .elementary import exp, log
from .interpolation import PLANNED, count_below, evaluate, invert
from .jobs import Job, helper, routine
from .lanes import (
    LANES,
    Pointer,
    Vector,
    cast,
    first_of,
    lane_numbers,
    load,
    past,
    present,
    store,
    where,
)
from .tiles import at_least, at_most, clamp, column, grids_are_sound, ratio, read, write

# Offsets in `spare`. First come tiles with a column for each bin: H and the calibrated hazard at
# its start, exp(f), and M's rise. Then `table` in the curves' type, and the rise of log L.
_RAW, _CALIBRATED, _FACTOR, _STEP, _TABLE = (k * (MOST_BINS + 1) * LANES for k in range(5))
_LIFTED = _TABLE + TABLE_ROWS * MOST_BINS
SPARE = _LIFTED + MOST_BINS
# The plan has a slot for each edge and for the tail's start. Then, for each bin, it has the start
# and the slope of L over its value there; then u. The queries' slots follow.
_STARTS = (MOST_BINS + 1) * PLANNED
_SLOPES, _SETTLED, FIRST_SLOT = _STARTS + MOST_BINS, _STARTS + 2 * MOST_BINS, MOST_BINS + 6


@helper
def _raw_hazard(survival: Vector) -> Vector:
    survival = at_least(survival, 0)
    return 0 - log(survival + LEAST * (1 - survival))


@routine
def prepare(job: Job) -> None:
    start, before = 0.0, 1.0
    for k in range(job.size):
        for r in range(TABLE_ROWS):
            job.spare[_TABLE + k * TABLE_ROWS + r] = job.table[r * job.size + k]
        end, growth = job.edges[k], job.lifts[k] / before
        job.spare[_LIFTED + k] = max(np.log(growth), 1e-12)
        job.plan[_STARTS + k], job.plan[_SLOPES + k] = start, (growth - 1) / (end - start)
        if job.table[rows.SETTLED * job.size + k]:
            job.plan[_SETTLED] = end
        start, before = end, job.lifts[k]


@helper
def _line(entries: Pointer, x: Vector, slope: int, low: int) -> Vector:
    return entries[slope] * clamp(x, entries[low], entries[low + 1])


@routine
def find_factors(job: Job, first: int, planned: bool) -> Vector:
    """Fill the tiles of `spare`. Returns the calibrated hazard at u."""
    spare, zero = job.spare, cast(0, job.spare)
    store(spare, _RAW, zero)
    for k in range(job.size):
        at = cast(job.edges[k], np.float64)
        store(spare, _RAW + (k + 1) * LANES, evaluate(job, first, at, k, planned))
    before = whole = zero
    for k in range(job.size):
        raw = _raw_hazard(load(spare, _RAW + (k + 1) * LANES))
        step, before = at_least(raw - before, 0) + spare[_LIFTED + k], raw
        store(spare, _RAW + (k + 1) * LANES, raw)
        store(spare, _STEP + k * LANES, step)
        whole = whole + step * spare[_TABLE + k * TABLE_ROWS + rows.SETTLED]
    shift = cast(column(job, first, job.shift, 1, 0), spare) if present(job.shift) else zero
    total, whole = zero, log(whole)
    for k in range(job.size):
        entries, step = past(spare, _TABLE + k * TABLE_ROWS), load(spare, _STEP + k * LANES)
        total = total + step
        f = entries[rows.LEVEL] + _line(entries, log(step), rows.BY_STEP, rows.BY_STEP + 1)
        f, so_far = f + _line(entries, whole, rows.BY_WHOLE, rows.BY_WHOLE + 1), log(total)
        for q in range(rows.RAMP_COUNT):
            f = f + _line(entries, so_far, rows.RAMPS + q, rows.KNOTS + q)
        store(spare, _FACTOR + k * LANES, clamp(f + shift, -MOST_LOG_FACTOR, MOST_LOG_FACTOR))
    total = settled = zero
    store(spare, _CALIBRATED, zero)
    for k in range(job.size):
        factor = exp(load(spare, _FACTOR + k * LANES))
        total = total + factor * load(spare, _STEP + k * LANES)
        store(spare, _FACTOR + k * LANES, factor)
        store(spare, _CALIBRATED + (k + 1) * LANES, total)
        if spare[_TABLE + k * TABLE_ROWS + rows.SETTLED]:
            settled = total
    return settled


@routine
def _lift_at(job: Job, at: Vector) -> tuple[Vector, Vector]:
    """The bin, and the rise of log L in it. L grows by at most 0.1% there, so a series serves."""
    k = count_below(job.edges, lane_numbers(), True, job.size - 1, at, False)
    x = load(job.plan, _SLOPES + k) * (
        at_most(at, job.edges[job.size - 1]) - load(job.plan, _STARTS + k)
    )
    return k, cast(x * (1 - x * (1 / 2 - x * (1 / 3 - x * (1 / 4 - x * 0.2)))), job.spare)


@helper
def _hazard(spare: Pointer, survival: Vector, place: Vector | int, lifted: Vector) -> Vector:
    risen = at_least(_raw_hazard(survival) - load(spare, _RAW + place), 0) + lifted
    return load(spare, _CALIBRATED + place) + load(spare, _FACTOR + place) * risen


@helper
def tail_of(job: Job, first: int, settled: Vector) -> tuple[Vector, Vector]:
    """Where it starts, and how fast it falls."""
    u, end = job.plan[_SETTLED], column(job, first, job.times, job.times_step, job.points - 1)
    fallen = 1 - exp(0 - cast(settled, np.float64))
    return at_least(end, u), at_least(fallen, job.table[rows.FALL * job.size]) / u


@helper
def hazard_at(job: Job, raw: Vector, at: Vector, slot: int, planned: bool) -> Vector:
    """The calibrated one, from S(at), for times up to the tail's start."""
    plan = past(job.plan, slot * PLANNED)
    if planned:
        return _hazard(job.spare, raw, np.int64(plan[6]) * LANES, plan[7])
    k, lifted = _lift_at(job, at)
    plan[6], plan[7] = first_of(k), first_of(lifted)
    return _hazard(job.spare, raw, k * LANES + lane_numbers(), lifted)


@helper
def time_of(job: Job, first: int, p: Vector, start: Vector) -> Vector:
    """For chances that are reached by the tail's `start`."""
    spare, last, k = job.spare, job.size - 1, cast(0, np.int32)
    target = 0 - log(at_least(at_least(p, 1e-300), where(cast(1e-300, p) > 0, 0 * p, 1.2e-38)))
    for bin_ in range(1, job.size):
        k = where(load(spare, _CALIBRATED + bin_ * LANES) < target, k + 1, k)
    place, begin = k * LANES + lane_numbers(), load(job.plan, _STARTS + k)
    risen = (target - load(spare, _CALIBRATED + place)) / load(spare, _FACTOR + place)
    level = exp(0 - cast(load(spare, _RAW + place) + risen, np.float64))
    late = target > load(spare, _CALIBRATED + job.size * LANES)
    tilt = where(late, 0, level * load(job.plan, _SLOPES + k))
    level = where(late, level * (job.lifts[last] / job.lifts[last - 1]), level - tilt * begin)
    found = invert(job, first, (level - LEAST) / (1 - LEAST), tilt / (1 - LEAST), True)
    end = at_most(where(k == last, start, load(job.edges, k)), start)
    return at_least(at_most(found, end), begin)


@helper
def in_tail(above: Vector, start: Vector, slope: Vector) -> Vector:
    return where(slope > 0, start + ratio(above, slope), np.inf)


@routine
def hazards_on_grid(job: Job, start: int, stop: int) -> bool:
    sound, tile, plan = (
        grids_are_sound(job, start, stop),
        past(job.tile, 2 * LANES),
        past(job.plan, FIRST_SLOT * PLANNED),
    )
    prepare(job)
    for first in range(start, stop, LANES):
        sound &= read(job, first)
        planned = first > start and job.times_step == 0
        find_factors(job, first, planned)
        for j in range(job.points if planned else 0):
            place = np.int64(plan[2 * j]) * LANES
            store(
                tile, j * LANES, _hazard(job.spare, load(tile, j * LANES), place, plan[2 * j + 1])
            )
        for j in range(0 if planned else job.points):
            k, lifted = _lift_at(job, column(job, first, job.times, job.times_step, j))
            plan[2 * j], plan[2 * j + 1] = first_of(k), first_of(lifted)
            places = k * LANES + lane_numbers()
            store(tile, j * LANES, _hazard(job.spare, load(tile, j * LANES), places, lifted))
        lowest = cast(1, tile)
        for j in range(job.points):  # with a running minimum, since exp and log may wobble
            lowest = at_most(exp(0 - load(tile, j * LANES)), lowest)
            store(tile, j * LANES, lowest)
        write(job, first, tile)
    return sound
