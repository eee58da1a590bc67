"""What the callback asks of a Trainer, and its place among the Trainer's other callbacks."""

from typing import Any

from .both_packages import class_names

_UNSUPPORTED_STRATEGIES = ("FSDP", "DeepSpeed", "ModelParallel", "XLA")


def require_supported_strategy(trainer: Any) -> None:
    for name in class_names(trainer.strategy):
        if name.startswith(_UNSUPPORTED_STRATEGIES):
            raise ValueError(
                f"CiPOTCallback does not support {name}. Train without it, then "
                "call `CiPOTCallback().calibrate(module, dataloader)` on the whole model."
            )


def averages_weights(trainer: Any) -> bool:
    names = (name for callback in trainer.callbacks for name in class_names(callback))
    return any(name.endswith("WeightAveraging") for name in names)


def shows_progress(trainer: Any) -> bool:
    return trainer.is_global_zero and getattr(trainer.progress_bar_callback, "is_enabled", False)


def move_just_before_checkpointing(trainer: Any, callback: Any) -> None:
    """Weight averaging rewrites checkpoints and loaded weights, so `callback` must run after it."""
    others = [other for other in trainer.callbacks if other is not callback]
    savers = (place for place, other in enumerate(others) if "Checkpoint" in class_names(other))
    first_saver = next(savers, len(others))
    trainer.callbacks = [*others[:first_saver], callback, *others[first_saver:]]
