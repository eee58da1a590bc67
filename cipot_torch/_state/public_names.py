"""Pickles name a class by a public name, so that private modules are free to move.

`pickle` and `inspect.getsource` both look a class up in the module that its `__module__` names.
The first needs a name that never changes, and the second the module with the source. So that
module gets a second, public name, which follows from the class's own name: `CiPOT` is pickled as
`cipot_torch.cipot.CiPOT`, wherever its file is. These names are for pickles and tools alone.
"""

import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

import torch

from .._support import warnings

T = TypeVar("T", bound=type)


def pickled_from(module: str) -> Callable[[T], T]:
    """Decorate a class that the package `module` exports."""

    def decorate(kind: T) -> T:
        _publish(kind, module, source=sys.modules[kind.__module__])
        return kind

    return decorate


def _publish(kind: type, package: str, source: ModuleType) -> None:
    first_line = vars(kind).get("__firstlineno__")
    kind.__module__ = _add_alias(package, kind.__name__, source)
    if first_line is not None:  # Python 3.13 finds the source by it, and has just dropped it
        kind.__firstlineno__ = first_line  # type: ignore[attr-defined]
    # Lightning's `save_hyperparameters` puts such objects into checkpoints, which are loaded with
    # `weights_only=True`. Older files name the class by its package.
    torch.serialization.add_safe_globals([kind, (kind, f"{package}.{kind.__name__}")])


def _add_alias(package: str, class_name: str, module: ModuleType) -> str:
    """Enter `module` as an import would, under the class's name in lower case. Returns its path."""
    name = class_name.lower()
    path = f"{package}.{name}"
    sys.modules[path] = module
    setattr(sys.modules[package], name, module)
    return path


def _reserve_alias(package: str, class_name: str) -> None:
    """Stand in for the module of a class that `package` imports on first use."""

    def import_class(name: str) -> Any:
        if name != class_name:
            raise AttributeError(name)
        return getattr(sys.modules[package], name)

    placeholder = ModuleType(f"{package}.{class_name.lower()}")
    vars(placeholder)["__getattr__"] = import_class
    _add_alias(package, class_name, placeholder)


_reserve_alias("cipot_torch", "CiPOTCallback")
_reserve_alias("cipot_torch", "CalibratedSurvivalCV")
# `_support` lies below this folder, so it cannot use the decorator.
_publish(warnings.CiPOTWarning, "cipot_torch", source=warnings)
