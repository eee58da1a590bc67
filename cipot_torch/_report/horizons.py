"""Predicted against observed risk at each horizon. In float64 on the CPU."""

from typing import Any

import torch
from torch import Tensor

from .._outcomes import Outcomes
from .._tensors import quantiles, sort_floats
from ..metrics import UndefinedMetricError
from ..metrics._brier import weighted_errors
from ..metrics._horizon import calibration_at
from ..metrics._kaplan_meier import Steps
from ..metrics._observed import Z
from ..metrics._ranking import auroc_with_influence
from .cells import Cells
from .records import Change, Horizon, Side

_COARSE = 20  # up to this many grid times, what lies between them is ours and not the model's


def default_times(outcomes: Outcomes, grid: Tensor) -> list[float]:
    """Up to three times among the events, on the `grid`, and while a tenth is still observed."""
    event, duration = outcomes.event, outcomes.duration
    ordered, grid_end = sort_floats(duration)[0], float(grid[:, -1].max())
    last = min(float(ordered[-max(min(5, len(ordered)), len(ordered) // 10)]), grid_end)
    times = sort_floats(duration[event & (duration <= last) & (duration > 0)])[0]
    chosen = [min(float(ordered[len(ordered) // 2]), grid_end)]
    if len(times):
        chosen = times[[int(share * (len(times) - 1)) for share in (0.3, 0.6, 0.95)]].tolist()
    cuts = grid[0].unique().cpu().double()
    cuts = cuts[(cuts > 0) & (cuts <= ordered[-1])]
    if 0 < len(cuts) <= _COARSE and (grid == grid[:1]).all():
        cuts = cuts[cuts <= max(last, float(cuts[0]))]
        if len(cuts) > 3:
            cuts = cuts[(cuts[:, None] - cuts.new_tensor(chosen)).abs().argmin(0)].unique()
        return cuts.tolist()
    if len(times) == 0 or len(times.unique()) < len(times) / 2:
        return sorted(set(chosen))  # between the ticks of rounded durations, nothing is observed
    return sorted({own if (near := float(f"{own:.2g}")) > last else near for own in chosen})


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
        if censoring.before(time) == 0:
            side.notes.append("The training outcomes end too early for a Brier score.")
            continue
        errors.append(weighted_errors(outcomes, time, censoring)(own[:, None], slice(None)))
        found = mean_with_interval(errors[-1])
        side.brier, side.brier_interval = found.value, (max(0.0, found.low), found.high)
    overall, inside = (
        cells.of(torch.arange(len(outcomes.event))),
        {k: cells.of(v) for k, v in groups.items()},
    )
    horizon = Horizon(at, sides[0], sides[1] if sides[1:] else None, events, overall, inside)
    if len(influences) == 2:
        horizon.auroc_change = mean_with_interval(influences[1] - influences[0])
    if len(errors) < 2:
        return horizon, None
    horizon.brier_change = mean_with_interval(errors[1] - errors[0])
    return horizon, errors[1] - errors[0]


def mean_with_interval(parts: Tensor) -> Change:
    value, error = float(parts.mean()), Z * float(parts.std(correction=0)) / len(parts) ** 0.5
    return Change(value, value - error, value + error)
