"""Curves from discrete-time heads."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from .._docstrings import documented
from .._inputs.arrays import ArrayLike, to_floats
from .._inputs.checks import Checks, offenders
from .._inputs.curves import read_grid
from .._inputs.options import read_flag
from .._kernels import TOLERANCE
from .._tensors import working


@documented
def from_hazards(
    hazards: ArrayLike, cuts: ArrayLike, logits: bool = False
) -> tuple[Tensor, Tensor]:
    """Curves from a discrete-time head that predicts hazards.

    Args:
        hazards: [N, K] chances of an event in each bin, for a subject who has reached it.
        logits: True if a sigmoid has yet to give those chances.

    Returns:
        Curves [N, K] and their times, which are the cuts.

    >>> from_hazards(torch.tensor([[0.5, 0.5]]), [1, 2])[0]
    tensor([[0.5000, 0.2500]])
    """
    checks = Checks()
    values, grid, _ = _read("hazards", hazards, cuts, logits, (0,), checks)
    curves = logsigmoid(-values).cumsum(1).exp() if logits else (1 - values).cumprod(1)
    return checks.guard(curves), grid


@documented
def from_pmf(pmf: ArrayLike, cuts: ArrayLike, logits: bool = False) -> tuple[Tensor, Tensor]:
    """Curves from the chances of the event falling in each bin.

    Args:
        pmf: [N, K] chances, which may leave a rest for later, or [N, K + 1] with a bin after the
            last cut. pycox's DeepHit has such a bin, whose logit it fixes at 0.
        logits: True if a softmax has yet to give those chances.

    Returns:
        Curves [N, K] and their times, which are the cuts.

    >>> from_pmf(torch.tensor([[0.5, 0.3, 0.2]]), [1, 2])[0]
    tensor([[0.5000, 0.2000]])
    """
    checks = Checks()
    values, grid, tolerance = _read("pmf", pmf, cuts, logits, (0, 1), checks)
    chances, bins = values.softmax(1) if logits else values, grid.shape[-1]
    # From the end, so that small chances of survival keep their digits.
    later = pad(chances, (0, 1)).flip(1).cumsum(1).flip(1)
    if logits:
        return checks.guard(later[:, 1 : bins + 1].clamp(max=1)), grid
    total, whole, slack = later[:, :1], values.shape[1] > bins, max(tolerance, 1e-4)
    bad = (total > 1 + slack) | ((total < 1 - slack) & whole)
    checks.require(
        ~bad.any(),
        f"The rows of `pmf` must sum to {'1' if whole else 'at most 1'}",
        lambda: f"got {offenders(total, bad)}. For hazards use `from_hazards`.",
    )
    rest = 0 if whole else 1 - total
    return checks.guard((later[:, 1 : bins + 1] + rest).clamp(0, 1)), grid


def _read(
    name: str,
    given: ArrayLike,
    cuts: ArrayLike,
    logits: bool,
    extra_bins: tuple[int, ...],
    checks: Checks,
) -> tuple[Tensor, Tensor, float]:
    values = to_floats(name, given)
    grid, tolerance = read_grid(cuts, values.device, checks, "cuts"), TOLERANCE[values.dtype]
    per_row = grid.ndim == 1 or grid.shape[0] == values.shape[:1].numel()
    if values.ndim != 2 or values.shape[1] - grid.shape[-1] not in extra_bins or not per_row:
        hint = "Give the time at which each bin ends."
        if values.ndim == 2 and grid.shape[-1] == values.shape[1] + 1:
            hint = "That is one cut too many. If they include the left edge 0, pass `cuts[1:]`."
        raise ValueError(
            f"`{name}` must be [N, K]{' or [N, K + 1]' * (1 in extra_bins)} with `cuts` [K], got "
            f"{list(values.shape)} and {list(grid.shape)}. {hint}"
        )
    values = values.to(working(values.dtype))
    if read_flag("logits", logits):
        values = values.clamp(-1e30, 1e30)  # a mask may have made them infinite
        checks.within(name, values)
        return values, grid, tolerance
    mended = values.clamp(0, 1)
    rounding = (values - mended).abs() <= tolerance
    remedy = "For a network's raw output pass `logits=True`."
    checks.within(name, torch.where(rounding, mended, values), 0, 1, lambda: remedy)
    return mended, grid, tolerance
