"""What calibration costs beside training the demo's network. Lightning is imported on use."""

import logging
import statistics
import tempfile
import time
import warnings
from functools import partial
from typing import Any

import torch
from torch.utils.data import DataLoader

from cipot_torch import CiPOT, CiPOTWarning

from . import measure
from .workload import Rows, Settings, cohort


def batch(settings: Settings) -> Rows:
    """Forward on 256 x 100 without checks, beside a training step on 256 ready subjects."""
    import pytorch_lightning as pl

    from cipot_torch.demo import load_flchain

    data = cohort(settings._replace(subjects=256, grid=100))
    forward = partial(CiPOT(validate=False).fit(*data), data.curves, data.times)
    steps: list[float] = []
    calls: list[float] = []

    class Stopwatch(pl.Callback):
        """Times a whole turn of the training loop, then a forward, so that the two alternate."""

        resumed = 0.0

        def on_train_batch_end(self, *_: Any) -> None:
            measure.once(lambda: None, settings.device)  # waits for the device
            steps.append(time.perf_counter() - self.resumed)
            calls.append(measure.once(forward, settings.device))
            self.resumed = time.perf_counter()

    batches = [load_flchain()[0][:256]] * (20 + 100 * settings.repeats)
    _fit(settings, [Stopwatch()], 1, DataLoader(batches, None))  # type: ignore[arg-type]
    step, call = (statistics.median(times[20:]) for times in (steps, calls))
    return [{"training step, ms": 1000 * step, "forward, ms": 1000 * call, "ratio": call / step}]


def callback(settings: Settings) -> Rows:
    """Ten epochs of the demo with a checkpoint after each."""
    from pytorch_lightning.callbacks import ModelCheckpoint

    from cipot_torch import CiPOTCallback
    from cipot_torch.demo import load_flchain

    loaders = [DataLoader(part, 256) for part in load_flchain()[:2]]

    def run(checkpoints: bool | None) -> None:
        ours = [] if checkpoints is None else [CiPOTCallback(checkpoints=checkpoints)]
        with tempfile.TemporaryDirectory() as folder:
            _fit(settings, [*ours, ModelCheckpoint(folder)], 10, *loaders)

    options = {"no callback": None, "checkpoints=False": False, "CiPOTCallback()": True}
    works = {name: partial(run, option) for name, option in options.items()}
    return measure.table(works, settings.device, settings.repeats, beside="no callback")


def _fit(settings: Settings, callbacks: list[Any], epochs: int, *loaders: Any) -> None:
    import pytorch_lightning as pl

    from cipot_torch.demo import SurvivalNet

    torch.manual_seed(0)
    logging.disable(logging.INFO)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pytorch_lightning")
        warnings.simplefilter("ignore", CiPOTWarning)  # of a model that has hardly been trained
        pl.Trainer(
            accelerator=settings.device.type,
            devices=1 if settings.device.index is None else [settings.device.index],
            max_epochs=epochs,
            callbacks=callbacks,
            logger=False,
            enable_checkpointing=len(loaders) > 1,
            enable_progress_bar=False,
            enable_model_summary=False,
        ).fit(SurvivalNet(6), *loaders)
    logging.disable(logging.NOTSET)
