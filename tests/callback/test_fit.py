"""Which subjects the callback calibrates on, and that training does not notice."""

import random

import lightning.pytorch
import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader, Sampler, TensorDataset, WeightedRandomSampler

from cipot_torch import CiPOT, CiPOTCallback
from cipot_torch._callback import passes

from ..helpers import close, seeded
from .models import (
    TRAIN,
    VALIDATION,
    Model,
    Parts,
    Stream,
    assert_fitted_for,
    by_hand,
    loader,
    rows,
    subjects,
    train,
    trainer_for,
)

BOTH = tuple(map(torch.cat, zip(TRAIN, VALIDATION)))


@pytest.mark.parametrize("package", [pl, lightning.pytorch])
def test_no_arguments_in_either_lightning(package):
    callback = CiPOTCallback()
    model = type("Model", (Parts, package.LightningModule), {})()
    saver = package.callbacks.ModelCheckpoint(".")
    train(callback, saver, model=model, lightning=package)
    assert model.calibrator is callback.calibrator and model.training
    assert_fitted_for(callback.calibrator, model)
    assert_fitted_for(CiPOTCallback.load_calibrator(saver.best_model_path), model)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_compiled_module():
    model = Model()
    callback = CiPOTCallback()
    compiled = torch.compile(model, backend="eager")
    train(callback, model=compiled, max_epochs=1)
    assert_fitted_for(compiled.calibrator, model)
    assert_fitted_for(callback.calibrate(compiled, loader(TRAIN)), model, TRAIN)


def test_a_configured_calibrator():
    calibrator = CiPOT(4, repetitions=3)
    model, _ = train(CiPOTCallback(calibrator=calibrator))
    assert model.calibrator is calibrator
    close(calibrator.percentiles, by_hand(model, calibrator=CiPOT(4, 3)).percentiles, 1e-6)


def packed_step(module, batch):
    curves, times = module.predict_survival(batch[:, :3])
    return {"curves": curves, "times": times, "event": batch[:, 3], "duration": batch[:, 4] * 2}


LAYOUTS = {
    "nested": (lambda x, e, d: (x, (e, d)), lambda b: (b[0], *b[1]), None),
    "mapping": (
        lambda x, e, d: {"duration": d, "x": x, "event": e, "group": "ignored"},
        lambda b: (b["x"], b["event"], b["duration"]),
        None,
    ),
    "packed": (
        lambda x, e, d: torch.cat([x, e[None], d[None] / 2]),
        lambda b: (b[:, :3], b[:, 3], b[:, 4] * 2),
        packed_step,
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("precision", ["32-true", "64-true", "bf16-mixed", "bf16-true"])
def test_layouts_and_precisions_keep_durations_unrounded(layout, precision):
    pack, unpack, step = LAYOUTS[layout]
    model = Model()
    callback = CiPOTCallback(step=step)
    model.unpack = unpack
    loaders = [DataLoader(list(map(pack, *data)), 64) for data in (TRAIN, VALIDATION)]
    trainer_for(callback, precision=precision, max_epochs=1).fit(model, *loaders)
    with torch.autocast("cpu", enabled=precision == "bf16-mixed"):
        assert_fitted_for(callback.calibrator, model, atol=1e-12)


def test_predict_under_half_precision():
    model, trainer = train(CiPOTCallback(), precision="bf16-true", max_epochs=1)
    (predicted,) = trainer.predict(model, loader(VALIDATION, 64))
    with torch.no_grad():
        close(predicted, model.calibrator(*model.eval().predict_survival(VALIDATION[0].bfloat16())))


@pytest.mark.parametrize("own_generator", [False, True])
def test_training_is_the_same_bit_for_bit(own_generator):
    class Noisy(TensorDataset):
        def __getitem__(self, row):
            x, event, duration = super().__getitem__(row)
            return x + random.random() + np.random.rand() + torch.rand(()), event, duration

    def run(*callbacks):
        pl.seed_everything(1)
        model = Model()
        generator = seeded() if own_generator else None
        model.net[2].eval()
        saver = pl.callbacks.ModelCheckpoint(".", every_n_train_steps=4)
        training = DataLoader(Noisy(*TRAIN), 16, shuffle=True, generator=generator)
        validation = DataLoader(Noisy(*VALIDATION), 16, generator=generator)
        trainer_for(saver, *callbacks).fit(model, training, validation)
        after = random.random(), np.random.rand(), torch.rand(1, generator=generator).item()
        return model.state_dict(), (after, [part.training for part in model.modules()])

    plain = run()
    calibrated = run(CiPOTCallback(conformal_set="train+validation"))
    torch.testing.assert_close(calibrated[0], plain[0], rtol=0, atol=0)
    assert calibrated[1] == plain[1]


@pytest.mark.parametrize(
    ("validation", "options", "expected"),
    [
        (loader(VALIDATION, shuffle=True, drop_last=True), {}, VALIDATION),
        (loader(VALIDATION, num_workers=1, persistent_workers=True), {}, VALIDATION),
        ([loader(TRAIN), loader(VALIDATION)], {}, BOTH),
        ({"a": loader(TRAIN), "b": loader(VALIDATION)}, {}, BOTH),
        (loader(VALIDATION), {"limit_val_batches": 2}, rows(VALIDATION, slice(32))),
        (loader(VALIDATION), {"limit_val_batches": 0.75}, rows(VALIDATION, slice(48))),
        (loader(VALIDATION), {"check_val_every_n_epoch": 9, "num_sanity_val_steps": 0}, VALIDATION),
        (DataLoader(Stream(VALIDATION), 16), {}, VALIDATION),
        (DataLoader(Stream(VALIDATION), 16), {"limit_val_batches": 2}, rows(VALIDATION, slice(32))),
    ],
)
def test_validation_data(validation, options, expected):
    model, _ = train(CiPOTCallback(), validation=validation, max_epochs=1, **options)
    assert_fitted_for(model.calibrator, model, expected)


def test_a_datamodule_with_batch_hooks_and_oversampling():
    class Cohort(pl.LightningDataModule):
        def train_dataloader(self):
            sampler = WeightedRandomSampler(1 + 4.0 * TRAIN[1], 200)
            return loader(TRAIN, 17, sampler=sampler, drop_last=True)

        def val_dataloader(self):
            return loader(VALIDATION)

        def on_after_batch_transfer(self, batch, dataloader_idx):
            return 2 * batch[0], batch[1], batch[2] / 2

    model = Model()
    trainer_for(CiPOTCallback(conformal_set="train+validation")).fit(model, datamodule=Cohort())
    assert_fitted_for(model.calibrator, model, (2 * BOTH[0], BOTH[1], BOTH[2] / 2))


def test_a_dedicated_loader_needs_no_validation():
    model = Model()
    held_out = subjects(50, 2)
    trainer_for(CiPOTCallback(conformal_set=loader(held_out))).fit(model, loader(TRAIN))
    assert_fitted_for(model.calibrator, model, held_out)
    with pytest.raises(ValueError, match="no subjects"):
        model.calibrator.compute()


@pytest.mark.parametrize("shown", [True, False])
def test_the_progress_bar_follows_the_trainers(shown, capsys, monkeypatch):
    monkeypatch.setattr(passes, "SECONDS_BEFORE_PROGRESS_BAR", 0)
    train(CiPOTCallback(), enable_progress_bar=shown, max_epochs=1)
    assert ("Calibrating" in "".join(capsys.readouterr())) == shown


LATE_BAD_EVENT = VALIDATION[0], torch.cat([VALIDATION[1][:-1], torch.tensor([2])]), VALIDATION[2]


@pytest.mark.parametrize(
    ("attributes", "validation", "options", "message"),
    [
        ({"predict_survival": None}, None, {}, "predict_survival"),
        ({"predict_survival": lambda x: x}, None, {}, r"must return `\(curves, times\)`"),
        ({"predict_survival": lambda x: (x, [1, 2, 3])}, None, {}, "survival probabilities"),
        ({"calibrator": CiPOT()}, None, {}, "already has"),
        ({}, [], {}, "validation"),
        ({}, None, {"limit_val_batches": 0}, "validation data"),
        ({}, loader(VALIDATION[:2]), {}, "step=fn"),
        ({}, loader(rows(VALIDATION, slice(0))), {}, "no batch"),
        ({}, loader([VALIDATION[i] for i in (0, 2, 1)]), {}, "swapped"),
        ({}, loader(LATE_BAD_EVENT), {}, "`event`"),
        ({}, (batch for batch in [VALIDATION]), {}, "read once"),
    ],
)
def test_mistakes_are_reported_before_the_first_step(attributes, validation, options, message):
    model = Model()
    trainer = trainer_for(CiPOTCallback(), num_sanity_val_steps=0, **options)
    for name, value in attributes.items():
        setattr(model, name, value)
    with pytest.raises(ValueError, match=message):
        trainer.fit(model, loader(TRAIN), loader(VALIDATION) if validation is None else validation)
    assert trainer.global_step == 0


def test_no_validation_loader_at_all():
    with pytest.raises(ValueError, match="validation data"):
        trainer_for(CiPOTCallback()).fit(Model(), loader(TRAIN))


def test_bad_options():
    for option in ("calibrator", "step", "conformal_set", "checkpoints"):
        with pytest.raises(ValueError, match=option):
            CiPOTCallback(**{option: "test"})
    with pytest.raises(ValueError, match="one CiPOTCallback"):
        train(CiPOTCallback(), CiPOTCallback())


class Balancing(Sampler):
    """Draws events and censored subjects equally often, from the first `count` rows."""

    def __init__(self, count=61):
        event = VALIDATION[1][:count]
        self.weights = torch.where(event, 1 / event.sum(), 1 / (~event).sum())

    def __iter__(self):
        return iter(torch.multinomial(self.weights, 61, replacement=True).tolist())

    def __len__(self):
        return 61


class BalancedBatches(Balancing):
    def __iter__(self):
        return iter(torch.tensor(list(super().__iter__())).split(16))


class Weighted(WeightedRandomSampler):
    pass


@pytest.mark.parametrize(
    "options",
    [
        {"sampler": Weighted(Balancing().weights, 200)},
        {"sampler": Balancing()},
        {"batch_sampler": BalancedBatches(), "batch_size": 1},
    ],
)
def test_any_balancing_sampler_counts_each_subject_once(options):
    model = Model()
    assert_fitted_for(CiPOTCallback().calibrate(model, loader(VALIDATION, **options)), model)


def test_a_sampler_whose_subjects_cannot_be_known():
    model = Model()
    with pytest.warns(UserWarning, match="drew 45 of the data set's 61"):
        calibrator = CiPOTCallback().calibrate(model, loader(VALIDATION, sampler=Balancing(45)))
    assert_fitted_for(calibrator, model, rows(VALIDATION, slice(45)))


def test_one_subject_a_batch():
    class Bag(Model):
        def predict_survival(self, x):
            curves, times = super().predict_survival(x.view(-1, 3))
            return curves.squeeze(0), times

    model = Bag()
    assert_fitted_for(CiPOTCallback().calibrate(model, loader(VALIDATION, None)), model)
