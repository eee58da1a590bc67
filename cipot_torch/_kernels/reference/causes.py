"""From the incidence of competing causes to a survival curve for each, and back.

A step's hazard, log(S before / S after), is shared among the causes as their incidences rise. The
curve of a cause is exp(-its cumulative hazard). Any such curves join to a valid incidence.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._support.tensors import ratio, running_min
from ..._support.tracing import for_onnx
from ..operands import FORCED_FROM, FORCED_TO, JOIN_FLOOR, MOST_TOTAL, SPLIT_FLOOR


def split(given: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
    """For [N, K, T]. Also whether it was an incidence, but for rounding."""
    incidence, sound = mend(given, tolerance)
    rises = _steps(incidence)
    risen = rises.sum(1, keepdim=True)
    left = (1 - incidence.sum(1, keepdim=True)).clamp(min=SPLIT_FLOOR[given.dtype])
    may_be_forced = pad(left, (1, 0), value=1.0)[..., -2:-1] > FORCED_FROM
    last = torch.where(may_be_forced, left[..., -1:].clamp(min=FORCED_TO), left[..., -1:])
    left = torch.cat([left[..., :-1], last], 2)
    scale = torch.where(risen > 0, ratio(_steps(-left.log()).clamp(min=0), risen), 1 / left)
    return (-(rises * scale).cumsum(2)).exp(), sound


def mend(given: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
    """The running maximum within [0, 1], and whether that is an incidence, but for rounding."""
    incidence = (-running_min(-given)).clamp(0, 1)
    rounding_alone = ((given - incidence).abs() <= tolerance).all()
    return incidence, rounding_alone & (incidence.sum(1) <= MOST_TOTAL + tolerance).all()


def join(given: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
    """For [N, K, T]. Also whether those were curves, but for rounding."""
    curves = running_min(given).clamp(0, 1)
    hazards = hazard_of(curves)
    steps, left = _steps(hazards).clamp(min=0), (-hazards.sum(1, keepdim=True)).exp()
    risen, fall = (
        steps.sum(1, keepdim=True),
        (pad(left[..., :-1], (1, 0), value=1.0) - left).clamp(min=0),
    )
    incidence = -running_min(-(steps * torch.where(risen > 0, ratio(fall, risen), left)).cumsum(2))
    most = most_total(given.shape[1], given.dtype)
    excess = (incidence[..., -1:].sum(1, keepdim=True) / most).clamp(min=1)
    return incidence / excess.detach(), ((given - curves).abs() <= tolerance).all()


def hazard_of(curves: Tensor) -> Tensor:
    """The cumulative hazard, which stays finite where a curve has reached 0."""
    floor = JOIN_FLOOR[curves.dtype]
    if torch.compiler.is_compiling() and for_onnx():  # which would round a bare number to float32
        return -curves.maximum(curves.new_tensor([floor])).log()
    return -curves.clamp(min=floor).log()


def most_total(causes: int, dtype: torch.dtype) -> float:
    """Just below 1, so that no rounding takes a sum over the causes above it."""
    return 1 - 2 * causes * torch.finfo(dtype).eps


def _steps(values: Tensor) -> Tensor:
    return values - pad(values[..., :-1], (1, 0))
