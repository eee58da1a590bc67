"""Apply and invert maps. Every step is monotone under rounding, so g never reverses two values."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._support.tensors import detach_tiny, ratio, rows_of, search, take
from ..operands import Maps


def spell_out(maps: Maps) -> "Map":
    """The maps as one row for each subject, or one for all."""
    if maps.row is None:
        return Map(maps.knots, maps.heights)
    heights = maps.heights[maps.row]
    if maps.share is not None:
        # Not lerp: a sum of two rising rows rises under rounding too.
        share = maps.share[:, None]
        heights = ((1 - share) * heights + share * maps.heights[maps.row + 1]).clamp(max=1)
    return Map(rows_of(maps.knots, maps.row), heights)


class Map(NamedTuple):
    knots: Tensor  # [N or 1, K]
    heights: Tensor  # [N or 1, K]

    def apply(self, x: Tensor) -> Tensor:
        """g(x) for x of shape [N, M], within [0, 1]."""
        left, right, low, high = self._segments(search(self.knots, x.detach()))
        y = (low + ratio(x - left, right - left) * (high - low)).clamp(max=high)
        return torch.where(x >= 1, 1, y)

    def slopes(self, x: Tensor) -> Tensor:
        """The derivative of `apply`. It stays finite, so that a gradient of 0 stays 0."""
        left, right, low, high = self._segments(search(self.knots, x))
        return torch.where(x >= 1, 0, ratio(high - low, right - left).clamp(max=3e38) + (x - x))

    def apply_with_tail(self, x: Tensor) -> Tensor:
        """g of `evaluate`'s output. Past the raw curve's end, g(0) falls by the tail rule."""
        overrun = x.clamp(-1e30, 0.0) * (x < 0) * (1 - self.heights[:, :1])
        inside = detach_tiny(x.clamp(min=0))  # g may be steep enough there to overflow a gradient
        return (self.apply(inside) + overrun).clamp(min=0)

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
