"""How well subjects are ordered.

A pair is comparable if one has an event while the other is still observed: later, or censored at
the same time. Tied predictions count half.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .._curves.predictions import Predictions
from .._inputs.arrays import ArrayLike
from .._inputs.metrics import read_estimates, read_scored, read_training
from .._inputs.options import read_count, read_interpolation, read_number
from .._statistics.outcomes import Outcomes
from .._statistics.risk_tables import Steps, risk_table, snap_one, standing
from .._support.tensors import dense_ranks, sort_floats, suffix_sums, wide
from ._brier import require_weights
from ._pairs import count_pairs
from ._undefined import UndefinedMetricError


def concordance(risk: ArrayLike, event: ArrayLike, duration: ArrayLike) -> Tensor:
    """Harrell's C-index, in O(N log N).

    Args:
        risk: [N] scores; a higher one means an earlier event.
        event: [N], true or 1 where the event happened, and false or 0 where follow-up ended
            first.
        duration: [N], the time of the event or of the end of follow-up, in the unit of the
            times.

    Returns:
        A 0-d tensor on the device of the input. Chance gives 0.5.

    >>> concordance([5, 2, 1, 2, 3], event=[1, 1, 1, 0, 0], duration=[1, 2, 2, 2, 3])
    tensor(0.5625, dtype=torch.float64)
    """
    return harrell(*read_estimates("risk", risk, event, duration))


def antolini_concordance(
    curves: ArrayLike,
    times: ArrayLike,
    event: ArrayLike,
    duration: ArrayLike,
    *,
    points: int = 200,
    interpolation: str = "pchip",
) -> Tensor:
    """Antolini's C-index: how often the subject with the event has the lower curve at that time.

    Args:
        curves: [N, T] chances that the event has not happened, with one subject in each
            row. With `times` [N, T] it may be one row [T] for all.
        times: [T] or [N, T], the ascending times of those columns, in the unit of the
            durations.
        event: [N], true or 1 where the event happened, and false or 0 where follow-up ended
            first.
        duration: [N], the time of the event or of the end of follow-up, in the unit of the
            times.
        points: up to this many distinct event times it is exact. Past that, curves are read
            at so many quantiles of those times, each event at the latest one that is not
            after it.
        interpolation: "pchip" or "linear", between the times of the grid.

    Returns:
        A 0-d tensor on the device of the input. Chance gives 0.5.
    """
    batch, outcomes = read_scored(curves, times, event, duration)
    predictions = Predictions(batch, read_interpolation(interpolation))
    return antolini(predictions, outcomes, read_count("points", points, 1, 10**9))


def auroc(
    risk: ArrayLike,
    event: ArrayLike,
    duration: ArrayLike,
    at: float,
    train_event: ArrayLike | None = None,
    train_duration: ArrayLike | None = None,
    *,
    cause: int | None = None,
    weight: ArrayLike | None = None,
    entry: ArrayLike | None = None,
) -> Tensor:
    """The chance that a subject with an event by `at` has a higher `risk` than one without.

    Subjects are weighted as in `brier_score`, and a competing event counts as none.

    Args:
        risk: [N] scores; a higher one means an earlier event. For curves it is -S(at).
        event: [N], true or 1 where the event happened, and false or 0 where follow-up ended
            first.
        duration: [N], the time of the event or of the end of follow-up, in the unit of the
            times.
        at: one time within follow-up.
        train_event: [K], the events of other subjects, from whom the censoring is
            estimated. By default it is estimated from the subjects who are scored.
        train_duration: [K], their durations.
        cause: under competing risks, the cause to judge, from 1 on. `event` is then 0 for
            censoring or the cause that happened, and survival means 1 less that cause's
            incidence.
        weight: [N] sampling weights of 0 or more. Their scale does not matter, and 0 leaves
            a subject out.
        entry: [N], for subjects who came under observation late: each is at risk from its
            entry to its duration. Both are on the curves' clock.

    Returns:
        A 0-d tensor on the device of the input. Chance gives 0.5.
    """
    risk, outcomes = read_estimates(
        "risk", risk, event, duration, cause=cause, weight=weight, entry=entry
    )
    time = read_number("at", at)
    censoring = risk_table(read_training(train_event, train_duration, outcomes, cause)).censoring()
    time = snap_one(time, outcomes)
    return auroc_with_influence(risk, outcomes, time, censoring)[0]


def auroc_with_influence(
    risk: Tensor, outcomes: Outcomes, at: float, censoring: Steps
) -> tuple[Tensor, Tensor]:
    """And each subject's part [N] in its error, by DeLong's method with the weights held fixed."""
    is_case, is_control, duration = outcomes.event_by(at), outcomes.free_at(at), outcomes.duration
    if outcomes.competing is not None:
        is_control = is_control | (outcomes.competing & (duration <= at))
    cases, order = sort_floats(risk[is_case])
    controls, control_order = sort_floats(risk[is_control])
    if len(cases) == 0 or len(controls) == 0:
        raise UndefinedMetricError(
            f"AUROC needs an event by `at` and a subject free of it then, got {len(cases)} and "
            f"{len(controls)} at {at:g}. Choose a time inside follow-up."
        )
    require_weights(censoring, duration[is_case].amax(0, keepdim=True), "at")
    case_rows, control_rows = is_case.nonzero()[order, 0], is_control.nonzero()[control_order, 0]
    weights = standing(outcomes, at, censoring)
    of_cases, of_controls = (
        weights[rows] / weights[rows].sum() for rows in (case_rows, control_rows)
    )

    def share_above(values: Tensor, shares: Tensor, these: Tensor) -> Tensor:
        above = suffix_sums(shares)
        return (
            above[torch.searchsorted(values, these)]
            + above[torch.searchsorted(values, these, right=True)]
        ) / 2

    beaten = 1 - share_above(controls, of_controls, cases)
    value, influence = (of_cases * beaten).sum().clamp(0, 1), torch.zeros_like(duration)
    influence[case_rows] = of_cases * (beaten - value)
    influence[control_rows] = of_controls * (share_above(cases, of_cases, controls) - value)
    return value, influence


def harrell(risk: Tensor, outcomes: Outcomes) -> Tensor:
    halves, pairs = count_pairs(
        dense_ranks(risk)[0], outcomes.event, dense_ranks(outcomes.duration)[0]
    )
    return _share(halves, pairs)


def antolini(predictions: Predictions, outcomes: Outcomes, points: int = 200) -> Tensor:
    event, duration = outcomes.event, outcomes.duration
    if not event.any():
        return harrell(duration, outcomes)  # which says that there are no pairs
    anchors = dense_ranks(duration[event])[1]
    if len(anchors) > points:
        anchors = anchors[torch.arange(points, device=event.device) * len(anchors) // points]
    span = torch.searchsorted(anchors, duration.contiguous(), right=True) - 1
    own = predictions.survival(anchors[span.clamp(min=0), None])[:, 0]

    # Pairs inside one span. Ranks rise with the span, so that no pair across spans counts here.
    ranks = dense_ranks(span * len(own) + dense_ranks(-own)[0])[0]
    halves, pairs = count_pairs(ranks, event, dense_ranks(duration)[0])

    # Pairs across spans: each subject is searched for among the events of each earlier span.
    order = ranks[event].argsort()
    row, counts = span[event][order], span[event].bincount()
    column = torch.arange(len(row), device=row.device) - (counts.cumsum(0) - counts)[row]
    table = own.new_full((len(anchors), int(counts.max()) + 1), torch.inf)
    table[row, counts[row] - 1 - column] = own[event][order]
    spans = torch.arange(len(anchors), device=row.device)[:, None]
    past_ties = torch.searchsorted(table, table, right=True)

    def outlived(survival: Tensor, rows: slice) -> Tensor:
        values = survival.T.contiguous()
        below = torch.searchsorted(table, values)
        found = below + past_ties.gather(1, below).where(table.gather(1, below) == values, below)
        return (found * (spans < span[rows])).sum(0)

    return _share(halves + predictions.reduce(anchors[None], outlived).sum(), pairs)


def _share(halves: Tensor, pairs: Tensor) -> Tensor:
    if pairs == 0:
        raise UndefinedMetricError(
            "There are no comparable pairs: no event happens while another subject is observed."
        )
    return halves.to(wide(halves.device)) / (2 * pairs)
