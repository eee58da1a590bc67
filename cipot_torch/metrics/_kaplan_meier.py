"""Kaplan-Meier curves of events and of censoring. At a tied time, events come first."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._inputs.arrays import ArrayLike
from .._inputs.checks import Checks
from .._inputs.subjects import read_outcomes, require_subjects
from .._tensors import dense_ranks, ratio, sort_floats, suffix_sums, wide


class Steps(NamedTuple):
    values: Tensor  # [T], right-continuous, and 1 before the first time
    times: Tensor  # [T]

    def at(self, times: Tensor) -> Tensor:
        ordered, order = sort_floats(times.to(self.times.dtype))  # searches in order hit the cache
        passed = torch.searchsorted(self.times, ordered, right=True)
        found = torch.cat([self.values.new_ones(1), self.values])[passed]
        return torch.empty_like(found).scatter_(0, order, found)


class RiskTable(NamedTuple):
    times: Tensor  # [T], the distinct durations
    at_risk: Tensor
    events: Tensor
    censored: Tensor

    def survival(self) -> Steps:
        return Steps((1 - self.events / self.at_risk).cumprod(0), self.times)

    def censoring(self) -> Steps:
        return Steps((1 - ratio(self.censored, self.at_risk - self.events)).cumprod(0), self.times)


def risk_table(event: Tensor, duration: Tensor) -> RiskTable:
    slots, times = dense_ranks(duration)
    counts = torch.bincount(2 * slots + event, minlength=2 * len(times)).view(-1, 2)
    censored, events = counts.to(duration.dtype).unbind(1)
    return RiskTable(times, suffix_sums(censored + events)[:-1], events, censored)


def kaplan_meier(event: ArrayLike, duration: ArrayLike) -> tuple[Tensor, Tensor]:
    """The Kaplan-Meier curve [T] and its times [T], which are the distinct durations.

    >>> kaplan_meier(event=[1, 0, 1, 0], duration=[1, 2, 3, 4])[0]
    tensor([0.7500, 0.7500, 0.3750, 0.3750], dtype=torch.float64)
    """
    checks = Checks()
    event, duration = read_outcomes(event, duration, checks)
    require_subjects(len(event), "`event`")
    values, times = risk_table(event, checks.guard(duration).to(wide(duration.device))).survival()
    return checks.guard(values), times
