"""Evaluate a module and its calibrator on a test loader."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .._calibrators.base import Calibrator
from .._inputs.arrays import to_tensor
from .._inputs.checks import Checks
from .._inputs.curves import read_verified
from .._inputs.subjects import read_outcomes
from .._report.evaluate import evaluate
from .loaders import Source
from .passes import Pass

Batch = dict[str, Tensor]


def metrics_to_log(run: Pass, source: Source, calibrator: Calibrator | None) -> dict[str, float]:
    """Metrics such as "raw/cal_margin", over every subject of every rank."""
    batches = [batch for shard in run.collect(lambda: [source], _keep) for batch in shard]
    if not batches:
        return {}
    grids, width = [batch["times"] for batch in batches], max(b["times"].shape[1] for b in batches)
    shared = all(len(grid) == 1 and torch.equal(grid, grids[0]) for grid in grids)
    if not shared:
        for batch in batches:
            # Repeating a curve's last point leaves the curve as it is.
            columns = torch.arange(width, device="cpu").clamp(max=batch["times"].shape[1] - 1)
            batch["times"] = batch["times"].expand_as(batch["curves"])[:, columns]
            batch["curves"] = batch["curves"][:, columns]
    joined: dict[str, Any] = {k: torch.cat([batch[k] for batch in batches]) for k in batches[0]}
    joined["times"] = grids[0][0] if shared else joined["times"]
    report = evaluate(**joined, calibrator=calibrator, resamples=0, at=[])
    sides = {"raw": report.raw, "calibrated": report.calibrated or {}}
    return {
        f"{side}/{name}": float(value)
        for side, values in sides.items()
        for name, value in values.items()
        if value is not None
    }


def _keep(batches: Iterator[dict[str, Any]]) -> tuple[list[Batch], Tensor]:
    kept, marks = [], [torch.empty(0, 2, dtype=torch.float64, device="cpu")]
    for given in batches:
        checks = Checks()
        batch = read_verified(given.pop("curves"), given.pop("times"), checks)
        outcomes = read_outcomes(given.pop("event"), given.pop("duration"), checks, batch.values)
        checks.run()
        columns = {k: to_tensor(k, v) for k, v in given.items()}
        columns |= dict(zip(("curves", "times", "event", "duration"), (*batch[:2], *outcomes)))
        own = {name: value.to("cpu", copy=True) for name, value in columns.items()}
        if len(batch.values):
            kept.append(own)
            marks.append(torch.stack([own["duration"].double(), own["curves"].double().mean(1)], 1))
    return kept, torch.cat(marks)
