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
    return Breslow().fit(**_collect(run, sources, lambda given: given["log_hz"]))


def refit(run: ModelRun, sources: Callable[[], list[Source]], own: Breslow) -> Breslow | None:
    """`own` for the model's present weights, from the log hazards that the model passes to it.

    None unless it is given one for each subject, and was fitted on these same subjects.
    """
    calls: list[Any] = []

    def heard(given: dict[str, Any]) -> Any:
        found, strata = calls[0] if len(calls) == 1 else ((), None)
        found, given["strata"] = found if len(found) == len(given["event"]) else None, strata
        calls.clear()
        return found

    def listen(_: Breslow, arguments: tuple[Any, ...], named: dict[str, Any]) -> None:
        calls.append((arguments[0] if arguments else named["log_hz"], named.get("strata")))

    with own.register_forward_pre_hook(listen, with_kwargs=True):
        table = _collect(run, sources, heard)
    times = (holder_of(own).fit or {})["times"]
    if not torch.equal(table["duration"].float().unique(), times.float().unique()):
        return None
    return Breslow().fit(**table)


def _collect(
    run: ModelRun, sources: Callable[[], list[Source]], log_hazard: Callable[[dict[str, Any]], Any]
) -> dict[str, Tensor]:
    """The arguments of `Breslow.fit`."""
    nobody = dict.fromkeys(
        ["log_hz", "event", "duration"], torch.empty(0, dtype=torch.float64, device="cpu")
    )

    def joined(parts: list[dict[str, Tensor]]) -> dict[str, Tensor]:
        parts = [part for part in parts if len(part["event"])] or [nobody]
        for name in {name for part in parts for name in part.keys() ^ parts[0].keys()}:
            raise ValueError(f"`{name}` must be given for every batch or for none, got a mix.")
        return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}

    def gather(batches: Iterator[dict[str, Any]]) -> tuple[dict[str, Tensor], Tensor]:
        found = joined(
            [_rows(log_hz, given) for given in batches if (log_hz := log_hazard(given)) is not None]
        )
        return found, torch.stack([found[name].double() for name in nobody], 1)

    return joined(run.collect(sources, gather))


def _rows(log_hz: Any, given: dict[str, Any]) -> dict[str, Tensor]:
    checks = Checks()
    log_hz = read_values("log_hz", to_tensor("log_hz", log_hz).cpu(), checks)
    design: Any = {name: given.get(name) for name in ("event", "duration", "weight", "entry")}
    columns = read_outcomes(**design, checks=checks, like=log_hz).on_host()._asdict()
    if given.get("strata") is not None:
        columns["strata"] = read_labels(given["strata"], checks, log_hz, "strata")[0]
    checks.run()
    return {"log_hz": log_hz.double()} | {
        k: own.clone() for k, own in columns.items() if own is not None
    }
