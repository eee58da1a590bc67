"""Count the operator calls and host reads of the accelerator path, on the `meta` device."""

import contextlib
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from .workload import CALIBRATORS, Cohort, Rows, Settings, cohort, keys_for


class _Counter(TorchDispatchMode):
    """Stands in for the device when the host reads, and lets every check pass."""

    calls = reads = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if args and isinstance(args[0], Tensor) and args[0].is_meta:
            if func is torch.ops.aten._local_scalar_dense.default:
                self.reads += 1
                return True
            if kwargs.get("device") == torch.device("cpu"):
                self.reads += 1
                raise _OnTheHost
        result = func(*args, **kwargs)
        self.calls += not func.is_view
        return result


class _OnTheHost(Exception):
    """The scores were copied to the host, where the rest of a fit runs."""


def operators(settings: Settings) -> Rows:
    data = cohort(settings._replace(device=torch.device("cpu"), subjects=1000))
    rows = []
    for name in CALIBRATORS:
        for call in ("fit", "update", "forward", "inverse"):
            checked, unchecked, larger = (
                _count(name, call, data, validate, copies)
                for validate, copies in [(True, 1), (False, 1), (True, 100)]
            )
            rows.append(
                {
                    "calibrator": name,
                    "call": call,
                    "operators": checked[0],
                    "operators, validate=False": unchecked[0],
                    "host reads": checked[1],
                    "host reads, validate=False": unchecked[1],
                    "the same at 100 N": larger == checked,
                }
            )
    return rows


def _count(name: str, call: str, data: Cohort, validate: bool, copies: int) -> tuple[int, int]:
    calibrator = CALIBRATORS[name](validate=validate).fit(*data, **keys_for(name, data))
    curves, event, duration = (
        torch.cat([part.to("meta")] * copies) for part in (data[0], *data[2:])
    )
    batch = Cohort(curves, data.times.to("meta"), event, duration)
    keys, arguments = keys_for(name, batch), batch if call in ("fit", "update") else batch[:2]
    if call == "update":
        calibrator.reset()
    for _ in range(2):  # the first call also copies the map to the device
        with _Counter() as counter, contextlib.suppress(_OnTheHost):
            getattr(calibrator, call)(*arguments, **keys)
    return counter.calls, counter.reads
