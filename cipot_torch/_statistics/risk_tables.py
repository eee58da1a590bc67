"""Kaplan-Meier curves of events and of censoring. At a tied time, events come first."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._support.tensors import dense_ranks, ratio, sort_floats, suffix_sums
from .outcomes import Outcomes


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
    """Weighted counts at each distinct time. Those who enter at a time are at risk after it."""

    times: Tensor  # [T], the distinct durations and entries. An entry of 0 counts as -1
    at_risk: Tensor
    events: Tensor
    censored: Tensor
    ended: Tensor  # events of any cause
    entered: Tensor | None = None

    def survival(self) -> Steps:
        """Free of events of any cause."""
        return Steps((1 - ratio(self.ended, self.at_risk)).clamp(min=0).cumprod(0), self.times)

    def incidence(self) -> Tensor:
        """[T]: Aalen and Johansen's, which with one cause is 1 less Kaplan and Meier's."""
        before = pad(self.survival().values[:-1], (1, 0), value=1.0)
        return (before * ratio(self.events, self.at_risk)).cumsum(0).clamp(max=1)

    def censoring(self) -> Steps:
        """The chance of being under observation: those at risk, over those who would be."""
        if self.entered is None:
            left = (1 - ratio(self.censored, self.at_risk - self.ended)).clamp(min=0)
            return Steps(left.cumprod(0), self.times)
        staying, alive = pad(self.at_risk[1:], (0, 1)), self.survival().values
        return Steps(ratio(staying, self.entered.sum() * alive), self.times)


def risk_table(outcomes: Outcomes) -> RiskTable:
    count, entry = len(outcomes.event), outcomes.entry
    starts = [] if entry is None else [entry.masked_fill(entry == 0, -1), entry.new_full((1,), -1)]
    slots, times = dense_ranks(torch.cat([outcomes.duration, *starts]))
    kinds = 3 * slots[:count] + outcomes.event + outcomes.ended  # 0, 2, or 1 for another cause
    counts = torch.bincount(kinds, outcomes.weight, 3 * len(times)).view(-1, 3).to(times.dtype)
    censored, others, events = counts.unbind(1)
    at_risk, entered = suffix_sums(counts.sum(1))[:-1], None
    if entry is not None:
        own = slots[count:-1]
        entered = torch.bincount(own, outcomes.weight, len(times)).to(times.dtype)
        heads = slots[:count].bincount(minlength=len(times)) - own.bincount(minlength=len(times))
        # Sums of weights leave a rounding where nobody is at risk.
        at_risk = (at_risk - suffix_sums(entered)[:-1]) * (suffix_sums(heads)[:-1] > 0)
    return RiskTable(times, at_risk, events, censored, events + others, entered)


def standing(outcomes: Outcomes, at: float, censoring: Steps) -> Tensor:
    """[N]: for how many subjects each one's state at `at` stands. It is 0 where that is unknown."""
    seen = outcomes.free_at(at) | (outcomes.ended & (outcomes.duration <= at))
    chance = censoring.before(outcomes.duration.clamp(max=at))
    return outcomes.weighted(ratio(seen.to(chance.dtype), chance))


def cohort_weights(outcomes: Outcomes, at: float) -> Tensor | None:
    """With which a mean over the subjects is one over the cohort that they were drawn from.

    Delayed entry leaves out those who had the event before, and they had higher risks.
    """
    if outcomes.entry is None:
        return outcomes.weight
    return standing(outcomes, at, risk_table(outcomes).censoring())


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
