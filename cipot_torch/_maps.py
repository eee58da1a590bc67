"""The calibration map g: increasing and piecewise linear on [0, 1].

Equal knots make a jump, where g takes the lowest of their heights. g(1) = 1. Every kernel is
built from steps that are monotone under rounding, so g never reverses two values.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ._ramps import InPlace, add_fused
from ._tensors import ratio, search, take, tracks_grad

# Ramps cost passes for each segment. Past this many, a search is cheaper.
MOST_RAMPS = 60


class Map(NamedTuple):
    knots: Tensor  # [N or 1, K], from 0 to 1
    heights: Tensor  # [N or 1, K], from g(0) to 1
    ramps: Tensor | None = None  # `ramp_table` of a map that all subjects share
    in_place: InPlace | None = None  # of those ramps

    def apply(self, x: Tensor) -> Tensor:
        """g(x) for x of shape [N, M], within [0, 1]."""
        if self.ramps is not None and self.ramps.shape[1] <= MOST_RAMPS and not tracks_grad(x):
            if torch.compiler.is_compiling():
                return add_fused(self.ramps, self.heights[0, 0], x)
            if x.is_cpu and self.in_place is not None:
                return self.in_place(x)
        return self._apply_by_search(x)

    def apply_with_tail(self, x: Tensor) -> Tensor:
        """g of `evaluate`'s output. Past the raw curve's end, g(0) falls by the tail rule."""
        overrun = x.clamp(-1e30, 0) * (x < 0) * (1 - self.heights[:, :1])
        # Only the search never lifts a knot above its height, which tied scores depend on.
        return (self._apply_by_search(x.clamp(min=0)) + overrun).clamp(min=0)

    def invert(self, p: Tensor) -> Tensor:
        """The largest x with g(x) <= p, or 0 where p < g(0). `p` has shape [N or 1, M]."""
        left, right, low, high = self._segments(search(self.heights, p.detach(), right=True))
        x = torch.minimum(left + ratio(p - low, high - low).clamp(0, 1) * (right - left), right)
        return torch.where(p >= 1, 1, x.clamp(max=1 - torch.finfo(x.dtype).eps / 2))

    def tail_stretch(self, p: Tensor) -> Tensor:
        """By what factor the time of falling to `p` exceeds the raw curve's end, if p < g(0)."""
        return ratio(1 - p, 1 - self.heights[:, :1]).clamp(min=1)

    def _segments(self, index: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        end = index.clamp(1, self.knots.shape[1] - 1)
        start = end - 1
        knots, heights = self.knots, self.heights
        return take(knots, start), take(knots, end), take(heights, start), take(heights, end)

    def _apply_by_search(self, x: Tensor) -> Tensor:
        left, right, low, high = self._segments(search(self.knots, x.detach()))
        y = (low + ratio(x - left, right - left) * (high - low)).clamp(max=high)
        return torch.where(x >= 1, 1, y)
