"""Notice subjects that come more than once: in neighbouring rows, or in fitting and in testing."""

import torch
from torch import Tensor

from .._statistics.outcomes import Outcomes
from .._support.tensors import blocks
from .._support.warnings import MISTAKE

_FAR, _ROWS = 25, 8192  # a lag at which rows are of other subjects; the rows that are looked at


def repeat_mistake(outcomes: Outcomes) -> str | None:
    """Neighbouring events share their time far more often than distant ones, yet are not sorted."""
    times = outcomes.duration[:_ROWS][outcomes.event[:_ROWS]]
    if len(times) < 2 * _FAR:
        return None
    steps = times.diff()
    near, far = (float((times[lag:] == times[:-lag]).double().mean()) for lag in (1, _FAR))
    rising = float((steps > 0).sum() / (steps != 0).sum().clamp(min=1))
    noise = (2 * far * (1 - far) / len(times)) ** 0.5
    if near < far + max(0.1, 5 * noise) or (steps != 0).sum() < 15 or abs(rising - 0.5) > 0.2:
        return None
    return (
        f"{MISTAKE} rows seem to repeat a subject, as with one row for each slide or visit: "
        f"{near:.0%} of the events have the same duration as the one before. Repeats make noise "
        "look like evidence. Pool them first: average each subject's curves, and keep one outcome."
    )


def outcome_checksum(outcomes: Outcomes) -> Tensor:
    """The same for the same outcomes, in any order and at any precision from float32 on."""
    sums = []
    for own in map(outcomes.select, blocks(len(outcomes.event), 1)):
        bits = (2 * own.duration.float().view(torch.int32).long() + own.ended) * 0x2545F491
        sums.append(((bits ^ (bits >> 29)) & 0xFFFFFFFF).sum())
    return torch.stack(sums).sum()
