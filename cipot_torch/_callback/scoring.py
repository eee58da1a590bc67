"""Evaluate a module and its calibrator on a test loader."""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._calibrators.base import Calibrator
from .._inputs.checks import Checks
from .._inputs.curves import read_verified
from .._inputs.incidence import read_by_cause
from .._inputs.subjects import read_causes, read_outcomes, require_subjects
from .._kernels import Curves
from .._report.evaluate import evaluate
from .._report.report import Report
from .loaders import Source
from .passes import ModelRun

Batch = dict[str, Any]


def report_of(
    run: ModelRun, sources: list[Source], calibrator: Calibrator, options: dict[str, Any]
) -> Report:
    by_subject = [
        k
        for k in ("features", "group", "covariate", "weight", "entry")
        if options.get(k) is not None
    ]
    if by_subject and (run.shared or not all(source.in_order for source in sources)):
        raise ValueError(
            f"`{by_subject[0]}` cannot be matched to subjects that are shuffled or shared between "
            "processes. Put it into mapping batches, or use a plain loader in one process."
        )
    joined = predictions_of(run, sources)
    require_subjects(len(joined), "`evaluate`")
    return evaluate(**{**joined, **options}, calibrator=calibrator)


def predictions_of(run: ModelRun, sources: list[Source]) -> dict[str, Any]:
    """The arguments of `evaluate` for all subjects, on the host. Empty if there are none."""
    batches = [batch for shard in run.collect(lambda: sources, _keep) for batch in shard]
    if not batches:
        return {}
    grids, width = [batch["times"] for batch in batches], max(b["times"].shape[1] for b in batches)
    shared = all(len(grid) == 1 and torch.equal(grid, grids[0]) for grid in grids)
    if not shared:
        for batch in batches:
            # Repeating a curve's last point leaves the curve as it is.
            columns = torch.arange(width, device="cpu").clamp(max=batch["times"].shape[1] - 1)
            batch["times"] = batch["times"].expand(len(batch["curves"]), -1)[:, columns]
            batch["curves"] = batch["curves"][..., columns]
    joined = {name: _join([batch[name] for batch in batches]) for name in batches[0]}
    return joined | ({"times": grids[0][0]} if shared else {})


def _join(parts: list[Any]) -> Any:
    if hasattr(parts[0], "iloc"):
        import pandas

        return pandas.concat(parts, ignore_index=True)
    return torch.cat(parts) if isinstance(parts[0], Tensor) else np.concatenate(parts)


def _keep(batches: Iterator[dict[str, Any]]) -> tuple[list[Batch], Tensor]:
    kept, marks = [], [torch.empty(0, 2, dtype=torch.float64, device="cpu")]
    for given in batches:
        checks = Checks()
        curves, times, event = (given.pop(name) for name in ("curves", "times", "event"))
        if getattr(curves, "ndim", None) == 3:
            values, grid = read_by_cause("incidence", curves, times, checks)
            batch, codes = (
                Curves(values, torch.atleast_2d(grid)),
                read_causes(event, checks, values),
            )
            outcomes = read_outcomes(codes > 0, given.pop("duration"), checks, values)._replace(
                event=codes
            )
        else:
            batch = read_verified(curves, times, checks)
            outcomes = read_outcomes(event, given.pop("duration"), checks, batch.values)
        checks.run()
        columns = {k: v for k, v in given.items() if v is not None}
        columns |= dict(zip(("curves", "times", "event", "duration"), (*batch[:2], *outcomes)))
        own = {name: _on_host(value) for name, value in columns.items()}
        if len(batch.values):
            kept.append(own)
            marks.append(
                torch.stack(
                    [own["duration"].double(), own["curves"].double().flatten(1).mean(1)], 1
                )
            )
    return kept, torch.cat(marks)


def _on_host(value: Any) -> Any:
    return value.to("cpu", copy=True) if isinstance(value, Tensor) else copy.copy(value)
