"""Notice delayed entry that leaves the start of the curve unknown."""

import torch

from .._statistics.outcomes import Outcomes
from .._support.tensors import in_order
from .._support.warnings import warn

_ENOUGH = 20  # subjects at risk
_HIDDEN_RISK = 0.05  # that may have passed unseen by then


def thin_start(outcomes: Outcomes) -> str | None:
    """Either the hazard that follows would have mattered before, or one event moves the curve."""
    if outcomes.entry is None or not outcomes.ended.any():
        return None
    outcomes = outcomes.on_host()
    assert outcomes.entry is not None
    entries, ends = in_order(outcomes.entry), in_order(outcomes.duration)
    times = in_order(outcomes.duration[outcomes.ended])
    after_entry = torch.arange(1, len(entries) + 1, device="cpu") - torch.searchsorted(
        ends, entries, right=True
    )
    enough = min(_ENOUGH, int(after_entry.max()))
    start = float(entries[after_entry >= enough][0])
    at_risk = (torch.searchsorted(entries, times) - torch.searchsorted(ends, times)).clamp(min=1)
    later = (times > start).nonzero()[:_ENOUGH, 0]
    rate = float((1 / at_risk[later]).sum() / (times[later[-1]] - start)) if len(later) else 0.0
    if start == 0 or (rate * start < _HIDDEN_RISK and (1 / at_risk[times <= start]).sum() < 0.15):
        return None
    return (
        f"Fewer than {enough} subjects are at risk until time {start:.4g}, so these data cannot "
        f"show the chance of surviving to then. Predict and evaluate with `given={start:.4g}` or "
        "later, which does not depend on it."
    )


def warn_of_thin_start(outcomes: Outcomes) -> list[str]:
    messages = list(filter(None, [thin_start(outcomes)]))
    for message in messages:
        warn(message)
    return messages
