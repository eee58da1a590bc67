"""Continuous curves, raw or calibrated: what every reader of a model's predictions calls."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from . import _kernels as kernels
from ._inputs.arrays import ArrayLike
from ._inputs.checks import Checks
from ._inputs.curves import accept, read_query
from ._kernels import AnyMaps, Curves
from ._outcomes import Outcomes
from ._scores import Intervals, to_intervals
from ._tensors import gather_blocks, rows_of, wide


class Predictions(NamedTuple):
    """Curves that are not verified yet need `checks`, to which the kernel's verdict is added."""

    curves: Curves
    interpolation: str
    maps: AnyMaps | None = None

    def select(self, rows: slice | Tensor) -> "Predictions":
        maps = None if self.maps is None else self.maps.select(rows)
        return Predictions(self.curves.select(rows), self.interpolation, maps)

    def on_grid(self, checks: Checks) -> Tensor:
        """[N, T] calibrated curves."""
        assert self.maps is not None
        reading = kernels.on_grid(self.curves, self.maps, self.interpolation == "pchip")
        return accept(reading, self.curves, checks)

    def survival(self, at: Tensor, checks: Checks | None = None, exact: bool = False) -> Tensor:
        """[N, M] probabilities for `at` [N or 1, M]. `exact` skips rounding to the dtype."""
        reading = kernels.at_times(self.curves, self.maps, at, self.interpolation == "pchip", exact)
        return accept(reading, self.curves, checks)

    def inverse(self, probs: Tensor, checks: Checks | None = None) -> Tensor:
        """[N, M] first times at or below `probs` [N or 1, M]."""
        reading = kernels.inverse(self.curves, self.maps, probs, self.interpolation == "pchip")
        return accept(reading, self.curves, checks)

    def answer_at(self, at: ArrayLike, checks: Checks) -> Tensor:
        """`survival` for a user's query. Ends the checks."""
        query, scalar = read_query("at", at, self.curves.values, checks, by_kernel=True)
        result = checks.guard(self.survival(query, checks))
        return result.select(1, 0) if scalar else result

    def answer_inverse(self, probs: ArrayLike, checks: Checks) -> Tensor:
        """`inverse` for a user's query. Ends the checks."""
        query, scalar = read_query("probs", probs, self.curves.values, checks, 1, by_kernel=True)
        result = checks.guard(self.inverse(query, checks))
        return result.select(1, 0) if scalar else result

    def reduce(self, at: Tensor, summary: Callable[[Tensor, slice], Tensor]) -> Tensor:
        """`summary(S(at), rows)` over blocks of subjects, so that [N, M] is never held."""
        return gather_blocks(
            lambda rows: summary(self.select(rows).survival(rows_of(at, rows)), rows),
            kernels.row_blocks(self.curves.values, 2 * at.shape[1]),
            self.curves.values.shape[0],
        )

    def scores(
        self,
        outcomes: Outcomes,
        resolution: float,
        checks: Checks | None = None,
        exact: bool = False,
    ) -> Intervals:
        """Each subject's curve at its own time, and `resolution` before it."""
        low, high = self.bounds(outcomes, resolution, checks, exact)
        return Intervals(low * outcomes.event, high, outcomes.event)

    def bounds(
        self, outcomes: Outcomes, resolution: float, checks: Checks | None, exact: bool
    ) -> tuple[Tensor, Tensor]:
        """Of the `scores`, but that the lower one of the censored is not yet 0."""
        at = outcomes.duration[:, None]
        if not resolution:
            return (self.survival(at, checks, exact)[:, 0],) * 2
        at = at.to(wide(at.device))
        at = torch.cat([at, at - resolution], dim=1)
        values = self.survival(at.clamp(min=0), checks, exact)
        # Before time 0 a curve is 1, even if it starts lower.
        upper = torch.where(at[:, -1] < 0, 1, values[:, -1])
        return values[:, 0], to_intervals(values[:, 0], upper, outcomes.event).high
