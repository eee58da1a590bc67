"""Sampling weights, delayed entry and strata."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch.utils._pytree import tree_leaves

from benchmarks.simulation.designs import DESIGNS, TIMES, case_cohort, delayed_entry
from cipot_torch import (
    AutoCiPOT,
    CalibratedSurvivalCV,
    CiPOT,
    CiPOTWarning,
    GroupCiPOT,
    LocalCiPOT,
    adapters,
    evaluate,
    metrics,
)

from ..helpers import close, cohort, seeded

DATA = cohort(400)
WEIGHT = torch.randint(1, 5, (400,), generator=seeded()).double()
NEW = cohort(9, seed=1)[:2]


def breslow(data, **design):
    return adapters.Breslow().fit(-data.curves[:, 2] * 3, *data[2:], **design)([-1.0], [0.5, 1])


def grouped(data, **design):
    fitted = GroupCiPOT().fit(*data, group=data.curves[:, 2] > 0.6, **design)
    return fitted(*NEW, group=NEW[0][:, 2] > 0.6)


def at_a_horizon(data, **design):
    found = metrics.horizon_calibration(data.curves[:, 4], *data[2:], 0.5, **design)
    return found.observed, found.expected, found.ratio


ESTIMATES = {
    "kaplan_meier": lambda d, **k: metrics.kaplan_meier(*d[2:], **k)[0][-1],
    "brier": lambda d, **k: metrics.brier_score(*d, [0.3, 1], **k),
    "ibs": lambda d, **k: metrics.integrated_brier_score(*d, **k),
    "auroc": lambda d, **k: metrics.auroc(-d.curves[:, 4], *d[2:], 0.5, **k),
    "net_benefit": lambda d, **k: metrics.net_benefit(d.curves[:, 4], *d[2:], 0.5, [0.4, 0.6], **k),
    "horizon": at_a_horizon,
    "Breslow": breslow,
}
CALLS = ESTIMATES | {
    "CiPOT": lambda d, **k: CiPOT().fit(*d, **k)(*NEW),
    "repeated": lambda d, **k: CiPOT(repetitions=9).fit(*d, **k)(*NEW),
    "LocalCiPOT": lambda d, **k: LocalCiPOT().fit(*d, **k)(*NEW),
    "GroupCiPOT": grouped,
    "AutoCiPOT": lambda d, **k: AutoCiPOT().update(*d, **k).compute()(*NEW),
    "evaluate": lambda d, **k: evaluate(*d, **k).to_dict(),
}


def assert_same(found, expected):
    for one, other in zip(tree_leaves(found), tree_leaves(expected), strict=True):
        if isinstance(other, str) or other is None:
            assert one == other
        else:
            close(one, other, 1e-7, 1e-7)


@pytest.mark.parametrize("name", CALLS)
def test_laws(name):
    call, some = CALLS[name], torch.arange(400) % 4 > 0
    assert_same(call(DATA, weight=torch.full((400,), 7.0), entry=[0] * 400), call(DATA))
    assert_same(call(DATA, weight=some), call(DATA.rows(some)))
    assert_same(call(DATA, weight=1e9 * WEIGHT), call(DATA, weight=WEIGHT))


@pytest.mark.parametrize("name", ESTIMATES)
def test_whole_weights_estimate_as_repeated_rows_do(name):
    repeated = DATA.rows(torch.arange(400).repeat_interleave(WEIGHT.long()))
    assert_same(ESTIMATES[name](DATA, weight=WEIGHT), ESTIMATES[name](repeated))


@pytest.mark.parametrize("name", CALLS)
def test_bad_values_name_their_rows(name):
    with pytest.raises(ValueError, match=r"`weight`.*-1 in rows \[3\]"):
        CALLS[name](DATA, weight=WEIGHT.index_fill(0, torch.tensor(3), -1))
    with pytest.raises(ValueError, match="weight"):
        CALLS[name](DATA, weight=0 * WEIGHT)
    with pytest.raises(ValueError, match=r"`entry`.*rows \[5\]"):
        CALLS[name](DATA, entry=DATA.duration * (torch.arange(400) == 5))


def test_percentile_calibrators_refuse_entry():
    with pytest.raises(ValueError, match="cannot take delayed `entry`.*AutoCiPOT"):
        CiPOT().fit(*DATA, entry=DATA.duration / 2)


@pytest.mark.parametrize("name", ["case-cohort", "delayed entry"])
def test_a_known_truth(name):
    truth, wrong, *outcomes, design = DESIGNS[name](4000, 100)
    found = AutoCiPOT().fit(wrong, TIMES, *outcomes, **design)(wrong, TIMES)
    assert (found - truth).norm() < (wrong - truth).norm() / 5
    assert evaluate(truth, TIMES, *outcomes, **design).verdict == "raw"
    assert evaluate(wrong, TIMES, *outcomes, **design).verdict == "neither"


def test_weighted_percentiles_find_the_population():
    truth, wrong, event, duration, design = case_cohort(4000, 100)
    outcomes = event * (duration <= TIMES[-1]), duration.clip(max=TIMES[-1])
    found = CiPOT(99, censoring="iterated").fit(wrong, TIMES, *outcomes, **design)(wrong, TIMES)
    assert (found - truth).norm() < (wrong - truth).norm() / 4


def standard_errors(free, event, duration, **design):
    """Of the observed risk and the slope, with their estimates."""
    own = metrics.horizon_calibration(free, event, duration, 1, **design)
    spans = torch.tensor([own.observed_interval, own.slope_interval]).diff()[:, 0]
    return torch.tensor([own.observed, own.slope], dtype=torch.float64), spans / (2 * 1.96)


@pytest.mark.parametrize("name", DESIGNS)
def test_robust_intervals_agree_with_a_jackknife(name):
    truth, _, event, duration, design = DESIGNS[name](250, 7)
    free = 1 - truth[:, 0, 20] if truth.ndim == 3 else truth[:, 20]
    design = {"weight": WEIGHT[:250]} | design | ({"cause": 1} if truth.ndim == 3 else {})
    left = []
    for k in range(250):
        weight = design["weight"].index_fill(0, torch.tensor(k), 0)
        left.append(standard_errors(free, event, duration, **design | {"weight": weight})[0])
    jackknife = (249 * torch.stack(left).var(0, correction=0)).sqrt()
    close(standard_errors(free, event, duration, **design)[1], jackknife, 0, 0.12)


def test_weighted_brier_intervals_agree_with_a_jackknife():
    """Nobody is censored, so the score is a weighted mean of squared errors."""
    curves, times, _, duration = DATA
    weight, at, event = WEIGHT**3, times[4].item(), torch.ones(400)
    calibrator = CiPOT().fit(*cohort(400, seed=1))
    found = evaluate(curves, times, event, duration, calibrator, at=at, weight=weight).horizons[0]
    raw, new = (((duration > at).double() - s[:, 4]) ** 2 for s in (curves, calibrator(*DATA[:2])))
    change = found["brier_change"]
    for errors, (low, high) in [
        (raw, found["raw"]["brier_interval"]),
        (new - raw, (change["low"], change["high"])),
    ]:
        left = (weight @ errors - weight * errors) / (weight.sum() - weight)
        close((high - low) / (2 * 1.96), (399 * left.var(correction=0)).sqrt(), 0, 0.02)


@pytest.mark.parametrize("draw", [case_cohort, delayed_entry])
def test_intervals_cover_the_truth(draw):
    covered = 0
    for seed in range(150):
        truth, _, event, duration, design = draw(500, seed)
        own = metrics.horizon_calibration(truth[:, 20], event, duration, 1, **design)
        covered += torch.tensor([a < 1 < b for a, b in (own.ratio_interval, own.slope_interval)])
    assert (covered >= 135).all()


def test_nobody_at_risk_early_on_is_warned_of():
    truth, _, event, duration, design = delayed_entry(4000, 0)
    late = design["entry"] > 0.5
    data, entry = (truth[late], TIMES, event[late], duration[late]), design["entry"][late]
    with pytest.warns(CiPOTWarning, match=r"`given=0\.5"):
        AutoCiPOT().fit(*data, entry=entry)
    with pytest.warns(CiPOTWarning, match=r"`given=0\.5"):
        assert not evaluate(*data, entry=entry).conclusive
    assert evaluate(*data, entry=entry, given=0.7).verdict == "raw"


@pytest.mark.filterwarnings("ignore:::lifelines")
def test_breslow_is_lifelines_with_weights_and_strata():
    from lifelines import CoxPHFitter

    frame = pd.DataFrame({"x": DATA.curves[:, 2], "event": DATA.event, "time": DATA.duration})
    frame = frame.assign(site=["a", "b"] * 200, weight=WEIGHT.numpy())
    frame.loc[frame.site == "a", "time"] *= 3
    model = CoxPHFitter().fit(frame, "time", "event", strata="site", weights_col="weight")
    log_hz = model.params_["x"] * frame.x
    design = {"strata": frame.site, "weight": frame.weight}
    fitted = adapters.Breslow().fit(log_hz, frame.event, frame.time, **design)
    times = np.sort(frame.time)[50:300:50]
    expected = model.predict_survival_function(frame[:6], times)[list(range(6))].T.to_numpy()
    close(fitted(log_hz[:6], times, strata=frame.site[:6])[0], expected, 1e-6)
    with pytest.raises(ValueError, match=r"among those of fitting.*rows \[1\]"):
        fitted([0.0, 0.0], strata=["a", "c"])
    with pytest.raises(ValueError, match="fitted with `strata`"):
        fitted([0.0])


def test_breslow_with_delayed_entry_is_its_definition():
    truth, _, event, duration, design = delayed_entry(400, 1)
    ratio, own = -truth[:, 20].log(), duration[event, None]
    at_risk = (design["entry"] < own) & (own <= duration)
    expected = (1 / (at_risk * ratio).sum(1)) @ (own <= TIMES).double()
    fitted = adapters.Breslow().fit(ratio.log(), event, duration, **design)
    close(fitted(TIMES[:1], TIMES)[0][0], (-expected).exp())


def test_sample_weights_reach_the_estimator_and_the_calibrator():
    from sksurv.ensemble import GradientBoostingSurvivalAnalysis
    from sksurv.util import Surv

    truth, _, event, duration, design = case_cohort(500, 0)
    x, y, weight = truth[:, 20:21].numpy(), Surv.from_arrays(event, duration), design["weight"]
    model = CalibratedSurvivalCV(GradientBoostingSurvivalAnalysis(n_estimators=15), cv=2)
    curves = model.fit(x, y, sample_weight=weight.numpy()).predict_survival_function(x, True)
    found = curves[:, np.searchsorted(model.unique_times_, 1)]
    close(np.average(found, weights=weight), np.average(x[:, 0], weights=weight), 0.02)
