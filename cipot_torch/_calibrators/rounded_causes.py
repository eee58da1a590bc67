"""When a subject stops being at risk of one cause, if it had another at a rounded time.

That happened somewhere in its interval. Counting all of the interval would expose it for too long,
and would make every cause's hazard look too high.
"""

import torch
from torch import Tensor

from .conformal_set import Columns

_LEAST_CHANCE = 1e-30
_LEAST_HAZARD = 1e-2  # below this, an event's mean place in its interval is the middle


def censored_within_intervals(columns: Columns, is_cause: Tensor) -> Columns:
    """From columns [N, K] that were scored for an event of any cause, those for `is_cause` [N, K].

    Under a constant hazard that sums to h over the interval, an event comes on average after the
    share 1 / h - 1 / (exp(h) - 1) of it.
    """
    at_start = columns["high"]
    hazards = (at_start.clamp(min=_LEAST_CHANCE) / columns["low"].clamp(min=_LEAST_CHANCE)).log()
    total = hazards.sum(1, keepdim=True).clamp(min=_LEAST_HAZARD)
    at_event = at_start * (-hazards * (1 / total - 1 / total.expm1())).exp()
    return columns | {"high": torch.where(is_cause, at_start, at_event), "event": is_cause}
