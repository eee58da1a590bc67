"""The kernels that answer queries, for raw curves and for `Maps`."""

import numpy as np

from . import maps
from .interpolation import evaluate, invert
from .jobs import Job, routine
from .lanes import LANES, cast, first_of, in_all
from .tiles import at_least, flush, grids_are_sound, put, query_of, read


@routine
def at_times(job: Job, start: int, stop: int) -> bool:
    sound = grids_are_sound(job, start, stop)
    for first in range(start, stop, LANES):
        sound &= read(job, first)
        planned = first > start and job.times_step == 0 and job.query_step == 0
        for m in range(job.width):  # short loops, so that the processor overlaps their turns
            at = query_of(job, first, m)
            sound &= planned or in_all((at >= 0) & (at < np.inf))
            raw = evaluate(job, first, at, m, planned)
            put(job, m, raw if job.size else at_least(raw, 0))
        if job.size:
            maps.apply(job, first)
        flush(job, first)
    return sound


@routine
def inverse(job: Job, start: int, stop: int) -> bool:
    sound = grids_are_sound(job, start, stop)
    for first in range(start, stop, LANES):
        sound &= read(job, first)
        chosen = maps.choose(job, first)
        planned = first > start and job.heights_step == 0 and job.query_step == 0
        for m in range(job.width):
            given = query_of(job, first, m)
            sound &= in_all((given >= 0) & (given <= 1))
            level, stretch = cast(given, job.tile), cast(1, job.tile)
            if job.size and planned:
                level, stretch = cast(job.plan[2 * m], level), cast(job.plan[2 * m + 1], level)
            elif job.size:
                level, stretch = maps.unmap(job, chosen, level)
                job.plan[2 * m], job.plan[2 * m + 1] = first_of(level), first_of(stretch)
            put(job, m, invert(job, first, level) * stretch)
        flush(job, first)
    return sound
