"""The programs that are launched. `jobs` explains their arguments and the names that they share.

`locate` plans the times of a call. Each of the others does the operation of its name for one run
of rows. S is a subject's raw curve, and G its calibrated one: g(S) under `Maps`, exp(-the
calibrated cumulative hazard) under `HazardMaps`, and S itself without maps.
"""

import triton
import triton.language as tl
from triton.language import constexpr, tensor

from . import hazards, maps
from .arithmetic import at_least, at_most, ratio
from .interpolation import evaluate, invert, plan_segment, times_around
from .jobs import (
    AREA,
    AREA_SIZE,
    FACTORS_SIZE,
    FIRST_QUERY,
    GROUP,
    LANES,
    LAST_TIME,
    LAST_VALUE,
    SLOT_SIZE,
    TILE,
    VECTOR,
    Job,
    plain,
    program_rows,
    refuse,
    whole_vectors,
)
from .rows import check, check_grids, flat_places, is_rough, mend, mended_block, needs_mending

# The values of `MAPS`.
NONE = constexpr(0)
CHOSEN = constexpr(1)  # `Maps` without a share
MIXED = constexpr(2)  # `Maps` with one
HAZARDS = constexpr(3)  # `HazardMaps`

_AREA_COLUMNS = constexpr(TILE.value // GROUP.value)  # in one step


@triton.jit
def locate(job: Job) -> None:
    """Fill the plan, once for all subjects if they share the grid and the query.

    Each lane has one slot. Lanes past the last slot repeat it.
    """
    slots = plain(job.slots)
    points = plain(job.points)
    first_query = plain(job.first_query)
    plans = tl.where(plain(job.plan_step) > 0, plain(job.subjects), 1)
    place = tl.minimum(tl.program_id(0) * LANES + tl.arange(0, LANES), plans * slots - 1)
    subject = (place // slots).to(tl.int64)
    slot = place % slots
    times = job.times + subject * plain(job.times_step)
    plan = job.plan + place * SLOT_SIZE

    query = job.query + subject * plain(job.query_step) + slot - first_query
    at = tl.load(query, slot >= first_query, 0).to(tl.float64)
    refuse(job, ~((at >= 0) & (at < float("inf"))))
    if first_query > 0:  # only `HazardMaps` have slots before the queries
        grid_end = tl.load(times + points - 1).to(tl.float64)
        at = hazards.plan_time(job, plan, slot, at, grid_end)
        if tl.program_id(0) == 0:
            hazards.copy_fields(job)
    plan_segment(plan, times, points, at)


@triton.jit
def _map_run(
    job: Job,
    source: tensor,
    first: tensor,
    rows: tensor,
    end: tensor,
    MAPS: constexpr,
    SLOPES: constexpr,
) -> tensor:
    """Map the first `end` values at `source` to `out`. `end` is a multiple of `VECTOR`.

    Under `Maps`, also say whether they need mending.
    """
    points = plain(job.points)
    flaws = tl.zeros([TILE], tl.int32)
    for start in range(0, end, TILE):
        offset, row, column = flat_places(start, points)
        inside = offset < end
        raw = tl.load(source + offset, inside, 0)
        row = tl.minimum(row, rows - 1)
        if MAPS == HAZARDS:
            plan = job.plan + first * plain(job.plan_step) + FIRST_QUERY * SLOT_SIZE
            plan += row * plain(job.plan_step) + column * SLOT_SIZE
            factors = job.factors + first * FACTORS_SIZE + row * FACTORS_SIZE
            mapped = tl.exp(-hazards.hazard_as_planned(job, factors, plan, raw))
        else:
            flaws |= needs_mending(raw, source + offset, column, inside)
            chosen = maps.choose(job, first, row, MAPS == MIXED)
            mapped = maps.apply(job, chosen, raw, MAPS == MIXED, SLOPES)
        tl.store(job.out + first * points + offset, mapped, inside)
    return tl.max(flaws, 0) > 0


@triton.jit
def _map_mended(job: Job, first: tensor, rows: tensor, MAPS: constexpr, SLOPES: constexpr) -> None:
    """Mend the run into `out`, and map it there. The last load may reach into `out`'s padding."""
    points = plain(job.points)
    out = job.out + first * points
    tl.debug_barrier()
    mend(job, job.curves + first * points, out, rows, WRITE=True)
    tl.debug_barrier()
    _map_run(job, out, first, rows, whole_vectors(rows * points + (VECTOR - 1)), MAPS, SLOPES)


@triton.jit
def on_grid(job: Job, MAPS: constexpr, CUBIC: constexpr, SLOPES: constexpr) -> None:
    """out[n, j] = G_n(times[n, j]), or with `SLOPES` the derivative of g at S_n there.

    The run is mapped as if it were clean, and once more if it was not.
    """
    first, rows = program_rows(job)
    points = plain(job.points)
    source = job.curves + first * points
    out = job.out + first * points
    end = whole_vectors(rows * points)
    check_grids(job, first, rows)
    if MAPS == HAZARDS:
        rough = is_rough(source, rows, points)
        hazards.find_factors(job, first, rows, rough, CUBIC)
        _map_run(job, source, first, rows, end, MAPS, SLOPES)
    else:
        rough = _map_run(job, source, first, rows, end, MAPS, SLOPES) | (end < rows * points)
    if rough:
        _map_mended(job, first, rows, MAPS, SLOPES)
    if MAPS == HAZARDS:  # exp and log may wobble
        tl.debug_barrier()
        if is_rough(out, rows, points):
            mend(job, out, out, rows, WRITE=True)


@triton.jit
def _lanes(job: Job, first: tensor, rows: tensor, start: tensor) -> tuple[tensor, tensor, tensor]:
    """Each lane's row, column of the query and place in `out`. Lanes past the last repeat it."""
    width = plain(job.width)
    offset = tl.minimum(start + tl.arange(0, LANES), rows * width - 1)
    return offset // width, offset % width, job.out + first * width + offset


@triton.jit
def at_times(job: Job, MAPS: constexpr, CUBIC: constexpr) -> None:
    """out[n, m] = G_n(query[n, m]), at the times that `locate` has planned."""
    first, rows = program_rows(job)
    source, rough = check(job, first, rows)
    if MAPS == HAZARDS:
        hazards.find_factors(job, first, rows, rough, CUBIC)
    for start in range(0, rows * plain(job.width), LANES):
        row, column, out = _lanes(job, first, rows, start)
        slot = plain(job.first_query) + column
        plan = job.plan + (first + row) * plain(job.plan_step) + slot * SLOT_SIZE
        curve = source + row * plain(job.points)
        chance = evaluate(job, curve, plan, rough, CUBIC, FALLING=True)
        if MAPS == HAZARDS:
            chance = hazards.chance_at(job, first + row, plan, chance, rough, CUBIC)
        elif MAPS != NONE:
            chosen = maps.choose(job, first, row, MAPS == MIXED)
            chance = maps.apply_with_tail(job, chosen, chance, MAPS == MIXED)
        tl.store(out, at_least(chance, 0))


@triton.jit
def inverse(job: Job, MAPS: constexpr, CUBIC: constexpr) -> None:
    """out[n, m] = the first time t with G_n(t) <= query[n, m], or inf."""
    first, rows = program_rows(job)
    source, rough = check(job, first, rows)
    if MAPS == HAZARDS:
        hazards.find_factors(job, first, rows, rough, CUBIC)
    for start in range(0, rows * plain(job.width), LANES):
        row, column, out = _lanes(job, first, rows, start)
        given = tl.load(job.query + (first + row) * plain(job.query_step) + column)
        refuse(job, ~((given >= 0) & (given <= 1)))
        level = given.to(source.dtype.element_ty)
        if MAPS == HAZARDS:
            time = hazards.time_of(job, first + row, level, rough, CUBIC)
        else:
            stretch = tl.full(level.shape, 1, level.dtype)
            if MAPS != NONE:
                chosen = maps.choose(job, first, row, MAPS == MIXED)
                level, stretch = maps.invert(job, chosen, level, MAPS == MIXED)
            curve = source + row * plain(job.points)
            times = job.times + (first + row) * plain(job.times_step)
            time = invert(job, curve, times, rough, level, CUBIC) * stretch
        tl.store(out, time)


@triton.jit
def _trapezoid_weights(start: tensor, end: tensor, horizon: tensor) -> tuple[tensor, tensor]:
    """What multiplies S(start) and S(end) in the area under a segment, up to the horizon."""
    used = at_most(end, horizon) - at_most(start, horizon)
    by_end = used * ratio(used, end - start) / 2
    return used - by_end, by_end


@triton.jit
def area(job: Job, MAPS: constexpr, CUBIC: constexpr) -> None:
    """out[n] = the area under S_n's straight lines up to the query, its last time and last value.

    A program has `GROUP` rows. The terms are in the wider type of the curves and the times.
    """
    first, rows = program_rows(job)
    check_grids(job, first, rows)
    points = plain(job.points)
    subject = first + tl.minimum(tl.arange(0, GROUP), rows - 1)
    times = job.times + subject * plain(job.times_step)
    lowest = tl.full([GROUP], 1, job.curves.dtype.element_ty)
    term_type: constexpr = (tl.load(times) + lowest).dtype
    horizon = tl.load(job.query).to(term_type)

    first_time = tl.load(times).to(term_type)
    by_implied_point, _by_first_point = _trapezoid_weights(0 * first_time, first_time, horizon)
    total = by_implied_point.to(tl.float64)
    for start in range(0, points, _AREA_COLUMNS):
        column = start + tl.arange(0, _AREA_COLUMNS)[None, :] + tl.zeros([GROUP, 1], tl.int32)
        address = job.curves + subject[:, None] * points + column
        mended, lowest = mended_block(job, address, column < points, lowest)
        _, before, time, after = times_around(times[:, None], points, column, term_type)
        _, as_end = _trapezoid_weights(before, time, horizon)
        as_start, _ = _trapezoid_weights(time, after, horizon)
        total += tl.sum(mended * (as_end + as_start), 1).to(tl.float64)

    out = job.out + subject * AREA_SIZE
    tl.store(out + AREA, total)
    tl.store(out + LAST_TIME, tl.load(times + points - 1))
    tl.store(out + LAST_VALUE, lowest)
