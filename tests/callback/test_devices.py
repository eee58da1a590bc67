"""The callback in a real Trainer on an accelerator, beside the same run on the CPU."""

import pytest
import torch
from pytorch_lightning.callbacks import ModelCheckpoint

from cipot_torch import CiPOT, CiPOTCallback, adapters

from ..helpers import close
from ..standin import trainer_options
from .models import EXTENSIONS, VALIDATION, Cox, Model, train, with_groups


class Single(Model):
    def __init__(self):
        super().__init__()
        self.net[2].p = 0  # each device draws its own dropout
        self.net[0].bias.requires_grad_(False)  # BatchNorm leaves it a gradient of rounding noise

    def predict_survival(self, x):
        return adapters.from_weibull(7 - self.net(x), torch.linspace(0, 3000, 20))

    def log(self, name, value, **options):
        if options.get("sync_dist"):
            assert value.device.type == self.device.type, "NCCL would refuse this"
        super().log(name, value, **options)


class SingleCox(Cox, Single):
    pass


@pytest.mark.parametrize(
    ("kind", "calibrator"), [(SingleCox, CiPOT), *((Single, make) for make in EXTENSIONS.values())]
)
def test_training_saving_and_testing(kind, calibrator, accelerator):
    def run(device):
        batches = with_groups(VALIDATION)[0]
        saver = ModelCheckpoint(device.type)
        callback = CiPOTCallback(calibrator(), log_metrics=True)
        options = trainer_options(device)
        model, trainer = train(
            callback, saver, model=kind(), validation=batches, max_epochs=1, **options
        )
        (logged,) = trainer.test(model, batches, ckpt_path="best")
        saved = CiPOTCallback.load_calibrator(saver.best_model_path)
        return model.calibrator.percentiles, saved.percentiles, [logged["calibrated/ibs"]]

    for actual, expected in zip(run(accelerator), run(torch.device("cpu"))):
        close(actual, expected, 1e-3)
