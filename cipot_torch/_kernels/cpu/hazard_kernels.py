"""The kernels for `HazardMaps`: on the grid, at times, and inverse.

Each has a `planned` tile after its first, if all subjects share the times that it reads.
"""

import numpy as np

from .. import hazard_fields as field
from . import hazards
from .elementary import exp, log
from .hazards import FIRST_SLOT, PLACE_IN_SLOT, PLACE_SIZE, hazard_anew, hazard_as_planned
from .interpolation import PLANNED, evaluate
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
    sound = grids_are_sound(job, start, stop)
    tile = past(job.tile, 2 * LANES)
    plan = past(job.plan, FIRST_SLOT * PLANNED)
    hazards.prepare(job)
    for first in range(start, stop, LANES):
        sound &= read(job, first)
        planned = first > start and job.times_step == 0
        hazards.find_factors(job, first, planned)
        if planned:
            for j in range(job.points):
                hazard = hazard_as_planned(job, load(tile, j * LANES), past(plan, j * PLACE_SIZE))
                store(tile, j * LANES, hazard)
        else:
            for j in range(job.points):
                at = column(job, first, job.times, job.times_step, j)
                hazard = hazard_anew(job, load(tile, j * LANES), at, past(plan, j * PLACE_SIZE))
                store(tile, j * LANES, hazard)
        lowest = cast(1, tile)
        for j in range(job.points):  # with a running minimum, since exp and log may wobble
            lowest = at_most(exp(0 - load(tile, j * LANES)), lowest)
            store(tile, j * LANES, lowest)
        write(job, first, tile)
    return sound


@routine
def hazards_at_times(job: Job, start: int, stop: int) -> bool:
    """Its loops over the queries are short, so that the processor overlaps their turns."""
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
            survival = evaluate(job, first, at_most(at, grid_end), FIRST_SLOT + m, planned)
            store(result, m * LANES, survival)
        for m in range(job.width):
            survival = load(result, m * LANES)
            plan = past(job.plan, (FIRST_SLOT + m) * PLANNED + PLACE_IN_SLOT)
            if planned:
                hazard = hazard_as_planned(job, survival, plan)
            else:
                hazard = hazard_anew(
                    job, survival, at_most(query_of(job, first, m), grid_end), plan
                )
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
    _, scale, _, slope = hazards.past_the_grid(job, first, planned)
    for m in range(job.width):
        at = query_of(job, first, m)
        if in_any(at > grid_end):
            survival = cast(load(job.result, m * LANES), np.float64)
            survival = survival * exp(0 - scale * hazards.late_exposure(job, grid_end, at))
            store(
                job.result, m * LANES, at_least(survival - slope * at_least(at - tail_start, 0), 0)
            )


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
    sound = grids_are_sound(job, start, stop)
    hazards.prepare(job)
    for first in range(start, stop, LANES):
        sound &= read(job, first)
        planned = first > start and job.times_step == 0
        hazards.find_factors(job, first, planned)
        grid_end = hazards.grid_end_of(job, first)
        tail_start = at_least(grid_end, job.constants[field.TAIL_TIME])
        at_grid_end, scale, at_tail_start, slope = hazards.past_the_grid(job, first, planned)
        for m in range(job.width):
            asked = query_of(job, first, m)
            sound &= in_all((asked >= 0) & (asked <= 1))
            chance = at_least(cast(asked, job.tile), hazards.tiny(job))
            target = 0 - log(chance)
            time = hazards.time_inside(job, first, target)
            is_late = target > at_grid_end
            if in_any(is_late):
                late_time = hazards.late_time(job, grid_end, (target - at_grid_end) / scale)
                time = where(is_late, late_time, time)
            above = at_tail_start - chance
            in_tail = where(slope > 0, tail_start + ratio(above, slope), np.inf)
            put(job, m, where(above > 0, in_tail, time))
        flush(job, first)
    return sound
