"""The Brier score with inverse-probability-of-censoring weights (Graf and others, 1999)."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._inputs.arrays import ArrayLike
from .._inputs.checks import Checks
from .._inputs.curves import read_query
from .._inputs.metrics import read_scored, read_training
from .._inputs.options import read_count, read_interpolation, read_number
from .._predictions import Predictions
from .._tensors import blocks, ratio
from ._kaplan_meier import RiskTable, Steps, event_free, risk_table, snap
from ._undefined import UndefinedMetricError


def brier_score(
    curves: ArrayLike,
    times: ArrayLike,
    event: ArrayLike,
    duration: ArrayLike,
    at: ArrayLike,
    train_event: ArrayLike | None = None,
    train_duration: ArrayLike | None = None,
    *,
    interpolation: str = "pchip",
) -> Tensor:
    """The weighted squared error of S(at): 0-d for a scalar `at`, and [M] for [M].

    An event by then weighs 1 / G just before its time, and a subject who is known to be free of
    it 1 / G just before `at`. G is the censoring curve of the training outcomes, or else of these
    subjects.
    """
    batch, event, duration = read_scored(curves, times, event, duration)
    predictions = Predictions(batch, read_interpolation(interpolation))
    checks = Checks()
    query, scalar = read_query("at", at, predictions.curves.values, checks)
    checks.run()
    if len(query) != 1:
        raise ValueError(f"`at` must be a scalar or [M], got {list(query.shape)}.")
    censoring = risk_table(*read_training(train_event, train_duration, event, duration)).censoring()
    query = snap(query[0], duration)[None]
    require_weights(censoring, query[0], "at")
    errors = weighted_errors(event, duration, query[0], censoring)
    total = duration.new_zeros(query.shape[1])
    for part in blocks(len(event), query.shape[1]):
        total += errors(predictions.select(part).survival(query), part).sum(0)
    return (total[0] if scalar else total) / len(event)


def integrated_brier_score(
    curves: ArrayLike,
    times: ArrayLike,
    event: ArrayLike,
    duration: ArrayLike,
    train_event: ArrayLike | None = None,
    train_duration: ArrayLike | None = None,
    *,
    horizon: float | None = None,
    points: int = 100,
    interpolation: str = "pchip",
) -> Tensor:
    """IBS: the mean Brier score from 0 to `horizon`, by the trapezoid rule on even `points`.

    The default horizon is the last training event.
    """
    batch, event, duration = read_scored(curves, times, event, duration)
    predictions = Predictions(batch, read_interpolation(interpolation))
    table = risk_table(*read_training(train_event, train_duration, event, duration))
    horizon = default_horizon(table) if horizon is None else read_number("horizon", horizon)
    points = read_count("points", points, 2, 10**5)
    return integrated_errors(predictions, event, duration, table, horizon, points).mean()


def integrated_errors(
    predictions: Predictions,
    event: Tensor,
    duration: Tensor,
    table: RiskTable,
    horizon: float,
    points: int = 100,
) -> Tensor:
    """[N]: each subject's part in the IBS."""
    at = torch.linspace(0, horizon, points, dtype=duration.dtype, device=duration.device)
    at, censoring = torch.cat([at[:-1], snap(at[-1:], duration)]), table.censoring()
    require_weights(censoring, at, "horizon")
    errors = weighted_errors(event, duration, at, censoring)
    return predictions.reduce(
        at[None], lambda values, rows: torch.trapezoid(errors(values, rows), dx=1 / (points - 1))
    )


def default_horizon(table: RiskTable) -> float:
    observed = table.times[table.events > 0]
    return (observed if len(observed) else table.times)[-1].item()


def require_weights(censoring: Steps, at: Tensor, name: str) -> None:
    if (censoring.before(at) == 0).any():
        end = censoring.times[-1].item()
        raise UndefinedMetricError(
            f"`{name}` must be within follow-up, got {at.max().item():.9g}. "
            f"The usable horizon is any time up to {end:.9g}."
        )


def weighted_errors(
    event: Tensor, duration: Tensor, at: Tensor, censoring: Steps
) -> Callable[[Tensor, slice], Tensor]:
    """The function from some rows' S(at) to their weighted squared errors."""
    own_weight, weight = (
        ratio(event.to(duration.dtype), censoring.before(duration)),
        1 / censoring.before(at),
    )

    def errors(survival: Tensor, rows: slice) -> Tensor:
        alive, dead = (1 - survival).square() * weight, survival.square() * own_weight[rows, None]
        return torch.where(event_free(event[rows, None], duration[rows, None], at), alive, dead)

    return errors
