"""Score raw and calibrated curves on held-out subjects."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from .._calibrators.base import Calibrator
from .._docstrings import documented
from .._inputs.arrays import ArrayLike, to_tensor
from .._inputs.metrics import read_groups, read_numeric_features, read_training
from .._inputs.options import read_count, read_number, read_seed
from .._inputs.units import unit_totals
from .._outcomes import Outcomes
from .._progress import progress
from .._tensors import on_host
from ..metrics import UndefinedMetricError
from ..metrics._brier import default_horizon, integrated_errors, require_weights
from ..metrics._calibration import excess, flatness, level_values, margin, mean_excess
from ..metrics._kaplan_meier import risk_table
from ..metrics._pseudo_observations import absolute_error
from ..metrics._ranking import antolini, harrell
from ..metrics._slab import search
from .bootstrap import paired_bootstrap
from .comparison import compare
from .contents import Values
from .report import Report
from .verdict import add_verdict

_MOST_PAIRED, _FEWEST_PAIRED_EVENTS = 10_000, 2_000  # of Antolini's C


@torch.no_grad()
@documented
def evaluate(
    curves: ArrayLike,
    times: ArrayLike,
    event: ArrayLike,
    duration: ArrayLike,
    calibrator: Calibrator | None = None,
    features: ArrayLike | None = None,
    group: ArrayLike | Mapping[Any, ArrayLike] | None = None,
    *,
    at: ArrayLike | None = None,
    covariate: ArrayLike | None = None,
    train_event: ArrayLike | None = None,
    train_duration: ArrayLike | None = None,
    horizon: float | None = None,
    interpolation: str | None = None,
    resolution: float | None = None,
    resamples: int = 1000,
    seed: int = 0,
) -> Report:
    """Compare the raw `curves`, and those of `calibrator`, with what happened; say which to use.

    Use subjects that neither the model nor the calibrator has seen.

    Args:
        features: [N, F] or a data frame. It adds Cal_ws, and is passed on to an `AutoCiPOT` that
            was fitted with it.
        group: [N] labels, or a mapping from names to masks. It adds the risks of each group, and is
            passed on to a `GroupCiPOT`.
        at: one time, or up to 100, at which risks are compared. The default is up to three that the
            follow-up supports, and on a coarse grid these are grid times. An empty list leaves out
            the horizons and the verdict.
        horizon: the end of the IBS; by default the last event.
        interpolation: by default the calibrator's, or "pchip".
        resolution: as in a calibrator; by default that of `calibrator`, or 0.
        resamples: of the paired bootstrap for the change in Cal_margin and IBS; 0 skips it. Past
            20,000 subjects their means are drawn from the normal limit.

    Returns:
        A `Report`. Print it, or read `verdict`, `cautions` and `conclusive`.

    >>> curves, event, duration = [[0.9]] * 400, [1, 0] * 200, torch.linspace(5, 5.1, 400)
    >>> evaluate(curves, [5.05], event, duration, at=5.05).verdict  # 10% predicted, 30% observed
    'neither'
    """
    comparison = compare(
        curves, times, calibrator, group, covariate, features, interpolation, resolution
    )
    outcomes = comparison.outcomes(event, duration)
    event, duration = outcomes.event, outcomes.duration
    for name, given in [("features", features), ("group", group)]:
        comparison.checks.compare_order(name, given)
    table = risk_table(read_training(train_event, train_duration, outcomes))
    features = None if features is None else read_numeric_features(features, event)
    groups = {} if group is None else read_groups(group, event)
    resamples, generator = read_count("resamples", resamples, 0, 10**6), read_seed(seed)
    if horizon is None:
        horizon = default_horizon(table)
    else:
        horizon = read_number("horizon", horizon)
        require_weights(table.censoring(), duration.new_tensor([horizon]), "horizon")
    scores = comparison.scores(outcomes)
    levels = level_values(9, scores["raw"])
    notes: dict[str, None] = {}
    errors: dict[str, Tensor] = {}

    some = _sample(outcomes, read_seed(seed))
    if isinstance(some, Tensor):
        notes[f"Antolini's C is estimated on a random sample of {len(some):,} subjects."] = None

    def attempt(name: str, metric: Callable[[], Tensor]) -> Values:
        try:
            return {name: metric().item()}
        except UndefinedMetricError as error:
            notes[f"{name}: {error}"] = None
            return {name: None}
        finally:
            advance()

    def measure(side: str) -> Values:
        predictions, own = comparison.sides[side], scores[side]
        medians = predictions.inverse(levels.new_tensor([[0.5]]))[:, 0]
        endless = medians.isinf()

        def ibs() -> Tensor:
            errors[side] = integrated_errors(predictions, outcomes, table, horizon)
            return errors[side].mean()

        def mae_po() -> Tensor:
            if endless.any():
                raise UndefinedMetricError(f"{endless.sum()} {side} curves never fall to 0.5.")
            return absolute_error(medians, outcomes, table)

        values = attempt("cal_margin", lambda: margin(own, levels))
        values |= attempt("d_cal_p", lambda: flatness(own, 10).p_value)
        if features is not None:
            values |= attempt(
                "cal_ws", lambda: search(own, features, levels, read_seed(seed)).calibration
            )
        values |= attempt("c_index", lambda: harrell(-medians, outcomes))
        values |= attempt(
            "antolini", lambda: antolini(predictions.select(some), outcomes.select(some))
        )
        values |= attempt("ibs", ibs) | attempt("mae_po", mae_po)
        past_grid = medians > predictions.curves.times[:, -1]
        return values | {"tail_medians": int(past_grid.sum())}

    horizons = 3 if at is None else to_tensor("at", at).numel()
    with progress("Evaluating", (6 + (features is not None)) * len(scores) + horizons) as advance:
        report = Report(len(event), int(event.sum()), horizon, measure("raw"))
        report.calibrated = None if calibrator is None else measure("calibrated")
        report.notes = list(notes)
        for label, rows in groups.items():
            inside = {side: margin(own.select(rows), levels).item() for side, own in scores.items()}
            report.groups[label] = {"subjects": len(rows), **inside}
        if calibrator is not None and resamples:
            gain = errors["calibrated"] - errors["raw"] if errors else None
            before, after = (excess(own, levels) for own in scores.values())
            report.change = paired_bootstrap(before, after, gain, resamples, generator)
        steps = level_values(49, scores["raw"])
        shares = {side: mean_excess(own, steps) + steps for side, own in scores.items()}
        report.shares = {k: [0.0, *v.tolist(), 1.0] for k, v in {"level": steps, **shares}.items()}
        values, grid, _ = comparison.sides["raw"].curves
        ends = grid[:, -1], values[:, -1]
        totals = unit_totals(*ends, scores["raw"].high, outcomes, values.shape[1])
        with on_host():
            add_verdict(
                report,
                comparison,
                outcomes,
                table.censoring(),
                groups,
                at,
                totals,
                calibrator,
                advance,
            )
    return report


def _sample(outcomes: Outcomes, generator: torch.Generator) -> Tensor | slice:
    """Rows of about `_MOST_PAIRED` subjects, or of more if that would leave few events."""
    count = len(outcomes.event)
    size = max(_MOST_PAIRED, _FEWEST_PAIRED_EVENTS * count // max(1, int(outcomes.event.sum())))
    if size >= count:
        return slice(None)
    return torch.randperm(count, generator=generator, device="cpu")[:size].to(outcomes.event.device)
