"""Open the pickles of format version 1, which name private modules and hold private attributes."""

import importlib
import sys
from functools import partial
from types import ModuleType, SimpleNamespace
from typing import Any

import torch

from .._state.formats import BASELINE_KIND, FORMAT_VERSION, State, pack, to_bytes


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
_TOTALS = 6  # the running sums in a pickled conformal set, which version 1 did not keep
_CACHES = ("_copies", "_fit_token", "_in_place")
_OPTIONS = ("repetitions", "interpolation", "censoring", "resolution", "min_size", "anchors")


def register_names() -> None:
    """Let `pickle` import the old modules, and find their names."""
    for old_module, names in _NAMES.items():
        path = f"cipot_torch.{old_module}"
        module = sys.modules.setdefault(path, ModuleType(path))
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
    # What is left of these, once ours are taken out, is PyTorch's and the user's.
    attributes = {name: value for name, value in old.items() if name not in _CACHES}
    pickled = {"format_version": FORMAT_VERSION, "tie": None, "attributes": attributes}
    options = {}
    if kind != BASELINE_KIND:
        options = _take_options(attributes)
        guard = attributes.pop("_guard")
        pickled["tie"] = None if guard is None else guard.arguments
        pickled["conformal_set"] = _conformal_set(attributes.pop("_store"), kind)
    fit = attributes.pop("_fit")
    if fit:  # which `map_location` may have moved
        fit = {name: value.cpu() for name, value in fit.items()}
    return {**pickled, "state": to_bytes(State(kind, options, fit))}


def _take_options(attributes: dict[str, Any]) -> dict[str, Any]:
    """Remove a calibrator's options from its `attributes`, and return them."""
    del attributes["_levels"]
    options = {"levels": attributes.pop("_level_values")}
    for name in _OPTIONS:
        if f"_{name}" in attributes:
            options[name] = attributes.pop(f"_{name}")
    return options


def _conformal_set(store: _Bag, kind: str) -> dict[str, Any]:
    table = store._buffer.cpu()
    return {
        "columns": pack(_columns(table, kind)) if len(table) else None,
        "names": {},
        "totals": [0.0] * _TOTALS,
        "refusals": store.refusals,
    }


def _columns(table: torch.Tensor, kind: str) -> dict[str, torch.Tensor]:
    """Name the columns of a table with a row for each subject.

    A row has the score's two bounds, the event's time or NaN, and then what the `kind` needs.
    """
    low, high, event_time, *extras = table.unbind(1)
    # The durations of the censored were not kept. No fit depends on them.
    columns = {"low": low, "high": high, "event": ~event_time.isnan()}
    columns["duration"] = event_time.nan_to_num(0)
    if kind == "GroupCiPOT":
        columns["group"] = extras[0].view(torch.int64)
    elif kind == "LocalCiPOT" and len(extras) == 1:
        columns["covariate"] = extras[0]
    elif kind == "LocalCiPOT":
        columns["area"] = torch.stack(extras, 1)
    return columns


def with_sketches(columns: dict[str, torch.Tensor]) -> dict[str, torch.Tensor]:
    """The conformal set of an `AutoCiPOT` of version 2, as `fit_by_rank` takes it."""
    area = columns.pop("area")
    columns["sketch"] = area.new_full((len(area), 2, _SKETCHED_POINTS), torch.nan)
    columns["sketch"][:, 0, : area.shape[1]] = area
    return columns


def upgrade_callback(old: dict[str, Any]) -> dict[str, Any]:
    """The `__dict__` of a callback, as `__getstate__` gives it now."""
    if "_holder" not in old:
        return old
    old = dict(old)
    names = ("template", "step", "conformal_set", "checkpoints", "log_metrics", "records")
    pickled = {name: old.pop(f"_{name}") for name in names}
    del old["_warned"], old["_training"]
    calibrator = old.pop("_holder").calibrator
    return {**pickled, "format_version": 1, "calibrator": calibrator, "attributes": old}
