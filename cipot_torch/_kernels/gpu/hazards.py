"""Apply and invert `HazardMaps`, whose docstring has the equations."""

import triton
import triton.language as tl
from triton.language import constexpr, tensor

from .. import hazard_fields as field
from .interpolation import evaluate, evaluate_anew, invert
from .jobs import (
    AT_ZERO,
    BACKGROUND,
    BACKGROUND_GAIN,
    BACKGROUND_SCALE,
    BEYOND,
    BIN,
    BINS,
    CALIBRATED,
    FACTOR,
    FACTORS,
    FIELDS,
    FIRST_QUERY,
    FLOOR,
    GRID_END_SLOT,
    GROUP,
    LATE,
    LONGER,
    RAW,
    TAIL_TIME_SLOT,
    Job,
    at_least,
    at_most,
    clamp,
    plain,
    ratio,
)

_BIN_BITS = constexpr((field.MOST_BINS - 1).bit_length())
_RAMP_COUNT = constexpr(field.RAMP_COUNT)
_TINY_32 = constexpr(2.0**-126)
_TINY_64 = constexpr(2.0**-1022)


@triton.jit
def _tiny(job: Job) -> tensor:
    real: constexpr = job.curves.dtype.element_ty
    return tl.full((), _TINY_64 if real == tl.float64 else _TINY_32, real)


@triton.jit
def _bin_field(job: Job, name: constexpr, k: tensor) -> tensor:
    return tl.load(job.bins + name * plain(job.size) + k)


@triton.jit
def _late_field(job: Job, name: constexpr, j: tensor) -> tensor:
    return tl.load(job.late_bins + name * plain(job.late_size) + j)


@triton.jit
def _background(job: Job, k: tensor) -> tensor:
    # Compared as a block: Triton's interpreter spreads a scalar comparison into integers.
    return tl.load(job.background + k, tl.broadcast_to(plain(job.has_background), k.shape) > 0, 0)


@triton.jit
def _at_zero(job: Job, at: tensor) -> tensor:
    """H of a curve that is at 0."""
    elapsed = at_most(at / tl.load(job.constants + field.ZERO_TIME), field.LONGEST_RATIO)
    return tl.load(job.constants + field.CEILING) * (1 + elapsed)


@triton.jit
def _raw_hazard(job: Job, survival: tensor, at_zero: tensor) -> tensor:
    return tl.where(survival <= tl.load(job.fields + FLOOR), at_zero, -tl.log(survival))


@triton.jit
def copy_fields(job: Job) -> None:
    """Fill `fields`, where the last bin is repeated up to `BINS`."""
    column = tl.arange(0, BINS)
    k = tl.minimum(column, plain(job.size) - 1)
    is_bin = column < plain(job.size)
    for name in range(field.BIN_FIELDS):
        values = tl.load(job.bins + name * plain(job.size) + k)
        is_summed = (name == field.TRACE) | (name == field.IS_SETTLED)
        tl.store(job.fields + name * BINS + column, tl.where(is_summed & ~is_bin, 0, values))
    width = _bin_field(job, field.END, k) - _bin_field(job, field.START, k)
    tl.store(job.fields + BACKGROUND_GAIN + column, _background(job, k) * width)
    floor = tl.load(job.constants + field.FLOOR).to(job.fields.dtype.element_ty)
    tl.store(job.fields + FLOOR, at_least(floor, _tiny(job)))


@triton.jit
def plan_time(job: Job, plan: tensor, slot: tensor, at: tensor, grid_end: tensor) -> tensor:
    """Fill a slot's fields for hazards, and return the time at which its curve is to be read.

    A slot before `FIRST_QUERY` has an edge, the grid's end or the tail's time in place of `at`.
    """
    tail_time = tl.load(job.constants + field.TAIL_TIME)
    edge = _bin_field(job, field.END, tl.minimum(slot, plain(job.size) - 1))
    at = tl.where(slot < BINS, edge, tl.where(slot < FIRST_QUERY, tail_time, at))
    inside = at_most(at, grid_end)
    tl.store(plan + LONGER, ratio(at, at_least(inside, at / field.LONGEST_RATIO)))
    overrun = at_least(at - at_least(grid_end, tail_time), 0)
    tl.store(plan + BEYOND, at_most(overrun / tail_time, 1e30))
    late = tl.zeros(at.shape, tl.float64)
    for j in range(plain(job.late_size)):
        start = at_least(grid_end, _late_field(job, field.START, j))
        stop = at_most(at, _late_field(job, field.END, j))
        late += at_least(stop - start, 0) * _late_field(job, field.RATE, j)
    tl.store(plan + LATE, late)

    inside = tl.where(slot == GRID_END_SLOT, grid_end, inside)
    k = tl.zeros(at.shape, tl.int32)
    for earlier in range(plain(job.size) - 1):
        k += tl.where(inside > _bin_field(job, field.END, earlier), 1, 0)
    tl.store(plan + BIN, k)
    tl.store(plan + BACKGROUND, _background(job, k) * (inside - _bin_field(job, field.START, k)))
    tl.store(plan + AT_ZERO, _at_zero(job, inside))
    return inside


@triton.jit
def _add_line(f: tensor, fields: tensor, x: tensor, slope: constexpr, bounds: constexpr) -> tensor:
    bounded = clamp(x, tl.load(fields + bounds * BINS), tl.load(fields + (bounds + 1) * BINS))
    return tl.fma(tl.load(fields + slope * BINS), bounded, f)


@triton.jit
def _background_scale(job: Job, whole: tensor, shift: tensor) -> tensor:
    bounds = job.fields + field.WHOLE_BOUNDS * BINS
    standing = clamp(whole, tl.load(bounds), tl.load(bounds + BINS))
    by_whole = tl.load(job.constants + field.BACKGROUND_BY_WHOLE).to(whole.dtype)
    by_shift = tl.load(job.constants + field.BACKGROUND_BY_SHIFT).to(whole.dtype)
    return tl.exp(by_whole * standing + by_shift * shift)


@triton.jit
def find_factors(job: Job, first: tensor, rows: tensor, rough: tensor, CUBIC: constexpr) -> None:
    """Fill `factors`, with a lane for each row and bin. Lanes past the last row repeat it."""
    k = tl.arange(0, BINS)[None, :]
    fields = job.fields + k
    points = plain(job.points)
    plan_step = plain(job.plan_step)
    for group in range(0, rows, GROUP):
        row = tl.minimum(group + tl.arange(0, GROUP), rows - 1)[:, None]
        factors = job.factors + first * FACTORS + row * FACTORS
        plan = job.plan + first * plan_step + (row * plan_step + k * FIELDS)
        curve = job.curves + first * points + row * points
        survival = evaluate(job, curve, plan, rough, CUBIC, False)
        raw = _raw_hazard(job, survival, tl.load(plan + AT_ZERO)) * tl.load(plan + LONGER)
        tl.store(factors + RAW + k + 1, raw)
        tl.store(factors + RAW, 0)
        tl.store(factors + CALIBRATED, 0)
        tl.debug_barrier()

        rise = at_least(raw - tl.load(factors + RAW + k), 0)
        step = rise + tl.load(fields + field.TRACE * BINS)
        so_far = tl.log(tl.cumsum(step, 1))
        whole = tl.log(tl.sum(step * tl.load(fields + field.IS_SETTLED * BINS), 1))[:, None]
        f = tl.load(fields + field.LEVEL * BINS)
        f = _add_line(f, fields, tl.log(step), field.BY_STEP, field.STEP_BOUNDS)
        f = _add_line(f, fields, whole, field.BY_WHOLE, field.WHOLE_BOUNDS)
        for ramp in tl.static_range(_RAMP_COUNT):
            f = _add_line(f, fields, so_far, field.RAMPS + ramp, field.KNOTS + ramp)
        has_shift = tl.broadcast_to(plain(job.has_shift), row.shape) > 0  # as in `_background`
        shift = tl.load(job.shift + first + row, has_shift, 0).to(f.dtype)
        factor = tl.exp(clamp(f + shift, -field.MOST_LOG_FACTOR, field.MOST_LOG_FACTOR))
        scale = _background_scale(job, whole, shift)
        gain = factor * rise + scale * tl.load(fields + BACKGROUND_GAIN)
        tl.store(factors + BACKGROUND_SCALE, scale)
        tl.store(factors + FACTOR + k, factor)
        tl.store(factors + CALIBRATED + k + 1, tl.cumsum(gain, 1))
    tl.debug_barrier()


@triton.jit
def _hazard(job: Job, in_bin: tensor, survival: tensor, at_zero: tensor) -> tensor:
    """Without the background since the bin's start. `in_bin` is the bin's place in `factors`."""
    risen = at_least(_raw_hazard(job, survival, at_zero) - tl.load(in_bin + RAW), 0)
    return tl.load(in_bin + CALIBRATED) + tl.load(in_bin + FACTOR) * risen


@triton.jit
def hazard_as_planned(job: Job, factors: tensor, plan: tensor, survival: tensor) -> tensor:
    """The calibrated cumulative hazard, from S at a planned time and the subject's `factors`."""
    in_bin = factors + tl.load(plan + BIN).to(tl.int32)
    background = tl.load(factors + BACKGROUND_SCALE) * tl.load(plan + BACKGROUND)
    return _hazard(job, in_bin, survival, tl.load(plan + AT_ZERO)) + background


@triton.jit
def _hazard_in_slot(
    job: Job, i: tensor, slot: constexpr, rough: tensor, CUBIC: constexpr
) -> tensor:
    plan = job.plan + i * plain(job.plan_step) + slot * FIELDS
    survival = evaluate(job, job.curves + i * plain(job.points), plan, rough, CUBIC, False)
    return hazard_as_planned(job, job.factors + i * FACTORS, plan, survival)


@triton.jit
def _past_the_grid(
    job: Job, i: tensor, at_grid_end: tensor, rough: tensor, CUBIC: constexpr
) -> tuple[tensor, tensor, tensor]:
    """What multiplies the late rates, all the late hazard, and the tail's fall in a time u."""
    real: constexpr = at_grid_end.dtype
    plan = job.plan + i * plain(job.plan_step) + TAIL_TIME_SLOT * FIELDS
    least_hazard = tl.load(job.constants + field.LEAST_HAZARD).to(real)
    log_mean_rate = tl.log((at_grid_end + least_hazard) * tl.load(plan + LONGER))
    exponent = tl.load(job.constants + field.BY_MEAN_RATE).to(real) * log_mean_rate
    scale = tl.exp(clamp(exponent, -field.MOST_LOG_FACTOR, field.MOST_LOG_FACTOR))
    late = scale * tl.load(plan + LATE)
    at_tail_time = _hazard_in_slot(job, i, TAIL_TIME_SLOT, rough, CUBIC) + late
    fall = at_least(1 - tl.exp(-at_tail_time), tl.load(job.constants + field.LEAST_FALL))
    return scale, late, fall


@triton.jit
def chance_at(
    job: Job, i: tensor, plan: tensor, survival: tensor, rough: tensor, CUBIC: constexpr
) -> tensor:
    """The calibrated chance of the subjects `i` at a planned query, from the raw one."""
    chance = tl.exp(-hazard_as_planned(job, job.factors + i * FACTORS, plan, survival))
    late = tl.load(plan + LATE)
    beyond = tl.load(plan + BEYOND)
    if tl.max(late + beyond, 0) > 0:
        at_grid_end = _hazard_in_slot(job, i, GRID_END_SLOT, rough, CUBIC)
        scale, _, fall = _past_the_grid(job, i, at_grid_end, rough, CUBIC)
        chance = chance * tl.exp(-scale * late) - fall * beyond
    return chance


@triton.jit
def time_of(job: Job, i: tensor, chance: tensor, rough: tensor, CUBIC: constexpr) -> tensor:
    """The first time at which the subjects `i` are at or below `chance`, in the type of `out`."""
    kind: constexpr = job.out.dtype.element_ty
    grid_end = tl.load(job.times + i * plain(job.times_step) + plain(job.points) - 1).to(kind)
    chance = at_least(chance, _tiny(job))
    target = -tl.log(chance)
    time = _time_inside(job, i, target, grid_end, rough, CUBIC)
    at_grid_end = _hazard_in_slot(job, i, GRID_END_SLOT, rough, CUBIC)
    is_late = target > at_grid_end
    if tl.max(is_late.to(tl.int32), 0) > 0:
        scale, late, fall = _past_the_grid(job, i, at_grid_end, rough, CUBIC)
        late_time = _late_time(job, grid_end, ratio(target - at_grid_end, scale).to(kind))
        time = tl.where(is_late, late_time, time)
        above = tl.exp(-(at_grid_end + late)) - chance
        tail_time = tl.load(job.constants + field.TAIL_TIME).to(kind)
        in_tail = at_least(grid_end, tail_time) + tail_time * ratio(above, fall).to(kind)
        time = tl.where(above > 0, tl.where(fall > 0, in_tail, float("inf")), time)
    return time


@triton.jit
def _late_time(job: Job, grid_end: tensor, exposure: tensor) -> tensor:
    """When the late bins' rates, integrated from the grid's end, reach `exposure`."""
    time = grid_end
    for j in range(plain(job.late_size)):
        start = at_least(grid_end, _late_field(job, field.START, j))
        width = at_least(_late_field(job, field.END, j).to(time.dtype) - start, 0)
        rate = _late_field(job, field.RATE, j).to(time.dtype)
        time += clamp(ratio(exposure, rate), 0, width)
        exposure -= rate * width
    return time


@triton.jit
def _time_inside(
    job: Job, i: tensor, target: tensor, grid_end: tensor, rough: tensor, CUBIC: constexpr
) -> tensor:
    """When the calibrated cumulative hazard reaches `target`, up to the grid's end."""
    kind: constexpr = grid_end.dtype
    real: constexpr = target.dtype
    factors = job.factors + i * FACTORS
    last = plain(job.size) - 1
    k = tl.zeros(target.shape, tl.int32)
    for bit in tl.static_range(1, _BIN_BITS + 1):
        stride = BINS >> bit
        k += tl.where(tl.load(factors + CALIBRATED + k + stride) < target, stride, 0)
    k = tl.minimum(k, last)
    end = tl.where(k == last, grid_end, at_most(_bin_field(job, field.END, k).to(kind), grid_end))
    start = at_most(_bin_field(job, field.START, k).to(kind), end)

    risen = ratio(target - tl.load(factors + CALIBRATED + k), tl.load(factors + FACTOR + k))
    raw = tl.load(factors + RAW + k) + risen
    level = at_least(tl.exp(-raw), tl.load(job.fields + FLOOR))
    curve = job.curves + i * plain(job.points)
    times = job.times + i * plain(job.times_step)
    at_zero = ratio(raw, tl.load(job.constants + field.CEILING).to(real)) - 1
    at_zero = at_zero.to(kind) * tl.load(job.constants + field.ZERO_TIME).to(kind)
    time = clamp(at_least(invert(job, curve, times, rough, level, CUBIC), at_zero), start, end)
    if plain(job.has_background) > 0:
        by_search = _bisect(job, i, k, target, start, end, rough, CUBIC)
        time = tl.where(_background(job, k) > 0, by_search.to(kind), time)
    return time


@triton.jit
def _hazard_in_bin(
    job: Job, i: tensor, k: tensor, at: tensor, rough: tensor, CUBIC: constexpr
) -> tensor:
    curve = job.curves + i * plain(job.points)
    survival = evaluate_anew(job, curve, job.times + i * plain(job.times_step), at, rough, CUBIC)
    at_zero = _at_zero(job, at).to(survival.dtype)
    background = _background(job, k) * (at - _bin_field(job, field.START, k))
    factors = job.factors + i * FACTORS
    scale = tl.load(factors + BACKGROUND_SCALE)
    return _hazard(job, factors + k, survival, at_zero) + scale * background.to(survival.dtype)


@triton.jit
def _bisect(
    job: Job,
    i: tensor,
    k: tensor,
    target: tensor,
    start: tensor,
    end: tensor,
    rough: tensor,
    CUBIC: constexpr,
) -> tensor:
    """The same within the bin k, where a background leaves no closed form."""
    HALVINGS: constexpr = field.HALVINGS_64 if target.dtype == tl.float64 else field.HALVINGS_32
    early = start.to(tl.float64)
    width = end.to(tl.float64) - early
    for _ in range(HALVINGS):
        width *= 0.5
        is_early = _hazard_in_bin(job, i, k, early + width, rough, CUBIC) < target
        early = tl.where(is_early, early + width, early)
    low = _hazard_in_bin(job, i, k, early, rough, CUBIC)
    high = _hazard_in_bin(job, i, k, early + width, rough, CUBIC)
    return at_most(early + width * clamp(ratio(target - low, high - low), 0, 1), end)
