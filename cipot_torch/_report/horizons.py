"""Predicted against observed risk at each horizon. In float64 on the CPU."""

import math
from typing import Any

import torch
from torch import Tensor

from .._statistics.outcomes import Outcomes
from .._statistics.risk_tables import Steps
from .._support.tensors import in_order, quantiles
from ..metrics import UndefinedMetricError
from ..metrics._brier import weighted_errors
from ..metrics._horizon import calibration_at
from ..metrics._net_benefit import benefits
from ..metrics._observed import Z
from ..metrics._ranking import auroc_with_influence
from .cells import Cells
from .records import Change, Horizon, Side

_COARSE = 20  # up to this many grid times, what lies between them is ours and not the model's
_CROWDED = 0.2  # the same holds within any one step that has this share of the events
_PAST_THEIR_GRIDS = 0.02  # the share of the subjects whom a default time may take past their grids


def default_times(outcomes: Outcomes, grid: Tensor, given: float | None = None) -> list[float]:
    """Up to three times among the events, on the `grid`, and while a tenth is still observed."""
    event, duration = outcomes.event, outcomes.duration
    ordered = in_order(duration)
    grid_end = common_end(grid)
    start = given or 0.0
    grid_end = grid_end if given is None or grid_end > given else float(ordered[-1])
    last = min(float(ordered[-max(min(5, len(ordered)), len(ordered) // 10)]), grid_end)
    times = in_order(duration[event & (duration <= last) & (duration > 0)])
    chosen = [min(float(ordered[len(ordered) // 2]), grid_end)]
    if len(times):
        chosen = times[[int(share * (len(times) - 1)) for share in (0.3, 0.6, 0.95)]].tolist()
    cuts = grid[0].unique().cpu().double()
    cuts = cuts[(cuts > start) & (cuts <= ordered[-1])]
    is_shared = bool((grid == grid[:1]).all())
    if 0 < len(cuts) <= _COARSE and is_shared:
        cuts = cuts[cuts <= max(last, float(cuts[0]))]
        if len(cuts) > 3:
            cuts = cuts[(cuts[:, None] - cuts.new_tensor(chosen)).abs().argmin(0)].unique()
        return cuts.tolist()
    # Between the ticks of rounded durations, nothing is observed.
    is_rounded = len(times) == 0 or len(times.unique()) < len(times) / 2
    if not is_rounded:
        chosen = [near if start < (near := float(f"{t:.2g}")) <= last else t for t in chosen]
    if is_shared:
        chosen = [_out_of_crowded_step(t, cuts[cuts <= last], times, is_rounded) for t in chosen]
    return sorted(set(chosen))


def common_end(grid: Tensor) -> float:
    """The time up to which nearly every subject's grid goes."""
    ends = in_order(grid[:, -1].cpu().double())
    return float(ends[int(_PAST_THEIR_GRIDS * len(ends))])


def _out_of_crowded_step(at: float, cuts: Tensor, times: Tensor, is_rounded: bool) -> float:
    """The end of the grid's step that holds `at`, if many of the events' `times` lie in it too.

    The risk within such a step is mostly the interpolation's, and not the model's.
    """
    step = int((cuts < at).sum())
    if step == len(cuts):
        return at
    inside = times[(times > (cuts[step - 1] if step else 0)) & (times <= cuts[step])]
    if len(inside) < _CROWDED * len(times) or len(inside.unique()) < 2:
        return at
    return float(inside[-1] if is_rounded else cuts[step])


def measure_horizon(
    outcomes: Outcomes,
    censoring: Steps,
    groups: dict[Any, Tensor],
    at: float,
    survival: dict[str, Tensor],
) -> tuple[Horizon, Tensor | None]:
    """For S(at) of each side. Also each subject's part in the change of the Brier score."""
    cells, time = Cells(outcomes, at, survival), outcomes.duration.new_tensor([at])
    sides, errors, influences = [], [], []
    for name, own in survival.items():
        fields = vars(calibration_at(own, outcomes, at))
        events, _ = fields.pop("events"), fields.pop("at")
        sides.append(side := Side(**fields, risk_groups=cells.by_risk(name, events)))
        edges = torch.linspace(0, float(quantiles(1 - own, [0.995])) or 1, 41).double()
        counts = torch.bucketize(1 - own, edges[1:-1]).bincount(minlength=40)
        side.spread = {"edges": edges.tolist(), "subjects": counts.tolist()}
        try:
            value, influence = auroc_with_influence(-own, outcomes, at, censoring)
            influences.append(value + len(own) * influence)
            found = mean_with_interval(influences[-1])
            side.auroc, side.auroc_interval = float(value), (max(0, found.low), min(1, found.high))
        except UndefinedMetricError as undefined:
            side.notes.append(str(undefined))
        if censoring.before(time) == 0 and at > censoring.times[-1]:
            side.notes.append("The training outcomes end too early for a Brier score.")
            continue
        errors.append(weighted_errors(outcomes, time, censoring)(own[:, None], slice(None))[:, 0])
        found = mean_with_interval(errors[-1], outcomes.weight)
        side.brier, side.brier_interval = found.value, (max(0.0, found.low), found.high)
    overall, inside = (
        cells.of(torch.arange(len(outcomes.event))),
        {k: cells.of(v) for k, v in groups.items()},
    )
    horizon = Horizon(at, sides[0], sides[1] if sides[1:] else None, events, overall, inside)
    top = max(side.spread["edges"][-1] for side in sides)
    horizon.net_benefit = decision_curves(survival, outcomes, at, usual_thresholds(top))
    if len(influences) == 2:
        horizon.auroc_change = mean_with_interval(influences[1] - influences[0])
    if len(errors) < 2:
        return horizon, None
    horizon.brier_change = mean_with_interval(errors[1] - errors[0], outcomes.weight)
    return horizon, errors[1] - errors[0]


def usual_thresholds(top: float) -> Tensor:
    """Up to 25 round risks, which reach the highest predictions or 90%."""
    steps = (0.0001, 0.0002, 0.0005, 0.001, 0.002, 0.005, 0.01, 0.02, 0.05)
    step = next(own for own in steps if 25 * own >= min(top, 0.9))
    count = max(4, math.ceil(min(top, 0.9) / step - 1e-9))
    return (torch.arange(count + 1, dtype=torch.float64) * step).round(decimals=6)


def decision_curves(
    survival: dict[str, Tensor], outcomes: Outcomes, at: float, thresholds: Tensor
) -> dict[str, list[float]]:
    """The net benefit of acting on each side's risks, and of treating "all"."""
    found = {name: benefits(own, outcomes, at, thresholds) for name, own in survival.items()}
    risk = benefits(0 * survival["raw"], outcomes, at, thresholds.new_zeros(1))
    found["all"] = risk - (1 - risk) * thresholds / (1 - thresholds)
    return {name: own.tolist() for name, own in {"threshold": thresholds, **found}.items()}


def numbers_at_risk(outcomes: Outcomes, times: list[float]) -> list[dict[str, float]]:
    """Without weights: those who are still followed, and those who have left by then."""
    rows = []
    for at in times:
        free, gone = outcomes.free_at(at), outcomes.duration <= at
        masks = {"at_risk": free, "events": outcomes.event & gone}
        masks |= {} if outcomes.competing is None else {"competing": outcomes.competing & gone}
        masks["censored"] = gone & ~free & ~outcomes.ended
        rows.append({"at": at, **{name: int(mask.sum()) for name, mask in masks.items()}})
    return rows


def mean_with_interval(parts: Tensor, weight: Tensor | None = None) -> Change:
    """The `parts` [N] are weighted already, by weights whose mean is 1."""
    value = float(parts.mean())
    spread = parts - value * (1 if weight is None else weight)
    error = Z * float(spread.square().mean() / len(parts)) ** 0.5
    return Change(value, value - error, value + error)
