"""Curves from a model's output."""

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from ..._support.tensors import gather_blocks, rows_of
from ..._support.tracing import for_onnx
from ..operands import TOLERANCE, Head, Reading
from . import causes
from .rows import row_blocks


def curves_of(head: Head) -> Reading:
    """Logits are sound unless NaN. Chances must lie in [0, 1], and those of a pmf have a sum."""
    verdicts, tolerance = [], TOLERANCE[head.values.dtype]

    def compute(rows: slice) -> Tensor:
        given = head.values[rows].to(head.dtype)
        if head.log_times is not None:
            own = rows_of(head.log_times, rows if head.row is None else head.row[rows])
            return _from_log_times(given, own.to(head.dtype))
        if head.causes:
            change = causes.split if head.operation == "split" else causes.join
            found, sound = change(given.unflatten(1, (head.causes, -1)), tolerance)
            verdicts.append(sound)
            return found.flatten(1)
        # A mask may have made logits infinite.
        values = given.clamp(-1e30, 1e30) if head.logits else given.clamp(0, 1)
        verdicts.append(
            (given == given if head.logits else (given - values).abs() <= tolerance).all()
        )
        if head.operation == "from_hazards":
            if head.logits:  # written out, since ONNX takes the log of a sigmoid that may be 0
                return (
                    (-(values.clamp(min=0) + (-values.abs()).exp().log1p()).cumsum(1)).exp()
                    if for_onnx()
                    else logsigmoid(-values).cumsum(1).exp()
                )
            return (1 - values).log().cumsum(1).exp() if for_onnx() else (1 - values).cumprod(1)
        # From the end, so that small chances of survival keep their digits.
        later = pad(values.softmax(1) if head.logits else values, (0, 1)).flip(1).cumsum(1).flip(1)
        if head.logits:
            return later[:, 1 : head.width + 1].clamp(max=1)
        total, whole = later[:, :1], values.shape[1] > head.width
        verdicts.append(~wrong_sums(total, whole, tolerance).any())
        return (later[:, 1 : head.width + 1] + (0 if whole else 1 - total)).clamp(0, 1)

    values = gather_blocks(compute, row_blocks(head.values, 4 * head.width), head.values.shape[0])
    return Reading(values, torch.stack(verdicts).all() if verdicts else True)


def wrong_sums(total: Tensor, whole: bool, tolerance: float) -> Tensor:
    slack = max(tolerance, 1e-4)
    return (total - 1).abs() > slack if whole else total > 1 + slack


def _from_log_times(values: Tensor, log_times: Tensor) -> Tensor:
    started = log_times > -torch.inf
    log_hazard = torch.where(started, log_times, 0) - values[:, :1]
    if values.shape[1] == 2:
        log_hazard = log_hazard * values[:, 1:]
    # Survival is 0 long before the clamp, which keeps the gradient from being inf x 0.
    return torch.where(started, (-log_hazard.clamp(max=10).exp()).exp(), 1)
