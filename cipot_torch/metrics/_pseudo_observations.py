"""The mean absolute error with pseudo-observations (Qi and others, ICML 2023)."""

from __future__ import annotations

import torch
from torch import Tensor

from .._inputs.arrays import ArrayLike
from .._inputs.metrics import read_estimates, read_training
from .._statistics.outcomes import Outcomes
from .._statistics.risk_tables import RiskTable, risk_table
from .._support.tensors import ratio, sort_floats, suffix_sums
from ._undefined import UndefinedMetricError


def mae_pseudo_observation(
    predicted: ArrayLike,
    event: ArrayLike,
    duration: ArrayLike,
    train_event: ArrayLike,
    train_duration: ArrayLike,
) -> Tensor:
    """MAE-PO: the mean absolute error of predicted times.

    A censored subject's time is replaced by its jackknife share of the training Kaplan-Meier
    mean, and weighs 1 - KM(duration). An event weighs 1.

    Args:
        predicted: [N] times, such as medians.
        event: [N], true or 1 where the event happened, and false or 0 where follow-up ended
            first.
        duration: [N], the time of the event or of the end of follow-up, in the unit of the
            times.
        train_event: [K], the events of the training subjects.
        train_duration: [K], their durations.

    Returns:
        A 0-d tensor on the device of the input. It is in the unit of the durations.
    """
    predicted, outcomes = read_estimates("predicted", predicted, event, duration, low=0)
    table = risk_table(read_training(train_event, train_duration, outcomes))
    return absolute_error(predicted, outcomes, table)


def absolute_error(predicted: Tensor, outcomes: Outcomes, table: RiskTable) -> Tensor:
    event, duration = outcomes.event, outcomes.duration
    if event.all():
        return (predicted - duration).abs().mean()
    if not (table.events.any() and table.times[-1] > 0):
        raise UndefinedMetricError(
            "MAE-PO needs training outcomes with an event and a time past 0."
        )
    observed = ((predicted - duration).abs() * event).sum()
    rows = (~event).nonzero()[:, 0]
    duration, order = sort_floats(duration[rows])  # searches in order hit the cache
    predicted, survival, end = predicted[rows[order]], table.survival(), table.times[-1]
    tail = (1 - (1 - survival.values[-1]) / end * duration).clamp(min=0)
    weight = 1 - torch.where(duration > end, tail, survival.at(duration))
    total = event.sum() + weight.sum()
    if total == 0:
        raise UndefinedMetricError("MAE-PO needs an event, or censoring after a training event.")
    if duration.dtype == torch.float64:
        guess = _pseudo_observations(table, duration)
    else:  # the jackknife cancels too many digits for a device without float64
        precise = RiskTable._make(None if own is None else own.cpu().double() for own in table)
        guess = _pseudo_observations(precise, duration.cpu().double()).float().to(duration.device)
    return (observed + (weight * (predicted - guess).abs()).sum()) / total


def _pseudo_observations(table: RiskTable, censored_at: Tensor) -> Tensor:
    """(n + 1) x the mean with one more subject censored at each time, less n x the mean without.

    The mean is the area under straight lines through the curve's drops, and under its tail. The
    added subject joins the risk sets up to its time, and only rescales the curve after that.
    """
    kept = table.events > 0
    kept[-1] = True
    kept = kept.nonzero()[:, 0]
    at_risk, events, one = table.at_risk[kept], table.events[kept], table.times.new_ones(1)
    times = torch.cat([one - 1, table.times[kept]])
    without = torch.cat([one, (1 - events / at_risk).cumprod(0)])
    joined = torch.cat([one, (1 - events / (at_risk + 1)).cumprod(0)])
    area_after = suffix_sums(times.diff() * (without[1:] + without[:-1]) / 2)
    area_before = torch.cat([one - 1, torch.cumulative_trapezoid(joined, times)])

    rescale = ratio(joined, without)
    inside = area_before + rescale * area_after + _tail_area(times[-1], rescale * without[-1])
    beyond = area_before[-1] + joined[-1] * (censored_at - times[-1])
    last = torch.searchsorted(times, censored_at, right=True) - 1
    area = torch.where(
        censored_at < times[-1], inside[last], beyond + _tail_area(censored_at, joined[-1])
    )
    count = table.at_risk[0]
    return (count + 1) * area - count * (area_after[0] + _tail_area(times[-1], without[-1]))


def _tail_area(time: Tensor, height: Tensor) -> Tensor:
    return time * height.square() / (2 * (1 - height))
