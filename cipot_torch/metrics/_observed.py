"""The observed risk by a time, and how sure it is. In float64 on the CPU."""

import math
from typing import NamedTuple

from .._tensors import ratio
from ._kaplan_meier import RiskTable

Z = 1.959964  # of a 95% interval
Interval = tuple[float, float]


class Observed(NamedTuple):
    risk: float  # one less the Kaplan-Meier estimate
    interval: Interval
    variance: float  # Greenwood's
    events: int
    worth: float  # the number of uncensored subjects that would tell as much


def observe(table: RiskTable, at: float) -> Observed | None:
    """With Greenwood's log-log bounds. None if follow-up ends before `at`."""
    times, at_risk, events, censored = table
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
    spread = math.exp(Z * math.sqrt(terms) / -math.log(survival))
    interval = 1 - survival ** (1 / spread), 1 - survival**spread
    # With few left at risk Greenwood's variance is too small, and Peto's count is safer.
    worth = (1 - survival) / survival / terms if followed * survival >= 10 else float(followed)
    return Observed(1 - survival, interval, survival**2 * terms, count, worth)
