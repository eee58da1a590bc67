"""The kernels that answer queries, for raw curves and for either kind of maps."""

import numpy as np

from ..operands import MOST_BINS
from . import hazards, maps
from .elementary import exp
from .hazards import FIRST_SLOT
from .interpolation import evaluate, invert
from .jobs import Job, helper, routine
from .lanes import LANES, Vector, cast, first_of, in_all, in_any, load, store, where
from .tiles import at_least, at_most, column, flush, grids_are_sound, put, read


@helper
def _query(job: Job, first: int, m: int) -> Vector:
    if job.query_step:
        return column(job, first, job.query, job.query_step, m)
    return cast(job.query[m], np.float64)


@routine
def at_times(job: Job, start: int, stop: int) -> bool:
    sound = grids_are_sound(job, start, stop)
    for first in range(start, stop, LANES):
        sound &= read(job, first)
        planned = first > start and job.times_step == 0 and job.query_step == 0
        for m in range(job.width):  # short loops, so that the processor overlaps their turns
            at = _query(job, first, m)
            sound &= planned or in_all((at >= 0) & (at < np.inf))
            raw = evaluate(job, first, at, m, planned)
            put(job, m, raw if job.size else at_least(raw, 0))
        if job.size:
            maps.apply(job, first)
        flush(job, first)
    return sound


@routine
def inverse(job: Job, start: int, stop: int) -> bool:
    sound, zero = grids_are_sound(job, start, stop), cast(0, np.float64)
    for first in range(start, stop, LANES):
        sound &= read(job, first)
        chosen = maps.choose(job, first)
        planned = first > start and job.heights_step == 0 and job.query_step == 0
        for m in range(job.width):
            given = _query(job, first, m)
            sound &= in_all((given >= 0) & (given <= 1))
            level, stretch = cast(given, job.tile), cast(1, job.tile)
            if job.size and planned:
                level, stretch = cast(job.plan[2 * m], level), cast(job.plan[2 * m + 1], level)
            elif job.size:
                level, stretch = maps.unmap(job, chosen, level)
                job.plan[2 * m], job.plan[2 * m + 1] = first_of(level), first_of(stretch)
            put(job, m, invert(job, first, cast(level, zero), zero, False) * stretch)
        flush(job, first)
    return sound


@routine
def hazards_at_times(job: Job, start: int, stop: int) -> bool:
    sound = grids_are_sound(job, start, stop)
    hazards.prepare(job)
    for first in range(start, stop, LANES):
        sound &= read(job, first)
        planned = first > start and job.times_step == 0
        begin, slope = hazards.tail_of(job, first, hazards.find_factors(job, first, planned))
        before, latest, result = cast(1, job.tile), cast(0, begin), job.result
        planned &= job.query_step == 0
        for m in range(job.width):
            at = _query(job, first, m)
            sound &= planned or in_all((at >= 0) & (at < np.inf))
            store(
                result, m * LANES, evaluate(job, first, at_most(at, begin), FIRST_SLOT + m, planned)
            )
        for m in range(job.width):
            inside, raw = at_most(_query(job, first, m), begin), load(result, m * LANES)
            store(result, m * LANES, hazards.hazard_at(job, raw, inside, FIRST_SLOT + m, planned))
        for m in range(job.width):
            at, found = _query(job, first, m), exp(0 - load(result, m * LANES))
            if in_any(at > begin):
                found = cast(at_least(found - slope * at_least(at - begin, 0), 0), before)
            before, latest = (
                where(at >= latest, at_most(found, before), found),
                at,
            )  # exp may wobble
            store(result, m * LANES, before)
        flush(job, first)
    return sound


@routine
def hazards_inverse(job: Job, start: int, stop: int) -> bool:
    sound = grids_are_sound(job, start, stop)
    hazards.prepare(job)
    for first in range(start, stop, LANES):
        sound &= read(job, first)
        planned = first > start and job.times_step == 0
        begin, slope = hazards.tail_of(job, first, hazards.find_factors(job, first, planned))
        raw = cast(evaluate(job, first, begin, MOST_BINS, planned), job.tile)
        last = exp(0 - hazards.hazard_at(job, raw, begin, MOST_BINS, planned))
        for m in range(job.width):
            given = _query(job, first, m)
            sound &= in_all((given >= 0) & (given <= 1))
            p = cast(given, last)
            beyond = hazards.in_tail(cast(last - p, begin), begin, slope)
            put(job, m, where(last > p, beyond, hazards.time_of(job, first, p, begin)))
        flush(job, first)
    return sound
