"""What a module's hooks see during the callback's passes, and what the user is told of them."""

import logging

import lightning.pytorch
import pytest
import pytorch_lightning as pl
import torch

from cipot_torch import CiPOTCallback

from .models import (
    TRAIN,
    VALIDATION,
    LogHazards,
    Model,
    Parts,
    assert_cox_is_fitted,
    assert_fitted_for,
    loader,
    train,
    trainer_for,
)

FLAGS = "training", "validating", "testing", "predicting", "sanity_checking", "evaluating"


def flags_of(trainer):
    raised = [name for name in FLAGS if getattr(trainer, name)]
    return *raised, trainer.state.stage, trainer.state.fn, trainer.lightning_module.training


class Augments:
    def on_after_batch_transfer(self, batch, dataloader_idx):
        vars(self).setdefault("seen", []).append(flags_of(self.trainer))
        x, *outcomes = batch
        return (x + 3 * torch.randn_like(x) if self.trainer.training else x), *outcomes


class Noisy(Augments, Model):
    pass


@pytest.mark.parametrize("package", [pl, lightning.pytorch], ids=lambda package: package.__name__)
@pytest.mark.parametrize("owner", ["module", "data module"])
def test_no_pass_is_augmented_and_training_is_unchanged(package, owner):
    data_mixins = [Augments] if owner == "data module" else []
    module_mixins = [Augments] if owner == "module" else []

    class Data(*data_mixins, package.LightningDataModule):
        def train_dataloader(self):
            return loader(TRAIN, shuffle=True)

        def val_dataloader(self):
            return loader(VALIDATION)

    class Module(*module_mixins, Parts, package.LightningModule):
        pass

    def run(*callbacks):
        model = Module()
        data = Data()
        saver = package.callbacks.ModelCheckpoint(every_n_train_steps=4, save_top_k=-1)
        trainer = trainer_for(*callbacks, saver, lightning=package, max_epochs=1)
        trainer.fit(model, data)
        return model, (model if owner == "module" else data).seen, saver.best_model_path

    plain, plain_flags, _ = run()
    model, flags, path = run(CiPOTCallback(conformal_set="train+validation"))
    torch.testing.assert_close(model.state_dict(), plain.state_dict(), rtol=0, atol=0)
    assert set(flags) == set(plain_flags)
    for stage in ("training", "sanity_checking"):
        assert sum(stage in seen for seen in flags) == sum(stage in seen for seen in plain_flags)
    everyone = [torch.cat(parts) for parts in zip(TRAIN, VALIDATION)]
    assert_fitted_for(model.calibrator, model, everyone)
    saved = Module.load_from_checkpoint(path)
    assert_fitted_for(CiPOTCallback.load_calibrator(path), saved, everyone)


def test_a_cox_baseline_is_not_augmented():
    class NoisyCox(Augments, LogHazards):
        pass

    assert_cox_is_fitted(train(CiPOTCallback(), model=NoisyCox(), max_epochs=1)[0])


def test_passes_by_hand_and_in_a_test_look_like_the_trainers_own():
    callback = CiPOTCallback(log_metrics=True)
    model, trainer = train(callback, model=Noisy(), max_epochs=1)

    def seen_in(call):
        model.seen.clear()
        call(model, loader(VALIDATION))
        return set(model.seen)

    validating = seen_in(trainer.validate)
    testing = seen_in(trainer.test)
    assert testing == {("testing", "evaluating", "test", "test", False)}
    before = flags_of(trainer)
    assert seen_in(callback.calibrate) == validating
    assert flags_of(trainer) == before
    trainer.validate(model, loader(VALIDATION))
    assert seen_in(lambda *given: callback.evaluate(*given, resamples=0, at=[])) == testing


def test_the_flags_come_back_after_a_failure_in_training():
    callback = CiPOTCallback(checkpoints=False)
    compared = []

    class Interrupts(pl.Callback):
        def on_train_batch_end(self, trainer, module, *_):
            before = flags_of(trainer)
            with pytest.raises(ValueError, match="duration"):
                callback.calibrate(module, loader((*VALIDATION[:2], -VALIDATION[2])))
            compared.append((before, flags_of(trainer)))

    train(callback, Interrupts(), max_epochs=1, limit_train_batches=1)
    assert compared == [(("training", "train", "fit", True),) * 2]


@pytest.mark.parametrize("keys", [[], ["weight"]])
def test_optional_keys_are_named_once(keys, caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("pytorch_lightning"), "propagate", True)
    batch = dict(zip(("x", "event", "duration"), VALIDATION))
    batch |= {name: torch.ones(61) for name in [*keys, "unread"]}
    callback = CiPOTCallback()
    with caplog.at_level(logging.INFO):
        model, _ = train(callback, validation=torch.utils.data.DataLoader([batch], None))
        callback.calibrate(model, [batch])
    said = [record.message for record in set(caplog.records) if "optional keys" in record.message]
    assert len(said) == len(keys)
    assert all("['weight']" in message and "loss" in message for message in said)
