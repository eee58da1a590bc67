"""From the incidence of competing causes to a survival curve for each, and back.

A step's hazard, log(S before / S after), is shared among the causes as their incidences rise. The
curve of a cause is exp(-its cumulative hazard). Any such curves join to a valid incidence.

S is the chance of no event. Tensors are [N, K, T], for N subjects, K causes and T times.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._support.tensors import ratio, running_min
from ..._support.tracing import for_onnx
from ..operands import FORCED_FROM, FORCED_TO, JOIN_FLOOR, MOST_TOTAL, SPLIT_FLOOR


def split(given: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
    """Each cause's curve, and whether `given` was an incidence, but for rounding."""
    incidence, sound = mend(given, tolerance)
    rises = _steps(incidence)
    total_rise = rises.sum(1, keepdim=True)
    event_free = _event_free(incidence)
    total_hazard = _steps(-event_free.log()).clamp(min=0)
    # Where nothing rises, the quotient's limit gives the right gradient.
    hazard_per_rise = torch.where(total_rise > 0, ratio(total_hazard, total_rise), 1 / event_free)
    return (-(rises * hazard_per_rise).cumsum(2)).exp(), sound


def mend(given: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
    """The running maximum within [0, 1], and whether that is an incidence, but for rounding."""
    incidence = (-running_min(-given)).clamp(0, 1)
    rounding_alone = ((given - incidence).abs() <= tolerance).all()
    return incidence, rounding_alone & (incidence.sum(1) <= MOST_TOTAL + tolerance).all()


def join(given: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
    """Each cause's incidence, and whether `given` were curves, but for rounding.

    S is the product of the curves. Its fall in a step is shared among the causes as their hazards.
    """
    curves = running_min(given).clamp(0, 1)
    cumulative = hazard_of(curves)
    hazards = _steps(cumulative).clamp(min=0)
    event_free = (-cumulative.sum(1, keepdim=True)).exp()
    total_hazard = hazards.sum(1, keepdim=True)
    fall = (pad(event_free[..., :-1], (1, 0), value=1.0) - event_free).clamp(min=0)
    rise_per_hazard = torch.where(total_hazard > 0, ratio(fall, total_hazard), event_free)
    incidence = -running_min(-(hazards * rise_per_hazard).cumsum(2))

    final_total = incidence[..., -1:].sum(1, keepdim=True)
    excess = (final_total / most_total(given.shape[1], given.dtype)).clamp(min=1)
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


def _event_free(incidence: Tensor) -> Tensor:
    """[N, 1, T]: S, above 0. A last step that was forced, as by a softmax, ends at `FORCED_TO`."""
    event_free = (1 - incidence.sum(1, keepdim=True)).clamp(min=SPLIT_FLOOR[incidence.dtype])
    before_last = pad(event_free, (1, 0), value=1.0)[..., -2:-1]
    last = event_free[..., -1:]
    last = torch.where(before_last > FORCED_FROM, last.clamp(min=FORCED_TO), last)
    return torch.cat([event_free[..., :-1], last], 2)


def _steps(values: Tensor) -> Tensor:
    """The differences along time, from 0 before the first."""
    return values - pad(values[..., :-1], (1, 0))
