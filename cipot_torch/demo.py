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

Batch = tuple[Tensor, Tensor, Tensor]
Predicted = tuple[Tensor, Tensor, Tensor, Tensor]


class SurvivalNet(pl.LightningModule):
    """DeepHit (Lee and others, 2018) on yearly bins and an open one, with pycox's default loss."""

    cuts: Tensor

    def __init__(self, features: int) -> None:
        super().__init__()
        self.register_buffer("cuts", torch.arange(1.0, 15))
        self.net = nn.Sequential(
            *(nn.Linear(features, 64), nn.ReLU(), nn.BatchNorm1d(64), nn.Dropout(0.1)),
            *(nn.Linear(64, 64), nn.ReLU(), nn.BatchNorm1d(64), nn.Dropout(0.1)),
            nn.Linear(64, len(self.cuts) + 1),
        )

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        x, event, duration = batch
        chances, own = self.net(x).softmax(1), torch.searchsorted(self.cuts, duration)[:, None]
        failed, bins = chances.cumsum(1), torch.arange(chances.shape[1], device=x.device)
        possible = (bins == own) | ((bins > own) & ~event[:, None])
        likelihood = -(chances * possible).sum(1).clamp(min=1e-7).log().mean()
        # Each event should have a higher risk by its own bin than those who outlive it.
        # Plain indexing would sum its gradient in an order that changes between runs.
        lead = failed.gather(1, own) - failed.index_select(1, own[:, 0]).T
        ranking = ((-lead / 0.1).exp() * (event[:, None] & (duration[:, None] < duration))).mean()
        return 0.2 * likelihood + 0.8 * ranking

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        self.log("val_loss", self.training_step(batch, batch_idx))

    def predict_survival(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return adapters.from_pmf(self.net(x), self.cuts, logits=True)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=1e-3)


def load_flchain() -> list[TensorDataset]:
    """Training, validation and test sets of (x, event, years), split 50, 25, 25 at random."""
    from sksurv.datasets import load_flchain

    table, outcome = load_flchain()
    columns = [table["age"], table["sex"] == "F", table["mgus"] == "yes"]
    columns += [np.log(table[name]) for name in ("kappa", "lambda", "creatinine")]
    x = torch.tensor(np.column_stack(columns), dtype=torch.float32)
    event = torch.tensor(outcome["death"].copy())
    years = torch.tensor(outcome["futime"] / 365.25, dtype=torch.float32)
    rows = (years > 0).nonzero()[:, 0]
    rows = rows[torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))]
    parts = rows.tensor_split([len(rows) // 2, 3 * len(rows) // 4])
    x = x.where(~x.isnan(), x[parts[0]].nanmedian(0).values)
    x = (x - x[parts[0]].mean(0)) / x[parts[0]].std(0)
    return [TensorDataset(x[part], event[part], years[part]) for part in parts]


def trained_predictions(seed: int = 0) -> tuple[AutoCiPOT, Predicted, Predicted]:
    """The callback's calibrator, and the arguments of `fit` for the validation and test sets."""
    torch.manual_seed(seed)
    train, validation, test = load_flchain()
    auto, model = AutoCiPOT(), SurvivalNet(train.tensors[0].shape[1])
    trainer = pl.Trainer(
        max_epochs=100,
        accelerator="cpu",
        callbacks=[CiPOTCallback(auto), pl.callbacks.EarlyStopping("val_loss", patience=10)],
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    trainer.fit(model, DataLoader(train, 256, shuffle=True), DataLoader(validation, 256))

    @torch.no_grad()
    def predicted(x: Tensor, event: Tensor, duration: Tensor) -> Predicted:
        return *model.eval().predict_survival(x), event, duration

    return auto, predicted(*validation.tensors), predicted(*test.tensors)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m cipot_torch.demo", description=__doc__)
    parser.add_argument("--figure", default="calibration.png", help="where to save the figure")
    options = parser.parse_args(arguments)
    if not all(map(find_spec, ("sksurv", "matplotlib"))):
        parser.error("the demo needs scikit-survival and matplotlib: install the `demo` extra")
    warnings.filterwarnings("ignore", module="pytorch_lightning")
    print("FLCHAIN: training DeepHit on half of the people, and calibrating on a quarter.")
    auto, held, data = trained_predictions()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "After calibration")  # its verdict says so too
        papers = CiPOT().fit(*held)
    for name, calibrator in [("raw", None), ("CiPOT()", papers), ("AutoCiPOT()", auto)]:
        report = evaluate(*data, calibrator, at=[5, 10], time_unit="years")
        print(f"\n{textwrap.fill(f'{name}: {report.verdict}. {report.advice}', 80)}")
    print(f"\nWhat AutoCiPOT found:\n{auto.summary()}\n\nIts report:\n\n{report}\n")
    report.plot().savefig(options.figure, dpi=100)
    print(f"Saved {options.figure}")


if __name__ == "__main__":
    logging.disable(logging.INFO)
    main()
