"""Let a module hold other weights for a while, such as the averaged ones of a checkpoint."""

import copy
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from torch import nn

from .._state.fingerprints import fingerprint


@contextmanager
def holding(module: nn.Module, state: Mapping[str, Any]) -> Iterator[None]:
    """Inside, `module` has the weights in `state`."""
    original = module.state_dict()
    state = _with_masks(state, original)
    if same_weights(original, state):
        yield
        return
    # `state` may share memory with the module, so both are copied before either is loaded.
    original = copy.deepcopy(original)
    state = copy.deepcopy(state)
    try:
        module.load_state_dict(state)
        yield
    finally:
        module.load_state_dict(original)


def same_weights(first: Mapping[str, Any], second: Mapping[str, Any]) -> bool:
    return fingerprint(first, roundings=False) == fingerprint(second, roundings=False)


def _with_masks(state: Mapping[str, Any], original: Mapping[str, Any]) -> dict[str, Any]:
    """`ModelPruning` saves a pruned `weight`, which the model has as an original and a mask."""
    loadable = dict(state)
    for name in state:
        if name not in original and f"{name}_mask" in original:
            loadable[f"{name}_orig"] = loadable.pop(name)
            loadable[f"{name}_mask"] = original[f"{name}_mask"]
    return loadable
