"""Keep a model's own `Breslow` in step with weights that Lightning averages."""

from collections.abc import Mapping
from typing import Any

from .._state.fingerprints import fingerprint
from .._state.module import saved_state
from . import baselines
from .loaders import training_sources
from .passes import ModelRun, holding
from .soft_warnings import warn


def is_averaging(trainer: Any) -> bool:
    kinds = (kind for callback in trainer.callbacks for kind in type(callback).__mro__)
    return any(kind.__name__.endswith("WeightAveraging") for kind in kinds)


def mend_module(run: ModelRun, trainer: Any) -> None:
    state = trainer.lightning_module.state_dict()
    if entries := _baselines_for(state, run, trainer):
        trainer.lightning_module.load_state_dict({**state, **entries})


def mend_state(state: dict[str, Any], run: ModelRun | None, trainer: Any) -> None:
    """Of a checkpoint. Without a `run`, only the module's own weights get their baseline."""
    module = trainer.lightning_module
    if run is not None:
        state.update(_baselines_for(state, run, trainer))
    elif entries := _own_baselines(module):
        mended, own = (fingerprint(s, False) for s in ({**state, **entries}, module.state_dict()))
        state.update(entries if mended == own else {})


def _own_baselines(module: Any) -> dict[str, Any]:
    """The entries of the module's state dict that averaging does not carry along."""
    return {name: saved_state(part) for name, part in baselines.fitted_submodules(module).items()}


def _baselines_for(state: Mapping[str, Any], run: ModelRun, trainer: Any) -> dict[str, Any]:
    """Those entries, refitted on the training data for the weights in `state`."""
    module = trainer.lightning_module
    parts, entries = baselines.fitted_submodules(module), _own_baselines(module)
    if len(parts) == 1:
        ((name, part),) = parts.items()
        with holding(module, run.rank_zero_state({**state, **entries})):
            refitted = baselines.refit(run, lambda: training_sources(trainer), part)
        if refitted is not None:
            return {name: saved_state(refitted)}
    if parts:
        warn(
            "The weights are averaged, but the model's `Breslow` still belongs to other weights. "
            "The callback refits it only if there is one, and it was fitted on the training "
            "loader's subjects. Fit it again after training or loading, then call "
            "`callback.calibrate(module, dataloader)`."
        )
    return entries
