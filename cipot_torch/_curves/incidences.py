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
from typing import NamedTuple

import torch
from torch import Tensor

from .._inputs.incidence import join
from .._kernels import Curves
from .._kernels.operands import JOIN_FLOOR
from .._kernels.reference.causes import hazard_of, most_total
from .._support.tensors import allocate, eager_cpu, ratio, rows_of, search, tracks_grad, wide
from .._support.torch_internals import in_functorch
from .predictions import Predictions, reduce_in_blocks

# The knots past the grid, as multiples of its end. They are 6% apart at first, and then ever
# further, so that the last is at 7e10.
_LATER_COUNT = 48
_KNOTS_PER_DOUBLING = 12
_EXTRA_DOUBLINGS = 32
_LATER = [
    2 ** (knot / _KNOTS_PER_DOUBLING + _EXTRA_DOUBLINGS * (knot / _LATER_COUNT) ** 6)
    for knot in range(1, _LATER_COUNT + 1)
]


class Knots(NamedTuple):
    """P times at which the incidence of each of K causes is known."""

    times: Tensor  # [N or 1, P], in the widest float
    curves: Tensor  # [N, K, P], the C_k
    joined: Tensor  # [N, K, P], the incidence

    def step_of(self, at: Tensor) -> Tensor:
        """[N, K, M]: the knot that ends the step in which each of `at` [N or 1, M] lies."""
        index = search(self.times, at.detach().to(self.times.dtype), right=True)
        index = index.clamp(max=self.times.shape[1] - 1)[:, None]
        return index.expand(*self.curves.shape[:2], -1)

    def incidence(self, at: Tensor, curves_at: Tensor) -> Tensor:
        """[N, K, M] at the times `at`, given the causes' curves [N, K, M] at those times."""
        step = self.step_of(at)
        incidence_start, incidence_end = _around(self.joined, step, implied=0)
        hazard_start, hazard_end = map(hazard_of, _around(self.curves, step, implied=1))
        event_free = (-hazard_start.sum(1, keepdim=True)).exp()
        gain = _gain(
            so_far=hazard_of(curves_at) - hazard_start,
            to_end=hazard_end - hazard_start,
            shares=_shares(hazard_end - hazard_start),
        )
        return (incidence_start + event_free * gain).minimum(incidence_end)


class Incidences(NamedTuple):
    """The incidence of K causes for N subjects, from one survival curve for each cause.

    The causes' curves are in the widest float, since a curve near 1 must hold a tiny risk.
    """

    causes: list[Predictions]  # each one's survival curves, with their maps if it has any
    curves: Tensor  # [N, K, T]: those on the grid
    joined: Tensor  # [N, K, T]: the incidence on the grid
    dtype: torch.dtype  # of the results
    given: Tensor | None = None  # as in `Predictions`

    @staticmethod
    def of(causes: list[Predictions], dtype: torch.dtype) -> "Incidences":
        """Join the causes, which share one grid."""
        on_grid = [
            cause.curves.values if cause.maps is None else cause.on_grid(None) for cause in causes
        ]
        curves = _stack_causes(on_grid)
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
        grid_end = times[:, -1:]
        unit = grid_end + (grid_end == 0)  # 1 for a grid that ends at 0
        later = unit * times.new_tensor(_LATER)
        later = later.clamp(max=torch.finfo(torch.float32).max).maximum(grid_end)
        curves = torch.cat([self.curves, self.curves_at(later)], 2)
        return Knots(torch.cat([times, later], 1), curves, join(curves))

    def _knots_for(self, *queries: Tensor) -> Knots:
        """Only those on the grid, if it costs nothing to see that no query goes past it."""
        times = self.times.to(wide(self.times.device))
        readable = eager_cpu(times) and not in_functorch()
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
        curves_start, curves_end = _around(knots.curves, knots.step_of(given), implied=1)

        hazard_given = hazard_of(curves_given)
        hazard_to_end = (hazard_of(curves_end) - hazard_given).clamp(min=0)
        shares = _shares(hazard_of(curves_end) - hazard_of(curves_start))
        in_step = _gain(hazard_of(curves_at) - hazard_given, hazard_to_end, shares)

        renewed_curves = _relative(knots.curves, curves_end)
        renewed = Knots(knots.times, renewed_curves, join(renewed_curves))
        past_step = renewed.incidence(at, _relative(curves_at, curves_end))
        outlasts_step = (-hazard_to_end.sum(1, keepdim=True)).exp()
        incidence = in_step + outlasts_step * past_step

        vanished = has_vanished(curves_given)
        shares_so_far = _shares(knots.incidence(given, curves_given))
        return torch.where(vanished, shares_so_far, incidence) * (at > given)[:, None]


def _stack_causes(curves: list[Tensor]) -> Tensor:
    """[N, K, T] from K of [N, T]. Plain CPU tensors are written into memory from `allocate`."""
    first = curves[0]
    if (
        eager_cpu(first)
        and not any(map(tracks_grad, curves))
        and type(first) is Tensor
        and not in_functorch()
    ):
        subjects, points = first.shape
        stacked = allocate((subjects, len(curves), points), first.dtype, first.device)
        return torch.stack(curves, 1, out=stacked)
    return torch.stack(curves, 1)


def _relative(curves: Tensor, start: Tensor) -> Tensor:
    """`curves / start`, at most 1. It is taken in logarithms, which keep the gradient finite."""
    return (hazard_of(start) - hazard_of(curves)).clamp(max=0).exp()


def has_vanished(curves: Tensor) -> Tensor:
    """[N, 1, M] for [N, K, M]: whether a cause's curve is too near its floor to fall further."""
    return hazard_of(curves).amax(1, keepdim=True) >= -math.log(JOIN_FLOOR[curves.dtype]) / 2


def _around(table: Tensor, step: Tensor, implied: int) -> tuple[Tensor, Tensor]:
    """[N, K, M] each: `table` [N, K, P] at each step's start and end. It starts at `implied`."""
    before = table.gather(2, (step - 1).clamp(min=0)).masked_fill(step == 0, implied)
    return before, table.gather(2, step)


def _shares(amounts: Tensor) -> Tensor:
    """[N, K, M]: each cause's part of the sum over the causes, or 0 where there is nothing."""
    amounts = amounts.clamp(min=0)
    return ratio(amounts, amounts.sum(1, keepdim=True))


def _gain(so_far: Tensor, to_end: Tensor, shares: Tensor) -> Tensor:
    """[N, K, M]: the module's formula over F(a).

    `so_far` is H_k(b) - H_k(a), `to_end` is H_k(e) - H_k(a), and `shares` are the s_k.
    """
    to_end = to_end.clamp(min=0)
    so_far = so_far.clamp(min=0)
    so_far = torch.where(so_far > to_end, to_end, so_far)
    total_so_far = so_far.sum(1, keepdim=True)
    outlasts_step = (-to_end.sum(1, keepdim=True)).exp()  # F(e) / F(a)
    along_curve = outlasts_step * so_far
    fall = -(-total_so_far).expm1()  # 1 - F(b) / F(a)
    return along_curve + shares * (fall - outlasts_step * total_so_far).clamp(min=0)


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
        """[N, M] chances that this cause has not happened by `at` [N or 1, M]."""
        return 1 - self.whole.at(at)[:, self.cause].to(self.curves.dtype)

    def reduce(self, at: Tensor, summary: Callable[[Tensor, slice], Tensor]) -> Tensor:
        """`reduce_in_blocks` of these curves."""
        return reduce_in_blocks(self, at, summary)
