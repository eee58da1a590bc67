"""Notice outcomes that do not belong to the curves."""

import math

import torch
from torch import Tensor

from .._kernels import Curves
from .._statistics.outcomes import Outcomes
from .._statistics.risk_tables import risk_table
from .._support.tensors import in_order
from .._support.warnings import MISTAKE
from ..metrics import UndefinedMetricError
from ..metrics._ranking import harrell


def ranking_mistake(survival: Tensor, outcomes: Outcomes) -> str | None:
    """A weak model is no mistake. One that ranks by chance while it claims to rank well is."""
    event = outcomes.event
    if not outcomes.plain:
        return None
    found = _concordance(survival, outcomes)
    if found is None:
        return None
    # What C would be if the model were right and its hazards proportional.
    log_hazard = in_order((-survival.clamp(1e-6, 1 - 1e-6).log()).log())
    typical = log_hazard[(2 * torch.arange(100) + 1) * len(log_hazard) // 200]
    claimed = float((typical[:, None] - typical).abs().sigmoid().mean())
    error = 0.37 / float(event.sum()) ** 0.5  # of C, for a ranking by chance
    if found > claimed - 4 * error:
        return None
    flipped = _concordance(survival, outcomes._replace(event=~event)) or 0.5
    if flipped > max(found, 0.5) + 3 * math.hypot(error, 0.37 / max(1, int((~event).sum())) ** 0.5):
        return (
            f"{MISTAKE} the ranking is reversed or lost (C = {found:.2f}), but holds with the flag "
            f"flipped (C = {flipped:.2f}). Usually `event` is then a censorship flag: it must be 1 "
            "for an event."
        )
    if found < 0.5 - 2.5 * error:
        return (
            f"{MISTAKE} the ranking is reversed (C = {found:.2f}, where chance gives 0.5). Usually "
            "a risk score has the wrong sign, or `event` is a censorship flag."
        )
    if found < 0.5 + 2.5 * error:
        return (
            f"{MISTAKE} the ranking is no better than chance (C = {found:.2f}), though the curves "
            "differ widely. Either the model does not discriminate, as when it is overfitted, or "
            "the curves and the outcomes are not in the same order."
        )
    return None


def missing_bin(curves: Curves, outcomes: Outcomes) -> list[str]:
    """A note on curves that all end at 0, where many subjects are still free of the event."""
    end, ended = float(curves.times[:, -1].max()), (curves.values[:, -1] <= 1e-6).float().mean()
    if ended < 0.9 or end > 1.25 * outcomes.duration.max():
        return []
    left = float(risk_table(outcomes).survival().at(outcomes.duration.new_tensor([end])))
    note = (
        f"The raw curves end at 0, but about {left:.0%} of the subjects outlive them. A bin after "
        "the last cut may be missing: for pycox's DeepHit, pad the logits with a column of 0."
    )
    return [note] * (left >= 0.1)


def _concordance(survival: Tensor, outcomes: Outcomes) -> float | None:
    try:
        return float(harrell(-survival, outcomes))
    except UndefinedMetricError:
        return None
