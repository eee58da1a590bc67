"""Apply and invert `HazardMaps`, whose docstring has the equations.

`plan_time` and `copy_fields` prepare what all subjects share. `find_factors` then works out each
subject's exp(f) and cumulative hazards in every bin, from which `chance_at` and `time_of` answer.
`jobs` explains the arguments that these kernels share.
"""

import triton
import triton.language as tl
from triton.language import constexpr, tensor

from .. import hazard_fields as field
from .arithmetic import HUGE, TINY_32, TINY_64, at_least, at_most, clamp, ratio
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
    FACTORS_SIZE,
    FIRST_QUERY,
    FLOOR,
    GRID_END_SLOT,
    GROUP,
    LATE,
    LONGER,
    RAW,
    SLOT_SIZE,
    TAIL_TIME_SLOT,
    Job,
    plain,
)

_BIN_BITS = constexpr((field.MOST_BINS - 1).bit_length())
_RAMP_COUNT = constexpr(field.RAMP_COUNT)


@triton.jit
def _tiny(job: Job) -> tensor:
    """The least normal number of the curves' type."""
    real: constexpr = job.curves.dtype.element_ty
    return tl.full((), TINY_64 if real == tl.float64 else TINY_32, real)


@triton.jit
def _bin_field(job: Job, name: constexpr, bin_index: tensor) -> tensor:
    return tl.load(job.bins + name * plain(job.size) + bin_index)


@triton.jit
def _late_field(job: Job, name: constexpr, late_bin: tensor) -> tensor:
    return tl.load(job.late_bins + name * plain(job.late_size) + late_bin)


@triton.jit
def _background(job: Job, bin_index: tensor) -> tensor:
    """The background's rate in a bin, which is 0 if the maps have none."""
    # Compared as a block: Triton's interpreter spreads a scalar comparison into integers.
    has_background = tl.broadcast_to(plain(job.has_background), bin_index.shape) > 0
    return tl.load(job.background + bin_index, has_background, 0)


@triton.jit
def _at_zero(job: Job, at: tensor) -> tensor:
    """H(at) = CEILING (1 + at / ZERO_TIME), for a curve that is at 0."""
    elapsed = at_most(at / tl.load(job.constants + field.ZERO_TIME), field.LONGEST_RATIO)
    return tl.load(job.constants + field.CEILING) * (1 + elapsed)


@triton.jit
def _raw_hazard(job: Job, survival: tensor, at_zero: tensor) -> tensor:
    """H = -log(survival), or `at_zero` where that chance is at or below the floor."""
    return tl.where(survival <= tl.load(job.fields + FLOOR), at_zero, -tl.log(survival))


@triton.jit
def copy_fields(job: Job) -> None:
    """Fill `fields`, where the last bin is repeated up to `BINS`."""
    column = tl.arange(0, BINS)
    bin_index = tl.minimum(column, plain(job.size) - 1)
    is_bin = column < plain(job.size)
    for name in range(field.BIN_FIELDS):
        values = tl.load(job.bins + name * plain(job.size) + bin_index)
        is_summed = (name == field.TRACE) | (name == field.IS_SETTLED)
        tl.store(job.fields + name * BINS + column, tl.where(is_summed & ~is_bin, 0, values))
    width = _bin_field(job, field.END, bin_index) - _bin_field(job, field.START, bin_index)
    tl.store(job.fields + BACKGROUND_GAIN + column, _background(job, bin_index) * width)
    floor = tl.load(job.constants + field.FLOOR).to(job.fields.dtype.element_ty)
    tl.store(job.fields + FLOOR, at_least(floor, _tiny(job)))


@triton.jit
def _bin_of(job: Job, at: tensor) -> tensor:
    """The bin of each time. A bin includes its end, and the last one never ends."""
    bin_index = tl.zeros(at.shape, tl.int32)
    for earlier in range(plain(job.size) - 1):
        bin_index += tl.where(at > _bin_field(job, field.END, earlier), 1, 0)
    return bin_index


@triton.jit
def _background_since_start(job: Job, bin_index: tensor, at: tensor) -> tensor:
    """The background's rate in a bin, times the time from the bin's start to `at`."""
    return _background(job, bin_index) * (at - _bin_field(job, field.START, bin_index))


@triton.jit
def _late_exposure(job: Job, grid_end: tensor, at: tensor) -> tensor:
    """The late bins' rates, integrated from the grid's end to `at`."""
    exposure = tl.zeros(at.shape, tl.float64)
    for late_bin in range(plain(job.late_size)):
        start = at_least(grid_end, _late_field(job, field.START, late_bin))
        stop = at_most(at, _late_field(job, field.END, late_bin))
        exposure += at_least(stop - start, 0) * _late_field(job, field.RATE, late_bin)
    return exposure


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
    tl.store(plan + BEYOND, at_most(overrun / tail_time, HUGE))
    tl.store(plan + LATE, _late_exposure(job, grid_end, at))

    inside = tl.where(slot == GRID_END_SLOT, grid_end, inside)
    bin_index = _bin_of(job, inside)
    tl.store(plan + BIN, bin_index)
    tl.store(plan + BACKGROUND, _background_since_start(job, bin_index, inside))
    tl.store(plan + AT_ZERO, _at_zero(job, inside))
    return inside


@triton.jit
def _add_line(
    f: tensor, fields: tensor, covariate: tensor, slope: constexpr, bounds: constexpr
) -> tensor:
    """f + slope clamp(covariate). `slope` and `bounds` name fields of each lane's bin."""
    low = tl.load(fields + bounds * BINS)
    high = tl.load(fields + (bounds + 1) * BINS)
    bounded = clamp(covariate, low, high)
    return tl.fma(tl.load(fields + slope * BINS), bounded, f)


@triton.jit
def _background_scale(job: Job, log_whole: tensor, shift: tensor) -> tensor:
    """exp(b), where b = BACKGROUND_BY_WHOLE clamp(log whole) + BACKGROUND_BY_SHIFT shift."""
    bounds = job.fields + field.WHOLE_BOUNDS * BINS
    standing = clamp(log_whole, tl.load(bounds), tl.load(bounds + BINS))
    by_whole = tl.load(job.constants + field.BACKGROUND_BY_WHOLE).to(log_whole.dtype)
    by_shift = tl.load(job.constants + field.BACKGROUND_BY_SHIFT).to(log_whole.dtype)
    return tl.exp(by_whole * standing + by_shift * shift)


@triton.jit
def find_factors(job: Job, first: tensor, rows: tensor, rough: tensor, CUBIC: constexpr) -> None:
    """Fill `factors`: a bin adds exp(f) rise + exp(b) background to the calibrated hazard.

    There is a lane for each row and bin. Lanes past the last row repeat it.
    """
    bin_index = tl.arange(0, BINS)[None, :]
    fields = job.fields + bin_index
    points = plain(job.points)
    plan_step = plain(job.plan_step)
    for group in range(0, rows, GROUP):
        row = tl.minimum(group + tl.arange(0, GROUP), rows - 1)[:, None]
        factors = job.factors + first * FACTORS_SIZE + row * FACTORS_SIZE
        plan = job.plan + first * plan_step + (row * plan_step + bin_index * SLOT_SIZE)
        curve = job.curves + first * points + row * points
        survival = evaluate(job, curve, plan, rough, CUBIC, FALLING=False)
        raw = _raw_hazard(job, survival, tl.load(plan + AT_ZERO)) * tl.load(plan + LONGER)
        tl.store(factors + RAW + bin_index + 1, raw)
        tl.store(factors + RAW, 0)
        tl.store(factors + CALIBRATED, 0)
        tl.debug_barrier()

        rise = at_least(raw - tl.load(factors + RAW + bin_index), 0)
        step = rise + tl.load(fields + field.TRACE * BINS)
        log_so_far = tl.log(tl.cumsum(step, 1))
        log_whole = tl.log(tl.sum(step * tl.load(fields + field.IS_SETTLED * BINS), 1))[:, None]
        f = tl.load(fields + field.LEVEL * BINS)
        f = _add_line(f, fields, tl.log(step), field.BY_STEP, field.STEP_BOUNDS)
        f = _add_line(f, fields, log_whole, field.BY_WHOLE, field.WHOLE_BOUNDS)
        for ramp in tl.static_range(_RAMP_COUNT):
            f = _add_line(f, fields, log_so_far, field.RAMPS + ramp, field.KNOTS + ramp)
        has_shift = tl.broadcast_to(plain(job.has_shift), row.shape) > 0  # as in `_background`
        shift = tl.load(job.shift + first + row, has_shift, 0).to(f.dtype)
        factor = tl.exp(clamp(f + shift, -field.MOST_LOG_FACTOR, field.MOST_LOG_FACTOR))
        scale = _background_scale(job, log_whole, shift)
        gain = factor * rise + scale * tl.load(fields + BACKGROUND_GAIN)
        tl.store(factors + BACKGROUND_SCALE, scale)
        tl.store(factors + FACTOR + bin_index, factor)
        tl.store(factors + CALIBRATED + bin_index + 1, tl.cumsum(gain, 1))
    tl.debug_barrier()


@triton.jit
def _hazard(job: Job, in_bin: tensor, survival: tensor, at_zero: tensor) -> tensor:
    """C(t) = C(start) + exp(f) (H(t) - H(start)), without the background since the bin's start.

    C is the calibrated cumulative hazard, and `in_bin` is the bin's place in `factors`.
    """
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
    job: Job, subject: tensor, slot: constexpr, rough: tensor, CUBIC: constexpr
) -> tensor:
    """The calibrated cumulative hazard at the time that is planned in `slot`."""
    plan = job.plan + subject * plain(job.plan_step) + slot * SLOT_SIZE
    curve = job.curves + subject * plain(job.points)
    survival = evaluate(job, curve, plan, rough, CUBIC, FALLING=False)
    return hazard_as_planned(job, job.factors + subject * FACTORS_SIZE, plan, survival)


@triton.jit
def _past_the_grid(
    job: Job, subject: tensor, at_grid_end: tensor, rough: tensor, CUBIC: constexpr
) -> tuple[tensor, tensor, tensor]:
    """What a curve does past the grid's end e, from its calibrated cumulative hazard C there.

    scale = ((C + LEAST_HAZARD) u / e) ^ BY_MEAN_RATE multiplies the late rates, `late` is all their
    hazard up to the tail's time u, and fall = max(1 - G(u), LEAST_FALL) is the tail's in a time u.
    """
    real: constexpr = at_grid_end.dtype
    plan = job.plan + subject * plain(job.plan_step) + TAIL_TIME_SLOT * SLOT_SIZE
    least_hazard = tl.load(job.constants + field.LEAST_HAZARD).to(real)
    log_mean_rate = tl.log((at_grid_end + least_hazard) * tl.load(plan + LONGER))
    exponent = tl.load(job.constants + field.BY_MEAN_RATE).to(real) * log_mean_rate
    scale = tl.exp(clamp(exponent, -field.MOST_LOG_FACTOR, field.MOST_LOG_FACTOR))
    late = scale * tl.load(plan + LATE)
    at_tail_time = _hazard_in_slot(job, subject, TAIL_TIME_SLOT, rough, CUBIC) + late
    fall = at_least(1 - tl.exp(-at_tail_time), tl.load(job.constants + field.LEAST_FALL))
    return scale, late, fall


@triton.jit
def chance_at(
    job: Job, subject: tensor, plan: tensor, survival: tensor, rough: tensor, CUBIC: constexpr
) -> tensor:
    """G = exp(-C - scale late) - fall beyond at a planned query, from the raw `survival` there.

    `late` and `beyond` are 0 within the grid, so a step of such queries skips them.
    """
    chance = tl.exp(-hazard_as_planned(job, job.factors + subject * FACTORS_SIZE, plan, survival))
    late = tl.load(plan + LATE)
    beyond = tl.load(plan + BEYOND)
    if tl.max(late + beyond, 0) > 0:
        at_grid_end = _hazard_in_slot(job, subject, GRID_END_SLOT, rough, CUBIC)
        scale, _, fall = _past_the_grid(job, subject, at_grid_end, rough, CUBIC)
        chance = chance * tl.exp(-scale * late) - fall * beyond
    return chance


@triton.jit
def time_of(job: Job, subject: tensor, chance: tensor, rough: tensor, CUBIC: constexpr) -> tensor:
    """The first time t with G(t) <= chance, or inf, in the type of `out`."""
    time_type: constexpr = job.out.dtype.element_ty
    times = job.times + subject * plain(job.times_step)
    grid_end = tl.load(times + plain(job.points) - 1).to(time_type)
    chance = at_least(chance, _tiny(job))
    target = -tl.log(chance)
    time = _time_inside(job, subject, target, grid_end, rough, CUBIC)
    at_grid_end = _hazard_in_slot(job, subject, GRID_END_SLOT, rough, CUBIC)
    is_late = target > at_grid_end
    if tl.max(is_late.to(tl.int32), 0) > 0:
        scale, late, fall = _past_the_grid(job, subject, at_grid_end, rough, CUBIC)
        late_time = _late_time(job, grid_end, ratio(target - at_grid_end, scale).to(time_type))
        time = tl.where(is_late, late_time, time)
        above = tl.exp(-(at_grid_end + late)) - chance
        tail_time = tl.load(job.constants + field.TAIL_TIME).to(time_type)
        in_tail = at_least(grid_end, tail_time) + tail_time * ratio(above, fall).to(time_type)
        time = tl.where(above > 0, tl.where(fall > 0, in_tail, float("inf")), time)
    return time


@triton.jit
def _late_time(job: Job, grid_end: tensor, exposure: tensor) -> tensor:
    """When the late bins' rates, integrated from the grid's end, reach `exposure`."""
    time = grid_end
    for late_bin in range(plain(job.late_size)):
        start = at_least(grid_end, _late_field(job, field.START, late_bin))
        width = at_least(_late_field(job, field.END, late_bin).to(time.dtype) - start, 0)
        rate = _late_field(job, field.RATE, late_bin).to(time.dtype)
        time += clamp(ratio(exposure, rate), 0, width)
        exposure -= rate * width
    return time


@triton.jit
def _time_inside(
    job: Job, subject: tensor, target: tensor, grid_end: tensor, rough: tensor, CUBIC: constexpr
) -> tensor:
    """When the calibrated cumulative hazard reaches `target`, up to the grid's end."""
    time_type: constexpr = grid_end.dtype
    real: constexpr = target.dtype
    factors = job.factors + subject * FACTORS_SIZE
    last = plain(job.size) - 1
    bin_index = tl.zeros(target.shape, tl.int32)
    for bit in tl.static_range(1, _BIN_BITS + 1):
        stride = BINS >> bit
        is_passed = tl.load(factors + CALIBRATED + bin_index + stride) < target
        bin_index += tl.where(is_passed, stride, 0)
    bin_index = tl.minimum(bin_index, last)
    edge = _bin_field(job, field.END, bin_index).to(time_type)
    end = tl.where(bin_index == last, grid_end, at_most(edge, grid_end))
    start = at_most(_bin_field(job, field.START, bin_index).to(time_type), end)

    # Without a background, the target is reached when H is at `raw`.
    in_bin = factors + bin_index
    risen = ratio(target - tl.load(in_bin + CALIBRATED), tl.load(in_bin + FACTOR))
    raw = tl.load(in_bin + RAW) + risen
    level = at_least(tl.exp(-raw), tl.load(job.fields + FLOOR))
    curve = job.curves + subject * plain(job.points)
    times = job.times + subject * plain(job.times_step)
    at_zero = ratio(raw, tl.load(job.constants + field.CEILING).to(real)) - 1
    at_zero = at_zero.to(time_type) * tl.load(job.constants + field.ZERO_TIME).to(time_type)
    time = clamp(at_least(invert(job, curve, times, rough, level, CUBIC), at_zero), start, end)
    if plain(job.has_background) > 0:
        by_search = _bisect(job, subject, bin_index, target, start, end, rough, CUBIC)
        time = tl.where(_background(job, bin_index) > 0, by_search.to(time_type), time)
    return time


@triton.jit
def _hazard_in_bin(
    job: Job, subject: tensor, bin_index: tensor, at: tensor, rough: tensor, CUBIC: constexpr
) -> tensor:
    """The calibrated cumulative hazard at a time that has no plan, and whose bin is given."""
    curve = job.curves + subject * plain(job.points)
    times = job.times + subject * plain(job.times_step)
    survival = evaluate_anew(job, curve, times, at, rough, CUBIC)
    at_zero = _at_zero(job, at).to(survival.dtype)
    background = _background_since_start(job, bin_index, at).to(survival.dtype)
    factors = job.factors + subject * FACTORS_SIZE
    scale = tl.load(factors + BACKGROUND_SCALE)
    return _hazard(job, factors + bin_index, survival, at_zero) + scale * background


@triton.jit
def _bisect(
    job: Job,
    subject: tensor,
    bin_index: tensor,
    target: tensor,
    start: tensor,
    end: tensor,
    rough: tensor,
    CUBIC: constexpr,
) -> tensor:
    """`_time_inside` from `start` to `end` of a bin, where a background leaves no closed form."""
    HALVINGS: constexpr = field.HALVINGS_64 if target.dtype == tl.float64 else field.HALVINGS_32
    early = start.to(tl.float64)
    width = end.to(tl.float64) - early
    for _ in range(HALVINGS):
        width *= 0.5
        is_early = _hazard_in_bin(job, subject, bin_index, early + width, rough, CUBIC) < target
        early = tl.where(is_early, early + width, early)
    low = _hazard_in_bin(job, subject, bin_index, early, rough, CUBIC)
    high = _hazard_in_bin(job, subject, bin_index, early + width, rough, CUBIC)
    return at_most(early + width * clamp(ratio(target - low, high - low), 0, 1), end)
