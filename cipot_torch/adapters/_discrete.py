"""Curves from discrete-time heads."""

from __future__ import annotations

import torch
from torch import Tensor

from .. import _kernels as kernels
from .._inputs.arrays import ArrayLike, to_floats
from .._inputs.checks import Checks, offenders
from .._inputs.curves import read_grid
from .._inputs.options import read_flag
from .._kernels import TOLERANCE, Head
from .._kernels.reference.heads import wrong_sums


def from_hazards(
    hazards: ArrayLike, cuts: ArrayLike, logits: bool = False
) -> tuple[Tensor, Tensor]:
    """Curves from a discrete-time head that predicts hazards.

    Args:
        hazards: [N, K] chances of an event in each bin, for a subject who has reached it.
        cuts: [K] or [N, K], the time at which each bin ends, in the unit of the durations.
        logits: True if a sigmoid has yet to give those chances.

    Returns:
        Curves [N, K] and their times, which are the cuts.

    >>> from_hazards(torch.tensor([[0.5, 0.5]]), [1, 2])[0]
    tensor([[0.5000, 0.2500]])
    """
    return _curves("hazards", hazards, cuts, logits, (0,))


def from_pmf(pmf: ArrayLike, cuts: ArrayLike, logits: bool = False) -> tuple[Tensor, Tensor]:
    """Curves from the chances of the event falling in each bin.

    Args:
        pmf: [N, K] chances, which may leave a rest for later, or [N, K + 1] with a bin
            after the last cut. pycox's DeepHit has such a bin, whose logit it fixes at 0.
        cuts: [K] or [N, K], the time at which each bin ends, in the unit of the durations.
        logits: True if a softmax has yet to give those chances.

    Returns:
        Curves [N, K] and their times, which are the cuts.

    >>> from_pmf(torch.tensor([[0.5, 0.3, 0.2]]), [1, 2])[0]
    tensor([[0.5000, 0.2000]])
    """
    return _curves("pmf", pmf, cuts, logits, (0, 1))


def _curves(
    name: str, given: ArrayLike, cuts: ArrayLike, logits: bool, extra_bins: tuple[int, ...]
) -> tuple[Tensor, Tensor]:
    checks, values = Checks(), to_floats(name, given)
    grid = read_grid(cuts, values.device, checks, "cuts")
    per_row = grid.ndim == 1 or grid.shape[:1] == values.shape[:1]
    if values.ndim != 2 or values.shape[1] - grid.shape[-1] not in extra_bins or not per_row:
        hint = "Give the time at which each bin ends."
        if values.ndim == 2 and grid.shape[-1] == values.shape[1] + 1:
            hint = "That is one cut too many. If they include the left edge 0, pass `cuts[1:]`."
        raise ValueError(
            f"`{name}` must be [N, K]{' or [N, K + 1]' * (1 in extra_bins)} with `cuts` [K], got "
            f"{list(values.shape)} and {list(grid.shape)}. {hint}"
        )
    head = Head(f"from_{name}", values, grid.shape[-1], read_flag("logits", logits))
    reading = kernels.curves_of(head)
    rule = f"`{name}` must be {'logits, and not NaN' if logits else 'chances'}"
    checks.require(reading.sound, rule, lambda: _explain(name, head))
    return checks.guard(reading.values), grid


def _explain(name: str, head: Head) -> str:
    """Raises the message that fits."""
    checks, values = Checks(), head.values.detach().to(head.dtype)
    if head.logits:
        checks.within(name, values.clamp(-1e30, 1e30))
    else:
        mended, tolerance = values.clamp(0, 1), TOLERANCE[head.values.dtype]
        rounding = (values - mended).abs() <= tolerance
        remedy = "For a network's raw output pass `logits=True`."
        checks.within(name, torch.where(rounding, mended, values), 0, 1, lambda: remedy)
        total, whole = mended.sum(1), values.shape[1] > head.width
        bad = wrong_sums(total, whole, tolerance) & (name == "pmf")
        checks.require(
            ~bad.any(),
            f"The rows of `pmf` must sum to {'1' if whole else 'at most 1'}",
            lambda: f"got {offenders(total, bad)}. For hazards use `from_hazards`.",
        )
    checks.run()
    return "got values just beyond what rounding explains."
