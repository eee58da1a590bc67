"""The programs that are launched. `MAPS` names the kind of maps, as the four below."""

import triton
import triton.language as tl
from triton.language import constexpr, tensor

from . import hazards, maps
from .interpolation import evaluate, invert, segment_of, times_around
from .jobs import (
    ALONG,
    FACTORS,
    FIELDS,
    FIRST_QUERY,
    GROUP,
    INDEX,
    LANES,
    SHAPE,
    TILE,
    Job,
    at_least,
    at_most,
    own_rows,
    plain,
    ratio,
    refuse,
)
from .rows import check, check_grids, flat_places, is_rough, mend, mended_block, rises

NONE, CHOSEN, MIXED, HAZARDS = map(constexpr, range(4))


@triton.jit
def locate(job: Job) -> None:
    """Fill the plan, once for all subjects if they share the grid and the query."""
    slots, points, first = plain(job.slots), plain(job.points), plain(job.first_query)
    total = tl.where(plain(job.plan_step) > 0, plain(job.count), 1) * slots
    place = tl.minimum(tl.program_id(0) * LANES + tl.arange(0, LANES), total - 1)
    i, slot = (place // slots).to(tl.int64), place % slots
    t = job.times + i * plain(job.times_step)
    plan = job.plan + place * FIELDS
    at = tl.load(job.query + i * plain(job.query_step) + slot - first, slot >= first, 0).to(
        tl.float64
    )
    refuse(job, ~((at >= 0) & (at < float("inf"))))
    if first > 0:
        at = hazards.plan_time(job, plan, slot, at, tl.load(t + points - 1).to(tl.float64))
        if tl.program_id(0) == 0:
            hazards.copy_fields(job)
    index, along, shape = segment_of(t, points, at)
    tl.store(plan + INDEX, index)
    tl.store(plan + ALONG, along)
    for part in tl.static_range(4):
        tl.store(plan + SHAPE + part, shape[part])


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
    """Map `source` to `out` up to `end`, a multiple of 4, and say whether `source` was rough."""
    points, found = plain(job.points), tl.zeros([TILE], tl.int32)
    for start in range(0, end, TILE):
        j, row, column = flat_places(start, points)
        y, row = tl.load(source + j, j < end, 0), tl.minimum(row, rows - 1)
        if MAPS == HAZARDS:
            plan = job.plan + first * plain(job.plan_step) + FIRST_QUERY * FIELDS
            plan += row * plain(job.plan_step) + column * FIELDS
            factors = job.factors + first * FACTORS + row * FACTORS
            mapped = tl.exp(-hazards.hazard_as_planned(job, factors, plan, y))
        else:
            found |= rises(y, source + j, column, j < end)
            mapped = maps.apply(
                job, maps.choose(job, first, row, MAPS == MIXED), y, MAPS == MIXED, SLOPES
            )
        tl.store(job.out + first * points + j, mapped, j < end)
    return tl.max(found, 0) > 0


@triton.jit
def _map_mended(job: Job, first: tensor, rows: tensor, MAPS: constexpr, SLOPES: constexpr) -> None:
    """In place in `out`, which is padded to a multiple of 4."""
    points = plain(job.points)
    tl.debug_barrier()
    mend(job, job.curves + first * points, job.out + first * points, rows, True)
    tl.debug_barrier()
    end = (rows * points + 3 >> 2) * 4
    _map_run(job, job.out + first * points, first, rows, end, MAPS, SLOPES)


@triton.jit
def on_grid(job: Job, MAPS: constexpr, CUBIC: constexpr, SLOPES: constexpr) -> None:
    first, rows = own_rows(job)
    points = plain(job.points)
    source, out, end = (
        job.curves + first * points,
        job.out + first * points,
        (rows * points >> 2) * 4,
    )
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
            mend(job, out, out, rows, True)


@triton.jit
def _lanes(job: Job, first: tensor, rows: tensor, start: tensor) -> tuple[tensor, tensor, tensor]:
    """Each lane's row, query and place in `out`. Lanes past the last one repeat it."""
    width = plain(job.width)
    j = tl.minimum(start + tl.arange(0, LANES), rows * width - 1)
    return j // width, j % width, job.out + first * width + j


@triton.jit
def at_times(job: Job, MAPS: constexpr, CUBIC: constexpr) -> None:
    first, rows = own_rows(job)
    source, rough = check(job, first, rows)
    if MAPS == HAZARDS:
        hazards.find_factors(job, first, rows, rough, CUBIC)
    for start in range(0, rows * plain(job.width), LANES):
        row, m, out = _lanes(job, first, rows, start)
        plan = (
            job.plan + (first + row) * plain(job.plan_step) + (plain(job.first_query) + m) * FIELDS
        )
        found = evaluate(job, source + row * plain(job.points), plan, rough, CUBIC, True)
        if MAPS == HAZARDS:
            found = hazards.chance_at(job, first + row, plan, found, rough, CUBIC)
        elif MAPS != NONE:
            found = maps.apply_with_tail(
                job, maps.choose(job, first, row, MAPS == MIXED), found, MAPS == MIXED
            )
        tl.store(out, at_least(found, 0))


@triton.jit
def inverse(job: Job, MAPS: constexpr, CUBIC: constexpr) -> None:
    first, rows = own_rows(job)
    source, rough = check(job, first, rows)
    if MAPS == HAZARDS:
        hazards.find_factors(job, first, rows, rough, CUBIC)
    for start in range(0, rows * plain(job.width), LANES):
        row, m, out = _lanes(job, first, rows, start)
        given = tl.load(job.query + (first + row) * plain(job.query_step) + m)
        refuse(job, ~((given >= 0) & (given <= 1)))
        p = given.to(source.dtype.element_ty)
        if MAPS == HAZARDS:
            found = hazards.time_of(job, first + row, p, rough, CUBIC)
        else:
            stretch = tl.full(p.shape, 1, p.dtype)
            if MAPS != NONE:
                p, stretch = maps.unmap(
                    job, maps.choose(job, first, row, MAPS == MIXED), p, MAPS == MIXED
                )
            y, t = (
                source + row * plain(job.points),
                job.times + (first + row) * plain(job.times_step),
            )
            found = invert(job, y, t, rough, p, CUBIC) * stretch
        tl.store(out, found)


@triton.jit
def _share_of_end(before: tensor, time: tensor, horizon: tensor) -> tuple[tensor, tensor]:
    """A segment's length up to the horizon, and what of it goes with the value at its end."""
    used = at_most(time, horizon) - at_most(before, horizon)
    return used, used * ratio(used, time - before) / 2


@triton.jit
def area(job: Job, MAPS: constexpr, CUBIC: constexpr) -> None:
    """For `GROUP` rows. The terms are in the wider type of the curves and the times."""
    first, rows = own_rows(job)
    check_grids(job, first, rows)
    points, i = plain(job.points), first + tl.minimum(tl.arange(0, GROUP), rows - 1)
    t, lowest = (
        job.times + i * plain(job.times_step),
        tl.full([GROUP], 1, job.curves.dtype.element_ty),
    )
    kind: constexpr = (tl.load(t) + lowest).dtype
    horizon, begin = tl.load(job.query).to(kind), tl.load(t).to(kind)
    used, by_end = _share_of_end(0 * begin, begin, horizon)
    total = (used - by_end).to(tl.float64)  # the part of the implied point
    for start in range(0, points, 64):
        j = start + tl.arange(0, 64)[None, :] + tl.zeros([GROUP, 1], tl.int32)
        mended, lowest = mended_block(job, job.curves + i[:, None] * points + j, j < points, lowest)
        _, before, own, after = times_around(t[:, None], points, j)
        _, by_end_here = _share_of_end(before.to(kind), own.to(kind), horizon)
        ahead, by_next = _share_of_end(own.to(kind), after.to(kind), horizon)
        total += tl.sum(mended * (by_end_here + (ahead - by_next)), 1).to(tl.float64)
    tl.store(job.out + 3 * i, total)
    tl.store(job.out + 3 * i + 1, tl.load(t + points - 1))
    tl.store(job.out + 3 * i + 2, lowest)
