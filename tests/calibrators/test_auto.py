"""AutoCiPOT against a known truth, a plain Poisson regression, and awkward data."""

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure
from sklearn.linear_model import PoissonRegressor
from sklearn.model_selection import RepeatedKFold
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.util import Surv

from benchmarks.simulation import cases, trials
from cipot_torch import AutoCiPOT, CalibratedSurvivalCV, evaluate, functional, plots
from cipot_torch._calibrators.auto import evidence, terms

from ..helpers import assert_survival, close, cohort, seeded


def distances(error, size, methods, seeds):
    chosen = {name: trials.CALIBRATORS[name] for name in methods}
    found = [trials.trial(error, 0.5, size, seed, chosen) for seed in range(seeds)]
    return [np.mean([trial[name]["distance"] for trial in found]) for name in methods]


@pytest.mark.parametrize(("size", "seeds"), [(100, 10), (3000, 3)])
def test_a_right_model_is_harmed_half_as_much(size, seeds):
    auto, cipot = distances("none", size, ["auto", "cipot"], seeds)
    assert auto < cipot / 2


@pytest.mark.parametrize(
    ("error", "rival"),
    [
        ("hazard high", "iterated"),
        ("too sure", "local"),
        ("wrong shape", "local"),
        ("forced to 0", "local"),
        ("cure fraction", "local"),
        ("opposite groups", "group iterated"),
    ],
)
def test_as_close_to_the_truth_as_the_best_other(error, rival):
    auto, other = distances(error, 3000, ["auto", rival], 2)
    assert auto < 1.15 * other


def test_with_flat_priors_it_is_a_poisson_regression(monkeypatch):
    for kind in terms.BELIEFS:
        flat = kind in ("level", "all features")
        odds, size = (1e30, 1e3) if flat else (1e-30, 1e-9)
        monkeypatch.setitem(terms.BELIEFS, kind, terms.Belief(odds, size, kind))
    monkeypatch.setattr(evidence, "_SETTLED", 1e-8)
    data, x = cohort(hazard=0.7), torch.randint(2, (300, 2), generator=seeded(5)).double()
    hazard = -functional.survival_at(*data[:2], data.duration[:, None])[:, 0].log()
    plain = PoissonRegressor(alpha=0, tol=1e-10).fit(x, data.event / hazard, hazard)
    found = AutoCiPOT().fit(*data, features=x)(torch.full((300, 1), 0.975), [1], features=x)
    close(found[:, 0], 0.975 ** plain.predict(x), 1e-6)


def simulated(error, size=3000):
    subjects = cases.draw(size, cases.study(0.5)[0], 7, error)
    return subjects, (*cases.predict(error, subjects, 0.5, 7), subjects.event, subjects.duration)


@pytest.mark.parametrize(
    ("error", "words"),
    [
        ("none", "no evidence of miscalibration"),
        ("hazard high", "hazards were about twice too high"),
        ("hazard low", "hazards were about twice too low"),
        ("too sure", "too sure"),
        ("too timid", "too timid"),
        ("wrong shape", "wrong shape"),
    ],
)
def test_the_summary_names_the_error(error, words):
    calibrator, loaded = AutoCiPOT().fit(*simulated(error)[1]), AutoCiPOT()
    loaded.load_state_dict(calibrator.state_dict())
    assert words in loaded.summary() and loaded.summary() == calibrator.summary()


def test_a_frame_with_categories():
    subjects, data = simulated("opposite groups", 1500)
    frame = pd.DataFrame(
        {"site": np.array(["a\nb", "c"])[subjects.group], "age": subjects.noise[:, 0]}
    )
    calibrator, order = AutoCiPOT(), subjects.group.argsort()
    for rows in order.chunk(3):  # the first batch has one category
        calibrator.update(
            data[0][rows], data[1], data[2][rows], data[3][rows], features=frame.iloc[rows]
        )
    found = calibrator.compute()(*data[:2], at=0.5, features=frame.astype({"site": "category"}))
    assert (found - (-subjects.x.exp() * 0.5**1.5).exp()).abs().mean() < 0.02
    assert "'site' = " in calibrator.summary() and "age" not in calibrator.summary()
    assert "a\nb" not in calibrator.summary()
    assert evaluate(*data, calibrator, frame, resamples=0).calibrated["cal_ws"] < 1e-3
    assert plots.pp_plot(*data, calibrator, features=frame, ax=Figure().subplots()).lines
    with pytest.warns(UserWarning, match="Unseen categories"):
        calibrator(*data[:2], features=frame.assign(site="new"))
    for wrong in (frame.rename(columns={"age": "weight"}), frame[["age"]].to_numpy(), None):
        with pytest.raises(ValueError, match="`features`"):
            calibrator(*data[:2], features=wrong)


def test_bad_features():
    data = cohort()
    for features, message in [
        (torch.zeros(300, 101), "100 columns at most"),
        ([f"id {k}" for k in range(300)], "100 columns at most"),
        (torch.full((300, 2), torch.inf), "inf in rows .* of column 0"),
        (torch.zeros(299, 2), r"\[300, F\]"),
    ]:
        with pytest.raises(ValueError, match=message):
            AutoCiPOT().fit(*data, features=features)
    with pytest.raises(ValueError, match="same columns in every batch"):
        AutoCiPOT().update(*data, features=data.curves).update(*data, features=data.duration)
    with pytest.raises(ValueError, match="fitted without"):
        AutoCiPOT().fit(*data)(*data[:2], features=data.duration)


RIGHT = cohort(40, hazard=1)
AWKWARD = {
    "three subjects": (RIGHT.rows(slice(3)), None),
    "no events": (RIGHT._replace(event=torch.zeros(40)), None),
    "identical curves": (
        RIGHT._replace(curves=RIGHT.curves.mean(0).expand(40, -1)),
        torch.ones(40),
    ),
    "separable": (RIGHT.rows(slice(12)), RIGHT.event[:12]),
}


@pytest.mark.filterwarnings("ignore:(Too few|The conformal set has no)")
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_data_give_a_map_near_the_identity(name):
    data, features = AWKWARD[name]
    calibrator = AutoCiPOT().fit(*data, features=features)
    found = calibrator(*data[:2], features=features)
    assert_survival(found)
    close(found, data.curves, 1e-6 if name == "no events" else 0.06)
    assert "nan" not in calibrator.summary()


def test_early_and_late_risks_are_told_apart():
    raw, auto, local = distances("early and late", 3000, ["raw", "auto", "local"], 1)
    assert auto < 0.02 < local / 2 and raw > 0.1


def test_a_right_model_of_four_bins_stays_right_at_its_cuts():
    data = simulated("four bins")[1]
    assert (AutoCiPOT().fit(*data)(*data[:2]) - data[0]).mean(0).abs().max() < 0.01


def blind(effect, seed):
    """The hazard is exp(effect) times that of the model, which sees something else."""
    data, generator = cohort(len(effect), hazard=1, seed=seed), seeded(seed + 1)
    rate = -data.curves[:, 8].log() * effect.exp()
    failure = torch.empty_like(rate).exponential_(generator=generator) / rate
    return (*data[:2], failure <= 2.5, failure.clamp(max=2.5)), (-rate).exp()


@pytest.mark.parametrize(
    "spoil",
    [
        lambda z: z.index_fill(0, torch.tensor(0), 99999),
        lambda z: (2 * z).exp(),
        lambda z: z.index_fill(0, torch.arange(60), torch.nan),
    ],
    ids=["an outlier", "log-normal", "missing"],
)
def test_an_awkward_feature_is_not_lost(spoil):
    z = torch.randn(3000, generator=seeded(9), dtype=torch.float64)
    data, truth = blind(0.7 * z, 0)
    clean, spoiled = (
        (AutoCiPOT().fit(*data, features=x)(*data[:2], 1, features=x) - truth).abs().mean()
        for x in (z, spoil(z))
    )
    assert spoiled < clean + 0.015 and clean < 0.02


def test_being_missing_has_an_effect_of_its_own():
    missing = torch.arange(3000) % 4 == 0
    data, truth = blind(0.7 * missing, 2)
    frame = pd.DataFrame({"lab": torch.arange(3000.0).sin().masked_fill(missing, torch.nan)})
    calibrator = AutoCiPOT().fit(*data, features=frame)
    assert (calibrator(*data[:2], 1, features=frame) - truth).abs().mean() < 0.015
    assert "'lab' is missing" in calibrator.summary()
    assert evaluate(*data, calibrator, frame, at=[], resamples=0).calibrated["cal_ws"] < 1e-3


def test_the_summary_names_the_one_site_that_is_off():
    site = np.array(["A", "B", "C"] * 1000)
    frame = pd.DataFrame({"site": site})
    summary = (
        AutoCiPOT().fit(*blind(0.7 * torch.tensor(site == "C"), 4)[0], features=frame).summary()
    )
    assert "'C', hazards were about twice too low" in summary
    assert "'A'" not in summary and "'B'" not in summary


def test_medians_past_the_grid_keep_their_order_and_their_scale():
    curves, times, event, duration = cohort(2000, hazard=6)
    curves, times, duration = curves**0.1, 0.1 * times, 0.1 * duration
    event, duration = event & (duration < 0.02), duration.clamp(max=0.02)
    short = curves[:, :3], times[:3]
    calibrator = AutoCiPOT().fit(*short, event, duration)
    medians, order = calibrator.inverse(*short, 0.5), curves[:, 2].argsort()
    assert (medians[order].diff() > -1e-4).all() and medians.max() < 20 * times[2]


@pytest.mark.filterwarnings("ignore:Too few")
@pytest.mark.parametrize("shape", ["flat", "crossing"])
def test_flat_and_crossing_curves_give_a_map_near_the_identity(shape):
    curves, times, event, duration = cohort(15, hazard=1)
    curves[::3] = 1 if shape == "flat" else (-(times**2)).exp()
    event[::3], duration[::3] = shape != "flat", torch.tensor([0.3, 0.6, 0.8, 1.1, 1.5])
    found = AutoCiPOT().fit(curves, times, event, duration)(curves, times)
    assert_survival(found)
    close(found, curves, 0.15)


def test_batches_with_grids_of_their_own():
    data, calibrator = cohort(900, points=200), AutoCiPOT()
    for k, rows in enumerate(torch.arange(900).chunk(3)):
        curves, times = data.curves[rows, :: k + 1], data.times[:: k + 1]
        grid = times.expand_as(curves) if k == 1 else times
        calibrator.update(curves, grid, data.event[rows], data.duration[rows])
    row_grids = data.times * (
        1 + 1e-15 * torch.arange(900.0).double()[:, None]
    )  # so none is shared
    at_once = AutoCiPOT().fit(*data._replace(times=row_grids))
    close(calibrator.compute()(*data[:2]), at_once(*data[:2]), 1e-3)


@pytest.mark.parametrize(("size", "repeats"), [(150, 1), (550, 1), (550, 3)])
def test_cross_fitting_leaves_a_right_cox_model_alone(size, repeats):
    """A fold's events fall where the other folds' baseline is flat. That is no error."""
    moved = []
    for seed in range(3):
        generator = seeded(seed)
        score, stop = torch.randn(size, generator=generator), torch.rand(size, generator=generator)
        failure = (torch.empty(size).exponential_(generator=generator) / score.exp()) ** (2 / 3)
        x, y = (
            score[:, None].numpy(),
            Surv.from_arrays(failure <= 2 * stop, failure.minimum(2 * stop)),
        )
        folds = RepeatedKFold(n_splits=5, n_repeats=repeats, random_state=0)
        crossed = CalibratedSurvivalCV(CoxPHSurvivalAnalysis(), cv=folds).fit(x, y)
        raw, calibrated = (
            own.predict_survival_function(x, return_array=True)
            for own in (crossed.estimator_, crossed)
        )
        moved.append(np.sqrt(np.mean((calibrated - raw) ** 2)))
    assert np.mean(moved) < 0.005
