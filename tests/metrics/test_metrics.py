"""Metrics against four other libraries on real data with ties, and against a known truth."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import SurvivalEVAL
import torch
from lifelines import KaplanMeierFitter, WeibullAFTFitter
from lifelines.utils import concordance_index
from sklearn.metrics import roc_auc_score
from sksurv import metrics as sksurv
from sksurv.util import Surv

from cipot_torch import CiPOT, adapters, functional, metrics
from cipot_torch.metrics import UndefinedMetricError

from ..helpers import Data, close, cohort, rough_curves, seeded
from ..torchsurv_support import needs_torchsurv


@pytest.fixture(scope="module", params=[1, 30], ids=["days", "months"])
def real(gbsg, request):
    """Curves at every duration, so that no library has to interpolate."""
    features, event, duration = gbsg
    duration = np.ceil(duration / request.param)
    model = WeibullAFTFitter().fit(features.assign(t=duration, e=event), "t", "e")
    frame = model.predict_survival_function(features.round(), times=np.unique(np.r_[0, duration]))
    return Data(*(part.numpy() for part in adapters.from_frame(frame)), event, duration)


def scores_of(data):
    return functional.survival_at(data.curves, data.times, data.duration[:, None])[:, 0]


def test_harrell(real):
    curves, _, event, duration = real
    risk = np.round(-curves[:, 30], 2)
    c_index = metrics.concordance(risk, event, duration)
    close(c_index, concordance_index(duration, -risk, event))
    close(c_index, sksurv.concordance_index_censored(event, duration, risk)[0])
    close(c_index, SurvivalEVAL.concordance(-risk, duration, event)[0])


@needs_torchsurv
def test_harrell_equals_torchsurv(real):
    from torchsurv.metrics.cindex import ConcordanceIndex

    curves, _, event, duration = real
    risk = np.round(-curves[:, 30], 2)
    expected = ConcordanceIndex()(*map(torch.tensor, (risk, event, duration)))
    close(metrics.concordance(risk, event, duration), expected, 1e-6)


@pytest.mark.parametrize("count", [2, 3, 4, 5, 17, 64, 65, 100])
def test_concordances_equal_a_count_of_all_pairs(count):
    generator = seeded(count)
    duration = torch.randint(1, 6, (count,), generator=generator)
    event = torch.rand(count, generator=generator) < 0.6
    duration[0] = 0
    event[0] = True
    later = duration[:, None] < duration
    comparable = event[:, None] & (later | (duration[:, None] == duration) & ~event)
    curves = rough_curves(count, 6, count)[0].round(decimals=1)
    risk = -curves[:, 3]
    expected = ((risk[:, None] - risk).sign()[comparable].mean() + 1) / 2
    close(metrics.concordance(risk, event, duration), expected)
    for points, read_at in [(200, duration), (1, 0 * duration)]:
        at_event = curves[:, read_at].T
        expected = ((at_event - at_event.diag()[:, None]).sign()[comparable].mean() + 1) / 2
        c_index = metrics.antolini_concordance(curves, range(6), event, duration, points=points)
        close(c_index, expected)


def test_counts_past_int32():
    duration = torch.arange(70_000)
    risk = -duration.roll(1)  # the first subject is wrong against all others
    close(metrics.concordance(risk, torch.ones(70_000), duration), 1 - 2 / 70_000, 1e-14)


def test_antolini(real):
    curves, times, event, duration = real
    risk = -curves[:, np.searchsorted(times, duration[event])]
    expected = SurvivalEVAL.concordance_time_dependent(risk, duration, event)[0]
    close(metrics.antolini_concordance(*real, points=1000), expected)
    close(metrics.antolini_concordance(*real, points=50), expected, 1e-3)


def test_ranking_is_unchanged_by_cipot():
    curves, times = rough_curves(400, 12)
    duration = times[torch.randint(12, (400,), generator=seeded())]
    event = torch.arange(400) % 3 > 0
    calibrator = CiPOT(resolution=0.05).fit(curves, times, event, duration)
    for metric in (
        lambda values: metrics.antolini_concordance(values, times, event, duration),
        lambda values: metrics.auroc(-values[:, 5], event, duration, times[5]),
    ):
        close(metric(calibrator(curves, times)), metric(curves), 0)


def untied(event, duration):
    """With censoring just after the events at its time, G(t) in other libraries is G(t-) here."""
    return duration + 1e-5 * ~event


def test_auroc_and_brier(real):
    curves, times, event, duration = real
    outcomes = Surv.from_arrays(event, untied(event, duration))
    columns = [20, 40, 60]
    test = slice(0, None, 2)
    train = (event, duration)
    scored = (event[test], duration[test])
    at = times[columns]
    survival = curves[test][:, columns]
    expected = sksurv.brier_score(outcomes, outcomes[test], survival, at)[1]
    close(metrics.brier_score(curves[test], times, *scored, at, *train), expected)
    expected = sksurv.cumulative_dynamic_auc(outcomes, outcomes[test], -survival, at)[0]
    close(
        [metrics.auroc(-column, *scored, time, *train) for column, time in zip(survival.T, at)],
        expected,
    )


@needs_torchsurv
def test_auroc_and_brier_equal_torchsurv_given_the_weights(real):
    from sksurv.nonparametric import CensoringDistributionEstimator
    from torchsurv.metrics.auc import Auc
    from torchsurv.metrics.brier_score import BrierScore

    curves, times, event, duration = real
    tied_outcomes = event, duration
    duration = untied(event, duration)
    fitted = CensoringDistributionEstimator().fit(Surv.from_arrays(event, duration))
    at = times[[20, 40]]
    survival = torch.tensor(curves[:, [20, 40]])
    options = {
        "new_time": torch.tensor(at),
        "weight": torch.tensor(1 / fitted.predict_proba(duration).clip(1e-9)),
        "weight_new_time": torch.tensor(1 / fitted.predict_proba(at)),
    }
    outcomes = torch.tensor(event), torch.tensor(duration)
    close(metrics.brier_score(*real, at), BrierScore()(survival, *outcomes, **options), 1e-6)
    areas = [metrics.auroc(-column, *tied_outcomes, time) for column, time in zip(survival.T, at)]
    close(areas, Auc()(-survival, *outcomes, **options), 1e-6)


def test_ibs(real):
    curves, times, event, duration = real
    duration = np.r_[0, duration[1:]]  # scikit-survival integrates only within follow-up
    outcomes = Surv.from_arrays(event, untied(event, duration))
    at = np.linspace(0, duration[event].max(), 100)
    survival = np.array([np.interp(at, times, curve) for curve in curves])
    ibs = metrics.integrated_brier_score(curves, times, event, duration, interpolation="linear")
    close(ibs, sksurv.integrated_brier_score(outcomes, outcomes, survival, at))


def test_brier_estimates_the_uncensored_score():
    data = cohort(20_000)
    truth = cohort(20_000, censored=False)
    expected = ((truth.duration > 1).double() - data.curves[:, 8]).square().mean()
    close(metrics.brier_score(*data, at=1), expected, 0.005)


def test_yearly_durations_give_the_uncensored_scores():
    curves, times, _, failure = cohort(40_000, censored=False, hazard=1)
    failure = (2 * failure).ceil() / 2
    stop = torch.randint(1, 6, (40_000,), generator=seeded(9)) / 2
    for metric in (
        lambda *outcomes: metrics.brier_score(curves, times, *outcomes, at=1),
        lambda *outcomes: metrics.auroc(-curves[:, 8], *outcomes, at=1),
        lambda *outcomes: metrics.integrated_brier_score(curves, times, *outcomes, horizon=2),
    ):
        close(metric(failure <= stop, failure.minimum(stop)), metric(failure > 0, failure), 0, 0.01)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_study_that_ends_at_one_time_is_scored_then(dtype):
    curves, times, _, failure = cohort(censored=False)
    outcomes = failure <= 0.7, failure.to(dtype).clamp(max=0.7)
    survival = functional.survival_at(curves, times, 0.7)
    plain = ((failure > 0.7).double() - survival).square().mean()
    close(metrics.brier_score(curves, times, *outcomes, at=0.7), plain, 1e-7)
    close(metrics.auroc(-survival, *outcomes, at=0.7), roc_auc_score(outcomes[0], -survival))


def test_brier_horizons():
    data = [[1, 0.5]] * 4, [0, 9], [1, 1, 1, 0], [1, 2, 4, 4]
    with pytest.raises(ValueError, match="usable horizon is any time up to 4"):
        metrics.brier_score(*data, at=[1, 4.01])
    with pytest.raises(ValueError, match="`horizon`.*up to 4"):
        metrics.integrated_brier_score(*data, horizon=5)
    close(
        metrics.integrated_brier_score(*data),
        metrics.integrated_brier_score(*data, horizon=4),
    )


@pytest.mark.parametrize("longest", [0.5, 1])
@pytest.mark.parametrize("ends_in_event", [False, True])
def test_mae_po(real, longest, ends_in_event):
    curves, times, event, duration = real
    predicted = functional.inverse_survival(curves, times, 0.5).numpy()[:200]
    kept = 200 + np.flatnonzero(duration[200:] <= longest * duration.max())
    train_event = event[kept]
    train_duration = duration[kept]
    train_event[train_duration == train_duration.max()] = ends_in_event
    expected = SurvivalEVAL.mean_error(
        predicted, duration[:200], event[:200], train_duration, train_event, method="Pseudo_obs"
    )
    error = metrics.mae_pseudo_observation(
        predicted, event[:200], duration[:200], train_event, train_duration
    )
    close(error, expected, rtol=1e-9)


def test_kaplan_meier(real):
    curve, times = metrics.kaplan_meier(real.event, real.duration)
    close(
        curve, KaplanMeierFitter().fit(real.duration, real.event).predict(times.numpy()).to_numpy()
    )


def test_d_calibration_and_cal_margin(real):
    scores = scores_of(real).numpy()
    statistic, p_value, histogram = SurvivalEVAL.d_calibration(scores, real.event)
    result = metrics.d_calibration(scores, real.event)
    close(result.histogram.flip(0), histogram)
    close([result.statistic, result.p_value], [statistic, p_value])
    gaps = histogram[::-1].cumsum()[:-1] / len(scores) - np.arange(1, 10) / 10
    close(metrics.marginal_calibration(scores, real.event), np.mean(gaps**2))


def test_edges_of_the_scores():
    result = metrics.d_calibration([0, 1, 0, 1, -1e-7], [0, 0, 1, 1, 0], bins=2)
    close(result.histogram, [3.5, 1.5])
    close(metrics.marginal_calibration(torch.tensor([0.1]), [1], [0.1]), 0.81)
    close(metrics.marginal_calibration([0.25], [1], 1, upper=[0.75]), 0)


def test_groups():
    data = cohort()
    scores = scores_of(data)
    labels = np.array(["a", "b", "b"] * 100)
    masks = {name: labels == name for name in "ab"}
    expected = [
        metrics.marginal_calibration(scores[mask], data.event[mask]) for mask in masks.values()
    ]
    for group in (labels, labels.tolist(), pd.Series(labels, dtype="category"), masks):
        margins = metrics.group_calibration(scores, data.event, group)
        assert list(margins) == ["a", "b"]
        close(list(margins.values()), expected)
    for missing in (None, np.nan):
        with pytest.raises(ValueError, match=r"`group`.*rows \[299\]"):
            metrics.group_calibration(scores, data.event, ["a"] * 299 + [missing])


def test_cal_ws_finds_errors_that_cancel():
    features = torch.randn(6000, 4, generator=seeded()) * torch.tensor([1, 100, 1, 0]) + 7
    uniform = torch.rand(6000, generator=seeded(1))
    event = torch.ones(6000)
    planted = torch.where(features[:, 0] > 7, uniform.sqrt(), 1 - uniform.sqrt())
    state = torch.get_rng_state()
    slab = metrics.worst_slab(planted, event, features)
    assert torch.equal(torch.get_rng_state(), state)
    assert metrics.marginal_calibration(planted, event) < 1e-4
    assert metrics.worst_slab_calibration(uniform, event, features) < 5e-4
    close(slab.calibration, 0.037, 0.007)  # the mean of (rho - rho ** 2) ** 2
    assert (slab.direction * features.std(0)).abs().argmax() == 0
    position = features.double() @ slab.direction
    close(((slab.low <= position) & (position <= slab.high)).sum() * 0.75, slab.size, rtol=0.05)
    assert slab.calibration == metrics.worst_slab_calibration(planted, event, features)
    assert slab.calibration != metrics.worst_slab_calibration(planted, event, features, seed=1)


def test_text_and_category_features_are_one_hot_encoded():
    scores = torch.rand(400, generator=seeded())
    event = torch.ones(400)
    site = np.where(scores > 0.5, "north", "south")
    frame = pd.DataFrame({"site": site, "stage": pd.Categorical([1, 2] * 200), "age": range(400)})
    for features in (frame, pl.DataFrame({"site": site.tolist(), "age": range(400)}), site):
        assert metrics.worst_slab_calibration(scores, event, features) > 0.05
    assert len(metrics.worst_slab(scores, event, frame).direction) == 5


def test_cal_ws_keeps_equal_features_together():
    scores = torch.linspace(0, 1, 400)
    event = torch.ones(400)
    assert metrics.worst_slab(scores, event, torch.ones(400, 2)).size == 300


def test_an_empty_slab_is_reported():
    features = torch.zeros(8)
    explored = torch.randperm(8, generator=seeded())[0]
    features[explored] = 1
    with pytest.raises(UndefinedMetricError, match="empty"):
        metrics.worst_slab_calibration(0.5 + features / 2, torch.ones(8), features)


def test_undefined_metrics():
    for call, message in [
        (lambda: metrics.concordance([1, 2], [0, 1], [1, 2]), "no comparable pairs"),
        (lambda: metrics.antolini_concordance([[0.5]] * 2, [1], [0, 0], [1, 2]), "no comparable"),
        (lambda: metrics.auroc([1, 2], [1, 1], [1, 2], at=5), "inside follow-up"),
        (lambda: metrics.mae_pseudo_observation([1], [0], [1], [0], [2]), "with an event"),
    ]:
        with pytest.raises(UndefinedMetricError, match=message):
            call()


def test_results_follow_the_device(device):
    curves, times, event, duration = data = cohort(dtype=torch.float32)
    scores = scores_of(data)
    for metric, first, *others in [
        (metrics.marginal_calibration, scores, event),
        (metrics.worst_slab_calibration, scores, event, curves[:, 3]),
        (metrics.concordance, scores, event, duration),
        (metrics.auroc, scores, event, duration, 1),
        (metrics.mae_pseudo_observation, scores, event, duration, event, duration),
        (metrics.antolini_concordance, *data),
        (metrics.integrated_brier_score, *data),
        (metrics.brier_score, curves, times, event, duration, 1),
    ]:
        value = metric(first.to(device), *others)
        assert value.shape == () and value.device.type == device.type
        close(value, metric(first.double(), *others), 1e-3)
