"""Subjects as score intervals: where S(event time) may lie, spread evenly.

An exact event is a point, a censored subject is [0, S(t)], and an event whose time was rounded
up by at most r is [S(t), S(t - r)].
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ._curves import Curves
from ._interpolation import QUERY_COST, evaluate
from ._tensors import ratio, wide


class Intervals(NamedTuple):
    low: Tensor  # [N]
    high: Tensor  # [N]
    event: Tensor  # [N], bool

    def select(self, rows: Tensor | slice) -> "Intervals":
        return Intervals(self.low[rows], self.high[rows], self.event[rows])

    def mass_below(self, x: Tensor) -> Tensor:
        """[N, K]: the share of each subject that lies at or below each of `x`."""
        low, high = self.low[:, None], self.high[:, None]
        return torch.where(x >= high, 1, ratio(x - low, high - low).clamp(min=0))


def to_intervals(scores: Tensor, upper: Tensor, event: Tensor) -> Intervals:
    """Intervals from S(t) and S(t - r), which are the same where times are exact."""
    high = torch.where(event, torch.maximum(scores, upper), scores)
    return Intervals(scores * event, high, event)


def score_times(duration: Tensor, resolution: float) -> Tensor:
    """The times at which to read each curve: [N, 1] of t, or [N, 2] of t and t - r."""
    at = duration.to(wide(duration.device))[:, None]
    return torch.cat([at, at - resolution], dim=1) if resolution else at


def from_readings(readings: Tensor, at: Tensor, event: Tensor) -> Intervals:
    """Intervals from curves read at `score_times`, clamped to 0. Before time 0 a curve is 1."""
    upper = torch.where(at[:, -1] < 0, 1, readings[:, -1])
    return to_intervals(readings[:, 0], upper, event)


def score(
    curves: Curves, event: Tensor, duration: Tensor, interpolation: str, resolution: float
) -> Intervals:
    at = score_times(duration, resolution)
    readings = curves.map_rows(
        lambda block, rows: evaluate(block, at[rows].clamp(min=0), interpolation),
        QUERY_COST * at.shape[1],
    )
    return from_readings(readings.clamp(min=0), at, event)
