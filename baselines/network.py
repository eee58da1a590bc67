"""The architecture and training that the paper's five networks share."""

import math
from collections.abc import Callable
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor, nn

from .fused import FusedSteps
from .interface import Outcome, Sample

EPOCHS, BATCH = 10_000, 256
RATE, LEAST_RATE, DECAY = 1e-3, 1e-6, 0.1


class Network(pl.LightningModule):
    """Two hidden layers of 64, each with batch normalisation, ReLU and dropout 0.4.

    A batch is `(x, event, duration)`. A loss calls `output` once.
    """

    patience = 50

    def __init__(self, train: Sample, outputs: int, extra_inputs: int = 0) -> None:
        super().__init__()
        self.sample = train
        hidden = [
            layer
            for inputs in (train.x.shape[1] + extra_inputs, 64)
            for layer in (nn.Linear(inputs, 64), nn.BatchNorm1d(64), nn.ReLU(), nn.Dropout(0.4))
        ]
        self.net = nn.Sequential(*hidden, nn.Linear(64, outputs))
        self._fused: Callable[[Tensor], Tensor] | None = None

    def output(self, x: Tensor) -> Tensor:
        return (self._fused or self.net)(x)

    def loss(self, x: Tensor, event: Tensor, duration: Tensor) -> Tensor:
        raise NotImplementedError

    def predict_survival(self, x: Tensor) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def training_step(self, batch: Sample, batch_idx: int) -> Tensor:
        return self.loss(*batch)

    def validation_step(self, batch: Sample, batch_idx: int) -> None:
        self.log("val_loss", self.loss(*batch))

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.Adam(self.parameters(), RATE, weight_decay=DECAY)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, EPOCHS, LEAST_RATE)
        return [optimizer], [schedule]

    def fit(self, validation: Sample, max_epochs: int = EPOCHS) -> Outcome:
        """Train as a Trainer would, with early stopping, and keep the best epoch's weights."""
        steps = FusedSteps(self.eval().net, DECAY)
        live = [steps.state[0], *self.net.buffers()]
        best, best_epoch, kept = math.inf, 0, live
        for epoch in range(1, max_epochs + 1):
            cosine = (1 + math.cos(math.pi * (epoch - 1) / EPOCHS)) / 2
            self._fused = steps
            for rows in torch.randperm(len(self.sample.x)).split(BATCH):
                if self.can_learn_from(batch := self.sample.select(rows)):
                    steps.step(self.loss(*batch), LEAST_RATE + (RATE - LEAST_RATE) * cosine)
            self._fused = None
            with torch.no_grad():
                loss = self.loss(*validation).item()
            if not math.isfinite(loss):
                raise FloatingPointError(f"the validation loss is {loss} in epoch {epoch}")
            if loss < best:
                best, best_epoch, kept = loss, epoch, [tensor.clone() for tensor in live]
            elif epoch - best_epoch >= self.patience:
                break
        for tensor, value in zip(live, kept):
            tensor.copy_(value)
        return Outcome("converged" if epoch - best_epoch >= self.patience else "epoch cap", epoch)

    def can_learn_from(self, batch: Sample) -> bool:
        return len(batch.x) > 1  # which normalisation needs
