"""Calibration at a horizon, against a published case, lifelines and a known truth."""

import numpy as np
import pandas as pd
import pytest
import torch
from lifelines import CoxPHFitter, KaplanMeierFitter
from sksurv.datasets import load_gbsg2

from benchmarks.verdicts.simulated import draw
from cipot_torch.metrics import UndefinedMetricError, horizon_calibration

from ..helpers import close, seeded


def cubic_term(x, a, b, c):
    def cube(knot):
        return np.maximum(x - knot, 0) ** 3

    return (cube(a) - cube(b) * (c - a) / (c - b) + cube(c) * (b - a) / (c - b)) / (c - a) ** 2


def test_the_published_case():
    """McLernon and others, Annals of Internal Medicine, 2023: the Rotterdam model on GBSG."""
    table, outcome = load_gbsg2()
    size = table["tsize"]
    nodes = np.minimum(table["pnodes"], 19)
    index = 0.342 * ((size > 20) & (size <= 50)) + 0.574 * (size > 50) + 0.304 * nodes
    index += -0.811 * cubic_term(nodes, 0, 1, 9) + 0.362 * (table["tgrade"] == "III")
    result = horizon_calibration(
        0.804 ** np.exp(index), outcome["cens"], outcome["time"] / 365.25, 5
    )
    close([result.ratio, *result.ratio_interval], [1.02, 0.91, 1.14], 0.005)
    close([result.slope, *result.slope_interval], [1.06, 0.82, 1.30], 0.005)
    close([result.ici, result.e50, result.e90], [0.03, 0.03, 0.07], 0.005)


@pytest.mark.parametrize("ticks", [None, 4])
def test_equals_lifelines(ticks):
    curves, _, event, duration = draw(500, 0, sure=0.6)
    duration = duration if ticks is None else (ticks * duration).ceil() / ticks
    survival = curves[:, 12].numpy()
    result = horizon_calibration(survival, event, duration, 1)
    log_hazard = np.log(-np.log(survival))
    table = pd.DataFrame(
        {"x": log_hazard, "t": duration.clamp(max=1), "e": event & (duration <= 1)}
    )
    close(result.observed, 1 - KaplanMeierFitter().fit(table["t"], table["e"]).predict(1))
    cox = CoxPHFitter().fit(table, "t", "e")
    expected = [cox.params_["x"], *cox.confidence_intervals_.loc["x"]]
    close([result.slope, *result.slope_interval], expected, 1e-4)
    table["cubic"] = cubic_term(log_hazard, *np.quantile(log_hazard, [0.1, 0.5, 0.9]))
    smooth = CoxPHFitter().fit(table, "t", "e").predict_survival_function(table, times=[1])
    gaps = np.abs(smooth.iloc[0].to_numpy() - survival)
    close([result.ici, result.e50, result.e90], [gaps.mean(), *np.quantile(gaps, [0.5, 0.9])], 1e-4)


def test_the_slope_keeps_its_digits_when_hazards_span_many_orders():
    log_hazard = torch.linspace(-34, 6, 300, dtype=torch.float64)
    noise = torch.empty_like(log_hazard).exponential_(generator=seeded())
    survival = (-log_hazard.exp()).exp()
    duration = (noise.log() - log_hazard + 20) / 100
    result = horizon_calibration(survival, torch.ones(300), duration, 1)
    covariate = (-survival.log()).log()
    at_risk = duration[:, None] <= duration
    shares = (result.slope * covariate).expand(300, -1).masked_fill(~at_risk, -torch.inf).softmax(1)
    means = shares @ covariate
    close((covariate - means).sum(), 0, 1e-4)
    information = (shares * (covariate - means[:, None]) ** 2).sum()
    close(result.slope_interval[1] - result.slope, 1.959964 / information.sqrt(), 1e-6)


def test_intervals_cover_the_truth():
    """The model's hazard is twice the true one, so the true curve is the root of its own."""
    covered = []
    for seed in range(60):
        curves, times, *outcomes = draw(400, seed)
        result = horizon_calibration(curves[:, 6], *outcomes, times[6])
        true_risk = 1 - curves[:, 6].sqrt()
        point = {name: values[70] for name, values in result.curve.items()}
        intervals_and_truths = [
            (result.ratio_interval, true_risk.mean() / result.expected),
            (result.slope_interval, 1),
            (result.ici_interval, (1 - curves[:, 6] - true_risk).mean()),
            ((point["low"], point["high"]), 1 - (1 - point["predicted"]) ** 0.5),
        ]
        covered.append([low <= truth <= high for (low, high), truth in intervals_and_truths])
    assert (torch.tensor(covered).double().mean(0) > 0.88).all()


def test_degenerate_predictions_give_what_can_be_computed():
    outcomes = [1, 0, 0, 0], [1, 5, 5, 5]
    equal = horizon_calibration([0.5] * 4, *outcomes, 5)
    assert (equal.ici, equal.slope) == (0.25, None) and "all equal" in equal.notes[0]
    certain = horizon_calibration([1] * 4, *outcomes, 5)
    assert (certain.ratio, certain.ici) == (None, 0.25) and "No risk" in certain.notes[0]
    separated = horizon_calibration([0.1, 0.7, 0.8, 0.9], *outcomes, 5)
    assert separated.slope is None and separated.ratio and "separate" in separated.notes[0]
    eventless = horizon_calibration([0.1, 0.7, 0.8, 0.9], *outcomes, 0.5)
    assert eventless.ratio == 0 < eventless.ratio_interval[1] and "no events" in eventless.notes[0]
    curves, _, event, duration = draw(300, 0)
    mixed = horizon_calibration(
        curves[:, 9].index_fill(0, torch.tensor(0), 0), event, duration, 0.7
    )
    close(mixed.slope, horizon_calibration(curves[1:, 9], event[1:], duration[1:], 0.7).slope)
    assert "exactly 0 or 1" in mixed.notes[0]
    with pytest.raises(UndefinedMetricError, match="ends at 5"):
        horizon_calibration([0.5] * 4, *outcomes, 6)
