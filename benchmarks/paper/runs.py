"""Train each model once for each split, and keep its predictions and scores in a cache."""

import hashlib
import json
import multiprocessing
import time
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import torch

from baselines import MODELS
from cipot_torch import functional

from .datasets import Dataset
from .files import write_whole
from .scoring import METHODS, Row, Scorer
from .splits import Split, split


class Job(NamedTuple):
    dataset: Dataset
    model: str
    split: int
    max_epochs: int
    ablations: bool
    rescore: bool
    cache: Path

    @property
    def stem(self) -> Path:
        """Named by the data's contents, so that an edited table is never served old results."""
        _, features, event, duration = self.dataset
        contents = pd.util.hash_pandas_object(features).to_numpy(), event, duration
        digest = hashlib.sha256(b"".join(part.tobytes() for part in contents)).hexdigest()[:16]
        return self.cache / digest / f"{self.model}-split{self.split}-epochs{self.max_epochs}"


def run_all(jobs: Sequence[Job], workers: int) -> Iterator[dict[str, list[Row]]]:
    if workers == 1:
        yield from map(run, jobs)
        return
    with multiprocessing.get_context("spawn").Pool(workers, torch.set_num_threads, (1,)) as pool:
        yield from pool.imap_unordered(run, jobs)


def run(job: Job) -> dict[str, list[Row]]:
    """The job's rows for each results file. A model that fails gets rows without values."""
    path = job.stem.with_suffix(".ablations.json" if job.ablations else ".json")
    if job.rescore or not path.exists():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # ties and small sets are part of the experiment
            rows = _score(job)
        write_whole(path, lambda partial: partial.write_text(json.dumps(rows)))
    label = {"dataset": job.dataset.name, "model": job.model, "split": job.split}
    saved = json.loads(path.read_text())
    return {name: [label | row for row in rows] for name, rows in saved.items()}


def _score(job: Job) -> dict[str, list[Row]]:
    parts, path = split(job.dataset, job.split), job.stem.with_suffix(".pt")
    if not path.exists():
        write_whole(path, lambda partial: torch.save(_train(job, parts), partial))
    trained = torch.load(path, weights_only=True)
    predictions = trained.pop("predictions", None)
    if predictions is None:
        return {"paper": [{"method": method} for method in METHODS], "training": [trained]}
    scorer = Scorer(job.dataset, parts, *predictions)
    return {**scorer.rows(job.model, job.ablations), "training": [trained]}


def _train(job: Job, parts: Split) -> dict[str, Any]:
    torch.manual_seed(job.split)
    start = time.perf_counter()
    try:
        model = MODELS[job.model](parts.everyone.select(parts.train))
        outcome = model.fit(parts.everyone.select(parts.validation), job.max_epochs)
        with torch.no_grad():
            curves, times = model.predict_survival(parts.everyone.x)
        functional.survival_at(curves, times, 0)  # refuses predictions that are not curves
    except (ArithmeticError, ValueError) as error:  # lifelines' ConvergenceError is one
        return {"status": f"failed: {type(error).__name__}: {' '.join(str(error).split())[:200]}"}
    seconds = round(time.perf_counter() - start, 1)
    return {**outcome._asdict(), "seconds": seconds, "predictions": (curves.float(), times)}
