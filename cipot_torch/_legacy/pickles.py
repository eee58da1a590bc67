"""Open the pickles of format version 1, which name private modules and hold private attributes."""

import importlib
import sys
from functools import partial
from types import ModuleType, SimpleNamespace
from typing import Any

import torch

from .._state.formats import FORMAT_VERSION, State, pack, to_bytes


class _Bag(SimpleNamespace):
    """Stands in for a class that is gone, and keeps what the pickle gives it."""

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments


class _Fields(tuple[Any, ...]):
    """Stands in for a named tuple."""

    def __new__(cls, *fields: Any) -> "_Fields":
        return super().__new__(cls, fields)


# Each old module's names: a stand-in, or the module that has that name now.
_NAMES: dict[str, dict[str, type | str]] = {
    "_cipot": {"CiPOT": "cipot_torch"},
    "_group": {"GroupCiPOT": "cipot_torch"},
    "_local": {"LocalCiPOT": "cipot_torch"},
    "_evaluate": {"evaluate": "cipot_torch"},
    "_report": {"Report": "cipot_torch"},
    "_state": {"NotFittedError": "cipot_torch._state.holder"},
    "_state.slot": {"NotFittedError": "cipot_torch._state.holder"},
    "_store": {"Store": _Bag},
    "_weights": {"Guard": _Bag},
    "_ramps": {"InPlace": _Bag, "_Term": _Fields},
    "_callback.holder": {"Holder": _Bag},
}
_SKETCHED_POINTS = 32  # of each curve, in an `AutoCiPOT`'s conformal set of version 3
_OPTIONS = ("repetitions", "interpolation", "censoring", "resolution", "min_size", "anchors")


def register_names() -> None:
    for old, names in _NAMES.items():
        module = sys.modules.setdefault(f"cipot_torch.{old}", ModuleType(f"cipot_torch.{old}"))
        vars(module)["__getattr__"] = partial(_find, names)


def _find(names: dict[str, type | str], name: str) -> Any:
    if name not in names:
        raise AttributeError(name)
    home = names[name]
    return getattr(importlib.import_module(home), name) if isinstance(home, str) else home


def upgrade_module(old: dict[str, Any], kind: str) -> dict[str, Any]:
    """The `__dict__` of a calibrator or a `Breslow`, as `__getstate__` gives it now."""
    if "_fit_token" not in old:
        return old
    old = {k: v for k, v in old.items() if k not in ("_copies", "_fit_token", "_in_place")}
    pickled: dict[str, Any] = {"format_version": FORMAT_VERSION, "tie": None, "attributes": old}
    options = {}
    if kind != "Breslow":
        del old["_levels"]
        options = {"levels": old.pop("_level_values")}
        options |= {name: old.pop(f"_{name}") for name in _OPTIONS if f"_{name}" in old}
        guard, store = old.pop("_guard"), old.pop("_store")
        pickled["tie"] = guard and guard.arguments
        pickled["conformal_set"] = {
            "columns": pack(_columns(store._buffer.cpu(), kind)) if len(store._buffer) else None,
            "names": {},
            "totals": [0.0] * 6,
            "refusals": store.refusals,
        }
    fit = old.pop("_fit")
    fit = fit and {name: value.cpu() for name, value in fit.items()}  # after a `map_location`
    return {**pickled, "state": to_bytes(State(kind, options, fit))}


def _columns(table: torch.Tensor, kind: str) -> dict[str, torch.Tensor]:
    low, high, event_time = table[:, :3].unbind(1)
    # The durations of the censored were not kept. No fit depends on them.
    columns = {"low": low, "high": high, "event": ~event_time.isnan()}
    columns["duration"] = event_time.nan_to_num(0)
    if kind == "GroupCiPOT":
        columns["group"] = table[:, 3].view(torch.int64)
    elif kind == "LocalCiPOT":
        columns |= {"covariate": table[:, 3]} if table.shape[1] == 4 else {"area": table[:, 3:]}
    return columns


def with_sketches(columns: dict[str, torch.Tensor]) -> dict[str, torch.Tensor]:
    """The conformal set of an `AutoCiPOT` of version 2, as `by_rank.fit_by_rank` takes it."""
    area = columns.pop("area")
    columns["sketch"] = area.new_full((len(area), 2, _SKETCHED_POINTS), torch.nan)
    columns["sketch"][:, 0, :3] = area
    return columns


def upgrade_callback(old: dict[str, Any]) -> dict[str, Any]:
    """The `__dict__` of a callback, as `__getstate__` gives it now."""
    if "_holder" not in old:
        return old
    old = dict(old)
    names = "template", "step", "conformal_set", "checkpoints", "log_metrics", "records"
    pickled = {name: old.pop(f"_{name}") for name in names}
    del old["_warned"], old["_training"]
    calibrator = old.pop("_holder").calibrator
    return {**pickled, "format_version": 1, "calibrator": calibrator, "attributes": old}
