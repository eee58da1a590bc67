"""Curves from Cox log hazards."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from .. import _kernels as kernels
from .._docstrings import documented
from .._inputs.arrays import ArrayLike, to_tensor
from .._inputs.checks import Checks
from .._inputs.curves import read_grid
from .._inputs.provenance import remember_doubt
from .._inputs.subjects import read_outcomes, read_values, require_subjects
from .._kernels import Head
from .._outcomes import Outcomes
from .._state.fits import Record
from .._state.formats import Tensors
from .._state.module import FittedModule
from .._state.public_names import pickled_from
from .._tensors import on_host, working
from .._warnings import MISTAKE, warn
from ..metrics._cox import RiskSets

_RATIOS = (
    f"{MISTAKE} `log_hz` looks like hazard ratios, as XGBoost predicts them: all are positive, "
    "and their log fits the outcomes better. Pass their log."
)


@dataclass(kw_only=True)
class Baseline(Record):
    times: Tensor  # [T]
    log_baseline: Tensor  # [T], the log cumulative hazard at a log hazard of `centre`
    centre: Tensor
    of_ratios: Tensor | None = None  # present if the log hazards looked like their exponentials

    @classmethod
    def of(cls, saved: Tensors) -> Self:
        return cls(**{name.replace(" ", "_"): value for name, value in saved.items()})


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

    @documented
    def fit(self, log_hz: ArrayLike, event: ArrayLike, duration: ArrayLike) -> Self:
        """Estimate the baseline hazard from the subjects that the model was trained on.

        Args:
            log_hz: [N] or [N, 1] log hazards, and not hazard ratios.

        Returns:
            This baseline.
        """
        checks = Checks()
        checks.compare_order("log_hz", log_hz)
        log_hz = read_values("log_hz", to_tensor("log_hz", log_hz).detach().cpu(), checks).double()
        outcomes = read_outcomes(event, duration, checks, log_hz).on_host()
        require_subjects(len(log_hz), "Fitting a baseline hazard")
        checks.advise(
            outcomes.event.any(), lambda: "There are no events, so every curve stays at 1."
        )
        checks.run()
        with on_host():
            mistaken = _look_like_ratios(log_hz, outcomes)
        if mistaken:
            warn(_RATIOS)
        centre = log_hz.median()
        duration, order = outcomes.duration.sort()
        times, slot, counts = duration.unique_consecutive(return_inverse=True, return_counts=True)
        log_at_risk = (log_hz - centre)[order].flip(0).logcumsumexp(0).flip(0)
        deaths = torch.bincount(slot, outcomes.event[order].double(), len(times))
        log_steps = deaths.log() - log_at_risk[counts.cumsum(0) - counts]
        fit = Baseline(times=times, log_baseline=log_steps.logcumsumexp(0), centre=centre)
        fit.of_ratios = centre.new_ones(()) if mistaken else None
        self._fit_holder.put(fit.saved())
        return self

    @documented
    def forward(self, log_hz: ArrayLike, times: ArrayLike | None = None) -> tuple[Tensor, Tensor]:
        """Curves for new subjects.

        Args:
            log_hz: [N] or [N, 1] log hazards, and not hazard ratios.
            times: [T], where to read the baseline, which is a step function. The default is every
                distinct training duration, so pass this when there are many.

        Returns:
            Curves [N, T] and their times [T].
        """
        checks = Checks()
        self._fit_holder.require(self, checks)
        log_hz = read_values("log_hz", log_hz, checks)
        fit = Baseline.of(self._fit_holder.tables(log_hz.device, torch.float64))
        grid, log_baseline = fit.times.clone(), fit.log_baseline
        if times is not None:
            grid = read_grid(times, log_hz.device, checks)
            if grid.ndim != 1:
                raise ValueError(f"`times` must be [T], got {list(grid.shape)}.")
            steps = grid.to(log_baseline.dtype).contiguous()
            passed = torch.searchsorted(fit.times, steps, right=True)
            log_baseline = torch.where(passed > 0, log_baseline[passed - 1], -torch.inf)
        dtype = working(log_hz.dtype)
        offsets = (fit.centre - log_hz.to(log_baseline.dtype)).to(dtype)[:, None]
        head = Head("from_log_times", offsets, grid.shape[0], log_times=log_baseline[None])
        curves = checks.guard(kernels.curves_of(head).values)
        if fit.of_ratios is not None and not torch.compiler.is_compiling():
            remember_doubt(curves, _RATIOS)
        return curves, grid


def _look_like_ratios(given: Tensor, outcomes: Outcomes) -> bool:
    """A shift can make log hazards positive too, but not skewed, nor better for a logarithm."""

    def skew(values: Tensor) -> Tensor:
        return ((values - values.mean()) ** 3).mean() / values.std(correction=0) ** 3

    if not (
        given.min() > 0
        and outcomes.event.any()
        and skew(given) > skew(given.log()).abs().clamp(min=0.5)
    ):
        return False
    fit = RiskSets(outcomes).log_likelihood
    return fit(given.log()) > max(fit(given), fit(0 * given)) + 3
