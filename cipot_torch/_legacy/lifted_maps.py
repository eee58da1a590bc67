"""Apply and invert `LiftedMaps`, whose docstring has the equations."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._kernels.hazard_fields import MOST_LOG_FACTOR, RAMP_COUNT
from .._kernels.operands import Curves, LiftedMaps
from .._kernels.reference.interpolation import evaluate, invert
from .._kernels.reference.rows import mend
from .._support.tensors import ratio, search, take

LEAST = 1e-6
# The rows of `LiftedMaps.table`. A slope is followed by the bounds of its clamp.
LEVEL, BY_STEP, BY_WHOLE, RAMPS, KNOTS, SETTLED, FALL = 0, 1, 4, 7, 14, 22, 23


def raw_hazard(survival: Tensor) -> Tensor:
    """H: the cumulative hazard, which stays finite where a curve has reached 0."""
    survival = survival.clamp(min=0)
    return -(survival + LEAST * (1 - survival)).log()


def lift_at(edges: Tensor, lifts: Tensor, at: Tensor) -> tuple[Tensor, Tensor]:
    """The bin of each time, and how far log L has risen there since the bin's start."""
    starts, before = pad(edges[:-1], (1, 0)), pad(lifts[:-1], (1, 0), value=1.0)
    at = at.to(edges.dtype)
    index, slopes = search(edges[None, :-1], at.detach()), (lifts / before - 1) / (edges - starts)
    return index, (slopes[index] * (at.minimum(edges[-1:]) - starts[index])).log1p()


def standings(raw: Tensor, lifts: Tensor) -> tuple[Tensor, Tensor]:
    """For H at the edges [N, B]: M's rise in each bin, and M at its end."""
    lifted = lifts.log()
    own = (lifted - pad(lifted[:-1], (1, 0))).clamp(min=1e-12).to(raw.dtype)
    steps = (raw - pad(raw[:, :-1], (1, 0))).clamp(min=0) + own
    return steps, steps.cumsum(1)


def log_factors(table: Tensor, steps: Tensor, totals: Tensor) -> Tensor:
    """f [N, B], without the shift."""

    def line(values: Tensor, slope: int, low: int) -> Tensor:
        return table[slope] * values.maximum(table[low]).minimum(table[low + 1])

    so_far, whole = totals.log(), (steps * table[SETTLED]).sum(1, keepdim=True).log()
    found = table[LEVEL] + line(steps.log(), BY_STEP, BY_STEP + 1)
    found = found + line(whole, BY_WHOLE, BY_WHOLE + 1)
    for q in range(RAMP_COUNT):
        found = found + line(so_far, RAMPS + q, KNOTS + q)
    return found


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
        found = log_factors(maps.table.to(raw.dtype), steps, totals)
        found = found if maps.shift is None else found + maps.shift[:, None].to(found.dtype)
        factors = found.clamp(-MOST_LOG_FACTOR, MOST_LOG_FACTOR).exp()
        calibrated = (factors * steps).cumsum(1)
        starts = pad(raw[:, :-1], (1, 0)), pad(calibrated[:, :-1], (1, 0))
        settled = (calibrated * maps.table[SETTLED].to(raw.dtype)).amax(1, keepdim=True)
        return LiftedFactors(curves, maps, cubic, *starts, factors, calibrated[:, -1:], settled)

    def on_grid(self) -> Tensor:
        values = self.curves.values.to(self.curves.dtype)
        return mend(self._apply(values, self.curves.times))  # exp and log may wobble

    def at_times(self, at: Tensor) -> Tensor:
        at, (start, slope) = at.to(self.maps.edges.dtype), self._tail()
        inside = at.minimum(start)
        found = self._apply(evaluate(self.curves, inside, self.cubic).to(self.raw.dtype), inside)
        return (found - slope * (at - inside)).clamp(min=0).to(found.dtype)

    def inverse(self, probs: Tensor) -> Tensor:
        """In its bin, the time solves S(t) = level + tilt t, since L is a line there."""
        edges, lifts, (start, slope) = self.maps.edges, self.maps.lifts, self._tail()
        probs = probs.to(self.raw.dtype)
        target = -probs.clamp(min=torch.finfo(probs.dtype).tiny).log()
        index = search(self.calibrated[:, 1:].detach(), target.detach())
        risen = (target - take(self.calibrated, index)) / take(self.factors, index)
        level = (-(take(self.raw, index) + risen).to(edges.dtype)).exp()
        starts, growth = pad(edges[:-1], (1, 0)), lifts / pad(lifts[:-1], (1, 0), value=1.0)
        late = target > self.total
        tilt = torch.where(late, 0, level * ((growth - 1) / (edges - starts))[index])
        level = torch.where(late, level * growth[-1], level - tilt * starts[index])
        inside = invert(self.curves, (level - LEAST) / (1 - LEAST), self.cubic, tilt / (1 - LEAST))
        ends = torch.where(index == edges.shape[0] - 1, start, edges[index])
        inside = inside.minimum(ends.minimum(start)).maximum(starts[index])
        above = self.at_times(start) - probs
        beyond = torch.where(slope > 0, start + ratio(above.to(slope.dtype), slope), torch.inf)
        return torch.where(above > 0, beyond, inside)

    def _apply(self, survival: Tensor, at: Tensor) -> Tensor:
        index, lifted = lift_at(self.maps.edges, self.maps.lifts, at)
        risen = (raw_hazard(survival) - take(self.raw, index)).clamp(min=0)
        risen = risen + lifted.to(survival.dtype)
        return (-(take(self.calibrated, index) + take(self.factors, index) * risen)).exp()

    def _tail(self) -> tuple[Tensor, Tensor]:
        """Where it starts, [N or 1, 1], and how fast it falls, [N, 1]."""
        settled = (self.maps.edges * self.maps.table[SETTLED]).amax(0, keepdim=True)
        fallen = 1 - (-self.settled.to(settled.dtype)).exp()
        fallen = fallen.maximum(self.maps.table[FALL, :1])
        return self.curves.times[:, -1:].to(settled.dtype).maximum(settled), fallen / settled
