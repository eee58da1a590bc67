"""Train a survival network on the FLCHAIN cohort, and calibrate it with the callback.

Run `python -m cipot_torch.demo`. The cohort (Dispenzieri and others, 2012) ships in
scikit-survival, which the `demo` extra installs.
"""

import argparse
import logging
import warnings
from collections.abc import Sequence
from importlib.util import find_spec

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset
from torchsurv.loss.weibull import neg_log_likelihood_weibull

from . import CiPOTCallback, adapters, evaluate, plots

Batch = tuple[Tensor, Tensor, Tensor]


class SurvivalNet(pl.LightningModule):
    """Predicts one constant hazard for each subject."""

    def __init__(self, features: int) -> None:
        super().__init__()
        self.net = nn.Sequential(
            nn.Linear(features, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 1)
        )

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        x, event, duration = batch
        return neg_log_likelihood_weibull(self.net(x), event, duration)

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        self.log("val_loss", self.training_step(batch, batch_idx))

    def predict_survival(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return adapters.from_weibull(self.net(x), torch.linspace(0, 15, 100))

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


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m cipot_torch.demo", description=__doc__)
    parser.add_argument("--figure", default="calibration.png", help="where to save the figure")
    options = parser.parse_args(arguments)
    if not all(map(find_spec, ("sksurv", "matplotlib"))):
        parser.error("the demo needs scikit-survival and matplotlib: install the `demo` extra")
    from matplotlib.figure import Figure

    warnings.filterwarnings("ignore", module="pytorch_lightning")
    torch.manual_seed(0)
    train, validation, test = load_flchain()
    x, event, duration = test.tensors
    print(f"FLCHAIN: training on {len(train):,} people, calibrating on {len(validation):,}.")

    model, callback = SurvivalNet(x.shape[1]), CiPOTCallback()
    trainer = pl.Trainer(
        max_epochs=20,
        accelerator="cpu",
        callbacks=[callback],
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    trainer.fit(model, DataLoader(train, 256, shuffle=True), DataLoader(validation, 256))

    with torch.no_grad():
        curves, times = model.predict_survival(x)
    data = curves, times, event, duration
    print(evaluate(*data, callback.calibrator, features=x))

    figure = Figure(figsize=(12, 3.8), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    plots.survival_curves(curves, times, callback.calibrator, ax=left).set_xlabel("years")
    plots.d_calibration(*data, callback.calibrator, ax=middle)
    plots.predicted_vs_observed(*data, 5, callback.calibrator, ax=right)
    figure.savefig(options.figure, dpi=100)
    print(f"Saved {options.figure}")


if __name__ == "__main__":
    logging.disable(logging.INFO)
    main()
