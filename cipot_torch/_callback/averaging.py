"""Keep a model's own `Breslow` in step with weights that Lightning averages.

Averaging carries parameters and buffers along, but not the fit of a `Breslow` submodule. Here
"entries" are the items of a state dict that hold such fits.
"""

from collections.abc import Mapping
from typing import Any

from .._state.module import saved_state
from . import baselines
from .loaders import training_sources
from .other_weights import holding, same_weights
from .passes import ModelRun
from .soft_warnings import warn


def mend_module(run: ModelRun) -> None:
    """Refit the baseline of a module that has been given the averaged weights."""
    state = run.module.state_dict()
    entries = _refitted_entries(run, state)
    if entries:
        run.module.load_state_dict({**state, **entries})


def refit_in_state(run: ModelRun, state: dict[str, Any]) -> None:
    """Give a checkpoint's `state` a baseline that is refitted for its weights."""
    state.update(_refitted_entries(run, state))


def copy_into_state(module: Any, state: dict[str, Any]) -> None:
    """Give a checkpoint's `state` the module's baselines, if it has the module's weights."""
    entries = _present_entries(module)
    if entries and same_weights({**state, **entries}, module.state_dict()):
        state.update(entries)


def _present_entries(module: Any) -> dict[str, Any]:
    return {name: saved_state(part) for name, part in baselines.fitted_submodules(module).items()}


def _refitted_entries(run: ModelRun, state: Mapping[str, Any]) -> dict[str, Any]:
    """Refitted on the training data for the weights in `state`, or else as they are, and warn."""
    submodules = baselines.fitted_submodules(run.module)
    entries = _present_entries(run.module)
    if len(submodules) == 1:
        [(name, baseline)] = submodules.items()
        with holding(run.module, run.rank_zero_state({**state, **entries})):
            refitted = baselines.refit(run, lambda: training_sources(run.trainer), baseline)
        if refitted is not None:
            return {name: saved_state(refitted)}
    if submodules:
        warn(
            "The weights are averaged, but the model's `Breslow` still belongs to other weights. "
            "The callback refits it only if there is one, and it was fitted on the training "
            "loader's subjects. Fit it again after training or loading, then call "
            "`callback.calibrate(module, dataloader)`."
        )
    return entries
