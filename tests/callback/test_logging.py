import pandas as pd
import pytest
import torch
from pytorch_lightning.loggers import CSVLogger

from cipot_torch import CiPOTCallback, evaluate

from .models import TRAIN, VALIDATION, Model, loader, train, trainer_for


def expected_logs(model, data, suffix=""):
    with torch.no_grad():
        curves, times = model.eval().predict_survival(data[0].to(model.dtype))
    report = evaluate(curves, times, *data[1:], model.calibrator).to_dict()
    sides = ("raw", "calibrated")
    return {f"{side}/{k}{suffix}": value for side in sides for k, value in report[side].items()}


@pytest.mark.parametrize("precision", ["32-true", "bf16-true"])
def test_metrics_reach_the_logger(precision):
    logger = CSVLogger(".")
    model, trainer = train(CiPOTCallback(log_metrics=True), logger=logger, precision=precision)
    (returned,) = trainer.test(model, loader(TRAIN))
    expected = expected_logs(model, TRAIN)
    assert returned == pytest.approx(expected, 1e-4)
    logged = pd.read_csv(f"{logger.log_dir}/metrics.csv").iloc[-1]
    assert logged[list(expected)].to_dict() == pytest.approx(expected, 1e-4)


def test_several_loaders():
    model, trainer = train(CiPOTCallback(log_metrics=True))
    trainer.test(model, [loader(TRAIN), loader(VALIDATION)])
    expected = expected_logs(model, VALIDATION, "/dataloader_idx_1")
    assert {k: trainer.callback_metrics[k].item() for k in expected} == pytest.approx(
        expected, 1e-4
    )


def test_grids_that_differ_between_batches():
    class Ragged(Model):
        def predict_survival(self, x):
            curves, times = super().predict_survival(x)
            columns = [*range(20), *[19] * (len(x) % 16)]
            return curves[:, columns], times[columns]

    model, trainer = train(CiPOTCallback(log_metrics=True), model=Ragged())
    (returned,) = trainer.test(model, loader(VALIDATION))
    assert returned == pytest.approx(expected_logs(model, VALIDATION), 1e-4)


def test_without_a_calibrator_only_raw_metrics_are_logged():
    with pytest.warns(UserWarning, match="cannot be used"):
        (returned,) = trainer_for(CiPOTCallback(log_metrics=True)).test(Model(), loader(TRAIN))
    assert {name.split("/")[0] for name in returned} == {"raw"}


def test_weights_that_change_in_the_test_step_are_explained():
    class Adapting(Model):
        def test_step(self, batch, batch_idx):
            self.net[0].bias.add_(0.01)

    model, trainer = train(CiPOTCallback(log_metrics=True), model=Adapting())
    with pytest.warns(UserWarning, match="not logged, as when `test_step` changes"):
        trainer.test(model, loader(TRAIN))
