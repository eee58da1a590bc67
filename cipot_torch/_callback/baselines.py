"""Fit a Cox model's baseline hazard for the weights that it has."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from .._inputs.arrays import to_tensor
from .._inputs.checks import Checks
from .._inputs.subjects import read_labels, read_outcomes, read_values
from .._state.module import holder_of
from ..adapters import Breslow
from .batches import Arguments
from .loaders import FindSources
from .passes import ModelRun

Table = dict[str, Tensor]  # the arguments of `Breslow.fit`, [N] each, on the host
_REQUIRED_COLUMNS = ("log_hz", "event", "duration")


def fitted_submodules(module: Any) -> dict[str, Breslow]:
    """A model's own baselines, by the names of their entries in its state dict."""
    return {
        f"{name}._extra_state": part
        for name, part in module.named_modules()
        if isinstance(part, Breslow) and holder_of(part).fit is not None
    }


def fit(run: ModelRun, training: FindSources) -> Breslow:
    """The baseline of a Cox module, from every training subject of every rank."""
    return Breslow().fit(**_collect(run, training, lambda batch: batch))


def refit(run: ModelRun, training: FindSources, baseline: Breslow) -> Breslow | None:
    """A submodule `baseline` anew, from the log hazards that the model now passes to it.

    None unless it is given one for each subject, and was fitted on these same subjects.
    """
    calls: list[Arguments] = []  # of `baseline`, since the last batch

    def note_call(_: Breslow, positional: tuple[Any, ...], named: dict[str, Any]) -> None:
        log_hz = positional[0] if positional else named["log_hz"]
        calls.append({"log_hz": log_hz, "strata": named.get("strata")})

    def with_log_hazards(batch: Arguments) -> Arguments | None:
        is_matched = len(calls) == 1 and len(calls[0]["log_hz"]) == len(batch["event"])
        completed = batch | calls[0] if is_matched else None
        calls.clear()
        return completed

    with baseline.register_forward_pre_hook(note_call, with_kwargs=True):
        table = _collect(run, training, with_log_hazards)
    fitted_times = (holder_of(baseline).fit or {})["times"]
    if not torch.equal(table["duration"].float().unique(), fitted_times.float().unique()):
        return None
    return Breslow().fit(**table)


def _collect(
    run: ModelRun, training: FindSources, complete: Callable[[Arguments], Arguments | None]
) -> Table:
    """All subjects. `complete` gives a batch with its "log_hz", or None to leave the batch out."""

    def gather(batches: Iterator[Arguments]) -> tuple[Table, Tensor]:
        completed = map(complete, batches)
        table = _concatenated([_read_table(batch) for batch in completed if batch is not None])
        marks = torch.stack([table[name].double() for name in _REQUIRED_COLUMNS], dim=1)
        return table, marks

    return _concatenated(run.collect(training, gather))


def _read_table(batch: Arguments) -> Table:
    checks = Checks()
    log_hz = read_values("log_hz", to_tensor("log_hz", batch["log_hz"]).cpu(), checks)
    outcomes = read_outcomes(
        batch["event"],
        batch["duration"],
        checks,
        like=log_hz,
        weight=batch.get("weight"),
        entry=batch.get("entry"),
    )
    columns = outcomes.on_host()._asdict()
    if batch.get("strata") is not None:
        columns["strata"] = read_labels(batch["strata"], checks, log_hz, "strata")[0]
    checks.run()
    # Copies, since a loader may write its next batch into the same memory.
    copies = {name: column.clone() for name, column in columns.items() if column is not None}
    return {"log_hz": log_hz.double(), **copies}


def _concatenated(tables: list[Table]) -> Table:
    tables = [table for table in tables if len(table["event"])]
    if not tables:
        return dict.fromkeys(_REQUIRED_COLUMNS, torch.empty(0, dtype=torch.float64, device="cpu"))
    names = tables[0].keys()
    for table in tables:
        if table.keys() != names:
            name = min(table.keys() ^ names)
            raise ValueError(f"`{name}` must be given for every batch or for none, got a mix.")
    return {name: torch.cat([table[name] for table in tables]) for name in names}
