from unittest import mock

import pandas as pd
import pytest
import torch
from pytorch_lightning.loggers import CSVLogger, TensorBoardLogger, WandbLogger

from cipot_torch import CiPOTCallback, evaluate

from .models import TRAIN, VALIDATION, Model, loader, train, trainer_for


def expected_logs(model, data, suffix=""):
    with torch.no_grad():
        curves, times = model.eval().predict_survival(data[0].to(model.dtype))
    report = evaluate(curves, times, *data[1:], model.calibrator).to_dict()
    sides = ("raw", "calibrated")
    numbers = {f"{side}/{name}": value for side in sides for name, value in report[side].items()}
    numbers |= {
        f"verdict/{report['verdict']}": 1,
        "verdict/conclusive": float(report["conclusive"]),
    }
    for number, horizon in enumerate(report["horizons"], 1):
        numbers[f"horizon_{number}/at"] = horizon["at"]
        numbers[f"horizon_{number}/auroc_change_low"] = horizon["auroc_change"]["low"]
        numbers |= {f"horizon_{number}/{side}/brier": horizon[side]["brier"] for side in sides}
    return {name + suffix: value for name, value in numbers.items()}


def assert_logged(logged, expected):
    assert {name: logged[name] for name in expected} == pytest.approx(expected, 1e-4)


@pytest.mark.parametrize("precision", ["32-true", "bf16-true"])
def test_metrics_reach_the_logger(precision):
    logger = CSVLogger(".")
    model, trainer = train(CiPOTCallback(log_metrics=True), logger=logger, precision=precision)
    (returned,) = trainer.test(model, loader(TRAIN))
    expected = expected_logs(model, TRAIN)
    assert_logged(returned, expected)
    logged = pd.read_csv(f"{logger.log_dir}/metrics.csv").iloc[-1]
    assert logged[list(expected)].to_dict() == pytest.approx(expected, 1e-4)


def test_tensorboard_gets_the_numbers_the_text_and_the_figure():
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    logger = TensorBoardLogger(".")
    model, trainer = train(CiPOTCallback(log_metrics=True), logger=logger, log_every_n_steps=1)
    trainer.test(model, loader(TRAIN), verbose=False)
    events = EventAccumulator(logger.log_dir).Reload()
    numbers = {name: events.Scalars(name)[-1].value for name in events.Tags()["scalars"]}
    assert_logged(numbers, expected_logs(model, TRAIN))
    assert events.Images("calibration/figure")[0].width > 500
    (text,) = events.Tensors("calibration/report/text_summary")
    assert b"Too little data" in text.tensor_proto.string_val[0]


def test_a_logger_like_that_of_weights_and_biases_gets_them_too():
    class Tables(CSVLogger):
        log_text, log_image = (
            mock.create_autospec(getattr(WandbLogger, name)) for name in ("log_text", "log_image")
        )

    model, trainer = train(CiPOTCallback(log_metrics=True), logger=Tables("."), log_every_n_steps=1)
    trainer.test(model, loader(TRAIN), verbose=False)
    assert "Too little data" in Tables.log_text.call_args.kwargs["data"][0][0]
    assert Tables.log_image.call_args.args[2][0].axes


def test_several_loaders():
    model, trainer = train(CiPOTCallback(log_metrics=True))
    trainer.test(model, [loader(TRAIN), loader(VALIDATION)])
    expected = expected_logs(model, VALIDATION, "/dataloader_idx_1")
    assert {name: trainer.callback_metrics[name].item() for name in expected} == pytest.approx(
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
    assert_logged(returned, expected_logs(model, VALIDATION))


def test_without_a_calibrator_only_raw_metrics_are_logged():
    with pytest.warns(UserWarning, match="cannot be used"):
        (returned,) = trainer_for(CiPOTCallback(log_metrics=True)).test(Model(), loader(TRAIN))
    assert "raw/ibs" in returned and not any("calibrated/" in name for name in returned)


def test_weights_that_change_in_the_test_step_are_explained():
    class Adapting(Model):
        def test_step(self, batch, batch_idx):
            self.net[0].bias.add_(0.01)

    model, trainer = train(CiPOTCallback(log_metrics=True), model=Adapting())
    with pytest.warns(UserWarning, match="not logged, as when `test_step` changes"):
        trainer.test(model, loader(TRAIN))
