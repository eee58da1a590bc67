"""Carry a result from a spawned rank to the parent process.

Lightning sends the parent the weights and a pickled dict of extras, and runs no callback there.
So the result travels in that dict, as an object that delivers itself when it is unpickled.
"""

import inspect
import pickle
from collections.abc import Callable
from typing import Any


def send_to_parent(trainer: Any, receive: Callable[[Any, Any], None], result: Any) -> None:
    """Have the parent call `receive(trainer, result)`. Does nothing unless ranks were spawned."""
    launcher = trainer.strategy.launcher
    extras = getattr(launcher, "get_extra_results", None)
    if extras is not None:
        # As bytes: tensors would be sent as shared memory, which ends with this process.
        parcel = _Parcel(receive, pickle.dumps(result))
        launcher.get_extra_results = lambda trainer: {**extras(trainer), "cipot_torch": parcel}


class _Parcel:
    def __init__(self, *contents: Any) -> None:
        self._contents = contents

    def __reduce__(self) -> tuple[Any, ...]:
        return _deliver, self._contents


def _deliver(receive: Callable[[Any, Any], None], result: bytes) -> None:
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name == "launch" and "trainer" in frame.f_locals:
            receive(frame.f_locals["trainer"], pickle.loads(result))
            return
        frame = frame.f_back
