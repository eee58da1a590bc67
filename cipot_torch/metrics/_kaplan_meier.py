"""Kaplan-Meier curves of events and of censoring. At a tied time, events come first."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._docstrings import documented
from .._inputs.arrays import ArrayLike
from .._inputs.checks import Checks
from .._inputs.subjects import read_outcomes, require_subjects
from .._outcomes import Outcomes
from .._tensors import dense_ranks, ratio, sort_floats, suffix_sums, wide


class Steps(NamedTuple):
    values: Tensor  # [T], right-continuous, and 1 before the first time
    times: Tensor  # [T]

    def before(self, times: Tensor) -> Tensor:
        """The limit from the left."""
        return self.at(times, right=False)

    def at(self, times: Tensor, right: bool = True) -> Tensor:
        ordered, order = sort_floats(times.to(self.times.dtype))  # searches in order hit the cache
        passed = torch.searchsorted(self.times, ordered, right=right)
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


def risk_table(outcomes: Outcomes) -> RiskTable:
    slots, times = dense_ranks(outcomes.duration)
    counts = torch.bincount(2 * slots + outcomes.event, minlength=2 * len(times)).view(-1, 2)
    censored, events = counts.to(times.dtype).unbind(1)
    return RiskTable(times, suffix_sums(censored + events)[:-1], events, censored)


def snap(at: Tensor, duration: Tensor) -> Tensor:
    """Times [M] as the durations spell them: 0.7 means float32(0.7) where that is a duration."""
    at = at.to(duration.dtype)
    rounded = at.float().to(at.dtype)
    if torch.equal(rounded, at):
        return at
    given = at.detach().clamp(max=1e38).cpu().numpy()
    spelled = torch.from_numpy(given.astype("float32").astype(str).astype(float) == given)
    meant = spelled.to(at.device) & torch.isin(rounded, duration) & ~torch.isin(at, duration)
    return torch.where(meant, rounded, at)


def snap_one(at: float, outcomes: Outcomes) -> float:
    return snap(outcomes.duration.new_tensor([at]), outcomes.duration).item()


@documented
def kaplan_meier(event: ArrayLike, duration: ArrayLike) -> tuple[Tensor, Tensor]:
    """The Kaplan-Meier estimate of survival. At a tied time, events come before censoring.

    Returns:
        The curve [T], and its times [T], which are the distinct durations.

    >>> kaplan_meier(event=[1, 0, 1, 0], duration=[1, 2, 3, 4])[0]
    tensor([0.7500, 0.7500, 0.3750, 0.3750], dtype=torch.float64)
    """
    checks = Checks()
    outcomes = read_outcomes(event, duration, checks)
    require_subjects(len(outcomes.event), "`event`")
    duration = checks.guard(outcomes.duration).to(wide(outcomes.event.device))
    values, times = risk_table(outcomes._replace(duration=duration)).survival()
    return checks.guard(values), times
