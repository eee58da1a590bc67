"""Curves from Cox log hazards."""

from typing import Self

import torch
from torch import Tensor

from .._inputs.arrays import ArrayLike, to_tensor
from .._inputs.checks import Checks
from .._inputs.curves import read_grid
from .._inputs.provenance import remember_doubt
from .._inputs.subjects import read_outcomes, read_values, require_subjects
from .._state.module import FittedModule
from .._state.public_names import pickled_from
from .._tensors import on_host, working
from .._warnings import MISTAKE, warn
from ..metrics._cox import RiskSets
from ._parametric import survival_of

_RATIOS = (
    f"{MISTAKE} `log_hz` looks like hazard ratios, as XGBoost predicts them: all are positive, "
    "and their log fits the outcomes better. Pass their log."
)


@pickled_from("cipot_torch.adapters")
class Breslow(FittedModule):
    """Curves from Cox log hazards, by Breslow's baseline hazard.

    All sums are in log space and float64, so adding a constant to every log hazard changes
    nothing. As an attribute of a model it is saved and loaded with the weights.

    >>> import torch
    >>> breslow = Breslow().fit(torch.zeros(2), event=[1, 1], duration=[3, 7])
    >>> breslow(torch.zeros(1))  # exp(-1/2), exp(-1/2 - 1)
    (tensor([[0.6065, 0.2231]]), tensor([3., 7.], dtype=torch.float64))
    """

    _kind = "Breslow"

    def fit(self, log_hz: ArrayLike, event: ArrayLike, duration: ArrayLike) -> Self:
        """Estimate the baseline from the training subjects' log hazards, [N] or [N, 1]."""
        checks = Checks()
        checks.compare_order("log_hz", log_hz)
        log_hz = read_values("log_hz", to_tensor("log_hz", log_hz).detach().cpu(), checks).double()
        event, duration = read_outcomes(event, duration, checks, log_hz)
        require_subjects(len(log_hz), "Fitting a baseline hazard")
        checks.advise(event.any(), lambda: "There are no events, so every curve stays at 1.")
        checks.run()
        with on_host():
            mistaken = _look_like_ratios(log_hz, event, duration.double())
        if mistaken:
            warn(_RATIOS)
        centre = log_hz.median()
        duration, order = duration.double().sort()
        times, slot, counts = duration.unique_consecutive(return_inverse=True, return_counts=True)
        log_at_risk = (log_hz - centre)[order].flip(0).logcumsumexp(0).flip(0)
        deaths = torch.bincount(slot, event[order].double(), len(times))
        log_steps = deaths.log() - log_at_risk[counts.cumsum(0) - counts]
        fit = {"times": times, "log_baseline": log_steps.logcumsumexp(0), "centre": centre}
        self._slot.put(fit | ({"of ratios": centre.new_ones(())} if mistaken else {}))
        return self

    def forward(self, log_hz: ArrayLike, times: ArrayLike | None = None) -> tuple[Tensor, Tensor]:
        """Curves [N, T] at the distinct training durations, or at `times` [T].

        The baseline is a step function. Pass `times` when there are many distinct durations.
        """
        checks = Checks()
        self._slot.require(self, checks)
        log_hz = read_values("log_hz", log_hz, checks)
        tables = self._slot.tables(log_hz.device, torch.float64)
        grid, log_baseline = tables["times"].clone(), tables["log_baseline"]
        if times is not None:
            grid = read_grid(times, log_hz.device, checks)
            if grid.ndim != 1:
                raise ValueError(f"`times` must be [T], got {list(grid.shape)}.")
            steps = grid.to(log_baseline.dtype).contiguous()
            passed = torch.searchsorted(tables["times"], steps, right=True)
            log_baseline = torch.where(passed > 0, log_baseline[passed - 1], -torch.inf)
        dtype = working(log_hz.dtype)
        centred = (log_hz.to(log_baseline.dtype) - tables["centre"]).to(dtype)
        curves = checks.guard(survival_of(centred[:, None] + log_baseline.to(dtype)))
        if "of ratios" in tables and not torch.compiler.is_compiling():
            remember_doubt(curves, _RATIOS)
        return curves, grid


def _look_like_ratios(given: Tensor, event: Tensor, duration: Tensor) -> bool:
    """A shift can make log hazards positive too, but not skewed, nor better for a logarithm."""

    def skew(values: Tensor) -> Tensor:
        return ((values - values.mean()) ** 3).mean() / values.std(correction=0) ** 3

    if not (
        given.min() > 0 and event.any() and skew(given) > skew(given.log()).abs().clamp(min=0.5)
    ):
        return False
    fit = RiskSets(event, duration).log_likelihood
    return fit(given.log()) > max(fit(given), fit(0 * given)) + 3
