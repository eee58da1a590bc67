"""The kernels that answer queries, for raw curves and for `Maps`.

S_i is the curve through (`times`, `values`) of subject i, with straight lines or `cubic` pieces.
g_i is its map, from `knots`, `heights`, `row` and `share`. Without knots, g_i(x) = x.
"""

import numpy as np

from . import maps, scratch
from .interpolation import evaluate, invert
from .jobs import Job, routine
from .lanes import LANES, cast, first_of, in_all, past
from .tiles import at_least, flush, grids_are_sound, put, query_of, read


@routine
def at_times(job: Job, start: int, stop: int) -> bool:
    """out[i, m] = g_i(S_i(query[i, m]))."""
    sound = grids_are_sound(job, start, stop)
    has_maps = job.knot_count > 0
    for first in range(start, stop, LANES):
        sound &= read(job, first)
        planned = first > start and job.times_step == 0 and job.query_step == 0
        for m in range(job.width):  # short loops, so that the processor overlaps their turns
            at = query_of(job, first, m)
            sound &= planned or in_all((at >= 0) & (at < np.inf))
            raw = evaluate(job, first, at, m, planned)
            put(job, m, raw if has_maps else at_least(raw, 0))
        if has_maps:
            maps.apply(job, first)
        flush(job, first)
    return sound


@routine
def inverse(job: Job, start: int, stop: int) -> bool:
    """out[i, m] = the first time t with g_i(S_i(t)) <= query[i, m], or inf."""
    sound = grids_are_sound(job, start, stop)
    has_maps = job.knot_count > 0
    for first in range(start, stop, LANES):
        sound &= read(job, first)
        lane_maps = maps.choose(job, first)
        planned = first > start and job.heights_step == 0 and job.query_step == 0
        for m in range(job.width):
            chance = query_of(job, first, m)
            sound &= in_all((chance >= 0) & (chance <= 1))
            level = cast(chance, job.tile)
            stretch = cast(1, job.tile)
            plan = past(job.plan, m * scratch.UNMAPPED_SIZE)
            if has_maps and planned:
                level = cast(plan[scratch.LEVEL], level)
                stretch = cast(plan[scratch.TAIL_STRETCH], level)
            elif has_maps:
                level, stretch = maps.unmap(job, lane_maps, level)
                plan[scratch.LEVEL] = first_of(level)
                plan[scratch.TAIL_STRETCH] = first_of(stretch)
            put(job, m, invert(job, first, level) * stretch)
        flush(job, first)
    return sound
