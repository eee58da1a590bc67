"""CSD, which shifts curves sideways (Qi, Yu and Greiner, ICML 2024)."""

import math
from fractions import Fraction
from typing import Self

import numpy as np
import torch
from torch import Tensor

from cipot_torch import functional, metrics


class CSD:
    """Moves each level's predicted time by the conformal quantile of its error.

    A censored subject stands for `repetitions` times from the training Kaplan-Meier curve beyond
    its own. They are evenly spread quantiles, which spares the method the noise of random draws.
    """

    def __init__(
        self, train_event: Tensor, train_duration: Tensor, levels: int = 9, repetitions: int = 1000
    ) -> None:
        self.curve, self.times = metrics.kaplan_meier(train_event, train_duration)
        self.fractions = [Fraction(rank, levels + 1) for rank in range(levels, 0, -1)]
        self.levels = torch.tensor([float(level) for level in self.fractions], dtype=torch.float64)
        self.repetitions = repetitions

    def fit(self, curves: Tensor, times: Tensor, event: Tensor, duration: Tensor) -> Self:
        count = len(event)
        failures = duration.float()[:, None].repeat(1, self.repetitions)
        failures[~event] = self.beyond(duration[~event]).float()
        shifts = []
        for level, predicted in zip(self.fractions, self._level_times(curves, times).T):
            rank = min(count, math.ceil(level * (count + 1))) * self.repetitions - 1
            errors = (predicted.float()[:, None] - failures).flatten().numpy()
            shifts.append(np.partition(errors, rank)[rank])
        self.shifts = torch.tensor(np.array(shifts))
        return self

    def __call__(self, curves: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
        """The levels [L], and the calibrated time [N, L] of each."""
        shifted = (self._level_times(curves, times) - self.shifts).clamp(min=0)
        return self.levels, functional.make_monotonic(shifted, "rearrange", increasing=True)

    def beyond(self, censored_at: Tensor) -> Tensor:
        """[N, R] event times that follow the Kaplan-Meier curve, and its tail, past each time."""
        end = self.times[-1]
        slope = (1 - self.curve[-1]) / end
        passed = torch.searchsorted(self.times, censored_at.double().contiguous(), right=True)
        steps = torch.cat([self.curve.new_ones(1), self.curve])[passed]
        height = torch.where(censored_at > end, 1 - slope * censored_at, steps).clamp(min=0)
        targets = height[:, None] * (torch.arange(self.repetitions) + 0.5) / self.repetitions
        step = torch.searchsorted(-self.curve, -targets).clamp(max=len(self.times) - 1)
        drawn = torch.where(targets < self.curve[-1], (1 - targets) / slope, self.times[step])
        return drawn.maximum(censored_at[:, None])

    def _level_times(self, curves: Tensor, times: Tensor) -> Tensor:
        predicted = functional.inverse_survival(curves, times, self.levels)
        return predicted.clamp(max=1e6 * self.times[-1].item())  # a curve that stays at 1 has none
