"""Add to a report the likely mistakes, the horizons and the verdict."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._calibrators.base import Calibrator
from .._curves.predictions import Predictions
from .._inputs.arrays import ArrayLike, to_floats
from .._inputs.checks import Checks
from .._inputs.entries import warn_of_thin_start
from .._inputs.repeats import outcome_checksum, repeat_mistake
from .._inputs.rounding import rounding_mistake
from .._inputs.units import unit_mistake, unit_totals
from .._inputs.weights import balancing_mistake, counts_mistake
from .._statistics.outcomes import Outcomes
from .._statistics.risk_tables import Steps, snap
from .._support.tensors import sort_floats, wide
from .._support.warnings import warn
from .comparison import Comparison
from .findings import find
from .horizons import (
    common_end,
    default_times,
    mean_with_interval,
    measure_horizon,
    numbers_at_risk,
)
from .mistakes import missing_bin, ranking_mistake
from .report import Report
from .wording import BY_RISK_GROUPS, advice, cautions

MOST_HORIZONS = 100
_IN_FITTING = "Fitting the calibrator gave this warning."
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


def _kept_warnings(calibrator: Calibrator | None, cause: int | None) -> tuple[list[str], list[str]]:
    """The faults of the fit, which decide the verdict, and its doubts, which do not."""
    if calibrator is None:
        return [], []
    faults, doubts = calibrator._kept_warnings(cause)
    return faults, [f"{_IN_FITTING} {doubt}" for doubt in doubts]


def _warn_of_doubts(
    comparison: Comparison, outcomes: Outcomes, weight: Tensor | None, survival: Tensor
) -> list[str]:
    """Of test subjects whose outcomes may be right all the same. `survival` is at the durations."""
    candidates = [
        counts_mistake(outcomes, weight, comparison.values[:, -1].cpu()),
        rounding_mistake(outcomes, survival.cpu(), comparison.resolution),
    ]
    doubts = [str(doubt) for doubt in candidates if doubt]
    for doubt in doubts:
        warn(doubt)
    return doubts


def add_verdict(
    report: Report,
    comparison: Comparison,
    outcomes: Outcomes,
    unscaled_weight: Tensor | None,
    censoring: Steps,
    groups: dict[Any, Tensor],
    at: ArrayLike | None,
    calibrator: Calibrator | None,
    advance: Callable[[], None],
) -> None:
    """This has a few numbers a subject, and runs on the host in float64."""
    raw, device, start = comparison.sides["raw"], comparison.values.device, comparison.given
    (values, grid, _), unit = comparison.curves, report.time_unit
    own = raw.survival(outcomes.duration[:, None].minimum(grid[:, -1:].to(wide(device))))[:, 0]
    totals = unit_totals(grid[:, -1], own, own, outcomes, values.shape[1])
    outcomes = outcomes.on_host()
    duration, fit = outcomes.duration, None if calibrator is None else calibrator._fitted()

    def survival(side: Predictions, time: float) -> Tensor:
        query = torch.tensor([[time]], dtype=wide(device), device=device)
        return side.survival(query)[:, 0].cpu().double()

    grid_end = common_end(grid)
    usual = default_times(outcomes, grid, start)
    times = usual if at is None else _read_times(at, duration)
    if start is not None and times and min(times) <= start:
        raise ValueError(
            f"`at` must be after `given`, got {min(times):g} and {start:g}. Both are on the "
            "curves' clock: for the next d units of time, pass `at=given + d`."
        )
    mistake = (
        unit_mistake(totals, duration) or repeat_mistake(outcomes) or balancing_mistake(outcomes)
    )
    mistake = mistake or ranking_mistake(survival(raw, usual[len(usual) // 2]), outcomes)
    if mistake:
        warn(mistake)
    faults, doubts = _kept_warnings(calibrator, comparison.cause)
    doubts += _warn_of_doubts(comparison, outcomes, unscaled_weight, own)
    faults = [str(fault) for fault in [*comparison.checks.mistakes, mistake, *faults] if fault]
    faults = list(dict.fromkeys(faults))
    thin = warn_of_thin_start(outcomes)
    remarks = [*doubts, *missing_bin(comparison.curves, outcomes)]
    remarks += [_SEEN] * bool(fit and fit.cohort == outcome_checksum(outcomes))
    report.notes[:0] = faults + thin + remarks
    report.at_risk = numbers_at_risk(outcomes, [start or 0.0, *sorted(times)])
    if not times:
        return
    if max(times) > grid_end:
        report.notes.append(f"Risks past the grid's end, {grid_end:.4g}, rest on the tail rule.")
    weights = Steps(*(part.cpu().double() for part in censoring))
    order = sort_floats(duration)[1]  # which spares each later sort of the durations
    places = torch.empty_like(order).scatter_(0, order, torch.arange(len(order)))
    outcomes, horizons, changes = outcomes.select(order), [], []
    groups = {label: places[rows.cpu()].sort().values for label, rows in groups.items()}
    for time in times:
        sides = {name: survival(side, time)[order] for name, side in comparison.sides.items()}
        horizon, change = measure_horizon(outcomes, weights, groups, time, sides)
        horizons.append(horizon)
        advance()
        changes += [] if change is None else [change]
    brier_change = (
        mean_with_interval(torch.stack(changes).mean(0), outcomes.weight) if changes else None
    )
    found = find(horizons, brier_change, faults, comparison.causes)._replace(unit=unit)
    if any(horizon.overall.adjusted for horizon in horizons):
        remarks.append(BY_RISK_GROUPS)
        report.notes.append(BY_RISK_GROUPS)
    report.horizons = [horizon.to_dict() for horizon in horizons]
    report.verdict, report.conclusive = found.verdict, found.conclusive and not thin
    report.advice = advice(
        found,
        calibrator is not None and calibrator._method_name == "AutoCiPOT",
    )
    if comparison.cause is not None:
        report.advice = report.advice.replace("`AutoCiPOT`", "`CompetingRisks()`")
    report.cautions = thin + cautions(found, report.advice) + remarks
