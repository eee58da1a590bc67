"""Train each model once for each split, and keep its predictions and scores in a cache."""

import hashlib
import json
import multiprocessing
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import torch

from baselines import MODELS
from cipot_torch import functional
from cipot_torch._support.warnings import MISTAKE

from .datasets import Dataset
from .files import write_whole
from .scoring import APART, METHODS, Row, Scorer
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
    label, found = {"dataset": job.dataset.name, "model": job.model, "split": job.split}, {}
    for part in ["main", "ablations"] if job.ablations and job.model not in APART else ["main"]:
        path = job.stem.with_suffix(f".{part}.json")
        if job.rescore or not path.exists():
            write_whole(path, partial(Path.write_text, data=json.dumps(_score(job, part))))
        for name, rows in json.loads(path.read_text()).items():
            found[name] = [label | row for row in rows]
    return found


def _score(job: Job, part: str) -> dict[str, list[Row]]:
    parts, path = split(job.dataset, job.split), job.stem.with_suffix(".pt")
    if not path.exists():
        with _mistakes() as mistakes:
            trained = _train(job, parts)
        write_whole(path, partial(torch.save, trained | {"mistakes": mistakes}))
    trained = torch.load(path, weights_only=True)
    predictions, earlier = trained.pop("predictions", None), trained.pop("mistakes")
    trained |= {"follow_up": float(job.dataset.duration.max()), "warning": ""}
    if predictions is None:
        empty: dict[str, list[Row]] = {"paper": [{"method": method} for method in METHODS]}
        return {**empty, "training": [trained]} if part == "main" else {}
    scorer = Scorer(job.dataset, parts, *predictions)
    with _mistakes() as mistakes:
        rows = scorer.rows(job.model) if part == "main" else {"ablations": scorer.ablations()}
    if part == "main":
        trained["warning"] = [*earlier, *mistakes, ""][0]
        rows["training"] = [trained]
    return rows


@contextmanager
def _mistakes() -> Iterator[list[str]]:
    """Collects warnings of mistaken input. Others, as of ties, are part of the experiment."""
    found: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield found
    found += [str(item.message) for item in caught if str(item.message).startswith(MISTAKE)]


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
