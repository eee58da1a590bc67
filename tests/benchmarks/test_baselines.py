import numpy as np
import pytest
import torch
from pycox.models import loss as pycox
from pycox.models.data import pair_rank_mat
from pytorch_lightning.callbacks import ModelCheckpoint
from scipy.optimize import approx_fprime
from sksurv.ensemble import ComponentwiseGradientBoostingSurvivalAnalysis
from sksurv.util import Surv

from baselines import MODELS, Sample
from baselines.cox_recalibration import CoxRecalibration
from baselines.csd import CSD
from baselines.ksp import KSP, largest_gap, mapped
from cipot_torch import CiPOTCallback, evaluate, functional, metrics

from ..callback.models import assert_fitted_for, loader, trainer_for
from ..helpers import close, cohort, seeded


def sample(n, seed):
    """The hazard is exp(x[:, 0]); the other features are noise."""
    generator = seeded(seed)
    x = torch.randn(n, 3, generator=generator)
    failure = torch.empty(n).exponential_(generator=generator) / x[:, 0].exp()
    stop = 4 * torch.rand(n, generator=generator)
    return Sample(x, failure <= stop, failure.minimum(stop).double())


TRAIN, VALIDATION, TEST = sample(1000, 0), sample(200, 1), sample(1000, 2)


def build(name):
    torch.manual_seed(0)
    return MODELS[name](TRAIN)


def learned(model):
    """The C-index short of the true model's, and the mean error of the curves at one time."""
    model.fit(VALIDATION, 60)
    with torch.no_grad():
        curves, times = model.predict_survival(TEST.x)
    best = metrics.concordance(TEST.x[:, 0], *TEST[1:])
    error = functional.survival_at(curves, times, 0.5) - (-0.5 * TEST.x[:, 0].exp()).exp()
    return best - evaluate(curves, times, *TEST[1:]).raw["c_index"], error.abs().mean()


@pytest.mark.parametrize(
    "name", [name for name in MODELS if not name.startswith(("KM", "DeepHit"))]
)
def test_each_model_learns_a_known_signal(name):
    shortfall, error = learned(build(name))
    assert shortfall < 0.025 and error < 0.07


def test_deephit_learns_the_ranking_and_without_that_loss_the_curves_too(monkeypatch):
    model = build("DeepHit")
    assert learned(model)[0] < 0.025
    assert (model.predict_survival(TEST.x)[0][:, -1] > 0).all()
    assert (build("DeepHit-0").predict_survival(TEST.x)[0][:, -1] == 0).all()
    model.alpha = 1
    monkeypatch.setattr("baselines.network.DECAY", 0.0)  # the paper's holds the curves back
    assert learned(model)[1] < 0.07


def test_kaplan_meier_is_calibrated_and_cannot_rank():
    report = evaluate(*build("KM").predict_survival(TEST.x), *TEST[1:])
    assert report.raw["c_index"] == 0.5 and report.raw["cal_margin"] < 1e-3


@pytest.mark.filterwarnings("ignore:::pytorch_lightning")
@pytest.mark.filterwarnings("ignore::cipot_torch.CiPOTWarning")  # of networks after one epoch
@pytest.mark.parametrize("name", ["DeepSurv", "N-MTLR", "DeepHit", "CoxTime", "CQRNN"])
def test_networks_work_with_the_callback(name, tmp_path):
    model, saver = build(name), ModelCheckpoint(tmp_path)
    trainer = trainer_for(CiPOTCallback(), saver, max_epochs=1)
    trainer.fit(model, loader(TRAIN, 256), loader(VALIDATION, 256))
    assert_fitted_for(model.calibrator, model, VALIDATION)
    assert_fitted_for(CiPOTCallback.load_calibrator(saver.best_model_path), model, VALIDATION)


def in_pycox_bins(model):
    """Subjects inside the bins that pycox can express, and their labels there."""
    x, event, duration = TEST.select(
        (TEST.duration > model.cuts[0]) & (TEST.duration < model.cuts[-2])
    )
    return (x, event, duration), torch.searchsorted(model.cuts, duration) - (~event).long()


def test_mtlr_loss_equals_pycox():
    model = build("N-MTLR").eval()
    batch, labels = in_pycox_bins(model)
    close(model.loss(*batch), pycox.nll_mtlr(model.net(batch[0]), labels, batch[1]), 1e-5)


def test_deephit_loss_equals_pycox():
    model = build("DeepHit").eval()
    batch, labels = in_pycox_bins(model)
    logits, event = model.net(batch[0]), batch[1].float()
    pairs = torch.tensor(pair_rank_mat(labels.numpy(), event.numpy()))
    expected = pycox.DeepHitSingleLoss(0.2, 0.1)(logits, labels, event, pairs)
    close(model.loss(*batch), expected, 1e-5)


def test_cox_losses_equal_pycox():
    x, event, duration = TEST
    model = build("DeepSurv").eval()
    close(model.loss(*TEST), pycox.cox_ph_loss(model.net(x), duration, event.float()), 1e-4)
    model = build("CoxTime").eval()
    controls = model.controls(event, duration)
    assert (duration[controls] >= duration[event]).all()
    case, control = (model.log_hazard(x[rows], duration[event]) for rows in (event, controls))
    close(model.loss(*TEST), pycox.cox_cc_loss(case, [control]), 1e-6)


def test_the_booster_equals_scikit_survivals():
    train = TRAIN.select(slice(300))
    train = train._replace(duration=(10 * train.duration).ceil())
    model, x = MODELS["GB"](train.select(slice(250))), train.x.double().numpy()
    model.fit(train.select(slice(250, None)), 0)
    stock = ComponentwiseGradientBoostingSurvivalAnalysis().fit(x, Surv.from_arrays(*train[1:]))
    close(model.predict_survival(train.x)[0], stock.predict_survival_function(x, True), 1e-9)


def test_csd_undoes_a_shift_in_time():
    curves, times, event, duration = cohort(4000, hazard=1, censored=False)
    csd = CSD(event, duration, repetitions=2).fit(curves, times + 0.5, event, duration)
    close(csd.shifts[:6], [0.5] * 6, 0.05)
    levels, shifted = csd(curves, times + 0.5)
    close((duration[:, None] > shifted).double().mean(0), levels, 0.002)


def test_csd_samples_the_kaplan_meier_curve_and_its_tail():
    csd = CSD(torch.tensor([1, 0, 1, 0]), torch.tensor([1.0, 2, 3, 4]), repetitions=2)
    close(csd.beyond(torch.tensor([2.0, 9])), [[5.2, 3], [9, 9]], 1e-6)


def test_rivals_correct_a_doubled_hazard_under_censoring():
    data, test = cohort(2000), cohort(2000, seed=1)
    report = evaluate(*test, KSP().fit(*data), resamples=0)
    assert report.calibrated["d_cal_p"] > 0.01 > 1e-20 > report.raw["d_cal_p"]
    csd = CSD(*data[2:], repetitions=100).fit(*data)
    assert evaluate(*csd(*test[:2]), *test[2:]).raw["cal_margin"] < report.raw["cal_margin"] / 5


def test_ksps_gap_is_the_largest_one():
    scores = torch.rand(30, generator=seeded(), dtype=torch.float64).sort().values ** 2
    event, x = torch.arange(30) % 2 == 0, torch.tensor(np.linspace(0, 1, 100_001))[:, None]
    below = torch.where(event, scores <= x, (x / scores).clamp(max=1)).mean(1)
    close(largest_gap(scores.numpy(), event.numpy())[0], (below - x[:, 0]).abs().max(), 1e-4)


def test_ksps_gradient():
    logits, event = np.linspace(3, -2, 30), np.arange(30) % 3 == 0
    for parameters in ([0.2, -0.4, 0.1], [-0.5, 0.9, -0.3]):
        scores, slopes = mapped(logits, parameters)
        expected = approx_fprime(parameters, lambda p: largest_gap(mapped(logits, p)[0], event)[0])
        close(slopes @ largest_gap(scores, event)[1], expected, 1e-6)


def test_early_stopping_keeps_the_best_epochs_weights():
    backwards = VALIDATION._replace(x=-VALIDATION.x)  # so that learning makes its loss worse
    model = build("DeepSurv")
    model.patience = 2
    outcome = model.fit(backwards, 30)
    assert outcome.status == "converged"
    best = build("DeepSurv")
    assert best.fit(backwards, outcome.epochs - model.patience).status == "epoch cap"
    torch.testing.assert_close(model.state_dict(), best.state_dict(), atol=0, rtol=0)


def test_cqrnns_loss_is_the_plain_one():
    model, (x, event, duration) = build("CQRNN").eval().double(), TEST
    predicted, levels, time = model.net(x.double()), model.levels, duration[:, None]
    reached = levels[(predicted - time).abs().argmin(1, keepdim=True)]
    kept = torch.where(event[:, None] | (levels < reached), 1, (levels - reached) / (1 - reached))
    near, far = (
        torch.maximum(levels * e, (levels - 1) * e)
        for e in (time - predicted, model.far - predicted)
    )
    plain = (kept * near + (1 - kept) * far).sum(1).mean() + 10 * (
        0.1 - predicted.diff()
    ).relu().mean()
    losses = plain, model.loss(x.double(), event, duration)
    close(*(loss.detach() for loss in losses), 1e-6)
    close(*(torch.autograd.grad(loss, model.net[0].weight)[0] for loss in losses), 1e-6)


def test_pycoxs_deephit_ranks_well():
    assert learned(build("DeepHit-pycox"))[0] < 0.025


def test_cox_recalibration_undoes_a_power_of_the_hazard():
    data = cohort(4000, hazard=1)
    wrong = (-2 * (-data.curves.log()) ** 1.5).exp()
    curves, times = CoxRecalibration([1.0]).fit(wrong, *data[1:])(wrong, data.times)
    assert (curves[:, times == 1] - data.curves[:, 8:9]).abs().mean() < 0.015
