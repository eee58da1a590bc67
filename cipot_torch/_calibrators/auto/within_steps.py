"""How the hazard is spread within one step of a coarse grid, which the model does not say.

Where interpolation gets that far wrong, as when deaths cluster in the first days of a month, the
terms of the regression would strain to mend it, and would move the curves at the grid's own times.
So the events' plain distribution over such a step becomes a fixed offset of the log factor.
"""

import torch
from torch import Tensor

from .edges import Edges
from .exposure import Exposures

_PSEUDO_EVENTS = 3.0  # that hold a bin's offset near 0
_SURE = 4.0  # standard deviations of a step's deviance


def same_step(edges: Edges) -> Tensor:
    """[B, B]: 1 where two bins lie in one step of the grid."""
    steps = torch.searchsorted(edges.cuts, edges.ends)
    return (steps[:, None] == steps).double()


def offsets_within_steps(exposures: Exposures, typical_rises: Tensor) -> Tensor:
    """[B] log factors, under which a subject with `typical_rises` [B] keeps each step's hazard."""
    together = same_step(exposures.edges)
    observed = torch.stack([bin_.event_weights.sum() for bin_ in exposures.bins])
    expected = torch.stack(
        [bin_.expected_events(torch.zeros_like(bin_.exposure)).sum() for bin_ in exposures.bins]
    )
    expected = expected * (together @ observed) / (together @ expected + 1e-12)
    ratios = (observed + _PSEUDO_EVENTS) / (expected + _PSEUDO_EVENTS)

    deviance = 2 * together @ (observed * ratios.log() - expected * (ratios - 1))
    freedom = together.sum(1) - 1
    is_far_wrong = (freedom > 0) & (deviance > freedom + _SURE * (2 * freedom).sqrt())
    ratios = ratios * (together @ typical_rises) / (together @ (typical_rises * ratios))
    return torch.where(is_far_wrong, ratios.log(), 0)
