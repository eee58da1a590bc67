"""Competing risks, weights, entry times and strata, through the callback."""

import pytest
import torch
from pytorch_lightning.callbacks import ModelCheckpoint
from torch.utils.data import DataLoader

from cipot_torch import AutoCiPOT, CiPOT, CiPOTCallback, CompetingRisks, adapters

from ..helpers import close
from .models import (
    CAUSES,
    TRAIN,
    VALIDATION,
    Incidence,
    LogHazards,
    assert_causes_are_fitted,
    by_hand,
    loader,
    subjects,
    train,
    trainer_for,
)


def mappings(data, **columns):
    columns = dict(zip(("x", "event", "duration"), data)) | columns
    return DataLoader([dict(zip(columns, row)) for row in zip(*columns.values())], 32)


@pytest.mark.parametrize("calibrator", [lambda: None, CompetingRisks])
def test_a_module_of_several_causes(calibrator):
    callback = CiPOTCallback(calibrator(), log_metrics=True)
    saver = ModelCheckpoint(".")
    model, trainer = train(callback, saver, model=Incidence(), validation=loader(CAUSES))
    assert_causes_are_fitted(model.calibrator, model)
    assert_causes_are_fitted(CiPOTCallback.load_calibrator(saver.best_model_path), model)
    fresh = Incidence()
    other = trainer_for(CiPOTCallback(calibrator()))
    other.predict(fresh, loader(CAUSES), ckpt_path=saver.best_model_path)
    assert_causes_are_fitted(fresh.calibrator, model)
    (logged,) = trainer.test(model, loader(CAUSES), verbose=False)
    report = callback.evaluate(model, loader(CAUSES), cause=2)
    close(logged["cause_2/calibrated/ibs"], report.calibrated["ibs"], 1e-6)


def test_an_ordinary_calibrator_is_refused_for_several_causes():
    with pytest.raises(ValueError, match="CompetingRisks"):
        train(CiPOTCallback(AutoCiPOT()), model=Incidence(), validation=loader(CAUSES))


def test_weights_and_entry_times_come_from_mapping_batches():
    data = subjects(300, 5)
    design = {"weight": 1 + 3.0 * ~data[1], "entry": data[2] / 2 * (data[0][:, 1] > 0)}
    callback = CiPOTCallback(AutoCiPOT())
    batches = mappings(data, **design)
    model, _ = train(callback, validation=batches, max_epochs=1)
    raw = model.eval().predict_survival(data[0])
    expected = by_hand(model, data, AutoCiPOT(), **design)(*raw)
    close(model.calibrator(*raw), expected, 1e-5)
    assert (by_hand(model, data, AutoCiPOT())(*raw) - expected).abs().max() > 0.05
    assert callback.evaluate(model, batches).raw["c_index"] is None


def test_a_cox_module_gets_a_baseline_for_each_stratum():
    def stratified(data):
        strata = torch.arange(len(data[0])) % 2
        return (*data[:2], data[2] * (1 + 3 * strata)), strata

    (first, strata) = stratified(TRAIN)
    (second, held) = stratified(VALIDATION)
    model = LogHazards()
    batches = mappings(first, strata=strata), mappings(second, strata=held)
    trainer_for(CiPOTCallback(), max_epochs=1).fit(model, *batches)
    log_hz = [model.eval().net(part[0]).detach() for part in (first, second)]
    expected = adapters.Breslow().fit(log_hz[0], *first[1:], strata=strata)(log_hz[1], strata=held)
    close(model.baseline(log_hz[1], strata=held)[0], expected[0], 1e-5)
    close(model.calibrator.percentiles, CiPOT().fit(*expected, *second[1:]).percentiles, 1e-5)
