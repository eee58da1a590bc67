"""Real cohorts, on which the model, the calibrator and the test each have subjects of their own."""

import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import torch

from baselines import MODELS
from cipot_torch import Report, evaluate

from ..paper.datasets import Dataset
from ..paper.files import write_whole
from ..paper.runs import Job
from ..paper.scoring import WHOLE_UNITS
from ..paper.splits import encode, split
from .designs import Study
from .simulated import CALIBRATORS, Data

REAL_MODELS = ("AFT", "GB", "DeepSurv", "N-MTLR", "DeepHit", "DeepHit-pycox")
EPOCHS = 200
OVERFITTED_MODELS = ("DeepSurv", "N-MTLR", "DeepHit")
_OVERFITTED_SUBJECTS = 300
_PAPER_EPOCHS = 10_000
_PAPER_SPLITS = 10


def predictions(
    dataset: Dataset, model: str, number: int, cache: Path, overfit: bool = False
) -> list[Data]:
    """For a conformal quarter and a test quarter. The model has the other half.

    To `overfit`, it trains on a few of those, and validates on the same ones, so never stops early.
    """
    order = np.random.default_rng(number).permutation(len(dataset.event))
    cuts = (np.array([0.42, 0.5, 0.75]) * len(order)).astype(int)
    train, validation, *held = np.split(order, cuts)
    if overfit:
        train = validation = train[:_OVERFITTED_SUBJECTS]
        cache = cache / "overfitted"
    everyone = encode(dataset, train)
    path = Job(dataset, model, number, EPOCHS, False, False, cache).stem.with_suffix(".pt")
    if not path.exists():
        torch.manual_seed(number)
        trained = MODELS[model](everyone.select(torch.tensor(train)))
        with warnings.catch_warnings(action="ignore"):
            trained.fit(everyone.select(torch.tensor(validation)), EPOCHS)
        with torch.no_grad():
            write_whole(path, partial(torch.save, trained.predict_survival(everyone.x)))
    curves, times = torch.load(path, weights_only=True)
    whole = Study(curves, times, everyone.event, everyone.duration)
    return [Data(*whole.select(torch.tensor(rows))[:4]) for rows in held]


def quarters(
    cohorts: Sequence[Dataset], models: Sequence[str], splits: int, cache: Path, overfit: bool
) -> Iterator[Study]:
    """Both held-out quarters of each split, as right inputs."""
    for cohort, model, number in product(cohorts, models, range(splits)):
        for part in predictions(cohort, model, number, cache, overfit):
            yield Study(*part, resolution=1 if cohort.name in WHOLE_UNITS else None)


def paper_tests(cohorts: Sequence[Dataset], cache: Path) -> Iterator[Study]:
    """The test rows of those runs of `benchmarks.paper` that are in its cache, as right inputs."""
    for cohort, number in product(cohorts, range(_PAPER_SPLITS)):
        parts = split(cohort, number)
        resolution = 1 if cohort.name in WHOLE_UNITS else None
        for model in MODELS:
            job = Job(cohort, model, number, _PAPER_EPOCHS, False, False, cache)
            path = job.stem.with_suffix(".pt")
            trained = torch.load(path, weights_only=True) if path.exists() else {}
            if "predictions" in trained:
                curves, times = trained["predictions"]
                outcomes = (parts.everyone.event, parts.everyone.duration)
                yield Study(curves, times, *outcomes, resolution=resolution).select(parts.test)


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
