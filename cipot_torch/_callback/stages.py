"""Show a module's hooks the Trainer as it is in validation or in a test."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Literal

Stage = Literal["validate", "test"]


@contextmanager
def in_stage(trainer: Any, stage: Stage) -> Iterator[None]:
    """Every flag, such as `trainer.training`, follows from the two fields that are set here."""
    if trainer is None:
        yield
        return
    state = trainer.state
    stage_before = state.stage
    call_before = state.fn
    # Each Lightning package has its own enums, so the members come from the Trainer itself.
    setattr(trainer, "validating" if stage == "validate" else "testing", True)
    validates_in_fit = stage == "validate" and call_before == "fit"
    if call_before is not None and not validates_in_fit:
        state.fn = type(call_before)(stage)
    try:
        yield
    finally:
        state.stage = stage_before
        state.fn = call_before
