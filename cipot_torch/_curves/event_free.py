"""The time free of every competing cause: the product of the causes' curves, at any time."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import _kernels as kernels
from .._inputs.arrays import ArrayLike
from .._inputs.checks import Checks
from .._inputs.curves import read_given, read_query
from .._kernels import Curves
from .._support.tensors import gather_blocks, ratio, rows_of, running_min, search, take
from .incidences import Incidences, has_vanished
from .quadrature import area_under, nodes_for

# `inverse` cuts a step into so many parts, so many times over. Each round reads all the curves.
_PARTS = 4
_ROUNDS = {torch.float64: 10, torch.float32: 5}


class EventFree(NamedTuple):
    """1 less the sum of the incidence, which a calibrator asks as it asks `Predictions`."""

    whole: Incidences

    @property
    def curves(self) -> Curves:
        """The first cause's, for their grid and device."""
        return self.whole.causes[0].curves

    def after(self, given: ArrayLike | None, checks: Checks) -> "EventFree":
        """For a user's `given`."""
        if given is None:
            return self
        return EventFree(self.whole._replace(given=read_given(given, self.curves.values, checks)))

    def answer_inverse(self, probs: ArrayLike, checks: Checks) -> Tensor:
        """`inverse` for a user's query. Ends the checks."""
        query, scalar = read_query("probs", probs, self.curves.values, checks, 1)
        return self._answer(self.inverse(query), scalar, checks)

    def answer_mean(self, up_to: ArrayLike, checks: Checks) -> Tensor:
        """`restricted_mean` for a user's query. Ends the checks."""
        query, scalar = read_query("up_to", up_to, self.curves.values, checks)
        return self._answer(self.restricted_mean(query), scalar, checks)

    def inverse(self, probs: Tensor) -> Tensor:
        """[N, M] first times at or below `probs` [N or 1, M], or inf."""

        def compute(rows: slice) -> Tensor:
            return EventFree(self.whole.select(rows))._inverse(rows_of(probs, rows))

        width = len(self.whole.causes) * (self.curves.times.shape[1] + _PARTS * probs.shape[1])
        parts = kernels.row_blocks(self.curves.values, width)
        return gather_blocks(compute, parts, self.curves.values.shape[0])

    def restricted_mean(self, up_to: Tensor) -> Tensor:
        """[N, M] areas for `up_to` [N or 1, M]."""

        def compute(rows: slice) -> Tensor:
            block = EventFree(self.whole.select(rows))
            ends = [cause.inverse(up_to.new_zeros(1, 1)) for cause in block.whole.causes]
            end = torch.stack(ends).amin(0).detach()
            return area_under(block._product, block.curves.times, rows_of(up_to, rows), end)

        width = len(self.whole.causes) * up_to.shape[1] * nodes_for(self.curves.times.shape[1])
        parts = kernels.row_blocks(self.curves.values, width)
        return gather_blocks(compute, parts, self.curves.values.shape[0])

    def _answer(self, times: Tensor, scalar: bool, checks: Checks) -> Tensor:
        dtype = torch.promote_types(self.curves.times.dtype, self.whole.dtype)
        result = checks.guard(times.to(dtype))
        return result.select(1, 0) if scalar else result

    def _product(self, at: Tensor) -> Tensor:
        return self.whole.curves_at(at).prod(1)

    def _inverse(self, probs: Tensor) -> Tensor:
        given = self.whole.given
        probs = probs.to(self.curves.dtype)
        if given is None:
            return self._first_at(probs)
        given = given.to(probs.dtype)
        curves_given = self.whole.curves_at(given)
        start = curves_given.prod(1)
        gone = has_vanished(curves_given)[:, 0] | (start == 0)
        return torch.where(gone, given, self._first_at(probs * start).maximum(given))

    def _first_at(self, levels: Tensor) -> Tensor:
        """The knots give the step, sections narrow it, and a secant ends with the gradient."""
        with torch.no_grad():
            knots = self.whole.knots()
            count = knots.times.shape[1]
            step = search(-running_min(knots.curves.prod(1)), -levels.detach())
            low = take(pad(knots.times, (1, 0)), step)
            high = take(knots.times, step.clamp(max=count - 1))
            cuts = torch.arange(1, _PARTS, dtype=low.dtype, device=low.device)
            width = high - low
            for _ in range(_ROUNDS[low.dtype]):
                width = width / _PARTS
                tried = low[..., None] + width[..., None] * cuts
                free = self._product(tried.flatten(1)).unflatten(1, tried.shape[1:])
                low = low + width * (free > levels[..., None]).sum(2)
            high = (low + width).minimum(high)
        above, below = self._product(torch.cat([low, high], 1)).tensor_split(2, 1)
        fall = above - below
        readable = fall > torch.finfo(fall.dtype).tiny ** 0.5  # or else the gradient overflows
        share = ratio(above - levels, fall * readable).clamp(0, 1)
        return torch.where(step == count, torch.inf, low + (high - low) * share)
