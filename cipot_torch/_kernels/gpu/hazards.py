"""Apply and invert `HazardMaps`, whose docstring has the equations."""

import triton
import triton.language as tl
from triton.language import constexpr, tensor

from .. import operands
from .interpolation import evaluate, invert
from .jobs import (
    AT_SETTLED,
    BIN,
    BINS,
    CALIBRATED,
    END,
    FACTOR,
    FACTORS,
    FIELDS,
    GROUP,
    GROWTH,
    LIFTED,
    RAW,
    RISE,
    SETTLED_TIME,
    SLOPE,
    START,
    Job,
    at_least,
    at_most,
    clamp,
    plain,
    ratio,
)

LEAST, MOST = constexpr(operands.LEAST), constexpr(operands.MOST_LOG_FACTOR)
LEVEL, BY_STEP, BY_WHOLE = map(constexpr, (operands.LEVEL, operands.BY_STEP, operands.BY_WHOLE))
RAMPS, KNOTS, RAMP_COUNT = map(constexpr, (operands.RAMPS, operands.KNOTS, operands.RAMP_COUNT))
SETTLED, FALL = constexpr(operands.SETTLED), constexpr(operands.FALL)


@triton.jit
def _raw_hazard(survival: tensor) -> tensor:
    survival = at_least(survival, 0)
    return -tl.log(survival + LEAST * (1 - survival))


@triton.jit
def _add_line(f: tensor, table: tensor, x: tensor, slope: constexpr, low: constexpr) -> tensor:
    bounded = clamp(x, tl.load(table + low * BINS), tl.load(table + (low + 1) * BINS))
    return tl.fma(tl.load(table + slope * BINS), bounded, f)


@triton.jit
def find_factors(job: Job, first: tensor, rows: tensor, rough: tensor, CUBIC: constexpr) -> None:
    """Fill `factors`, with a lane for each row and bin. Lanes past the last row repeat it."""
    k, points = tl.arange(0, BINS)[None, :], plain(job.points)
    table, step = job.bins + k, plain(job.plan_step)
    curves, plans = job.curves + first * points, job.plan + first * step
    factors = job.factors + first * FACTORS
    for group in range(0, rows, GROUP):
        row = tl.minimum(group + tl.arange(0, GROUP), rows - 1)[:, None]
        own, plan = factors + row * FACTORS, plans + (row * step + k * FIELDS)
        raw = _raw_hazard(evaluate(job, curves + row * points, plan, rough, CUBIC, False))
        tl.store(own + RAW + k + 1, raw)
        tl.store(own + RAW, 0)
        tl.store(own + CALIBRATED, 0)
        tl.debug_barrier()
        rise = at_least(raw - tl.load(own + RAW + k), 0) + tl.load(table + RISE * BINS)
        settled, so_far = tl.load(table + SETTLED * BINS), tl.log(tl.cumsum(rise, 1))
        whole = tl.log(tl.sum(rise * settled, 1))[:, None]
        f = _add_line(tl.load(table + LEVEL * BINS), table, tl.log(rise), BY_STEP, BY_STEP + 1)
        f = _add_line(f, table, whole, BY_WHOLE, BY_WHOLE + 1)
        for q in tl.static_range(RAMP_COUNT):
            f = _add_line(f, table, so_far, RAMPS + q, KNOTS + q)
        # Compared as a block: Triton's interpreter spreads a scalar comparison into integers.
        has_shift = tl.broadcast_to(plain(job.has_shift), row.shape) > 0
        f += tl.load(job.shift + first + row, has_shift, 0).to(f.dtype)
        factor = tl.where(k < plain(job.size), tl.exp(clamp(f, -MOST, MOST)), 0)
        tl.store(own + FACTOR + k, factor)
        tl.store(own + CALIBRATED + k + 1, tl.cumsum(factor * rise, 1))
        tl.store(own + AT_SETTLED, tl.sum(factor * rise * settled, 1)[:, None])
    tl.debug_barrier()


@triton.jit
def apply(own: tensor, plan: tensor, survival: tensor) -> tensor:
    """For S at a planned time, up to the tail's start, and the subject's `own` factors."""
    at = own + tl.load(plan + BIN).to(tl.int32)
    risen = at_least(_raw_hazard(survival) - tl.load(at + RAW), 0) + tl.load(plan + LIFTED)
    return tl.exp(-(tl.load(at + CALIBRATED) + tl.load(at + FACTOR) * risen))


@triton.jit
def tail_fall(job: Job, own: tensor) -> tensor:
    """How far the tail falls in the time u."""
    return at_least(1 - tl.exp(-tl.load(own + AT_SETTLED)), tl.load(job.bins + FALL * BINS))


@triton.jit
def time_of(job: Job, i: tensor, p: tensor, rough: tensor, CUBIC: constexpr) -> tensor:
    points, last = plain(job.points), plain(job.size) - 1
    kind: constexpr = job.out.dtype.element_ty
    y, t = job.curves + i * points, job.times + i * plain(job.times_step)
    own, plan = job.factors + i * FACTORS, job.plan + i * plain(job.plan_step) + BINS * FIELDS
    TINY: constexpr = 2.2250738585072014e-308 if p.dtype == tl.float64 else 1.1754944e-38
    target, k = -tl.log(at_least(p, tl.full((), TINY, p.dtype))), tl.zeros(p.shape, tl.int32)
    for bit in tl.static_range(4):
        k += tl.where(tl.load(own + CALIBRATED + k + (8 >> bit)) < target, 8 >> bit, 0)
    k = tl.minimum(k, last)
    risen = ratio(target - tl.load(own + CALIBRATED + k), tl.load(own + FACTOR + k))
    level, late = (
        tl.exp(-(tl.load(own + RAW + k) + risen)),
        target > tl.load(own + CALIBRATED + BINS),
    )
    table = job.bins + k
    tilt, begin = (
        tl.where(late, 0, level * tl.load(table + SLOPE * BINS)),
        tl.load(table + START * BINS),
    )
    level = tl.where(late, level * tl.load(table + GROWTH * BINS), level - tilt * begin)
    SCALE: constexpr = 1 / (1 - LEAST)
    found = invert(
        job, y, t, rough, level - (1 - level) * (LEAST * SCALE), tilt * SCALE, CUBIC, True
    )
    u = tl.load(job.bins + SETTLED_TIME * BINS).to(kind)
    start = at_least(tl.load(t + points - 1).to(kind), u)
    end = at_most(tl.where(k == last, start, tl.load(table + END * BINS).to(kind)), start)
    above, fall = (
        apply(own, plan, evaluate(job, y, plan, rough, CUBIC, False)) - p,
        tail_fall(job, own),
    )
    beyond = tl.where(fall > 0, start + u * ratio(above, fall).to(kind), float("inf"))
    return tl.where(above > 0, beyond, at_least(at_most(found, end), begin.to(kind)))
