"""The usual recalibration (van Houwelingen, 2000), made afresh at each horizon."""

from typing import Self

import torch
from torch import Tensor

from cipot_torch import functional
from cipot_torch._statistics.cox import RiskSets, fit_cox
from cipot_torch._statistics.outcomes import Outcomes
from cipot_torch._statistics.risk_tables import risk_table

_HORIZONS = 12  # at quantiles of the events, and as many evenly spaced


class CoxRecalibration:
    """At each horizon, log(-log S) becomes a + b log(-log S), by a Cox model up to that time.

    The `horizons` at which it will be judged are among those at which it is fitted.
    """

    def __init__(self, horizons: list[float]) -> None:
        self.times = torch.tensor(horizons, dtype=torch.float64)

    def fit(self, curves: Tensor, times: Tensor, event: Tensor, duration: Tensor) -> Self:
        shares = torch.arange(1, _HORIZONS + 1, dtype=torch.float64) / _HORIZONS
        observed = duration[event].double()
        quantiles = observed.quantile(shares, interpolation="higher")
        self.times = torch.cat([self.times, quantiles, shares * observed.max()]).unique()
        outcomes = Outcomes(event, duration.double())
        by_horizon = zip(self.times.tolist(), self._standing(curves, times).T)
        lines = [_fit_line(outcomes.until(horizon), standing) for horizon, standing in by_horizon]
        self.coefficients = torch.stack(lines, 1)
        return self

    def __call__(self, curves: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
        """Horizons that are fitted apart may cross, so a running minimum makes them curves."""
        log_hazard = self.coefficients[0] + self.coefficients[1] * self._standing(curves, times)
        return (-log_hazard.exp()).exp().cummin(1).values, self.times

    def _standing(self, curves: Tensor, times: Tensor) -> Tensor:
        """log(-log S) at each horizon, [N, horizons]."""
        survival = functional.survival_at(curves, times, self.times).double()
        return (-survival.clamp(1e-7, 1 - 1e-7).log()).log()


def _fit_line(outcomes: Outcomes, standing: Tensor) -> Tensor:
    """a and b for one horizon. Without a Cox model, b is 1 and a comes from Kaplan-Meier."""
    model = fit_cox(RiskSets(outcomes), standing[:, None]) if outcomes.event.any() else None
    if model is not None:
        return model.coefficients
    survival = risk_table(outcomes).survival().values[-1].clamp(1e-9, 1 - 1e-9)
    intercept = (-survival.log()).log() - standing.exp().mean().log()
    return torch.stack([intercept, torch.ones(())])
