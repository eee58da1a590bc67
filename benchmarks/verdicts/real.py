"""Real cohorts, on which the model, the calibrator and the test each have subjects of their own."""

import warnings
from functools import partial
from pathlib import Path

import numpy as np
import torch

from baselines import MODELS
from cipot_torch import Report, evaluate

from ..paper.datasets import Dataset
from ..paper.files import write_whole
from ..paper.runs import Job
from ..paper.scoring import WHOLE_UNITS
from ..paper.splits import encode
from .simulated import CALIBRATORS, Data

REAL_MODELS = ("AFT", "GB", "DeepSurv", "N-MTLR", "DeepHit", "DeepHit-pycox")
EPOCHS = 200


def predictions(dataset: Dataset, model: str, number: int, cache: Path) -> list[Data]:
    """For a conformal quarter and a test quarter. The model has the other half."""
    order = np.random.default_rng(number).permutation(len(dataset.event))
    cuts = (np.array([0.42, 0.5, 0.75]) * len(order)).astype(int)
    train, validation, *held = np.split(order, cuts)
    everyone = encode(dataset, train)
    path = Job(dataset, model, number, EPOCHS, False, False, cache).stem.with_suffix(".pt")
    if not path.exists():
        torch.manual_seed(number)
        own = MODELS[model](everyone.select(torch.tensor(train)))
        with warnings.catch_warnings(action="ignore"):
            own.fit(everyone.select(torch.tensor(validation)), EPOCHS)
        with torch.no_grad():
            write_whole(path, partial(torch.save, own.predict_survival(everyone.x)))
    curves, times = torch.load(path, weights_only=True)
    return [
        Data(curves[rows], times, everyone.event[rows], everyone.duration[rows]) for rows in held
    ]


def report(dataset: Dataset, parts: list[Data], method: str) -> Report:
    options = {"resolution": 1} if dataset.name in WHOLE_UNITS and method != "none" else {}
    calibrator = CALIBRATORS[method](**options)
    with warnings.catch_warnings(action="ignore"):
        return evaluate(*parts[1], calibrator and calibrator.fit(*parts[0]), resamples=0)


def demo_verdict(seed: int) -> str | None:
    """Of `CiPOT()` on the demo's DeepHit, trained from this seed."""
    from cipot_torch import demo

    with warnings.catch_warnings(action="ignore"):
        _, held, test = demo.trained_predictions(seed)
        return evaluate(*test, CALIBRATORS["cipot"]().fit(*held), at=[5, 10], resamples=0).verdict
