"""The kernels for `HazardMaps`: on the grid, at times, and inverse.

G_i is the calibrated curve of subject i. `HazardMaps` says how it follows from the raw curve
through (`times`, `values`), and from `bins`, `late_bins`, `constants`, `background` and `shift`.

Each kernel has `planned` tiles after its first, if all subjects share the times that it reads.
"""

import numpy as np

from .. import hazard_fields as field
from . import hazards, scratch
from .elementary import exp, log
from .hazards import hazard_anew, hazard_as_planned
from .interpolation import evaluate
from .jobs import Job, routine
from .lanes import LANES, cast, in_all, in_any, load, past, store, where
from .tiles import (
    at_least,
    at_most,
    column,
    flush,
    grids_are_sound,
    put,
    query_of,
    ratio,
    read,
    write,
)


@routine
def hazards_on_grid(job: Job, start: int, stop: int) -> bool:
    """out[i, j] = G_i(times[i, j])."""
    sound = grids_are_sound(job, start, stop)
    tile = past(job.tile, scratch.FIRST_POINT)
    plan = past(job.plan, scratch.FIRST_QUERY_SLOT * scratch.SLOT_SIZE)
    hazards.prepare(job)
    for first in range(start, stop, LANES):
        sound &= read(job, first)
        planned = first > start and job.times_step == 0
        hazards.find_factors(job, first, planned)
        if planned:
            for j in range(job.points):
                place = past(plan, j * scratch.PLACE_SIZE)
                hazard = hazard_as_planned(job, load(tile, j * LANES), place)
                store(tile, j * LANES, hazard)
        else:
            for j in range(job.points):
                at = column(job, first, job.times, job.times_step, j)
                place = past(plan, j * scratch.PLACE_SIZE)
                hazard = hazard_anew(job, load(tile, j * LANES), at, place)
                store(tile, j * LANES, hazard)
        lowest = cast(1, tile)
        for j in range(job.points):  # with a running minimum, since exp and log may wobble
            lowest = at_most(exp(0 - load(tile, j * LANES)), lowest)
            store(tile, j * LANES, lowest)
        write(job, first, tile)
    return sound


@routine
def hazards_at_times(job: Job, start: int, stop: int) -> bool:
    """out[i, m] = G_i(query[i, m]).

    The loops over the queries are short, so that the processor overlaps their turns.
    """
    sound = grids_are_sound(job, start, stop)
    result = job.result
    hazards.prepare(job)
    for first in range(start, stop, LANES):
        sound &= read(job, first)
        hazards.find_factors(job, first, first > start and job.times_step == 0)
        planned = first > start and job.times_step == 0 and job.query_step == 0
        grid_end = hazards.grid_end_of(job, first)
        overruns = False
        for m in range(job.width):
            at = query_of(job, first, m)
            sound &= planned or in_all((at >= 0) & (at < np.inf))
            overruns |= in_any(at > grid_end)
            slot = scratch.FIRST_QUERY_SLOT + m
            survival = evaluate(job, first, at_most(at, grid_end), slot, planned)
            store(result, m * LANES, survival)
        for m in range(job.width):
            survival = load(result, m * LANES)
            slot = scratch.FIRST_QUERY_SLOT + m
            plan = past(job.plan, slot * scratch.SLOT_SIZE + scratch.PLACE_IN_SLOT)
            if planned:
                hazard = hazard_as_planned(job, survival, plan)
            else:
                at = at_most(query_of(job, first, m), grid_end)
                hazard = hazard_anew(job, survival, at, plan)
            store(result, m * LANES, hazard)
        for m in range(job.width):
            store(result, m * LANES, exp(0 - load(result, m * LANES)))
        if overruns:
            _continue(job, first, planned)
        _keep_falling(job, first)
        flush(job, first)
    return sound


@routine
def _continue(job: Job, first: int, planned: bool) -> None:
    """Take the `result` from the grid's end on to the queries that lie past it."""
    grid_end = hazards.grid_end_of(job, first)
    tail_start = at_least(grid_end, job.constants[field.TAIL_TIME])
    late = hazards.past_the_grid(job, first, planned)
    for m in range(job.width):
        at = query_of(job, first, m)
        if in_any(at > grid_end):
            survival = cast(load(job.result, m * LANES), np.float64)
            late_hazard = late.rate_scale * hazards.late_exposure(job, grid_end, at)
            tail_fall = late.tail_slope * at_least(at - tail_start, 0)
            store(job.result, m * LANES, at_least(survival * exp(0 - late_hazard) - tail_fall, 0))


@routine
def _keep_falling(job: Job, first: int) -> None:
    """No result is above the one before it, if its time is later: exp and log may wobble."""
    before = cast(1, job.result)
    time_before = cast(0, np.float64)
    for m in range(job.width):
        at = query_of(job, first, m)
        survival = load(job.result, m * LANES)
        before = where(at >= time_before, at_most(survival, before), survival)
        time_before = at
        store(job.result, m * LANES, before)


@routine
def hazards_inverse(job: Job, start: int, stop: int) -> bool:
    """out[i, m] = the first time t with G_i(t) <= query[i, m], or inf."""
    sound = grids_are_sound(job, start, stop)
    hazards.prepare(job)
    for first in range(start, stop, LANES):
        sound &= read(job, first)
        planned = first > start and job.times_step == 0
        hazards.find_factors(job, first, planned)
        grid_end = hazards.grid_end_of(job, first)
        tail_start = at_least(grid_end, job.constants[field.TAIL_TIME])
        late = hazards.past_the_grid(job, first, planned)
        for m in range(job.width):
            asked = query_of(job, first, m)
            sound &= in_all((asked >= 0) & (asked <= 1))
            chance = at_least(cast(asked, job.tile), hazards.tiny(job))
            target = 0 - log(chance)
            time = hazards.time_inside(job, first, target)
            is_late = target > late.hazard_at_grid_end
            if in_any(is_late):
                exposure = (target - late.hazard_at_grid_end) / late.rate_scale
                time = where(is_late, hazards.late_time(job, grid_end, exposure), time)
            above = late.chance_at_tail_start - chance
            in_tail = where(late.tail_slope > 0, tail_start + ratio(above, late.tail_slope), np.inf)
            put(job, m, where(above > 0, in_tail, time))
        flush(job, first)
    return sound
