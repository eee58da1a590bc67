"""A shared map as a sum of clamped ramps: the CPU's kernel, and the compiler's.

Every step is monotone under rounding, so the sum never reverses two values.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import leaky_relu_


def ramp_table(knots: Tensor, heights: Tensor) -> Tensor:
    """Rows start, width, slope of `g(x) = g(0) + sum(slope * clamp(x - start, 0, width))`.

    A jump is a ramp that is one float wide.
    """
    start = knots[:-1]
    end = torch.maximum(knots[1:], start.nextafter(start + 1))
    width = (end - start).clamp(min=torch.finfo(knots.dtype).tiny)
    return torch.stack([start, width, heights.diff() / width])


def add_fused(table: Tensor, base: Tensor, x: Tensor) -> Tensor:
    """g(x) as one expression, for a compiler to fuse."""
    y = base
    for k in range(table.shape[1]):
        # Compiled, `where` is far cheaper than `clamp`, which also has to carry NaN.
        part = x - table[0, k]
        part = torch.where(part < 0, 0, torch.where(part > table[1, k], table[1, k], part))
        y = y + part * table[2, k]
    return torch.where((x >= 1) | (y > 1), 1, y)


class _Term(NamedTuple):
    """`slope * leaky_relu(clamp(x - centre, low, high), tilt)`: one ramp, or two that meet."""

    centre: Tensor
    low: float
    high: float
    tilt: float
    slope: float


class InPlace:
    """g(x) on two buffers that stay in the cache. A ramp takes three passes, and a pair four."""

    def __init__(self, table: Tensor, base: float) -> None:
        self._base = base
        self._below_one = 1 - torch.finfo(table.dtype).eps / 2
        self._first, *ramps = [
            _Term(start, 0, width, 0, slope)
            for start, width, slope in zip(table[0], *table[1:].tolist())
        ]
        self._others: list[_Term] = []
        while ramps:
            term = ramps.pop()
            left = ramps[-1] if ramps else term
            if left.centre < term.centre and 1e-9 * term.slope < left.slope < 1e9 * term.slope:
                term = term._replace(low=-ramps.pop().high, tilt=left.slope / term.slope)
            self._others.append(term)
        self._others_at_zero = self._add_others(table.new_zeros(1), table.new_zeros(1))[0]

    def __call__(self, x: Tensor) -> Tensor:
        part = torch.empty_like(x)
        # The first ramp is added to an exact 0, so that tiny probabilities keep their digits.
        y = self._add_others(x, part).sub_(self._others_at_zero)
        y.add_(torch.clamp_max(x, self._first.high, out=part), alpha=self._first.slope)
        if self._base:
            y.add_(self._base)
        # Adds 1 where x is 1, and 0 elsewhere.
        return y.add_(torch.threshold(x, self._below_one, 0, out=part)).clamp_max_(1)

    def _add_others(self, x: Tensor, part: Tensor) -> Tensor:
        y = torch.zeros_like(x)
        for centre, low, high, tilt, slope in self._others:
            torch.sub(x, centre, out=part).clamp_(low, high)
            y.add_(leaky_relu_(part, tilt) if low else part, alpha=slope)
        return y
