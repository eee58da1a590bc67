"""Carry a result from a spawned rank to the parent process.

Lightning sends the parent the weights and a pickled dict of extras, and runs no callback there.
So the result travels in that dict, as an object that delivers itself when it is unpickled.
"""

import pickle
from collections.abc import Callable
from typing import Any

from .lightning_internals import add_extra_result, launching_trainer, ranks_were_spawned

Receiver = Callable[[Any, Any], None]


def send_to_parent(trainer: Any, receive: Receiver, result: Any) -> None:
    """Have the parent call `receive(trainer, result)`. Does nothing unless ranks were spawned."""
    if ranks_were_spawned(trainer):
        add_extra_result(trainer, "cipot_torch", _Parcel(receive, result))


class _Parcel:
    def __init__(self, receive: Receiver, result: Any) -> None:
        self._receive = receive
        # As bytes: tensors would be sent as shared memory, which ends with this process.
        self._pickled_result = pickle.dumps(result)

    def __reduce__(self) -> tuple[Any, ...]:
        return _deliver, (self._receive, self._pickled_result)


def _deliver(receive: Receiver, pickled_result: bytes) -> None:
    trainer = launching_trainer()
    if trainer is not None:
        receive(trainer, pickle.loads(pickled_result))
