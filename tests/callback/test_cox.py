"""A module with `predict_log_hazard` gets a baseline that follows its weights."""

import copy
import pickle

import pytest
import torch
from pytorch_lightning.callbacks import ModelCheckpoint

from cipot_torch import CiPOTCallback, adapters, evaluate

from ..helpers import close
from ..standin import trainer_options
from .models import (
    TRAIN,
    VALIDATION,
    LogHazards,
    Model,
    assert_cox_is_fitted,
    loader,
    train,
    trainer_for,
    with_groups,
)
from .test_weights import AVERAGING


def loaded(path):
    model = LogHazards.load_from_checkpoint(path, strict=True, weights_only=True)
    CiPOTCallback.load_calibrator(path, model)
    return model


def test_fitted_saved_and_loaded(device):
    saver = ModelCheckpoint(".", monitor="score")
    callback = CiPOTCallback(log_metrics=True)
    model, trainer = train(callback, saver, model=LogHazards(), **trainer_options(device))
    for candidate in (model, loaded(saver.best_model_path), copy.deepcopy(model)):
        assert_cox_is_fitted(candidate, 1e-3)
    assert "calibrated/ibs" in trainer.test(model, loader(VALIDATION), ckpt_path="best")[0]
    assert_cox_is_fitted(model, 1e-3)
    fresh = LogHazards()
    trainer_for(CiPOTCallback()).predict(fresh, loader(TRAIN), ckpt_path=saver.best_model_path)
    assert_cox_is_fitted(pickle.loads(pickle.dumps(fresh)), 1e-3)


@AVERAGING
def test_averaged_weights(averaging):
    saver = ModelCheckpoint(".", monitor="score")
    model, _ = train(CiPOTCallback(), averaging(), saver, model=LogHazards())
    assert_cox_is_fitted(model)
    assert_cox_is_fitted(loaded(saver.best_model_path))
    plain, _ = train(averaging(), model=LogHazards())
    torch.testing.assert_close(model.state_dict(), plain.state_dict(), rtol=0, atol=0)


def test_guarded_until_a_refit():
    callback = CiPOTCallback()
    model, _ = train(callback, model=LogHazards(), max_epochs=1)
    model.load_state_dict(Model().state_dict())
    with pytest.raises(ValueError, match="The baseline cannot be used"):
        model.baseline([0.0])
    callback.calibrate(model, loader(VALIDATION))
    assert_cox_is_fitted(model)
    model.baseline.fit(torch.zeros(96), *TRAIN[1:])
    with pytest.raises(ValueError, match="`module.baseline` is not the one"):
        model.calibrator([[1, 0.5]], [0, 1])
    alone = LogHazards()
    with pytest.raises(ValueError, match="train_dataloader"):
        CiPOTCallback().calibrate(alone, loader(VALIDATION))
    CiPOTCallback().calibrate(alone, loader(VALIDATION), train_dataloader=loader(TRAIN))
    assert_cox_is_fitted(alone)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("baseline", adapters.Breslow(), "already has"),
        ("predict_log_hazard", lambda x: x, "log_hz"),
    ],
)
def test_mistakes_are_reported_before_training(name, value, message):
    model = LogHazards()
    setattr(model, name, value)
    with pytest.raises(ValueError, match=message):
        train(CiPOTCallback(), model=model)
    assert model.global_step == 0


@pytest.mark.parametrize("kind", [Model, LogHazards])
def test_evaluate_gives_the_full_report(kind):
    callback = CiPOTCallback()
    (batches, group) = with_groups(TRAIN)
    model, _ = train(callback, model=kind(), max_epochs=1)
    report = callback.evaluate(model, batches, at=500, resamples=9)
    assert model.training
    model.eval()
    raw = model.predict_survival(TRAIN[0]) if kind is Model else model.baseline(model.net(TRAIN[0]))
    expected = evaluate(*raw, *TRAIN[1:], model.calibrator, TRAIN[0], group, at=500, resamples=9)
    assert report.calibrated == pytest.approx(expected.calibrated, 1e-4)
    assert report.verdict == expected.verdict and list(report.groups) == [0, 1]
    close(report.horizons[0]["raw"]["ratio"], expected.horizons[0]["raw"]["ratio"], 1e-5)
    with pytest.raises(ValueError, match="shuffled"):
        callback.evaluate(model, loader(TRAIN, shuffle=True), group=group)
    with pytest.raises(ValueError, match="has none"):
        callback.evaluate(kind(), batches)
