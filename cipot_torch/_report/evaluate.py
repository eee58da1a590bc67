"""Score raw and calibrated curves on held-out subjects."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from .._calibrators.base import Calibrator
from .._inputs.arrays import ArrayLike
from .._inputs.metrics import read_groups, read_numeric_features, read_training
from .._inputs.options import read_count, read_number, read_seed
from .._tensors import blocks
from ..metrics import UndefinedMetricError
from ..metrics._brier import default_horizon, integrated_errors, require_weights
from ..metrics._calibration import excess, flatness, level_values, margin
from ..metrics._kaplan_meier import risk_table
from ..metrics._pseudo_observations import absolute_error
from ..metrics._ranking import antolini, harrell
from ..metrics._slab import search
from .comparison import compare
from .report import Report, Values


@torch.no_grad()
def evaluate(
    curves: ArrayLike,
    times: ArrayLike,
    event: ArrayLike,
    duration: ArrayLike,
    calibrator: Calibrator | None = None,
    features: ArrayLike | None = None,
    group: ArrayLike | Mapping[Any, ArrayLike] | None = None,
    *,
    covariate: ArrayLike | None = None,
    train_event: ArrayLike | None = None,
    train_duration: ArrayLike | None = None,
    horizon: float | None = None,
    interpolation: str | None = None,
    resolution: float | None = None,
    resamples: int = 1000,
    seed: int = 0,
) -> Report:
    """Report the metrics of the raw `curves`, beside those of g(S(t)) under `calibrator`.

    Use subjects that neither the model nor the calibrator has seen.

    Args:
        features: [N, F], adds Cal_ws, and is passed on to an `AutoCiPOT` that was fitted with them.
        group: adds Cal_margin for each group, and is passed on to a `GroupCiPOT`.
        covariate: is passed on to a `LocalCiPOT`.
        train_event, train_duration: the outcomes for the Kaplan-Meier weights of IBS and MAE-PO;
            by default those of these subjects.
        horizon: of the IBS.
        interpolation, resolution: by default the calibrator's, or "pchip" and 0.
        resamples: of the paired bootstrap for the change in Cal_margin and IBS; 0 skips it.
        seed: of the bootstrap and of Cal_ws.
    """
    comparison = compare(
        curves, times, calibrator, group, covariate, features, interpolation, resolution
    )
    event, duration = comparison.outcomes(event, duration)
    table = risk_table(*read_training(train_event, train_duration, event, duration))
    features = None if features is None else read_numeric_features(features, event)
    groups = {} if group is None else read_groups(group, event)
    resamples, generator = read_count("resamples", resamples, 0, 10**6), read_seed(seed)
    if horizon is None:
        horizon = default_horizon(table)
    else:
        horizon = read_number("horizon", horizon)
        require_weights(table.censoring(), duration.new_tensor([horizon]), "horizon")
    scores = comparison.scores(event, duration)
    levels = level_values(9, scores["raw"])
    notes: dict[str, None] = {}
    errors: dict[str, Tensor] = {}

    def attempt(name: str, metric: Callable[[], Tensor]) -> Values:
        try:
            return {name: metric().item()}
        except UndefinedMetricError as error:
            notes[f"{name}: {error}"] = None
            return {name: None}

    def measure(side: str) -> Values:
        predictions, own = comparison.sides[side], scores[side]
        medians = predictions.inverse(levels.new_tensor([[0.5]]))[:, 0]
        endless = medians.isinf()

        def ibs() -> Tensor:
            errors[side] = integrated_errors(predictions, event, duration, table, horizon)
            return errors[side].mean()

        def mae_po() -> Tensor:
            if endless.any():
                raise UndefinedMetricError(f"{endless.sum()} {side} curves never fall to 0.5.")
            return absolute_error(medians, event, duration, table)

        values = attempt("cal_margin", lambda: margin(own, levels))
        values |= attempt("d_cal_p", lambda: flatness(own, 10).p_value)
        if features is not None:
            values |= attempt(
                "cal_ws", lambda: search(own, features, levels, read_seed(seed)).calibration
            )
        values |= attempt("c_index", lambda: harrell(-medians, event, duration))
        values |= attempt("antolini", lambda: antolini(predictions, event, duration))
        values |= attempt("ibs", ibs) | attempt("mae_po", mae_po)
        past_grid = medians > predictions.curves.times[:, -1]
        return values | {"tail_medians": int(past_grid.sum())}

    report = Report(len(event), int(event.sum()), horizon, measure("raw"))
    report.calibrated = None if calibrator is None else measure("calibrated")
    report.notes = list(notes)
    for label, rows in groups.items():
        inside = {side: margin(own.select(rows), levels).item() for side, own in scores.items()}
        report.groups[label] = {"subjects": len(rows), **inside}
    if calibrator is not None and resamples:
        gain = errors["calibrated"] - errors["raw"] if errors else None
        before, after = (excess(own, levels) for own in scores.values())
        report.change = _paired_bootstrap(before, after, gain, resamples, generator)
    return report


def _paired_bootstrap(
    before: Tensor,
    after: Tensor,
    ibs_change: Tensor | None,
    resamples: int,
    generator: torch.Generator,
) -> dict[str, dict[str, float]]:
    """Percentile intervals, from each subject's part in the metrics. Weights are held fixed."""
    count, levels = before.shape
    parts = torch.cat([before, after, *([] if ibs_change is None else [ibs_change[:, None]])], 1)
    means = [parts.mean(0, keepdim=True)]
    for block in blocks(resamples, count // 16):
        size = len(range(resamples)[block]), count
        draws = torch.randint(count, size, generator=generator, device="cpu").to(parts.device)
        weights = parts.new_zeros(size).scatter_add_(1, draws, parts.new_ones(()).expand(size))
        means.append(weights @ parts / count)
    old, new, ibs = torch.cat(means).tensor_split([levels, 2 * levels], dim=1)
    changes = {"cal_margin": (new.square() - old.square()).mean(1)}
    if ibs_change is not None:
        changes["ibs"] = ibs[:, 0]
    return {
        name: {
            "value": values[0].item(),
            "low": values[1:].quantile(0.025).item(),
            "high": values[1:].quantile(0.975).item(),
        }
        for name, values in changes.items()
    }
