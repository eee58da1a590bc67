"""Count what a call would ask of a GPU, on `meta` tensors, through the real launcher."""

from collections import Counter
from collections.abc import Callable
from typing import Any
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from cipot_torch._kernels import back_ends
from cipot_torch._kernels.gpu import launch, programs


class _Counting(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.counts: Counter[str] = Counter()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = func.overloadpacket.__name__, kwargs or {}
        if name == "_local_scalar_dense" and args[0].is_meta:
            self.counts["reads"] += 1
            return True
        out = func(*args, **kwargs)
        first = out[0] if isinstance(out, tuple | list) else out
        idle = func.is_view or "empty" in name or name == "_unsafe_view"
        if isinstance(first, torch.Tensor) and first.is_meta and not idle:
            source = {"copy_": args[1:], "_to_copy": args}.get(name) or [first]
            queued = kwargs.get("non_blocking") or (name == "copy_" and args[2:3] == (True,))
            uploads = "uploads" if queued else "blocking uploads"
            self.counts[uploads if source[0].is_cpu else "launches"] += 1
        return out


def count(work: Callable[[], object]) -> Counter[str]:
    """The "launches", "reads", "uploads" and "blocking uploads" of the fourth call.

    By then the fit is on the device, and a conformal set has room.
    """
    stubs = {
        name: mock.MagicMock() for name in ("locate", "on_grid", "at_times", "inverse", "area")
    }
    with (
        mock.patch.dict(back_ends.FUSED, meta=("triton", "gpu")),
        mock.patch.multiple(back_ends, _are_plain=lambda _: True, _chosen={}),
        mock.patch.multiple(launch, require_agreement=lambda *_: None, _works={}),
        mock.patch.multiple(programs, **stubs),
    ):
        with _Counting():
            for _ in range(3):
                work()
        before = sum(len(stub.__getitem__.mock_calls) for stub in stubs.values())
        with _Counting() as mode:
            work()
        after = sum(len(stub.__getitem__.mock_calls) for stub in stubs.values())
    return mode.counts + Counter(launches=(after - before) // 2)  # a lookup and a call for each
