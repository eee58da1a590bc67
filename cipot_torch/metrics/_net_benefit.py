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
from .._statistics.outcomes import Outcomes, at_risk_after
from .._statistics.risk_tables import cohort_weights, snap_one
from .._support.tensors import blocks, dense_ranks, on_host, ratio, sort_floats, wide
from ._observed import observe_or_raise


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
    device = survival.device
    survival = survival.cpu()
    levels = read_thresholds(thresholds)
    everyone = read_scored_outcomes(
        event, duration, checks, survival, cause=cause, weight=weight, entry=entry
    )
    rows, outcomes = settle(everyone)
    with on_host():
        time = snap_one(read_number("at", at), outcomes)
        observe_or_raise(outcomes, time)
        warn_of_thin_start(outcomes)
        benefit = benefits(survival[rows], outcomes, time, levels.flatten())
    return benefit.view(levels.shape).to(wide(device)).to(device)


def read_thresholds(thresholds: ArrayLike) -> Tensor:
    """A user's `thresholds`, 0-d or [M], in float64 on the CPU."""
    levels = to_floats("thresholds", thresholds, torch.device("cpu")).detach().double()
    if levels.ndim > 1 or levels.numel() == 0:
        raise ValueError(f"`thresholds` must be a scalar or [M], got {list(levels.shape)}.")
    if (bad := ~((levels >= 0) & (levels < 1))).any():
        raise ValueError(
            f"`thresholds` must be risks from 0 to below 1, got {offenders(levels, bad)}."
        )
    return levels


def benefits(survival: Tensor, outcomes: Outcomes, at: float, thresholds: Tensor) -> Tensor:
    """[M]: `net_benefit` of checked `survival` [N] at `thresholds` [M], on the CPU."""
    levels, order = sort_floats(thresholds)
    # In the predictions' precision, so that a survival of 0.7 is not above the threshold 0.3.
    levels_exceeded = torch.searchsorted((levels - 1).to(survival.dtype), -survival.contiguous())
    by_levels_exceeded = levels_exceeded.bincount(cohort_weights(outcomes, at), len(levels) + 1)
    at_least = _sums_from(by_levels_exceeded.double(), dim=0)
    share_treated = ratio(at_least[1:], at_least[0])

    risk = _risks_of_treated(levels_exceeded, len(levels), outcomes, at)
    benefit = share_treated * (risk - (1 - risk) * levels / (1 - levels))
    return torch.empty_like(benefit).scatter_(0, order, benefit) + 0.0  # treating nobody is not -0


def _risks_of_treated(
    levels_exceeded: Tensor, level_count: int, outcomes: Outcomes, at: float
) -> Tensor:
    """[M]: the Aalen-Johansen risk by `at` among those above each of M ascending thresholds.

    `levels_exceeded` [N] counts the thresholds that each subject is above. One table of counts, by
    threshold and by each of the T times of events, serves a block of thresholds.
    """
    ended = outcomes.ended & (outcomes.duration <= at)
    _, times = dense_ranks(outcomes.duration[ended])
    weight = outcomes.weighted(torch.ones_like(outcomes.duration))
    exit_slots = torch.searchsorted(times, outcomes.duration.contiguous(), right=True)
    slot_count = len(times) + 1  # slot 0 is before the first event

    def risks_in(block: range) -> Tensor:
        row_starts = (levels_exceeded - block.start).clamp(0, len(block)) * slot_count

        def among_treated(slots: Tensor, terms: Tensor) -> Tensor:
            """[block, T]: the sum of `terms` [N] in each slot, over those above each threshold."""
            table = torch.bincount(row_starts + slots, terms, (len(block) + 1) * slot_count)
            return _sums_from(table.view(-1, slot_count)[1:, 1:], dim=0)

        net_exits = among_treated(exit_slots, weight)
        if outcomes.entry is not None:
            entry_slots = torch.searchsorted(times, at_risk_after(outcomes.entry), right=True)
            net_exits -= among_treated(entry_slots, weight)
        at_risk = _sums_from(net_exits, dim=1)
        of_any_cause = among_treated(exit_slots, weight * ended)
        events = of_any_cause
        if outcomes.competing is not None:
            events = among_treated(exit_slots, weight * outcomes.event_by(at))
        event_free = (1 - ratio(of_any_cause, at_risk)).cumprod(1)
        event_free_before = pad(event_free, (1, 0), value=1.0)[:, :-1]
        return (event_free_before * ratio(events, at_risk)).sum(1)

    risks = [risks_in(range(level_count)[part]) for part in blocks(level_count, slot_count)]
    return torch.cat(risks).clamp(0, 1)


def _sums_from(terms: Tensor, dim: int) -> Tensor:
    """The sum of each term and all later ones along `dim`."""
    return terms.flip(dim).cumsum(dim).flip(dim)
