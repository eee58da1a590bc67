"""Whether acting on predictions does more good than harm (Vickers and others, 2008)."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._inputs.arrays import ArrayLike, to_floats
from .._inputs.checks import Checks, offenders
from .._inputs.entries import warn_of_thin_start
from .._inputs.metrics import read_probabilities, read_scored_outcomes, settle
from .._inputs.options import read_number
from .._statistics.outcomes import Outcomes
from .._statistics.risk_tables import cohort_weights, snap_one
from .._support.tensors import blocks, dense_ranks, on_host, ratio, sort_floats, wide
from ._observed import observe
from ._undefined import UndefinedMetricError


def net_benefit(
    survival: ArrayLike,
    event: ArrayLike,
    duration: ArrayLike,
    at: float,
    thresholds: ArrayLike,
    *,
    cause: int | None = None,
    weight: ArrayLike | None = None,
    entry: ArrayLike | None = None,
) -> Tensor:
    """The gain from treating those whose risk is above a threshold r, in true positives a subject.

    It is P(risk > r) (F - (1 - F) r / (1 - r)), where F is their observed risk. If their follow-up
    ends before `at`, F is the risk by its end. Treating nobody gives 0; for treating everybody,
    pass a `survival` of 0.

    Args:
        survival: [N] predicted chances of being free of the event at `at`.
        event: [N], true or 1 where the event happened, and false or 0 where follow-up ended
            first.
        duration: [N], the time of the event or of the end of follow-up, in the unit of the
            times.
        at: one time within follow-up.
        thresholds: risks from 0 to below 1, as a scalar or [M]. Whoever is above one is
            treated.
        cause: under competing risks, the cause to judge, from 1 on. `event` is then 0 for
            censoring or the cause that happened, and survival means 1 less that cause's
            incidence.
        weight: [N] sampling weights of 0 or more. Their scale does not matter, and 0 leaves
            a subject out.
        entry: [N], for subjects who came under observation late: each is at risk from its
            entry to its duration. Both are on the curves' clock.

    Returns:
        A tensor on the device of `survival`: 0-d for a scalar, and [M] for [M]. Higher is better.

    >>> net_benefit([0.1, 0.1, 0.9, 0.9], [1, 0, 0, 0], [1, 5, 5, 5], at=5, thresholds=0.2).item()
    0.1875
    """
    checks = Checks()
    survival = read_probabilities("survival", survival, checks, None)
    levels, device = read_thresholds(thresholds), survival.device
    rows, outcomes = settle(
        read_scored_outcomes(
            event, duration, checks, survival.cpu(), cause=cause, weight=weight, entry=entry
        )
    )
    with on_host():
        time = snap_one(read_number("at", at), outcomes)
        if observe(outcomes, time) is None:
            end = outcomes.duration.max()
            raise UndefinedMetricError(
                f"`at` must be within follow-up, which ends at {end:g}, got {time:g}."
            )
        warn_of_thin_start(outcomes)
        found = benefits(survival.cpu()[rows], outcomes, time, levels.flatten())
    return found.view(levels.shape).to(wide(device)).to(device)


def read_thresholds(thresholds: ArrayLike) -> Tensor:
    levels = to_floats("thresholds", thresholds, torch.device("cpu")).detach().double()
    if levels.ndim > 1 or levels.numel() == 0:
        raise ValueError(f"`thresholds` must be a scalar or [M], got {list(levels.shape)}.")
    if (bad := ~((levels >= 0) & (levels < 1))).any():
        raise ValueError(
            f"`thresholds` must be risks from 0 to below 1, got {offenders(levels, bad)}."
        )
    return levels


def benefits(survival: Tensor, outcomes: Outcomes, at: float, thresholds: Tensor) -> Tensor:
    """On the CPU. One table of counts, by threshold and time, serves a block of thresholds."""
    levels, order = sort_floats(thresholds)
    # In the predictions' precision, so that a survival of 0.7 is not above the threshold 0.3.
    passed = torch.searchsorted((levels - 1).to(survival.dtype), -survival.contiguous())
    ended = outcomes.ended & (outcomes.duration <= at)
    times, cohort = dense_ranks(outcomes.duration[ended])[1], cohort_weights(outcomes, at)
    size, each = len(times) + 1, outcomes.weighted(torch.ones_like(outcomes.duration))
    slot = torch.searchsorted(times, outcomes.duration.contiguous(), right=True)
    risks = []
    for part in blocks(len(levels), size):
        count = len(levels[part])
        row = (passed - part.start).clamp(0, count) * size

        def above(slots: Tensor, terms: Tensor, row: Tensor = row, count: int = count) -> Tensor:
            table = torch.bincount(row + slots, terms, (count + 1) * size).view(-1, size)
            return table[1:, 1:].flip(0).cumsum(0).flip(0)

        leaving = above(slot, each)
        if (entry := outcomes.entry) is not None:
            leaving -= above(
                torch.searchsorted(times, entry.masked_fill(entry == 0, -1), right=True), each
            )
        at_risk, all_causes = leaving.flip(1).cumsum(1).flip(1), above(slot, each * ended)
        own = (
            all_causes if outcomes.competing is None else above(slot, each * outcomes.event_by(at))
        )
        alive = (1 - ratio(all_causes, at_risk)).cumprod(1)
        risks.append((pad(alive, (1, 0), value=1.0)[:, :-1] * ratio(own, at_risk)).sum(1))
    treated = passed.bincount(cohort, len(levels) + 1).double().flip(0).cumsum(0).flip(0)
    risk = torch.cat(risks).clamp(0, 1)
    found = ratio(treated[1:], treated[0]) * (risk - (1 - risk) * levels / (1 - levels))
    return torch.empty_like(found).scatter_(0, order, found) + 0.0  # treating nobody is not -0
