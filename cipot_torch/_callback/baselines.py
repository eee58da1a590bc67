"""Fit a Cox model's baseline hazard for the weights that it has."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from .._inputs.arrays import to_tensor
from .._inputs.checks import Checks
from .._inputs.subjects import read_outcomes, read_values
from .._state.module import slot_of
from ..adapters import Breslow
from .loaders import Source
from .passes import Pass


def fitted_submodules(module: Any) -> dict[str, Breslow]:
    """A model's own baselines, by the names of their entries in its state dict."""
    return {
        f"{name}._extra_state": part
        for name, part in module.named_modules()
        if isinstance(part, Breslow) and slot_of(part).fit is not None
    }


def refit(run: Pass, sources: Callable[[], list[Source]], own: Breslow) -> Breslow | None:
    """`own` for the model's present weights, from the log hazards that the model passes to it.

    None unless it is given one for each subject, and was fitted on these same subjects.
    """
    calls: list[Any] = []

    def gather(batches: Iterator[dict[str, Any]]) -> tuple[Tensor, Tensor]:
        rows = [torch.empty(0, 3, dtype=torch.float64, device="cpu")]
        for given in batches:
            if len(calls) == 1 and len(calls[0]) == len(given["event"]):
                rows.append(_rows(calls[0], given["event"], given["duration"]))
            calls.clear()
        table = torch.cat(rows)
        return table, table

    def listen(_: Breslow, arguments: tuple[Any, ...], named: dict[str, Any]) -> None:
        calls.append(arguments[0] if arguments else named["log_hz"])

    with own.register_forward_pre_hook(listen, with_kwargs=True):
        table = torch.cat(run.collect(sources, gather))
    times = (slot_of(own).fit or {})["times"]
    if not torch.equal(table[:, 2].float().unique(), times.float().unique()):
        return None
    return Breslow().fit(*table.unbind(1))


def _rows(log_hz: Any, event: Any, duration: Any) -> Tensor:
    checks = Checks()
    log_hz = read_values("log_hz", to_tensor("log_hz", log_hz).cpu(), checks)
    columns = log_hz, *read_outcomes(event, duration, checks, log_hz)
    checks.run()
    return torch.stack([column.double() for column in columns], 1)
