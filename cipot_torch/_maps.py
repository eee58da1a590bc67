"""The calibration map g: increasing and piecewise linear on [0, 1].

Equal knots make a jump, where g takes the lowest of their heights. g(1) = 1. Both kernels are
built from steps that are monotone under rounding, so g never reverses two values.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ._tensors import eager_cpu, ratio, search, take, tracks_grad

# Ramps cost three passes for each segment. Past this many, a search is cheaper.
MOST_RAMPS = 40


class Map(NamedTuple):
    knots: Tensor  # [N or 1, K], from 0 to 1
    heights: Tensor  # [N or 1, K], from g(0) to 1
    ramps: Tensor | None = None  # `ramp_table` of a map that all subjects share

    def apply(self, x: Tensor) -> Tensor:
        """g(x) for x of shape [N, M], within [0, 1]."""
        if self.ramps is None or tracks_grad(x) or self.ramps.shape[1] > MOST_RAMPS:
            return self._apply_by_search(x)
        if eager_cpu(x):
            return self._add_ramps_in_place(x, self.ramps)
        if torch.compiler.is_compiling():
            return self._add_ramps_fused(x, self.ramps)
        return self._apply_by_search(x)

    def apply_with_tail(self, x: Tensor) -> Tensor:
        """g of `evaluate`'s output. Past the raw curve's end, g(0) falls by the tail rule."""
        overrun = x.clamp(-1e30, 0) * (x < 0) * (1 - self.heights[:, :1])
        return (self.apply(x.clamp(min=0)) + overrun).clamp(min=0)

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

    def _add_ramps_in_place(self, x: Tensor, ramps: Tensor) -> Tensor:
        y = torch.full_like(x, self.heights[0, 0].item())
        part = torch.empty_like(x)
        for start, width, slope in zip(ramps[0].unbind(), *ramps[1:].tolist()):
            y.add_(torch.sub(x, start, out=part).clamp_(0, width), alpha=slope)
        return torch.maximum(y, torch.floor(x, out=part), out=y).clamp_(max=1)

    def _add_ramps_fused(self, x: Tensor, ramps: Tensor) -> Tensor:
        y = self.heights[0, 0]
        for k in range(ramps.shape[1]):
            # Compiled, `where` is far cheaper than `clamp`, which also has to carry NaN.
            part = x - ramps[0, k]
            part = torch.where(part < 0, 0, torch.where(part > ramps[1, k], ramps[1, k], part))
            y = y + part * ramps[2, k]
        return torch.where((x >= 1) | (y > 1), 1, y)


def ramp_table(knots: Tensor, heights: Tensor) -> Tensor:
    """Rows start, width, slope of `g(x) = g(0) + sum(slope * clamp(x - start, 0, width))`.

    A jump is a ramp that is one float wide. Slopes round down, so that g at a knot does not
    exceed its height.
    """
    start, rise = knots[:-1], heights.diff()
    end = torch.maximum(knots[1:], start.nextafter(start + 1))
    width = (end - start).clamp(min=torch.finfo(knots.dtype).tiny)
    slope = rise / width
    too_steep = slope.double() * width.double() > rise
    return torch.stack([start, width, torch.where(too_steep, slope.nextafter(slope * 0), slope)])
