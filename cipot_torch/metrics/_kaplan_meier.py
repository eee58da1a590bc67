"""The plain estimates of survival and of incidence."""

from __future__ import annotations

import torch
from torch import Tensor

from .._inputs.arrays import ArrayLike
from .._inputs.checks import Checks
from .._inputs.entries import warn_of_thin_start
from .._inputs.metrics import read_scored_outcomes, settle
from .._inputs.subjects import read_causes
from .._statistics.risk_tables import risk_table


def kaplan_meier(
    event: ArrayLike,
    duration: ArrayLike,
    *,
    weight: ArrayLike | None = None,
    entry: ArrayLike | None = None,
) -> tuple[Tensor, Tensor]:
    """The Kaplan-Meier estimate of survival. At a tied time, events come before censoring.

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
    given = read_scored_outcomes(
        event, duration, checks, None, guarded=True, weight=weight, entry=entry
    )
    outcomes = settle(given)[1]
    warn_of_thin_start(outcomes)
    table = risk_table(outcomes._replace(duration=checks.guard(outcomes.duration)))
    kept = slice(None) if outcomes.entry is None else table.ended + table.censored > 0
    return checks.guard(table.survival().values[kept]), table.times[kept]


def aalen_johansen(
    event: ArrayLike,
    duration: ArrayLike,
    *,
    weight: ArrayLike | None = None,
    entry: ArrayLike | None = None,
) -> tuple[Tensor, Tensor]:
    """The Aalen-Johansen estimate of the chance of each cause by each time.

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
    given = read_scored_outcomes(
        event, duration, Checks(), None, weight=weight, entry=entry, cause=1
    )
    codes, (rows, outcomes) = read_causes(event, Checks(False), given.duration), settle(given)
    warn_of_thin_start(outcomes)
    causes = [codes[rows] == k + 1 for k in range(max(1, int(codes.max())))]
    tables = [
        risk_table(outcomes._replace(event=own, competing=outcomes.ended & ~own)) for own in causes
    ]
    kept = tables[0].ended + tables[0].censored > 0
    return torch.stack([table.incidence()[kept] for table in tables]), tables[0].times[kept]
