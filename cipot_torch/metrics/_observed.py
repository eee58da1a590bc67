"""The observed risk by a time, and how sure it is. In float64 on the CPU."""

import math
from typing import NamedTuple

import torch
from torch.nn.functional import pad

from .._statistics.outcomes import Outcomes, effective_count
from .._statistics.risk_tables import RiskTable, risk_table, standing
from .._support.tensors import ratio

Z = 1.959964  # of a 95% interval
Interval = tuple[float, float]


class Observed(NamedTuple):
    risk: float  # Aalen and Johansen's; with one cause, 1 less Kaplan and Meier's
    interval: Interval
    variance: float
    events: int
    worth: float  # the number of uncensored subjects that would tell as much


def observe(outcomes: Outcomes, at: float) -> Observed | None:
    """With log-log bounds. None if follow-up ends before `at`."""
    table = risk_table(outcomes)
    return _by_greenwood(table, at) if outcomes.plain else _by_influence(outcomes, table, at)


def _log_log(risk: float, variance: float) -> Interval:
    spread = math.exp(min(50, Z * math.sqrt(variance) / (1 - risk) / -math.log1p(-risk)))
    return 1 - (1 - risk) ** (1 / spread), 1 - (1 - risk) ** spread


def _by_influence(outcomes: Outcomes, table: RiskTable, at: float) -> Observed | None:
    """The variance is the infinitesimal jackknife's: the sum of (weight x d risk / d weight)^2."""
    times, at_risk, passed = table.times, table.at_risk, table.times <= at
    alive, incidence = table.survival().values, table.incidence()
    risk, left = (
        float(pad(own[passed], (1, 0), value=first)[-1])
        for own, first in [(incidence, 0.0), (alive, 1.0)]
    )
    if (left > 1e-12 and at > times[-1]) or not (
        at_risk[passed].any() or at_risk[~passed][:1].any()
    ):
        return None
    count = int(outcomes.event_by(at).sum())
    weights = standing(outcomes, at, table.censoring())
    followed = effective_count(weights) if weights.any() else 1.0
    if not 1e-12 < risk < 1 - 1e-12:
        everyone = risk > 0.5
        if outcomes.entry is not None and everyone:  # all hangs on those at risk when it fell to 0
            last = times[incidence >= risk][0]
            followed = min(followed, float((outcomes.duration <= last).sum()))
        bound = 0.025 ** (1 / followed)
        interval = (bound, 1.0) if everyone else (0.0, 1 - bound)
        return Observed(float(everyone), interval, 0.0, count, followed)
    hazard, inverse = ratio(table.ended, at_risk), ratio(passed.double(), at_risk)
    gain, loss = (
        pad(alive[:-1], (1, 0), value=1.0) * inverse,
        ratio(risk - incidence, 1 - hazard) * inverse,
    )
    expected = (gain * ratio(table.events, at_risk) - loss * hazard).cumsum(0)
    slot = torch.searchsorted(times, outcomes.duration.contiguous())
    influence = gain[slot] * outcomes.event - loss[slot] * outcomes.ended - expected[slot]
    if (entry := outcomes.entry) is not None:
        influence += expected[torch.searchsorted(times, entry.masked_fill(entry == 0, -1))]
    variance = float(outcomes.weighted(influence).square().sum())
    worth = risk * (1 - risk) / max(variance, 1e-300)
    # With few left at risk that variance is too small.
    worth = worth if outcomes.free_at(at).sum() >= 10 else min(worth, followed)
    return Observed(risk, _log_log(risk, risk * (1 - risk) / worth), variance, count, worth)


def _by_greenwood(table: RiskTable, at: float) -> Observed | None:
    times, at_risk, events, censored = table[:4]
    passed = times <= at
    survival, count = float((1 - events / at_risk)[passed].prod()), int(events[passed].sum())
    if survival > 0 and at > times[-1]:
        return None
    followed = at_risk[0] * (1 - ratio(censored, at_risk - events))[times < at].prod()
    if survival in (0, 1):  # Greenwood's variance vanishes, so the exact binomial bound stands in
        bound = 0.025 ** (1 / (count or float(at_risk[times >= at][0])))
        interval = (bound, 1.0) if count else (0.0, 1 - bound)
        return Observed(1 - survival, interval, 0.0, count, float(followed))
    terms = float(ratio(events, at_risk * (at_risk - events))[passed].sum())
    interval = _log_log(1 - survival, survival**2 * terms)
    # With few left at risk Greenwood's variance is too small, and Peto's count is safer.
    worth = (1 - survival) / survival / terms if followed * survival >= 10 else float(followed)
    return Observed(1 - survival, interval, survival**2 * terms, count, worth)
