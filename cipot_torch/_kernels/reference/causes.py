"""From the incidence of competing causes to a survival curve for each, and back.

A step's hazard, log(S before / S after), is shared among the causes as their incidences rise. The
curve of a cause is exp(-its cumulative hazard). Any such curves join to a valid incidence.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._tensors import ratio, running_min
from ..operands import JOIN_FLOOR, MOST_TOTAL, SPLIT_FLOOR


def split(given: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
    """For [N, K, T]. Also whether it was an incidence, but for rounding."""
    incidence = (-running_min(-given)).clamp(0, 1)
    total, rises = incidence.sum(1, keepdim=True), _steps(incidence)
    sound = ((given - incidence).abs() <= tolerance).all() & (total <= MOST_TOTAL + tolerance).all()
    left, risen = (1 - total).clamp(min=SPLIT_FLOOR), rises.sum(1, keepdim=True)
    scale = torch.where(risen > 0, ratio(_steps(-left.log()).clamp(min=0), risen), 1 / left)
    return (-(rises * scale).cumsum(2)).exp(), sound


def join(given: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
    """For [N, K, T]. Also whether those were curves, but for rounding."""
    curves = running_min(given).clamp(0, 1)
    hazards = -curves.clamp(min=JOIN_FLOOR).log()
    steps, left = _steps(hazards).clamp(min=0), (-hazards.sum(1, keepdim=True)).exp()
    risen, fall = (
        steps.sum(1, keepdim=True),
        (pad(left[..., :-1], (1, 0), value=1.0) - left).clamp(min=0),
    )
    incidence = -running_min(-(steps * torch.where(risen > 0, ratio(fall, risen), left)).cumsum(2))
    excess = (incidence[..., -1:].sum(1, keepdim=True) / most_total(given)).clamp(min=1)
    return incidence / excess.detach(), ((given - curves).abs() <= tolerance).all()


def most_total(incidence: Tensor) -> float:
    """Just below 1, so that no rounding takes a sum over the causes above it."""
    return 1 - 2 * incidence.shape[1] * torch.finfo(incidence.dtype).eps


def _steps(values: Tensor) -> Tensor:
    return values - pad(values[..., :-1], (1, 0))
