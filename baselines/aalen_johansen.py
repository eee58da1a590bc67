"""Aalen-Johansen recalibration, after Alberge and others (2026)."""

from typing import Self

from torch import Tensor, searchsorted
from torch.nn.functional import pad

from cipot_torch import metrics


class AalenJohansenShift:
    """Shift each cause's incidence, at each time of a shared grid, to the observed mean."""

    def fit(self, incidence: Tensor, times: Tensor, event: Tensor, duration: Tensor) -> Self:
        observed, steps = metrics.aalen_johansen(event, duration)
        passed = searchsorted(steps, times.to(steps.dtype), right=True)
        self.shift = pad(observed, (1, 0))[:, passed] - incidence.mean(0)
        return self

    def __call__(self, incidence: Tensor, times: Tensor) -> Tensor:
        """Clipping can only help its scores. Its curves may still fall."""
        return (incidence + self.shift).clamp(0, 1)
