"""Train DeepHit on the FLCHAIN cohort, and calibrate it with the callback.

Run `python -m cipot_torch.demo`. The cohort (Dispenzieri and others, 2012) ships in
scikit-survival, which the `demo` extra installs.
"""

import argparse
import logging
import textwrap
import warnings
from collections.abc import Sequence
from importlib.util import find_spec

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from . import AutoCiPOT, CiPOT, CiPOTCallback, adapters, evaluate

Batch = tuple[Tensor, Tensor, Tensor]  # features, event and duration
Predicted = tuple[Tensor, Tensor, Tensor, Tensor]  # curves, times, event and duration

YEARS = 14
WIDTH = 64
BATCH_SIZE = 256
LIKELIHOOD_WEIGHT = 0.2
RANKING_WEIGHT = 1 - LIKELIHOOD_WEIGHT
RANKING_SCALE = 0.1


def hidden_layer(inputs: int) -> list[nn.Module]:
    return [nn.Linear(inputs, WIDTH), nn.ReLU(), nn.BatchNorm1d(WIDTH), nn.Dropout(0.1)]


class SurvivalNet(pl.LightningModule):
    """DeepHit (Lee and others, 2018) on yearly bins and an open one, with pycox's default loss."""

    cuts: Tensor

    def __init__(self, features: int) -> None:
        super().__init__()
        self.register_buffer("cuts", torch.arange(1.0, YEARS + 1))
        self.net = nn.Sequential(
            *hidden_layer(features), *hidden_layer(WIDTH), nn.Linear(WIDTH, len(self.cuts) + 1)
        )

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        features, event, duration = batch
        chances = self.net(features).softmax(1)  # [N, bins]
        last_bin = torch.searchsorted(self.cuts, duration)[:, None]  # in which follow-up ends

        bins = torch.arange(chances.shape[1], device=features.device)
        possible = (bins == last_bin) | ((bins > last_bin) & ~event[:, None])
        likelihood_loss = -(chances * possible).sum(1).clamp(min=1e-7).log().mean()

        # Each event should have a higher risk by its own bin than those who outlive it.
        # Plain indexing would sum its gradient in an order that changes between runs.
        risk = chances.cumsum(1)
        lead = risk.gather(1, last_bin) - risk.index_select(1, last_bin[:, 0]).T  # [N, N]
        outlived_by = event[:, None] & (duration[:, None] < duration)
        ranking_loss = ((-lead / RANKING_SCALE).exp() * outlived_by).mean()
        return LIKELIHOOD_WEIGHT * likelihood_loss + RANKING_WEIGHT * ranking_loss

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        self.log("val_loss", self.training_step(batch, batch_idx))

    def predict_survival(self, features: Tensor) -> tuple[Tensor, Tensor]:
        return adapters.from_pmf(self.net(features), self.cuts, logits=True)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=1e-3)


def load_flchain() -> list[TensorDataset]:
    """Training, validation and test sets of (features, event, years), split 2:1:1 at random."""
    from sksurv.datasets import load_flchain

    table, outcome = load_flchain()
    columns = [table["age"], table["sex"] == "F", table["mgus"] == "yes"]
    columns += [np.log(table[name]) for name in ("kappa", "lambda", "creatinine")]
    features = torch.tensor(np.column_stack(columns), dtype=torch.float32)
    event = torch.tensor(outcome["death"].copy())
    years = torch.tensor(outcome["futime"] / 365.25, dtype=torch.float32)
    rows = (years > 0).nonzero()[:, 0]
    rows = rows[torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))]
    parts = rows.tensor_split([len(rows) // 2, 3 * len(rows) // 4])
    train = parts[0]
    features = features.where(~features.isnan(), features[train].nanmedian(0).values)
    features = (features - features[train].mean(0)) / features[train].std(0)
    return [TensorDataset(features[part], event[part], years[part]) for part in parts]


def trained_predictions(seed: int = 0) -> tuple[AutoCiPOT, Predicted, Predicted]:
    """The callback's calibrator, and the arguments of `fit` for the validation and test sets."""
    torch.manual_seed(seed)
    train, validation, test = load_flchain()
    auto = AutoCiPOT()
    model = SurvivalNet(features=train.tensors[0].shape[1])
    trainer = pl.Trainer(
        max_epochs=100,
        accelerator="cpu",
        callbacks=[CiPOTCallback(auto), pl.callbacks.EarlyStopping("val_loss", patience=10)],
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    trainer.fit(
        model, DataLoader(train, BATCH_SIZE, shuffle=True), DataLoader(validation, BATCH_SIZE)
    )

    @torch.no_grad()
    def predicted(features: Tensor, event: Tensor, duration: Tensor) -> Predicted:
        return *model.eval().predict_survival(features), event, duration

    return auto, predicted(*validation.tensors), predicted(*test.tensors)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m cipot_torch.demo", description=__doc__)
    parser.add_argument("--figure", default="calibration.png", help="where to save the figure")
    options = parser.parse_args(arguments)
    if not all(map(find_spec, ("sksurv", "matplotlib"))):
        parser.error("the demo needs scikit-survival and matplotlib: install the `demo` extra")
    warnings.filterwarnings("ignore", module="pytorch_lightning")
    print("FLCHAIN: training DeepHit on half of the people, and calibrating on a quarter.")
    auto, validation, test = trained_predictions()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "After calibration")  # its verdict says so too
        cipot = CiPOT().fit(*validation)
    for name, calibrator in [("raw", None), ("CiPOT()", cipot), ("AutoCiPOT()", auto)]:
        report = evaluate(*test, calibrator, at=[5, 10], time_unit="years")
        print()
        print(textwrap.fill(f"{name}: {report.verdict}. {report.advice}", width=80))
    print(f"\nWhat AutoCiPOT found:\n{auto.summary()}\n\nIts report:\n\n{report}\n")
    report.plot().savefig(options.figure, dpi=100)
    print(f"Saved {options.figure}")


if __name__ == "__main__":
    logging.disable(logging.INFO)
    main()
