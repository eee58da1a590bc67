"""Fit a Cox model's baseline hazard for the weights that it has."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from .._inputs.arrays import to_tensor
from .._inputs.checks import Checks
from .._inputs.subjects import read_outcomes, read_values
from .._state.module import holder_of
from ..adapters import Breslow
from .loaders import Source
from .passes import ModelRun


def fitted_submodules(module: Any) -> dict[str, Breslow]:
    """A model's own baselines, by the names of their entries in its state dict."""
    return {
        f"{name}._extra_state": part
        for name, part in module.named_modules()
        if isinstance(part, Breslow) and holder_of(part).fit is not None
    }


def fit(run: ModelRun, sources: Callable[[], list[Source]]) -> Breslow:
    """For a Cox module, from every training subject of every rank."""
    return Breslow().fit(*_collect(run, sources, lambda given: given["log_hz"]).unbind(1))


def refit(run: ModelRun, sources: Callable[[], list[Source]], own: Breslow) -> Breslow | None:
    """`own` for the model's present weights, from the log hazards that the model passes to it.

    None unless it is given one for each subject, and was fitted on these same subjects.
    """
    calls: list[Any] = []

    def heard(given: dict[str, Any]) -> Any:
        found = calls[0] if len(calls) == 1 and len(calls[0]) == len(given["event"]) else None
        calls.clear()
        return found

    def listen(_: Breslow, arguments: tuple[Any, ...], named: dict[str, Any]) -> None:
        calls.append(arguments[0] if arguments else named["log_hz"])

    with own.register_forward_pre_hook(listen, with_kwargs=True):
        table = _collect(run, sources, heard)
    times = (holder_of(own).fit or {})["times"]
    if not torch.equal(table[:, 2].float().unique(), times.float().unique()):
        return None
    return Breslow().fit(*table.unbind(1))


def _collect(
    run: ModelRun, sources: Callable[[], list[Source]], log_hazard: Callable[[dict[str, Any]], Any]
) -> Tensor:
    """[N, 3]: log hazard, event and duration."""
    nobody = torch.empty(0, 3, dtype=torch.float64, device="cpu")

    def gather(batches: Iterator[dict[str, Any]]) -> tuple[Tensor, Tensor]:
        rows = [
            _rows(log_hz, given["event"], given["duration"])
            for given in batches
            if (log_hz := log_hazard(given)) is not None
        ]
        table = torch.cat([nobody, *rows])
        return table, table

    return torch.cat([nobody, *run.collect(sources, gather)])


def _rows(log_hz: Any, event: Any, duration: Any) -> Tensor:
    checks = Checks()
    log_hz = read_values("log_hz", to_tensor("log_hz", log_hz).cpu(), checks)
    columns = log_hz, *read_outcomes(event, duration, checks, log_hz)[:2]
    checks.run()
    return torch.stack([column.double() for column in columns], 1)
