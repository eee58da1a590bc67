"""Add to a report the likely mistakes, the horizons and the verdict."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._calibrators.auto.calibrator import AutoCiPOT
from .._calibrators.base import Calibrator, fit_of, method_of
from .._calibrators.fit_warnings import faults_of
from .._inputs.arrays import ArrayLike, to_floats
from .._inputs.checks import Checks
from .._inputs.repeats import outcome_checksum, repeat_mistake
from .._inputs.units import unit_mistake
from .._outcomes import Outcomes
from .._predictions import Predictions
from .._tensors import wide
from .._warnings import warn
from ..metrics._kaplan_meier import Steps, snap
from .comparison import Comparison
from .findings import find
from .horizons import default_times, mean_with_interval, measure_horizon
from .mistakes import missing_bin, ranking_mistake
from .report import Report
from .wording import BY_RISK_GROUPS, advice, cautions

MOST_HORIZONS = 100
_SEEN = (
    "The calibrator was fitted on these same subjects, so its results look better than they are. "
    "Evaluate on others."
)


def _read_times(at: ArrayLike, duration: Tensor) -> list[float]:
    times, checks = to_floats("at", at, duration.device).detach(), Checks()
    if times.ndim > 1 or times.numel() > MOST_HORIZONS:
        raise ValueError(
            f"`at` must be one time or up to {MOST_HORIZONS}, got shape {list(times.shape)}."
        )
    checks.within("at", times, low=0)
    checks.run()
    return list(dict.fromkeys(snap(times.flatten(), duration).tolist()))


def add_verdict(
    report: Report,
    comparison: Comparison,
    outcomes: Outcomes,
    censoring: Steps,
    groups: dict[Any, Tensor],
    at: ArrayLike | None,
    totals: Tensor,
    calibrator: Calibrator | None,
    advance: Callable[[], None],
) -> None:
    """This has a few numbers a subject, and runs on the host in float64."""
    outcomes = outcomes.on_host()
    duration, fit = outcomes.duration, None if calibrator is None else fit_of(calibrator)
    raw, device = comparison.sides["raw"], comparison.values.device

    def survival(side: Predictions, time: float) -> Tensor:
        query = torch.tensor([[time]], dtype=wide(device), device=device)
        return side.survival(query)[:, 0].cpu().double()

    grid_end = float(raw.curves.times[:, -1].max())
    usual = default_times(outcomes, raw.curves.times)
    times = usual if at is None else _read_times(at, duration)
    mistake = unit_mistake(totals, duration) or repeat_mistake(outcomes)
    mistake = mistake or ranking_mistake(survival(raw, usual[len(usual) // 2]), outcomes)
    if mistake:
        warn(mistake)
    faults = [] if calibrator is None or fit is None else faults_of(fit, method_of(calibrator))
    faults = list(dict.fromkeys([*comparison.checks.mistakes, *filter(None, [mistake]), *faults]))
    remarks = [*comparison.remarks, *missing_bin(raw.curves, outcomes)]
    remarks += [_SEEN] * bool(fit and fit.cohort == outcome_checksum(outcomes))
    report.notes[:0] = faults + remarks
    if not times:
        return
    if max(times) > grid_end:
        report.notes.append(f"Risks past the grid's end, {grid_end:.4g}, rest on the tail rule.")
    weights = Steps(*(part.cpu().double() for part in censoring))
    groups, horizons, changes = {k: rows.cpu() for k, rows in groups.items()}, [], []
    for time in times:
        sides = {name: survival(side, time) for name, side in comparison.sides.items()}
        horizon, change = measure_horizon(outcomes, weights, groups, time, sides)
        horizons.append(horizon)
        advance()
        changes += [] if change is None else [change]
    brier_change = mean_with_interval(torch.stack(changes).mean(0)) if changes else None
    found = find(horizons, brier_change, faults)
    if any(horizon.overall.adjusted for horizon in horizons):
        remarks.append(BY_RISK_GROUPS)
        report.notes.append(BY_RISK_GROUPS)
    report.horizons = [horizon.to_dict() for horizon in horizons]
    report.verdict, report.conclusive = found.verdict, found.conclusive
    report.advice = advice(found, isinstance(calibrator, AutoCiPOT))
    report.cautions = cautions(found, report.advice) + remarks
