"""Share results between processes, so that a failure on one is raised on all."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, TypeVar

import torch
import torch.distributed as dist

T = TypeVar("T")


def several_processes() -> bool:
    return dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1


def on_all_ranks(
    work: Callable[[], T], shared: bool, device: torch.device | None = None
) -> list[T]:
    """What `work` returns on each rank, in rank order. Unless `shared`, on this process alone."""
    if not shared:
        return [work()]
    result = None
    failure = None
    try:
        result = work()
    except Exception as error:
        failure = error
    # As objects, because `all_gather` needs tensors of one shape.
    gathered: list[Any] = [None] * dist.get_world_size()
    # NCCL sends them through the current device, which is the first one unless it was set.
    on_cuda = device is not None and device.type == "cuda"
    with torch.cuda.device(device) if on_cuda else nullcontext():
        dist.all_gather_object(gathered, (result, None if failure is None else describe(failure)))
    for rank, (_, message) in enumerate(gathered):
        if message:
            raise ValueError(f"On rank {rank}: {message}") from failure
    return [result for result, _ in gathered]


def describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"
