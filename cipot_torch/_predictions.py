"""Continuous curves, raw or calibrated: what every reader of a model's predictions calls."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ._curves import Curves, is_clean
from ._interpolation import QUERY_COST, evaluate, invert
from ._maps import Map
from ._scores import Intervals, to_intervals
from ._tensors import may_branch, rows_of, wide


class Predictions(NamedTuple):
    curves: Curves
    interpolation: str
    maps: Callable[[Curves, Tensor | None], Map] | None = None  # of a block, given its keys
    key: Tensor | None = None  # [N]: what `maps` needs to know about each subject
    map_cost: int = 0  # numbers that `maps` makes for each subject

    def select(self, rows: slice | Tensor) -> "Predictions":
        return self._replace(curves=self.curves.select(rows), key=self._key_of(rows))

    def on_grid(self) -> Tensor:
        """[N, T] calibrated curves."""

        def kernel(block: Curves, rows: slice) -> Tensor:
            assert self.maps is not None
            return self.maps(block, self._key_of(rows)).apply(block.values.to(block.dtype))

        def run(curves: Curves) -> Tensor:
            return curves.map_rows(kernel, max(curves.values.shape[1], self.map_cost))

        values, times, rough = self.curves
        if rough and may_branch(values):  # mending does not fuse, and is rarely needed
            clean, mended = (lambda: run(Curves(values, times))), (lambda: run(self.curves))
            return torch.cond(is_clean(values), clean, mended)
        return run(self.curves)

    def reduce(
        self, at: Tensor, summary: Callable[[Tensor, slice], Tensor], exact: bool = False
    ) -> Tensor:
        """`summary(S(at), rows)` over blocks of subjects. `exact` skips rounding to the dtype."""

        def kernel(block: Curves, rows: slice) -> Tensor:
            raw = evaluate(block, rows_of(at, rows), self.interpolation)
            raw = raw if exact else raw.to(block.dtype)
            if self.maps is None:
                return summary(raw.clamp(min=0), rows)
            return summary(self.maps(block, self._key_of(rows)).apply_with_tail(raw), rows)

        return self.curves.map_rows(kernel, max(QUERY_COST * at.shape[1], self.map_cost))

    def survival(self, at: Tensor) -> Tensor:
        """[N, M] probabilities for `at` of shape [N or 1, M]."""
        return self.reduce(at, lambda values, rows: values)

    def inverse(self, probs: Tensor) -> Tensor:
        """[N, M] first times at or below `probs` of shape [N or 1, M]."""
        dtype = torch.promote_types(self.curves.times.dtype, self.curves.dtype)

        def kernel(block: Curves, rows: slice) -> Tensor:
            p = rows_of(probs, rows).to(block.dtype)
            if self.maps is None:
                return invert(block, p, self.interpolation).to(dtype)
            g = self.maps(block, self._key_of(rows))
            return (invert(block, g.invert(p), self.interpolation) * g.tail_stretch(p)).to(dtype)

        width = max(QUERY_COST * probs.shape[1], self.curves.values.shape[1], self.map_cost)
        return self.curves.map_rows(kernel, width)

    def scores(
        self, event: Tensor, duration: Tensor, resolution: float, exact: bool = False
    ) -> Intervals:
        """Each subject's curve at its own time, and `resolution` before it."""
        at = duration.to(wide(duration.device))[:, None]
        at = torch.cat([at, at - resolution], dim=1) if resolution else at
        values = self.reduce(at.clamp(min=0), lambda values, rows: values, exact)
        # Before time 0 a curve is 1, even if it starts lower.
        return to_intervals(values[:, 0], torch.where(at[:, -1] < 0, 1, values[:, -1]), event)

    def _key_of(self, rows: slice | Tensor) -> Tensor | None:
        return None if self.key is None else self.key[rows]
