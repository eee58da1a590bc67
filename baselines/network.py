"""The architecture and training that the paper's five networks share."""

import copy
import math
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor, nn

from .interface import Outcome, Sample

EPOCHS = 10_000
PATIENCE = 50
BATCH = 256


class Network(pl.LightningModule):
    """Two hidden layers of 64, ReLU and dropout 0.4. A batch is `(x, event, duration)`."""

    def __init__(self, train: Sample, outputs: int, extra_inputs: int = 0) -> None:
        super().__init__()
        self.sample = train
        self.net = nn.Sequential(
            *(nn.Linear(train.x.shape[1] + extra_inputs, 64), nn.ReLU(), nn.Dropout(0.4)),
            *(nn.Linear(64, 64), nn.ReLU(), nn.Dropout(0.4)),
            nn.Linear(64, outputs),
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
        # Decoupled: as an L2 term, a decay of 0.1 flattens DeepHit and CQRNN to one curve for all.
        optimizer = torch.optim.AdamW(self.parameters(), lr=1e-3, weight_decay=0.1, fused=True)
        return [optimizer], [torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, EPOCHS, 1e-6)]

    def fit(self, validation: Sample, max_epochs: int = EPOCHS) -> Outcome:
        """Train with early stopping, and keep the weights of the best epoch.

        A Trainer works too, but takes twice as long for networks this small.
        """
        (optimizer,), (schedule,) = self.configure_optimizers()
        best, best_epoch, weights = math.inf, 0, self.state_dict()
        for epoch in range(1, max_epochs + 1):
            self.train()
            for rows in torch.randperm(len(self.sample.x)).split(BATCH):
                optimizer.zero_grad()
                self.loss(*self.sample.select(rows)).backward()
                optimizer.step()
            schedule.step()
            with torch.no_grad():
                loss = self.eval().loss(*validation).item()
            if not math.isfinite(loss):
                raise FloatingPointError(f"the validation loss is {loss} in epoch {epoch}")
            if loss < best:
                best, best_epoch, weights = loss, epoch, copy.deepcopy(self.state_dict())
            elif epoch - best_epoch >= PATIENCE:
                break
        self.load_state_dict(weights)
        return Outcome("converged" if epoch - best_epoch >= PATIENCE else "epoch cap", epoch)
