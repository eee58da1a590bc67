"""The incidence of competing causes at any time, raw or calibrated.

Cause k has a curve C_k(t) = exp(-H_k(t)). With H the sum of the H_k, the chance of no event is
F(t) = exp(-H(t)) at every time. At the knots, which are the grid's times and some past it, `join`
shares its fall among the causes. From a to b, within a step that ends at e, cause k gains

    F(e) (H_k(b) - H_k(a)) + s_k (F(a) - F(b) - F(e) (H(b) - H(a))),

where s_k is its share of the whole step's hazard. The first term follows the cause's own curve.
Neither term ever falls, the gains sum to F(a) - F(b), and a whole step gives what `join` gives.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._inputs.incidence import join
from .._kernels import Curves
from .._kernels.operands import JOIN_FLOOR
from .._kernels.reference.causes import hazard_of, most_total
from .._support.tensors import allocate, eager_cpu, ratio, rows_of, search, tracks_grad, wide
from .predictions import Predictions

# The knots past the grid, as multiples of its end. They are 6% apart at first, and reach 7e10.
_LATER = [2 ** (i / 12 + 32 * (i / 48) ** 6) for i in range(1, 49)]


class Knots(NamedTuple):
    times: Tensor  # [N or 1, P], in the widest float
    curves: Tensor  # [N, K, P]
    joined: Tensor  # [N, K, P]

    def step_of(self, at: Tensor) -> Tensor:
        """[N, K, M]: the knot that ends the step in which each time lies."""
        index = search(self.times, at.detach().to(self.times.dtype), right=True)
        index = index.clamp(max=self.times.shape[1] - 1)[:, None]
        return index.expand(*self.curves.shape[:2], -1)

    def incidence(self, at: Tensor, curves_at: Tensor) -> Tensor:
        """[N, K, M], given the causes' curves [N, K, M] at those times."""
        step = self.step_of(at)
        low, high = _around(self.joined, step, 0)
        start, end = map(hazard_of, _around(self.curves, step, 1))
        free = (-start.sum(1, keepdim=True)).exp()
        gain = _gain(hazard_of(curves_at) - start, end - start, _shares(end - start))
        return (low + free * gain).minimum(high)


class Incidences(NamedTuple):
    """The causes' curves are in the widest float, since a curve near 1 must hold a tiny risk."""

    causes: list[Predictions]  # each one's survival curves, with their maps if it has any
    curves: Tensor  # [N, K, T]: those on the grid
    joined: Tensor  # [N, K, T]
    dtype: torch.dtype  # of the results
    given: Tensor | None = None  # as in `Predictions`

    @staticmethod
    def of(causes: list[Predictions], dtype: torch.dtype) -> "Incidences":
        parts = [own.curves.values if own.maps is None else own.on_grid(None) for own in causes]
        (count, points), first = parts[0].shape, parts[0]
        if (
            eager_cpu(first)
            and not any(map(tracks_grad, parts))
            and type(first) is Tensor
            and not torch._C._are_functorch_transforms_active()
        ):
            curves = torch.stack(
                parts, 1, out=allocate((count, len(parts), points), first.dtype, first.device)
            )
        else:
            curves = torch.stack(parts, 1)
        return Incidences(causes, curves, join(curves), dtype)

    @property
    def times(self) -> Tensor:
        return self.causes[0].curves.times

    def select(self, rows: slice | Tensor) -> "Incidences":
        given = None if self.given is None else rows_of(self.given, rows)
        causes = [cause.select(rows) for cause in self.causes]
        return Incidences(causes, self.curves[rows], self.joined[rows], self.dtype, given)

    def at(self, at: Tensor | None) -> Tensor:
        """[N, K, M] for `at` [N or 1, M], and without it on the grid."""
        if self.given is not None:
            incidence = self._after(self.given, self.times if at is None else at)
        elif at is None:
            incidence = self.joined
        else:
            incidence = self._knots_for(at).incidence(at, self.curves_at(at))
        return incidence.to(self.dtype) * most_total(len(self.causes), self.dtype)

    def curves_at(self, at: Tensor) -> Tensor:
        """[N, K, M]: each cause's curve, whatever is `given`."""
        return torch.stack([cause.survival(at) for cause in self.causes], 1)

    def knots(self) -> Knots:
        """On the grid and past it."""
        times = self.times.to(wide(self.times.device))
        last = times[:, -1:]
        later = (last + (last == 0)) * times.new_tensor(_LATER)
        later = later.clamp(max=torch.finfo(torch.float32).max).maximum(last)
        curves = torch.cat([self.curves, self.curves_at(later)], 2)
        return Knots(torch.cat([times, later], 1), curves, join(curves))

    def _knots_for(self, *queries: Tensor) -> Knots:
        times = self.times.to(wide(self.times.device))
        readable = eager_cpu(times) and not torch._C._are_functorch_transforms_active()
        if readable and all((query <= times[:, -1:]).all() for query in queries):
            return Knots(times, self.curves, self.joined)
        return self.knots()

    def _after(self, given: Tensor, at: Tensor) -> Tensor:
        """(I(at) - I(given)) / F(given), from ratios of curves, since F may be below I's rounding.

        It is the gain in the rest of the step that holds `given`, and that of a subject who starts
        anew at this step's end. Whoever has vanished has the event at once, with the shares so far.
        """
        knots = self._knots_for(at, given)
        curves_given = self.curves_at(given)
        curves_at = self.curves_at(at)
        curves_start, curves_end = _around(knots.curves, knots.step_of(given), 1)
        hazard_given = hazard_of(curves_given)
        rest = (hazard_of(curves_end) - hazard_given).clamp(min=0)
        shares = _shares(hazard_of(curves_end) - hazard_of(curves_start))
        in_step = _gain(hazard_of(curves_at) - hazard_given, rest, shares)
        renewed = relative(knots.curves, curves_end)
        anew = Knots(knots.times, renewed, join(renewed))
        past_step = anew.incidence(at, relative(curves_at, curves_end))
        incidence = in_step + (-rest.sum(1, keepdim=True)).exp() * past_step
        incidence = torch.where(
            has_vanished(curves_given), _shares(knots.incidence(given, curves_given)), incidence
        )
        return incidence * (at > given)[:, None]


def relative(curves: Tensor, start: Tensor) -> Tensor:
    """`curves / start`, at most 1. It is taken in logarithms, which keep the gradient finite."""
    return (hazard_of(start) - hazard_of(curves)).clamp(max=0).exp()


def has_vanished(curves: Tensor) -> Tensor:
    """[N, 1, M] for [N, K, M]: whether a cause's curve is too near its floor to fall further."""
    return hazard_of(curves).amax(1, keepdim=True) >= -math.log(JOIN_FLOOR[curves.dtype]) / 2


def _around(table: Tensor, step: Tensor, implied: int) -> tuple[Tensor, Tensor]:
    """The values at each step's start and end. Before the first knot they are `implied`."""
    before = table.gather(2, (step - 1).clamp(min=0)).masked_fill(step == 0, implied)
    return before, table.gather(2, step)


def _shares(amounts: Tensor) -> Tensor:
    amounts = amounts.clamp(min=0)
    return ratio(amounts, amounts.sum(1, keepdim=True))


def _gain(so_far: Tensor, to_end: Tensor, shares: Tensor) -> Tensor:
    """The module's formula over F(a), from each cause's H_k(b) - H_k(a) and H_k(e) - H_k(a)."""
    to_end = to_end.clamp(min=0)
    so_far = so_far.clamp(min=0)
    so_far = torch.where(so_far > to_end, to_end, so_far)
    total = so_far.sum(1, keepdim=True)
    staying = (-to_end.sum(1, keepdim=True)).exp()
    return staying * so_far + shares * (-(-total).expm1() - staying * total).clamp(min=0)


class OneCause(NamedTuple):
    """1 less one cause's incidence, which the report reads as it reads `Predictions`."""

    whole: Incidences
    cause: int  # from 0

    @property
    def curves(self) -> Curves:
        return self.whole.causes[self.cause].curves

    def select(self, rows: slice | Tensor) -> "OneCause":
        return OneCause(self.whole.select(rows), self.cause)

    def survival(self, at: Tensor) -> Tensor:
        return 1 - self.whole.at(at)[:, self.cause].to(self.curves.dtype)

    def reduce(self, at: Tensor, summary: Callable[[Tensor, slice], Tensor]) -> Tensor:
        reader: Any = self
        return Predictions.reduce(reader, at, summary)
