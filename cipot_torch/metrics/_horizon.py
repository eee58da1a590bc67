"""Calibration at one time (McLernon and others, 2023; Austin, Harrell and van Klaveren, 2020)."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from .._inputs.arrays import ArrayLike
from .._inputs.checks import Checks
from .._inputs.entries import warn_of_thin_start
from .._inputs.metrics import read_probabilities, read_scored_outcomes, settle
from .._inputs.options import read_number
from .._state.public_names import pickled_from
from .._statistics.cox import Cox, RiskSets, fit_cox
from .._statistics.outcomes import Outcomes
from .._statistics.risk_tables import cohort_weights, snap_one
from .._support.tensors import mean_of, on_host, quantiles, sort_floats
from .._support.warnings import MISTAKE, warn
from ._observed import Interval, Z, observe
from ._undefined import UndefinedMetricError

_CURVE_POINTS, _DRAWS = 100, 400


@pickled_from("cipot_torch.metrics")
@dataclass
class HorizonCalibration:
    """Risks are chances of the event by `at`. Intervals are 95%. `notes` explains each None."""

    at: float
    events: int  # by `at`
    observed: float
    observed_interval: Interval
    expected: float
    ratio: float | None = None
    ratio_interval: Interval | None = None
    slope: float | None = None
    slope_interval: Interval | None = None
    ici: float | None = None
    ici_interval: Interval | None = None
    e50: float | None = None
    e90: float | None = None
    # The smooth curve: lists of "predicted" and "observed" risks, and the band "low" to "high".
    curve: dict[str, list[float]] | None = field(default=None, repr=False)
    notes: list[str] = field(default_factory=list)


def horizon_calibration(
    survival: ArrayLike,
    event: ArrayLike,
    duration: ArrayLike,
    at: float,
    *,
    cause: int | None = None,
    weight: ArrayLike | None = None,
    entry: ArrayLike | None = None,
) -> HorizonCalibration:
    """Compare the predictions for one time with what happened by then.

    Args:
        survival: [N] predicted chances of being free of the event at `at`.
        event: [N], true or 1 where the event happened, and false or 0 where follow-up ended
            first.
        duration: [N], the time of the event or of the end of follow-up, in the unit of the
            times.
        at: one time within follow-up.
        cause: under competing risks, the cause to judge, from 1 on. `event` is then 0 for
            censoring or the cause that happened, and survival means 1 less that cause's
            incidence.
        weight: [N] sampling weights of 0 or more. Their scale does not matter, and 0 leaves
            a subject out.
        entry: [N], for subjects who came under observation late: each is at risk from its
            entry to its duration. Both are on the curves' clock.

    Returns:
        The `observed` and `expected` risk; their `ratio`; the `slope`, which is the Cox coefficient
        of log(-log(survival)); and `ici`, `e50` and `e90`, the mean, median and 90th percentile of
        the gap between the predictions and the smooth calibration `curve`. Ratio and slope are 1
        for a calibrated model. Most have a 95% `_interval`, and `notes` explains each None.
        With `cause`, the observed risk is Aalen and Johansen's, and the slope Fine and Gray's.

    >>> horizon_calibration([0.5] * 4, event=[1, 0, 0, 0], duration=[1, 5, 5, 5], at=5).ratio
    0.5
    """
    checks = Checks()
    survival = read_probabilities("survival", survival, checks, None).cpu()
    rows, outcomes = settle(
        read_scored_outcomes(
            event, duration, checks, survival, cause=cause, weight=weight, entry=entry
        )
    )
    with on_host():
        time = snap_one(read_number("at", at), outcomes)
        order = sort_floats(outcomes.duration)[1]  # as in a report, which then agrees to the bit
        found = calibration_at(survival[rows][order].double(), outcomes.select(order), time)
    found.notes += warn_of_thin_start(outcomes)
    if found.slope_interval and found.slope_interval[1] < 0:
        found.notes.append(
            f"{MISTAKE} `survival` looks like risk: the higher it is, the sooner the event came "
            f"(slope {found.slope:.2f}). If it is, pass `1 - survival`."
        )
        warn(found.notes[-1])
    return found


def calibration_at(survival: Tensor, outcomes: Outcomes, at: float) -> HorizonCalibration:
    seen = observe(outcomes, at)
    if seen is None:
        raise UndefinedMetricError(
            f"`at` must be within follow-up, which ends at {outcomes.duration.max():g}, got {at:g}."
        )
    weight = cohort_weights(outcomes, at)
    expected = float(1 - mean_of(survival, weight))
    found = HorizonCalibration(at, seen.events, seen.risk, seen.interval, expected)
    if expected == 0:
        found.notes.append("No risk is predicted, so there is no ratio.")
    else:
        found.ratio, found.ratio_interval = seen.risk / expected, (0.0, seen.interval[1] / expected)
    if found.ratio:
        # The usual 1 / events, unless censoring makes the Kaplan-Meier risk less sure than that.
        spread = math.exp(Z * math.sqrt(max(1 / seen.events, seen.variance / seen.risk**2)))
        found.ratio_interval = found.ratio / spread, found.ratio * spread
    _add_gaps(found, survival, outcomes.until(at), weight)
    return found


def _add_gaps(
    found: HorizonCalibration, survival: Tensor, outcomes: Outcomes, weight: Tensor | None
) -> None:
    """Predictions that the smooth curve cannot take are compared with their Kaplan-Meier risk."""
    inside = (survival > 0) & (survival < 1)
    gaps, slack = torch.zeros_like(survival), 0.0
    apart = [survival == 0, survival == 1]
    if not inside.all():
        found.notes.append(
            "The slope and the smooth curve leave out predictions of exactly 0 or 1: "
            f"{int((~inside).sum()):,} of them."
        )
    if inside.any() and survival[inside].min() < survival[inside].max():
        smooth = _smooth(
            found,
            survival[inside],
            outcomes.select(inside),
            None if weight is None else weight[inside],
        )
        if smooth is None:
            return
        gaps[inside], slack = smooth[0], smooth[1] * float(mean_of(inside.double(), weight))
    elif inside.any():
        found.notes.append("The predictions are all equal, so there is no slope or smooth curve.")
        apart.append(inside)
    for rows in filter(torch.any, apart):
        seen = observe(outcomes.select(rows), found.at)
        if seen is None:
            found.notes.append("Their follow-up ends too early for an ICI.")
            return
        gaps[rows] = (seen.risk - 1 + survival[rows]).abs()
        slack += max(abs(end - seen.risk) for end in seen.interval) * float(
            mean_of(rows.double(), weight)
        )
    found.ici, (found.e50, found.e90) = (
        float(mean_of(gaps, weight)),
        quantiles(gaps, [0.5, 0.9], weight).tolist(),
    )
    found.ici_interval = max(0.0, found.ici - slack), min(1.0, found.ici + slack)


def _smooth(
    found: HorizonCalibration, survival: Tensor, outcomes: Outcomes, weight: Tensor | None
) -> tuple[Tensor, float] | None:
    """Add the slope and the curve. Returns each subject's gap, and a bound on the ICI's error."""
    x, sets = (-survival.log()).log(), RiskSets(outcomes)
    model = fit_cox(sets, x[:, None]) if outcomes.event.any() else None
    if model is None:
        cause = (
            "The predictions separate the outcomes"
            if outcomes.event.any()
            else "There are no events"
        )
        found.notes.append(f"{cause} by then, so there is no slope, smooth curve or ICI.")
        return None
    slope, error = float(model.coefficients[1]), Z * float(model.covariance[1, 1].sqrt())
    found.slope, found.slope_interval = slope, (slope - error, slope + error)
    knots = quantiles(x, [0.1, 0.5, 0.9], outcomes.weight)
    spline = fit_cox(sets, _basis(x, knots)[:, 1:]) if (knots.diff() > 0).all() else None
    if spline is None:
        found.notes.append(
            "Too few events or distinct predictions for a spline: the curve is plain."
        )
    model = spline or model

    def design(values: Tensor) -> Tensor:
        return _basis(values, knots)[:, : len(model.coefficients)]

    typical = quantiles(x, [(k + 0.5) / _CURVE_POINTS for k in range(_CURVE_POINTS)], weight)
    rows = design(typical)
    centre, error_of = rows @ model.coefficients, Z * (rows @ model.covariance * rows).sum(1).sqrt()
    parts = typical, centre, centre - error_of, centre + error_of
    names = "predicted", "observed", "low", "high"
    found.curve = {name: _risk(part).tolist() for name, part in zip(names, parts)}
    return (_risk(design(x) @ model.coefficients) - 1 + survival).abs(), _slack(model, rows)


def _slack(model: Cox, rows: Tensor) -> float:
    """The curve's mean distance from the true one, at 95%. The ICI is off by at most that."""
    generator = torch.Generator().manual_seed(0)
    draws = torch.randn(len(model.coefficients), _DRAWS, generator=generator, dtype=torch.float64)
    sizes, axes = torch.linalg.eigh(model.covariance)
    centre, root = rows @ model.coefficients[:, None], axes * sizes.clamp(min=0).sqrt() @ axes.T
    return float((_risk(centre + rows @ root @ draws) - _risk(centre)).abs().mean(0).quantile(0.95))


def _basis(x: Tensor, knots: Tensor) -> Tensor:
    """[N, 3]: 1, x, and the restricted cubic term."""
    first, middle, last = ((x[:, None] - knots).clamp(min=0) ** 3).unbind(1)
    a, b, c = knots
    cubic = first - (middle * (c - a) - last * (b - a)) / (c - b)
    return torch.stack([torch.ones_like(x), x, cubic / (c - a) ** 2], 1)


def _risk(log_hazard: Tensor) -> Tensor:
    return -(-log_hazard.exp()).expm1()
