"""Notice durations that are in another unit than the grid.

Ranges alone do not show it, since a grid may be far shorter or longer than follow-up. The model
must also be wrong threefold, in the direction that the ranges predict.
"""

import torch
from torch import Tensor

from .._statistics.outcomes import Outcomes
from .._support.tensors import wide
from .._support.warnings import MISTAKE

_RANGES, _EVENTS = 2.5, 3.0  # the factors by which each must differ


def unit_totals(
    end: Tensor, last: Tensor, scores: Tensor, outcomes: Outcomes, points: float
) -> Tensor:
    """Sums over the subjects, which `unit_mistake` names. Curves have the value `last` at `end`."""
    dtype = wide(scores.device)
    on_grid, end = outcomes.duration.to(end.dtype) <= end, end.to(dtype).expand_as(scores)
    count = end.new_full((), len(scores))
    hazard = -torch.where(on_grid, scores, last).clamp(0.005, 1).log()
    numbered = ((end == points) | (end == points - 1)).sum() * (points > 1)
    parts = [
        numbered,
        end.sum(),
        *(outcomes.weighted(own).sum() for own in (hazard, outcomes.event & on_grid)),
    ]
    return torch.stack([count, count * points, *(part.to(dtype) for part in parts)])


def unit_mistake(totals: Tensor, duration: Tensor) -> str | None:
    count, points, numbered, ends, expected, observed = totals.tolist()
    if not count:
        return None
    end, longest = ends / count, float(duration.max())
    too_long = longest > _RANGES * end and expected > _EVENTS * observed + 3 * expected**0.5
    too_short = end > _RANGES * longest and observed > _EVENTS * expected + 3 * observed**0.5
    if not (too_long or too_short):
        return None
    question = "Are they in the same unit?"
    if numbered == count:
        question += " The grid looks like bin numbers: give the time at which each bin ends."
    elif longest <= points / count + 1 and (duration % 1 == 0).all():
        question += " The durations look like bin numbers: give the observed times."
    else:
        question += " If they are, the model is far off, as when its training stops too early."
    return (
        f"{MISTAKE} `duration` runs from {float(duration.min()):.4g} to {longest:.4g}, but `times` "
        f"from 0 to {end:.4g}, and on it the curves expect {expected:,.0f} events where "
        f"{observed:,.0f} happen. {question}"
    )
