"""The mean absolute error with pseudo-observations (Qi and others, ICML 2023)."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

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
    """MAE-PO, 0-d, of `predicted` times [N]. `table` holds the training subjects.

    It is sum(w |predicted - t|) / sum(w). For an event, t is the duration and w is 1. For a
    censored subject, t is its pseudo-observation and w is 1 - KM(duration).
    """
    event = outcomes.event
    if event.all():
        return (predicted - outcomes.duration).abs().mean()
    if not (table.events.any() and table.times[-1] > 0):
        raise UndefinedMetricError(
            "MAE-PO needs training outcomes with an event and a time past 0."
        )
    error_of_events = ((predicted - outcomes.duration).abs() * event).sum()

    censored = (~event).nonzero()[:, 0]
    censored_at, order = sort_floats(outcomes.duration[censored])  # searches in order hit the cache
    weight = 1 - _extended_survival(table, censored_at)
    total_weight = event.sum() + weight.sum()
    if total_weight == 0:
        raise UndefinedMetricError("MAE-PO needs an event, or censoring after a training event.")
    if censored_at.dtype == torch.float64:
        pseudo_times = _pseudo_observations(table, censored_at)
    else:  # the jackknife cancels too many digits for a device without float64
        precise = RiskTable._make(
            None if column is None else column.cpu().double() for column in table
        )
        pseudo_times = _pseudo_observations(precise, censored_at.cpu().double())
        pseudo_times = pseudo_times.float().to(censored_at.device)
    error_of_censored = (weight * (predicted[censored[order]] - pseudo_times).abs()).sum()
    return (error_of_events + error_of_censored) / total_weight


def _extended_survival(table: RiskTable, at: Tensor) -> Tensor:
    """[M]: the Kaplan-Meier curve, and past its end the line through (0, 1) and its last point."""
    survival = table.survival()
    end = table.times[-1]
    tail = (1 - (1 - survival.values[-1]) / end * at).clamp(min=0)
    return torch.where(at > end, tail, survival.at(at))


def _pseudo_observations(table: RiskTable, censored_at: Tensor) -> Tensor:
    """[M]: (n + 1) x the mean with one more subject censored at each time, less n x that without.

    The mean is the area under straight lines through the curve's drops, and under its tail. The
    added subject joins the risk sets up to its time, and only rescales the curve after that.
    """
    is_corner = table.events > 0
    is_corner[-1] = True
    corners = is_corner.nonzero()[:, 0]
    at_risk = table.at_risk[corners]
    events = table.events[corners]
    times = pad(table.times[corners], (1, 0))
    end = times[-1]
    curve_without = pad((1 - events / at_risk).cumprod(0), (1, 0), value=1.0)
    curve_with = pad((1 - events / (at_risk + 1)).cumprod(0), (1, 0), value=1.0)
    area_after = suffix_sums(times.diff() * (curve_without[1:] + curve_without[:-1]) / 2)
    area_before = pad(torch.cumulative_trapezoid(curve_with, times), (1, 0))
    mean_without = area_after[0] + _tail_area(end, curve_without[-1])

    # The mean if the added subject leaves after each corner, and if it outlasts them all.
    rescale = ratio(curve_with, curve_without)
    by_corner = area_before + rescale * area_after + _tail_area(end, rescale * curve_without[-1])
    area_until_exit = area_before[-1] + curve_with[-1] * (censored_at - end)
    if_outlasting = area_until_exit + _tail_area(censored_at, curve_with[-1])
    last_corner = torch.searchsorted(times, censored_at, right=True) - 1
    mean_with = torch.where(censored_at < end, by_corner[last_corner], if_outlasting)

    subjects = table.at_risk[0]
    return (subjects + 1) * mean_with - subjects * mean_without


def _tail_area(time: Tensor, height: Tensor) -> Tensor:
    """The triangle past `time`, under the line from (0, 1) through (time, height)."""
    return time * height.square() / (2 * (1 - height))
