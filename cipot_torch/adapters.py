"""Turn the predictions of other survival libraries into `(curves, times)`."""

from collections.abc import Iterable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ._inputs.arrays import ArrayLike, is_frame, to_floats
from ._inputs.checks import Checks
from ._inputs.curves import read_grid
from ._inputs.subjects import read_outcomes, read_values, require_subjects
from ._state import Fit, FittedModule
from ._tensors import wide, working

__all__ = ["Breslow", "from_frame", "from_quantiles", "from_sksurv", "from_weibull"]


def from_frame(frame: Any, index: ArrayLike | None = None) -> tuple[Tensor, Tensor]:
    """Curves [N, T] and times [T] from a lifelines or pycox frame, which is [T, N].

    A stratified lifelines model returns its columns reordered. Pass `index=X.index` to get the
    subjects in the order of `X`.
    """
    if not (is_frame(frame) and hasattr(frame, "index")):
        raise ValueError(
            "`frame` must be a pandas DataFrame with times as its index and subjects as its "
            f"columns, got {type(frame).__name__}."
        )
    if index is not None:
        if not frame.columns.is_unique:
            raise ValueError(
                "`index` cannot order subjects whose labels repeat. "
                "Predict on `X.reset_index(drop=True)`."
            )
        positions = frame.columns.get_indexer(index)
        missing = np.flatnonzero(positions < 0)
        if len(missing):
            raise ValueError(
                f"`index` must hold the frame's column labels, but rows {missing[:5].tolist()} "
                "are not among them. Pass the index of the table that you predicted on."
            )
        frame = frame.iloc[:, positions]
    curves = to_floats("frame", frame).T.clone(memory_format=torch.contiguous_format)
    return curves, to_floats("frame.index", frame.index).clone()


def from_sksurv(step_functions: Iterable[Any]) -> tuple[Tensor, Tensor]:
    """Curves [N, T] and times from what scikit-survival's `predict_survival_function` returns."""
    try:
        # One Python object for each subject: there is no batched way to open them.
        parts = [(f.x, f.a * f.y + f.b) for f in step_functions]
    except (AttributeError, TypeError):
        raise ValueError(
            "`step_functions` must be a sequence of scikit-survival StepFunction objects. "
            "An array from `return_array=True` needs no adapter: its times are `unique_times_`."
        ) from None
    require_subjects(len(parts), "`from_sksurv`")
    times, curves = (to_floats("step_functions", column) for column in zip(*parts))
    return curves, times[0].clone() if (times == times[0]).all() else times


def from_quantiles(quantile_times: ArrayLike, quantile_levels: ArrayLike) -> tuple[Tensor, Tensor]:
    """Curves [Q] and times [N, Q] from the times by which the event has the given chances.

    >>> from_quantiles(torch.tensor([[2.0, 5.0]]), [0.25, 0.5])
    (tensor([0.7500, 0.5000]), tensor([[2., 5.]]))
    """
    checks = Checks()
    times = to_floats("quantile_times", quantile_times)
    levels = to_floats("quantile_levels", quantile_levels, times.device)
    if times.ndim != 2 or levels.shape != times.shape[1:]:
        raise ValueError(
            "`quantile_times` must be [N, Q] and `quantile_levels` [Q], "
            f"got {list(times.shape)} and {list(levels.shape)}."
        )
    checks.within("quantile_levels", levels, low=0, high=1)
    checks.require(
        (levels.diff() > 0).all(),
        "`quantile_levels` must be ascending chances of the event",
        lambda: f"got {levels.tolist()}. For survival probabilities pass `1 - levels`.",
    )
    times = read_grid(times, times.device, checks, "quantile_times")
    checks.run()
    return (1 - levels).to(working(times.dtype)), times


def from_weibull(log_params: ArrayLike, times: ArrayLike) -> tuple[Tensor, Tensor]:
    """Curves exp(-(t / scale) ** shape) from torchsurv's [N, 2] of log scale and log shape.

    With [N] or [N, 1] the shape is 1. `times` is [T] or [N, T].
    """
    checks = Checks()
    params = to_floats("log_params", log_params)
    params = params[:, None] if params.ndim == 1 else params
    grid = read_grid(times, params.device, checks)
    if params.ndim != 2 or params.shape[1] not in (1, 2):
        raise ValueError(f"`log_params` must be [N, 2], [N, 1] or [N], got {list(params.shape)}.")
    if grid.ndim == 2 and grid.shape[0] != params.shape[0]:
        raise ValueError(f"`times` must be [T] or [{len(params)}, T], got {list(grid.shape)}.")
    checks.within("log_params", params)
    checks.run()
    params = params.to(working(params.dtype))
    started = grid > 0
    log_time = torch.where(started, grid, 1).to(wide(grid.device)).log().to(params.dtype)
    log_hazard = log_time - params[:, :1]
    if params.shape[1] == 2:
        log_hazard = log_hazard * params[:, 1:].clamp(max=80).exp()
    return torch.where(started, _survival(log_hazard), 1), grid


def _survival(log_cumulative_hazard: Tensor) -> Tensor:
    # Survival is 0 long before the clamp, which keeps the gradient from being inf x 0.
    return (-log_cumulative_hazard.clamp(max=10).exp()).exp()


class Breslow(FittedModule):
    """Curves from Cox log hazards, by Breslow's baseline hazard.

    All sums are in log space and float64, so adding a constant to every log hazard changes
    nothing. As an attribute of a model it is saved and loaded with the weights.

    >>> breslow = Breslow().fit(torch.zeros(2), event=[1, 1], duration=[3, 7])
    >>> breslow(torch.zeros(1))  # exp(-1/2), exp(-1/2 - 1)
    (tensor([[0.6065, 0.2231]]), tensor([3., 7.], dtype=torch.float64))
    """

    _kind = "Breslow"

    def fit(self, log_hz: ArrayLike, event: ArrayLike, duration: ArrayLike) -> Self:
        """Estimate the baseline from the training subjects' log hazards, [N] or [N, 1]."""
        checks = Checks()
        log_hz = read_values("log_hz", log_hz, checks).detach().cpu().double()
        event, duration = read_outcomes(event, duration, checks, log_hz)
        require_subjects(len(log_hz), "Fitting a baseline hazard")
        checks.advise(event.any(), lambda: "There are no events, so every curve stays at 1.")
        checks.run()
        centre = log_hz.median()
        duration, order = duration.double().sort()
        times, slot, counts = duration.unique_consecutive(return_inverse=True, return_counts=True)
        log_at_risk = (log_hz - centre)[order].flip(0).logcumsumexp(0).flip(0)
        deaths = torch.bincount(slot, event[order].double(), len(times))
        log_steps = deaths.log() - log_at_risk[counts.cumsum(0) - counts]
        self._set_fit({"times": times, "log_baseline": log_steps.logcumsumexp(0), "centre": centre})
        return self

    def forward(self, log_hz: ArrayLike, times: ArrayLike | None = None) -> tuple[Tensor, Tensor]:
        """Curves [N, T] at the distinct training durations, or at `times` [T].

        The baseline is a step function. Pass `times` when there are many distinct durations.
        """
        self._fitted()
        checks = Checks()
        log_hz = read_values("log_hz", log_hz, checks)
        tables = self._tables_on(log_hz.device, torch.float64)
        grid, log_baseline = tables["times"].clone(), tables["log_baseline"]
        if times is not None:
            grid = read_grid(times, log_hz.device, checks)
            if grid.ndim != 1:
                raise ValueError(f"`times` must be [T], got {list(grid.shape)}.")
            steps = grid.to(log_baseline.dtype).contiguous()
            passed = torch.searchsorted(tables["times"], steps, right=True)
            log_baseline = torch.where(passed > 0, log_baseline[passed - 1], -torch.inf)
        checks.run()
        dtype = working(log_hz.dtype)
        centred = (log_hz.to(log_baseline.dtype) - tables["centre"]).to(dtype)
        return _survival(centred[:, None] + log_baseline.to(dtype)), grid

    def _tables(self, fit: Fit, dtype: torch.dtype) -> Fit:
        return fit
