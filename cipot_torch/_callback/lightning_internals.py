"""The one module that uses Lightning's private names, so that a release that moves one is met here.

Each use has a fallback, or raises an error that names what is missing.
"""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Literal

import pytorch_lightning

Loop = Literal["train", "validate", "test"]
_PATHS_OF_LOOPS = {
    "train": "fit_loop",
    "validate": "fit_loop.epoch_loop.val_loop",  # the one that runs within `fit`
    "test": "test_loop",
}


def _private(owner: Any, path: str) -> Any:
    """The attribute of `owner` at a dotted path."""
    for name in path.split("."):
        if not hasattr(owner, name):
            raise RuntimeError(
                f"CiPOTCallback needs `{type(owner).__name__}.{name}`, which Lightning "
                f"{pytorch_lightning.__version__} does not have. Upgrade cipot_torch, or use an "
                "earlier Lightning."
            )
        owner = getattr(owner, name)
    return owner


def trainer_of(module: Any) -> Any:
    """The module's Trainer, or None. The public `module.trainer` raises if there is none."""
    return _private(module, "_trainer")


def transferred(module: Any, batch: Any, position: int) -> Any:
    """The batch on the module's device, after the hooks that a Trainer calls around that move."""
    batch = _private(module, "_on_before_batch_transfer")(batch, position)
    return _private(module, "_apply_batch_transfer_handler")(batch, dataloader_idx=position)


@contextmanager
def keeping_current_hook(module: Any) -> Iterator[None]:
    """Put back the name of the running hook, which `module.log` needs and other hooks overwrite."""
    if not hasattr(module, "_current_fx_name"):
        yield
        return
    hook_name = module._current_fx_name
    try:
        yield
    finally:
        module._current_fx_name = hook_name


def loaders_of(trainer: Any, loop_name: Loop) -> Any:
    """The loaders of one of a Trainer's loops, whether or not it has opened them, or None."""
    loop = _private(trainer, _PATHS_OF_LOOPS[loop_name])
    opened = _private(loop, "_combined_loader")
    if opened is not None:
        return opened
    source = _private(loop, "_data_source")
    if _private(source, "instance") is None or not _private(source, "is_defined")():
        return None
    return _private(source, "dataloader")()


def wrapped_sampler(sampler: Any) -> Any:
    """The user's sampler, if Lightning has put it inside this DistributedSampler, or else None."""
    return getattr(getattr(sampler, "dataset", None), "_sampler", None)


def ranks_were_spawned(trainer: Any) -> bool:
    """Whether this rank will send its results to a parent process."""
    return hasattr(trainer.strategy.launcher, "get_extra_results")


def add_extra_result(trainer: Any, key: str, value: Any) -> None:
    """Add an entry to the dict that a spawned rank pickles for its parent."""
    launcher = trainer.strategy.launcher
    usual_results = _private(launcher, "get_extra_results")
    launcher.get_extra_results = lambda trainer: {**usual_results(trainer), key: value}


def launching_trainer() -> Any:
    """The Trainer whose launcher is waiting for its ranks further up the call stack, or None."""
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name == "launch" and "trainer" in frame.f_locals:
            return frame.f_locals["trainer"]
        frame = frame.f_back
    return None
