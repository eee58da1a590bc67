"""Apply and invert `LiftedMaps`, whose docstring has the equations."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._kernels.hazard_fields import MOST_LOG_FACTOR, RAMP_COUNT
from .._kernels.operands import Curves, LiftedMaps
from .._kernels.reference.interpolation import Cubic, evaluate, neighbours
from .._kernels.reference.rows import mend
from .._support.tensors import count_while, ratio, search, take

LEAST = 1e-6  # the chance that stands for a curve at 0
_LEAST_LIFT = 1e-12  # of log L in a bin

# The rows of `LiftedMaps.table`. Each slope is followed by the two bounds of its covariate.
LEVEL = 0
BY_STEP = LEVEL + 1
STEP_BOUNDS = BY_STEP + 1
BY_WHOLE = STEP_BOUNDS + 2
WHOLE_BOUNDS = BY_WHOLE + 1
RAMPS = WHOLE_BOUNDS + 2
KNOTS = RAMPS + RAMP_COUNT
SETTLED = KNOTS + RAMP_COUNT + 1
FALL = SETTLED + 1


def raw_hazard(survival: Tensor) -> Tensor:
    """H: the cumulative hazard, which stays finite where a curve has reached 0."""
    survival = survival.clamp(min=0)
    return -(survival + LEAST * (1 - survival)).log()


def _starts(edges: Tensor) -> Tensor:
    """[B]: where each bin starts."""
    return pad(edges[:-1], (1, 0))


def _growth(lifts: Tensor) -> Tensor:
    """[B]: L at each bin's end over L at its start."""
    return lifts / pad(lifts[:-1], (1, 0), value=1.0)


def lift_at(edges: Tensor, lifts: Tensor, at: Tensor) -> tuple[Tensor, Tensor]:
    """The bin of each time, and how far log L has risen there since the bin's start."""
    starts = _starts(edges)
    at = at.to(edges.dtype)
    index = search(edges[None, :-1], at.detach())
    slopes = (_growth(lifts) - 1) / (edges - starts)
    elapsed = at.minimum(edges[-1:]) - starts[index]
    return index, (slopes[index] * elapsed).log1p()


def standings(raw: Tensor, lifts: Tensor) -> tuple[Tensor, Tensor]:
    """For H at the edges [N, B]: M's rise in each bin, and M at its end."""
    log_lifts = lifts.log()
    lift_steps = (log_lifts - pad(log_lifts[:-1], (1, 0))).clamp(min=_LEAST_LIFT).to(raw.dtype)
    steps = (raw - pad(raw[:, :-1], (1, 0))).clamp(min=0) + lift_steps
    return steps, steps.cumsum(1)


def log_factors(table: Tensor, steps: Tensor, totals: Tensor) -> Tensor:
    """f [N, B] without the shift, from `standings`."""

    def line(covariate: Tensor, slope: int, bounds: int) -> Tensor:
        return table[slope] * covariate.maximum(table[bounds]).minimum(table[bounds + 1])

    log_so_far = totals.log()
    log_whole = (steps * table[SETTLED]).sum(1, keepdim=True).log()
    exponents = table[LEVEL] + line(steps.log(), BY_STEP, STEP_BOUNDS)
    exponents = exponents + line(log_whole, BY_WHOLE, WHOLE_BOUNDS)
    for ramp in range(RAMP_COUNT):
        exponents = exponents + line(log_so_far, RAMPS + ramp, KNOTS + ramp)
    return exponents


def _first_below_line(curves: Curves, level: Tensor, tilt: Tensor, cubic: bool) -> Tensor:
    """[N, M]: the first time t with S(t) <= level + tilt t, or inf, for a `tilt` of 0 or more.

    It is `interpolation.invert` for the curve S(t) - tilt t, whose docstring explains the names.
    """
    points = curves.times.shape[1]

    def is_above(point: Tensor) -> Tensor:
        return take(curves.values, point) > level + tilt * take(curves.times, point)

    index = count_while(is_above, points, level)
    t, y = neighbours(curves, index)
    line_rise = tilt * (t[2] - t[1])
    drop = y[1] - y[2] + line_rise
    target = y[1] - level - tilt * t[1]
    if cubic:
        fall = Cubic.through(t, y)
        tilted = Cubic(fall.linear + line_rise, fall.quadratic, fall.cubic)
        u = tilted.first_reaching(target, drop, curves.dtype)
    else:
        u = ratio(target, drop, curves.dtype)
    inside = torch.lerp(t[1], t[2], u.clamp(0, 1))
    fallen = 1 - y[1] + tilt * t[1]
    tail = torch.where(fallen == 0, torch.inf, t[1] + t[1] * ratio(target, fallen))
    return torch.where(index == points, tail, inside)


class LiftedFactors(NamedTuple):
    """Some subjects' curves, with what their maps are in each bin: [N, B] each."""

    curves: Curves
    maps: LiftedMaps
    cubic: bool
    raw: Tensor  # H at the bin's start
    calibrated: Tensor  # the calibrated cumulative hazard there
    factors: Tensor  # exp(f)
    total: Tensor  # [N, 1]: the calibrated cumulative hazard at the last edge
    settled: Tensor  # [N, 1]: and at u

    @staticmethod
    def of(curves: Curves, maps: LiftedMaps, cubic: bool) -> "LiftedFactors":
        raw = raw_hazard(evaluate(curves, maps.edges[None], cubic).to(curves.dtype))
        steps, totals = standings(raw, maps.lifts)
        exponents = log_factors(maps.table.to(raw.dtype), steps, totals)
        if maps.shift is not None:
            exponents = exponents + maps.shift[:, None].to(exponents.dtype)
        factors = exponents.clamp(-MOST_LOG_FACTOR, MOST_LOG_FACTOR).exp()
        calibrated = (factors * steps).cumsum(1)
        return LiftedFactors(
            curves,
            maps,
            cubic,
            raw=pad(raw[:, :-1], (1, 0)),
            calibrated=pad(calibrated[:, :-1], (1, 0)),
            factors=factors,
            total=calibrated[:, -1:],
            settled=(calibrated * maps.table[SETTLED].to(raw.dtype)).amax(1, keepdim=True),
        )

    def on_grid(self) -> Tensor:
        """[N, T] calibrated curves."""
        values = self.curves.values.to(self.curves.dtype)
        return mend(self._apply(values, self.curves.times))  # exp and log may wobble

    def at_times(self, at: Tensor) -> Tensor:
        """[N, M] calibrated chances, for `at` [N or 1, M]."""
        at = at.to(self.maps.edges.dtype)
        tail_start, tail_slope = self._tail()
        inside = at.minimum(tail_start)
        survival = evaluate(self.curves, inside, self.cubic).to(self.raw.dtype)
        chances = self._apply(survival, inside)
        return (chances - tail_slope * (at - inside)).clamp(min=0).to(chances.dtype)

    def inverse(self, probs: Tensor) -> Tensor:
        """[N, M] first times at or below `probs` [N or 1, M].

        In its bin, the time solves S(t) = level + tilt t, since L is a line there.
        """
        edges = self.maps.edges
        starts = _starts(edges)
        growth = _growth(self.maps.lifts)
        tail_start, tail_slope = self._tail()
        probs = probs.to(self.raw.dtype)
        target = -probs.clamp(min=torch.finfo(probs.dtype).tiny).log()
        index = search(self.calibrated[:, 1:].detach(), target.detach())

        risen = (target - take(self.calibrated, index)) / take(self.factors, index)
        level = (-(take(self.raw, index) + risen).to(edges.dtype)).exp()
        past_edges = target > self.total  # where L is level
        tilt = torch.where(past_edges, 0, level * ((growth - 1) / (edges - starts))[index])
        level = torch.where(past_edges, level * growth[-1], level - tilt * starts[index])
        # The line is for S + LEAST (1 - S), so it is rescaled for S.
        level = (level - LEAST) / (1 - LEAST)
        inside = _first_below_line(self.curves, level, tilt / (1 - LEAST), self.cubic)
        ends = torch.where(index == edges.shape[0] - 1, tail_start, edges[index])
        inside = inside.minimum(ends.minimum(tail_start)).maximum(starts[index])

        above = self.at_times(tail_start) - probs
        overrun = ratio(above.to(tail_slope.dtype), tail_slope)
        in_tail = torch.where(tail_slope > 0, tail_start + overrun, torch.inf)
        return torch.where(above > 0, in_tail, inside)

    def _apply(self, survival: Tensor, at: Tensor) -> Tensor:
        """The calibrated chances at times before the tail, from the raw chances there."""
        index, lifted = lift_at(self.maps.edges, self.maps.lifts, at)
        risen = (raw_hazard(survival) - take(self.raw, index)).clamp(min=0)
        risen = risen + lifted.to(survival.dtype)
        return (-(take(self.calibrated, index) + take(self.factors, index) * risen)).exp()

    def _tail(self) -> tuple[Tensor, Tensor]:
        """Where it starts, [N or 1, 1], and how fast it falls, [N, 1]."""
        settled_time = (self.maps.edges * self.maps.table[SETTLED]).amax(0, keepdim=True)
        fallen = 1 - (-self.settled.to(settled_time.dtype)).exp()
        fallen = fallen.maximum(self.maps.table[FALL, :1])
        grid_end = self.curves.times[:, -1:].to(settled_time.dtype)
        return grid_end.maximum(settled_time), fallen / settled_time
