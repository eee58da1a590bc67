"""The plain estimates of survival and of incidence."""

from __future__ import annotations

import torch
from torch import Tensor

from .._inputs.arrays import ArrayLike
from .._inputs.checks import Checks
from .._inputs.entries import warn_of_thin_start
from .._inputs.metrics import read_scored_outcomes, settle
from .._inputs.subjects import read_causes
from .._statistics.risk_tables import RiskTable, risk_table


def kaplan_meier(
    event: ArrayLike,
    duration: ArrayLike,
    *,
    weight: ArrayLike | None = None,
    entry: ArrayLike | None = None,
) -> tuple[Tensor, Tensor]:
    """The Kaplan-Meier estimate of survival. At a tied time, events come before censoring.

    S(t) is the product of 1 - events / (subjects at risk) over the times up to t. It assumes that
    censoring and entry tell nothing about the time of the event.

    Args:
        event: [N], true or 1 where the event happened, and false or 0 where follow-up ended
            first.
        duration: [N], the time of the event or of the end of follow-up, in the unit of the
            times.
        weight: [N] sampling weights of 0 or more. Their scale does not matter, and 0 leaves
            a subject out.
        entry: [N], for subjects who came under observation late: each is at risk from its
            entry to its duration. Both are on the curves' clock.

    Returns:
        The curve [T], and its times [T], which are the distinct durations.

    >>> kaplan_meier(event=[1, 0, 1, 0], duration=[1, 2, 3, 4])[0]
    tensor([0.7500, 0.7500, 0.3750, 0.3750], dtype=torch.float64)
    """
    checks = Checks()
    everyone = read_scored_outcomes(
        event, duration, checks, None, guarded=True, weight=weight, entry=entry
    )
    _, outcomes = settle(everyone)
    warn_of_thin_start(outcomes)
    table = risk_table(outcomes._replace(duration=checks.guard(outcomes.duration)))
    at_durations = slice(None) if outcomes.entry is None else _has_exits(table)
    return checks.guard(table.survival().values[at_durations]), table.times[at_durations]


def aalen_johansen(
    event: ArrayLike,
    duration: ArrayLike,
    *,
    weight: ArrayLike | None = None,
    entry: ArrayLike | None = None,
) -> tuple[Tensor, Tensor]:
    """The Aalen-Johansen estimate of the chance of each cause by each time.

    It is the sum of S(t-) (events of that cause) / (subjects at risk), where S is the Kaplan-Meier
    chance of no event of any cause. It assumes of censoring and entry what `kaplan_meier` does.

    Args:
        event: [N], 0 for censoring, or the cause from 1 to K. K is the largest that occurs.
        duration: [N], the time of the event or of the end of follow-up, in the unit of the
            times.
        weight: [N] sampling weights of 0 or more. Their scale does not matter, and 0 leaves
            a subject out.
        entry: [N], for subjects who came under observation late: each is at risk from its
            entry to its duration. Both are on the curves' clock.

    Returns:
        The incidence [K, T], and its times [T], which are the distinct durations.

    >>> aalen_johansen(event=[1, 2, 0, 1], duration=[1, 2, 3, 4])[0][:, -1]
    tensor([0.7500, 0.2500], dtype=torch.float64)
    """
    everyone = read_scored_outcomes(
        event, duration, Checks(), None, weight=weight, entry=entry, cause=1
    )
    codes = read_causes(event, Checks(False), everyone.duration)
    rows, outcomes = settle(everyone)
    warn_of_thin_start(outcomes)
    last_cause = max(1, int(codes.max()))
    tables = []
    for cause in range(1, last_cause + 1):
        of_cause = codes[rows] == cause
        competing = outcomes.ended & ~of_cause
        tables.append(risk_table(outcomes._replace(event=of_cause, competing=competing)))
    at_durations = _has_exits(tables[0])
    incidence = torch.stack([table.incidence()[at_durations] for table in tables])
    return incidence, tables[0].times[at_durations]


def _has_exits(table: RiskTable) -> Tensor:
    """[T]: which of the table's times are durations, and not only entries."""
    return table.ended + table.censored > 0
