"""A calibrator is right for the weights that it is used with, or it is withdrawn."""

import copy
import pickletools
import zipfile
from pathlib import Path

import pytest
import torch
from pytorch_lightning import Callback, callbacks
from pytorch_lightning.callbacks import (
    EarlyStopping,
    ModelCheckpoint,
    ModelPruning,
    StochasticWeightAveraging,
)
from torch.optim.swa_utils import get_ema_avg_fn

from cipot_torch import CiPOT, CiPOTCallback, adapters
from cipot_torch._state.formats import decode

from ..helpers import close
from .models import (
    EXTENSIONS,
    TRAIN,
    VALIDATION,
    Cox,
    Model,
    assert_fitted_for,
    assert_same_fit,
    by_hand,
    loader,
    train,
    trainer_for,
    with_groups,
)

AVERAGING = pytest.mark.parametrize(
    "averaging",
    [
        pytest.param(
            lambda: callbacks.WeightAveraging(avg_fn=get_ema_avg_fn(0.8)),
            marks=pytest.mark.skipif(not hasattr(callbacks, "WeightAveraging"), reason="too old"),
        ),
        lambda: StochasticWeightAveraging(0.01, swa_epoch_start=1),
    ],
    ids=["ema", "swa"],
)


def assert_files_carry_their_calibrators(count, kind=Model):
    paths = sorted(Path().glob("*.ckpt"))
    assert len(paths) == count
    for path in paths:
        model = kind.load_from_checkpoint(path, strict=True, weights_only=True)
        assert_fitted_for(CiPOTCallback.load_calibrator(path), model)


def assert_withdrawn(calibrator):
    with pytest.raises(ValueError, match=r"callback\.calibrate\(module, dataloader\)"):
        calibrator([[1, 0.5]], [0, 1])


def assert_predicts_calibrated(trainer, model, **options):
    predicted = torch.cat(trainer.predict(model, loader(VALIDATION), **options))
    close(predicted, by_hand(model)(*model.predict_survival(VALIDATION[0])).detach(), 1e-5)


def test_step_based_saves():
    train(CiPOTCallback(), ModelCheckpoint(".", every_n_train_steps=4, save_top_k=-1))
    assert_files_carry_their_calibrators(4)


def test_a_checkpoint_names_no_class_of_ours():
    _, trainer = train(CiPOTCallback())
    trainer.save_checkpoint("after.ckpt")
    assert_files_carry_their_calibrators(1)
    with zipfile.ZipFile("after.ckpt") as file:
        contents = file.read(next(name for name in file.namelist() if name.endswith("data.pkl")))
    imported = {name for op, name, _ in pickletools.genops(contents) if op.name == "GLOBAL"}
    assert imported and all(name.startswith(("torch", "collections")) for name in imported)


def test_early_stopping_then_the_best_checkpoint():
    callback = CiPOTCallback()
    saver = ModelCheckpoint(".", monitor="score")
    model, trainer = train(callback, EarlyStopping("score", patience=2), saver, max_epochs=9)
    assert trainer.current_epoch == 4
    assert_fitted_for(callback.calibrator, model)
    final = callback.calibrator.percentiles
    trainer.test(model, loader(VALIDATION), ckpt_path="best")
    assert not torch.equal(callback.calibrator.percentiles, final)
    assert_fitted_for(callback.calibrator, model)
    assert_predicts_calibrated(trainer, model, ckpt_path="best")
    assert_predicts_calibrated(trainer_for(CiPOTCallback()), model)
    fresh = trainer_for(CiPOTCallback())
    assert_predicts_calibrated(fresh, Model(), ckpt_path=saver.best_model_path)


@pytest.mark.parametrize("name", EXTENSIONS)
def test_the_other_calibrators(name):
    saver = ModelCheckpoint(".", "best", monitor="score")
    batches = with_groups(VALIDATION)[0]
    model, _ = train(CiPOTCallback(EXTENSIONS[name]()), saver, validation=batches)
    assert_same_fit(model.calibrator.state_dict(), model, name)
    callback = CiPOTCallback(log_metrics=True)
    (logged,) = trainer_for(callback).test(model, batches, ckpt_path="best.ckpt")
    assert logged["calibrated/cal_margin"] < logged["raw/cal_margin"]
    for calibrator in (callback.calibrator, CiPOTCallback.load_calibrator("best.ckpt")):
        assert_same_fit(calibrator.state_dict(), model, name)


def test_resuming():
    train(CiPOTCallback(), ModelCheckpoint(".", "first"), max_epochs=1)
    model = Model()
    trainer = trainer_for(CiPOTCallback(), ModelCheckpoint(".", "second"))
    trainer.fit(model, loader(TRAIN), loader(VALIDATION), ckpt_path="first.ckpt")
    assert_fitted_for(model.calibrator, model)
    assert_files_carry_their_calibrators(2)


def test_passes_are_shared_and_can_be_turned_off():
    batches = len(loader(VALIDATION))
    model, _ = train(CiPOTCallback(), ModelCheckpoint("on", save_last=True))
    assert model.calls == 1 + (3 + 1) * batches
    model, _ = train(CiPOTCallback(checkpoints=False), ModelCheckpoint(".", "off"))
    assert model.calls == 1 + batches
    assert_fitted_for(model.calibrator, model)
    with pytest.raises(ValueError, match="no calibrator"):
        CiPOTCallback.load_calibrator("off.ckpt")


def test_weights_only_checkpoints_withdraw_until_a_refit():
    callback = CiPOTCallback()
    model, trainer = train(callback, ModelCheckpoint(".", monitor="score", save_weights_only=True))
    with pytest.warns(UserWarning, match="not the ones that it was fitted for"):
        trainer.test(model, loader(VALIDATION), ckpt_path="best")
    assert_withdrawn(model.calibrator)
    assert callback.calibrate(model, loader(VALIDATION)) is model.calibrator
    assert_fitted_for(model.calibrator, model)


@pytest.mark.parametrize("order", [1, -1])
@AVERAGING
def test_weight_averaging(averaging, order):
    saver = ModelCheckpoint(".", monitor="score", save_top_k=2)
    model, trainer = train(*[CiPOTCallback(), averaging()][::order], saver)
    assert_fitted_for(model.calibrator, model)
    plain, _ = train(averaging())
    torch.testing.assert_close(model.state_dict(), plain.state_dict(), rtol=0, atol=0)
    assert_files_carry_their_calibrators(2)
    assert_predicts_calibrated(trainer, model, ckpt_path="best")
    fresh = trainer_for(CiPOTCallback())
    assert_predicts_calibrated(fresh, Model(), ckpt_path=saver.best_model_path)


def test_fit_twice():
    class Watcher(Callback):
        def on_train_batch_end(self, trainer, module, *_):
            assert_withdrawn(module.calibrator)

    model, trainer = train(CiPOTCallback(), Watcher())
    trainer.fit_loop.max_epochs = 5
    trainer.fit(model, loader(TRAIN), loader(VALIDATION))
    assert_fitted_for(model.calibrator, model)
    train(model=model)
    assert_withdrawn(model.calibrator)


def test_reuse_leaves_each_module_its_own():
    calibrator = CiPOT()
    callback = CiPOTCallback(calibrator)
    other = CiPOTCallback(calibrator)
    turns = enumerate([callback, callback, other], start=1)
    models = [train(owner, max_epochs=epochs)[0] for epochs, owner in turns]
    for model in models:
        assert_fitted_for(model.calibrator, model)
    assert callback.calibrator is models[1].calibrator


def test_a_calibrator_fitted_elsewhere_is_neither_used_nor_lost():
    model = Model()
    calibrator = by_hand(model)
    with pytest.warns(UserWarning, match="not fitted"):
        trainer_for(CiPOTCallback(calibrator)).test(model, loader(VALIDATION))
    assert_withdrawn(model.calibrator)
    assert_fitted_for(calibrator, model)


@pytest.mark.parametrize(
    "change",
    [
        lambda model: model.load_state_dict(Model().state_dict()),
        lambda model: model.net[0].weight.data.mul_(2),
        lambda model: model.train().net(TRAIN[0]),
        lambda model: model.net.__setitem__(3, torch.nn.Linear(8, 1)),
    ],
)
def test_changed_weights_withdraw_until_they_return(change):
    original = Model()
    CiPOTCallback().calibrate(original, [VALIDATION])
    train(CiPOTCallback(), model=original, max_epochs=1)
    model = copy.deepcopy(original)
    assert_fitted_for(model.calibrator, model)
    change(model)
    assert_withdrawn(model.calibrator)
    with pytest.warns(UserWarning, match="without its fit"):
        model.calibrator.state_dict()
    model.load_state_dict(original.state_dict())
    assert_fitted_for(model.calibrator, original)


def test_a_calibrator_that_the_user_registers():
    callback = CiPOTCallback()
    model, trainer = train(callback)
    model.calibrator = callback.calibrator
    assert decode(model.state_dict()["calibrator._extra_state"]).fit
    assert_predicts_calibrated(trainer, model)
    model.other_name = callback.calibrator
    with pytest.raises(ValueError, match="not be a submodule"):
        trainer.predict(model, loader(VALIDATION))


def test_a_cast_is_no_change():
    model, _ = train(CiPOTCallback())
    expected = model.calibrator.percentiles
    for cast in (model.double, model.bfloat16, model.float):
        close(cast().calibrator.percentiles, expected, 0)


def test_loading_beside_a_module():
    trained, _ = train(CiPOTCallback(), ModelCheckpoint(".", "model"))
    model = Model.load_from_checkpoint("model.ckpt")
    assert CiPOTCallback.load_calibrator("model.ckpt", model) is model.calibrator
    assert_fitted_for(model.calibrator, trained)
    model.load_state_dict(Model().state_dict())
    assert_withdrawn(model.calibrator)
    with pytest.raises(ValueError, match="not the ones"):
        CiPOTCallback.load_calibrator("model.ckpt", Model())


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda c: c["cipot_torch"].update(format_version=99), "newer"),
        (lambda c: c["cipot_torch"].pop("records"), "damaged"),
        (lambda c: c["cipot_torch"]["records"][0]["calibrator"][-20:].add_(1), "damaged"),
        (lambda c: c["state_dict"]["net.0.bias"].add_(1), "weights were changed"),
    ],
)
def test_edited_checkpoints_are_refused_but_give_their_weights(edit, message):
    train(CiPOTCallback(), ModelCheckpoint(".", "model"), max_epochs=1)
    checkpoint = torch.load("model.ckpt")
    edit(checkpoint)
    torch.save(checkpoint, "model.ckpt")
    with pytest.raises(ValueError, match=message):
        CiPOTCallback.load_calibrator("model.ckpt")
    model = Model()
    with pytest.warns(UserWarning):
        trainer_for(CiPOTCallback()).test(model, loader(VALIDATION), ckpt_path="model.ckpt")
    torch.testing.assert_close(model.state_dict(), checkpoint["state_dict"])
    assert_withdrawn(model.calibrator)


def test_a_cut_file_is_refused():
    train(CiPOTCallback(), ModelCheckpoint(".", "model"), max_epochs=1)
    for size in (6000, 10, 0):
        Path("model.ckpt").write_bytes(Path("model.ckpt").read_bytes()[:size])
        with pytest.raises(ValueError, match="damaged"):
            CiPOTCallback.load_calibrator("model.ckpt")


def test_a_failure_costs_neither_weights_nor_checkpoints(caplog):
    class Breaking(Model):
        def predict_survival(self, x):
            curves, times = super().predict_survival(x)
            return curves * (torch.nan if self.global_step else 1), times

    # Warnings are errors in these tests, which must not stop the run either.
    model, _ = train(CiPOTCallback(), ModelCheckpoint(".", save_top_k=-1), model=Breaking())
    torch.testing.assert_close(model.state_dict(), train()[0].state_dict(), rtol=0, atol=0)
    assert len(list(Path().glob("*.ckpt"))) == 3
    assert "weights are intact" in caplog.text and "NaN" in caplog.text
    assert_withdrawn(model.calibrator)


def test_an_emergency_checkpoint_makes_no_pass():
    class Crash(Callback):
        def on_train_batch_end(self, *_):
            raise KeyError("crash")

    model = Model()
    with pytest.raises(KeyError):
        train(CiPOTCallback(), Crash(), ModelCheckpoint(".", save_on_exception=True), model=model)
    assert model.calls == 1 and len(list(Path().glob("*.ckpt"))) == 1
    assert_withdrawn(model.calibrator)


def test_a_baseline_hazard_counts_as_weights():
    model, _ = train(CiPOTCallback(), ModelCheckpoint(".", save_top_k=-1), model=Cox())
    assert_fitted_for(model.calibrator, model)
    assert_files_carry_their_calibrators(3, Cox)
    model.breslow.fit(torch.zeros(96), *TRAIN[1:])
    assert_withdrawn(model.calibrator)


def assert_baseline_follows(model):
    log_hz = model.eval().net(TRAIN[0]).detach()
    close(model.breslow(log_hz)[0], adapters.Breslow().fit(log_hz, *TRAIN[1:])(log_hz)[0], 1e-5)


@AVERAGING
@pytest.mark.parametrize("checkpoints", [True, False])
def test_the_baseline_follows_averaged_weights(averaging, checkpoints):
    saver = ModelCheckpoint(".", monitor="score")
    model, trainer = train(CiPOTCallback(checkpoints=checkpoints), averaging(), saver, model=Cox())
    assert_baseline_follows(model)
    assert_fitted_for(model.calibrator, model)
    trainer.save_checkpoint("after.ckpt")
    for path in (saver.best_model_path, "after.ckpt"):
        assert_baseline_follows(Cox.load_from_checkpoint(path))
    if checkpoints:
        assert_files_carry_their_calibrators(2, Cox)
        assert_predicts_calibrated(trainer, model, ckpt_path="best")
        assert_baseline_follows(model)


@AVERAGING
def test_a_baseline_of_other_subjects_is_kept_with_a_warning(averaging):
    class Half(Cox):
        def on_validation_start(self):
            self.breslow.fit(self.net(TRAIN[0][:48]), TRAIN[1][:48], TRAIN[2][:48])

    with pytest.warns(UserWarning, match="still belongs to other weights"):
        model, _ = train(CiPOTCallback(), averaging(), model=Half())
    assert len(model.breslow([0.0])[1]) == 48


def test_pruning():
    def pruning():
        return ModelPruning("l1_unstructured", amount=0.2, use_lottery_ticket_hypothesis=False)

    model, _ = train(CiPOTCallback(), pruning(), ModelCheckpoint(".", save_top_k=-1))
    assert_files_carry_their_calibrators(3)
    assert_fitted_for(model.calibrator, model)
    torch.testing.assert_close(model.state_dict(), train(pruning())[0].state_dict(), rtol=0, atol=0)


class Configured(Model):
    def __init__(self, template):
        super().__init__()
        self.save_hyperparameters()


def test_a_calibrator_among_the_hyperparameters():
    template = CiPOT()
    train(CiPOTCallback(template), ModelCheckpoint("."), model=Configured(template))
    assert_files_carry_their_calibrators(1, Configured)
