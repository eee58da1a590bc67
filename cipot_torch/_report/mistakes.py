"""Notice outcomes that do not belong to the curves."""

import math

import torch
from torch import Tensor

from .._kernels import Curves
from .._statistics.outcomes import Outcomes
from .._statistics.risk_tables import risk_table
from .._support.tensors import in_order
from .._support.warnings import Mistake
from ..metrics import UndefinedMetricError
from ..metrics._ranking import harrell

_CHANCE = 0.5  # Harrell's C of a ranking by chance
_CHANCE_ERROR = 0.37  # its standard error, times the root of the number of events
# In those standard errors:
_BELOW_CLAIM = 4
_GAIN_BY_FLIPPING = 3
_AROUND_CHANCE = 2.5
_TYPICAL_SUBJECTS = 100  # whose pairs stand for all pairs
_TINY = 1e-6  # a survival probability that counts as 0

_SHARE_ENDING_AT_ZERO = 0.9
_SHARE_OUTLIVING = 0.1
_PAST_FOLLOW_UP = 1.25  # of a grid that is this many times as long, the data cannot judge the end


def ranking_mistake(survival: Tensor, outcomes: Outcomes) -> Mistake | None:
    """Judge the ranking by `survival` [N] at one time.

    A weak model is no mistake. One that ranks by chance while it claims to rank well is.
    """
    if not outcomes.plain:
        return None
    concordance = _concordance(survival, outcomes)
    if concordance is None:
        return None
    error = _standard_error(outcomes.event)
    if concordance > _claimed_concordance(survival) - _BELOW_CLAIM * error:
        return None
    flipped = _concordance(survival, outcomes._replace(event=~outcomes.event)) or _CHANCE
    error_of_gain = math.hypot(error, _standard_error(~outcomes.event))
    if flipped > max(concordance, _CHANCE) + _GAIN_BY_FLIPPING * error_of_gain:
        return Mistake(
            "flipped flag",
            f"the ranking is reversed or lost (C = {concordance:.2f}), but holds with the flag "
            f"flipped (C = {flipped:.2f}). Usually `event` is then a censorship flag: it must be 1 "
            "for an event.",
        )
    if concordance < _CHANCE - _AROUND_CHANCE * error:
        return Mistake(
            "reversed ranking",
            f"the ranking is reversed (C = {concordance:.2f}, where chance gives 0.5). Usually "
            "a risk score has the wrong sign, or `event` is a censorship flag.",
        )
    if concordance < _CHANCE + _AROUND_CHANCE * error:
        return Mistake(
            "chance ranking",
            f"the ranking is no better than chance (C = {concordance:.2f}), though the curves "
            "differ widely. Either the model does not discriminate, as when it is overfitted, or "
            "the curves and the outcomes are not in the same order.",
        )
    return None


def missing_bin(curves: Curves, outcomes: Outcomes) -> str | None:
    """A note on curves that all end at 0, where many subjects are still free of the event."""
    end = float(curves.times[:, -1].max())
    share_at_zero = (curves.values[:, -1] <= _TINY).float().mean()
    if share_at_zero < _SHARE_ENDING_AT_ZERO or end > _PAST_FOLLOW_UP * outcomes.duration.max():
        return None
    outliving = float(risk_table(outcomes).survival().at(outcomes.duration.new_tensor([end])))
    if outliving < _SHARE_OUTLIVING:
        return None
    return (
        f"The raw curves end at 0, but about {outliving:.0%} of the subjects outlive them. A bin "
        "after the last cut may be missing: for pycox's DeepHit, pad the logits with a column of 0."
    )


def _concordance(survival: Tensor, outcomes: Outcomes) -> float | None:
    try:
        return float(harrell(-survival, outcomes))
    except UndefinedMetricError:
        return None


def _claimed_concordance(survival: Tensor) -> float:
    """What C would be if the model were right and its hazards proportional.

    Of two subjects whose log hazards differ by d, the riskier is first with chance sigmoid(|d|).
    """
    log_hazards = in_order((-survival.clamp(_TINY, 1 - _TINY).log()).log())
    midpoints = 2 * torch.arange(_TYPICAL_SUBJECTS) + 1
    typical = log_hazards[midpoints * len(log_hazards) // (2 * _TYPICAL_SUBJECTS)]
    return float((typical[:, None] - typical).abs().sigmoid().mean())


def _standard_error(event: Tensor) -> float:
    return _CHANCE_ERROR / max(1, int(event.sum())) ** 0.5
