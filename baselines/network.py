"""The architecture and training that the paper's five networks share."""

import copy
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor, nn

from .interface import Outcome, Sample

WIDTH = 64
DROPOUT = 0.4
EPOCHS = 10_000
BATCH = 256
RATE = 1e-3
LEAST_RATE = 1e-6
DECAY = 0.1


class Network(pl.LightningModule):
    """Two hidden layers, each with batch normalisation, ReLU and dropout.

    A batch is `(x, event, duration)`, where `x` [N, F] holds the features.
    """

    patience = 50  # epochs without a better validation loss

    def __init__(self, train: Sample, outputs: int, extra_inputs: int = 0) -> None:
        super().__init__()
        self.sample = train
        inputs = train.x.shape[1] + extra_inputs
        self.net = nn.Sequential(
            *_hidden_layer(inputs), *_hidden_layer(WIDTH), nn.Linear(WIDTH, outputs)
        )

    def loss(self, x: Tensor, event: Tensor, duration: Tensor) -> Tensor:
        raise NotImplementedError

    def predict_survival(self, x: Tensor) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def training_step(self, batch: Sample, batch_idx: int) -> Tensor:
        return self.loss(*batch)

    def validation_step(self, batch: Sample, batch_idx: int) -> None:
        self.log("val_loss", self.loss(*batch))

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.Adam(self.parameters(), RATE, weight_decay=DECAY, fused=True)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, EPOCHS, LEAST_RATE)
        return [optimizer], [schedule]

    def fit(self, validation: Sample, max_epochs: int = EPOCHS) -> Outcome:
        """Train as a Trainer would, with early stopping, and keep the best epoch's weights."""
        [optimizer], [schedule] = self.configure_optimizers()
        best_loss = math.inf
        best_epoch = 0
        status = "epoch cap"
        for epoch in range(1, max_epochs + 1):
            with _without_subnormals():
                self._train_epoch(optimizer)
            schedule.step()
            with torch.no_grad():
                loss = self.eval().loss(*validation).item()
            if not math.isfinite(loss):
                raise FloatingPointError(f"the validation loss is {loss} in epoch {epoch}")
            if loss < best_loss:
                best_loss = loss
                best_epoch = epoch
                best_weights = copy.deepcopy(self.net.state_dict())
            elif epoch - best_epoch >= self.patience:
                status = "converged"
                break
        self.net.load_state_dict(best_weights)
        return Outcome(status, epoch)

    def _train_epoch(self, optimizer: torch.optim.Optimizer) -> None:
        self.train()
        for rows in torch.randperm(len(self.sample.x)).split(BATCH):
            batch = self.sample.select(rows)
            if self.can_learn_from(batch):
                optimizer.zero_grad()
                self.loss(*batch).backward()
                optimizer.step()

    def can_learn_from(self, batch: Sample) -> bool:
        return len(batch.x) > 1  # which normalisation needs


def _hidden_layer(inputs: int) -> list[nn.Module]:
    return [nn.Linear(inputs, WIDTH), nn.BatchNorm1d(WIDTH), nn.ReLU(), nn.Dropout(DROPOUT)]


@contextmanager
def _without_subnormals() -> Iterator[None]:
    """The L2 term shrinks unused weights to subnormal numbers, whose arithmetic is slow."""
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(False)
