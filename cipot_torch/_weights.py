"""Tie a calibrator to the weights that it was fitted for."""

import copy
import weakref
import zlib
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ._state import FittedModule, NotFittedError

# For each entry of a state dict: its checksum, then those of its float16 and bfloat16 roundings.
Fingerprint = dict[str, list[int]]

REFIT = (
    "Refit it with `callback.calibrate(module, dataloader)`, or load the calibrator of a full "
    "checkpoint with `CiPOTCallback.load_calibrator(path, module)`."
)
CHANGED = "the model's weights are not the ones that it was fitted for"
_SAMPLE = 64


def fingerprint(state: Mapping[str, Any], roundings: bool = True) -> Fingerprint:
    """Checksums of a state dict's tensors, and of fitted parts such as `Breslow`."""
    result = {}
    for name, value in state.items():
        if isinstance(value, Tensor):
            result[plain_name(name)] = _checksums(value, roundings)
        elif isinstance(value, dict) and {"format_version", "checksum"} <= value.keys():
            result[plain_name(name)] = [value["checksum"]]
    return result


def plain_name(name: str) -> str:
    return name.replace("_orig_mod.", "")  # torch.compile adds this


def _checksums(tensor: Tensor, roundings: bool) -> list[int]:
    if nn.parameter.is_lazy(tensor):
        return [0]
    tensor = tensor.detach().cpu()
    tensor = tensor.dequantize() if tensor.is_quantized else tensor.to_dense()
    forms = [tensor]
    if tensor.is_floating_point():
        exact = tensor.float()
        forms = [exact, exact.half().float(), exact.bfloat16().float()] if roundings else [exact]
    return [zlib.crc32(form.contiguous().numpy().data) for form in forms]


def matches(expected: Fingerprint, found: Fingerprint) -> bool:
    """Whether `found` is of the `expected` weights, at any precision."""
    return expected.keys() == found.keys() and all(found[k][0] in expected[k] for k in found)


class Guard:
    """Refuses the use of a calibrator while its model has other weights.

    Checksums are taken only when a tensor was replaced or written to. Writes through `.data`
    leave no such trace, so a few values of each tensor are compared as well.
    """

    def __init__(self, expected: Fingerprint | None = None, reason: str | None = None) -> None:
        self.expected = expected
        self.reason = reason  # why there is no fit
        self.reading = False
        self.bind(None)

    def bind(self, module: nn.Module | None, holder: object = None) -> None:
        self._module = None if module is None else weakref.ref(module)
        self._holder = None if holder is None else weakref.ref(holder)
        self._stamp: list[Any] | None = None
        self._tensors: list[Tensor] = []
        self._sample = torch.empty(0)
        # torch.export swaps a model's tensors for ones without values, so the real ones are kept.
        self._real = {} if module is None else self._read(module)

    @property
    def module(self) -> nn.Module | None:
        return None if self._module is None else self._module()

    @property
    def holder(self) -> Any:
        """Whoever made the binding."""
        return None if self._holder is None else self._holder()

    def expect(self, expected: Fingerprint | None, reason: str | None = None) -> None:
        self.expected, self.reason = expected, reason
        self.bind(self.module, self.holder)

    def refitted(self) -> None:
        """Take the model's present weights as the ones that a new fit is for."""
        module = self.module
        self.expect(None if module is None else fingerprint(self._read(module)))

    def objection(self, may_wait: bool = True) -> str | None:
        """Why the calibrator must not be used now. `may_wait` allows a read from the device."""
        module = self.module
        if self.reason or module is None or self.expected is None:
            return self.reason
        if torch.compiler.is_exporting():
            state = self._read(module)
            state |= {k: v for k, v in self._real.items() if type(state.get(k)) is not type(v)}
            return None if matches(self.expected, fingerprint(state, roundings=False)) else CHANGED
        tensors, stamp = _stamp(module)
        if stamp == self._stamp:
            readable = may_wait or self._sample.is_cpu
            if not readable or torch.equal(_sample(tensors), self._sample):
                return None
        elif any(tensor.is_meta for tensor in tensors):
            return None
        self._real = self._read(module)
        if not matches(self.expected, fingerprint(self._real, roundings=False)):
            return CHANGED
        self._stamp, self._tensors, self._sample = stamp, tensors, _sample(tensors)
        return None

    def check(self, may_wait: bool) -> None:
        if torch.compiler.is_compiling():
            objection = _objection_while_tracing(self)
            if objection is None and not torch.compiler.is_exporting() and self._tensors:
                unchanged = (_sample(self._tensors) == self._sample).all()
                torch._assert_async(unchanged, withdrawn(CHANGED))
        else:
            objection = self.objection(may_wait)
        if objection:
            raise NotFittedError(withdrawn(objection))

    def _read(self, module: nn.Module) -> dict[str, Any]:
        self.reading = True
        try:
            return module.state_dict(keep_vars=True)
        finally:
            self.reading = False

    def __reduce__(self) -> tuple[Any, ...]:
        return Guard, (self.expected, self.reason)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Guard":
        # A copy made along with the model follows the model's copy. A copy made alone is free.
        twin = Guard(self.expected, self.reason)
        if self.module is not None and id(self.module) in memo:
            twin._module = weakref.ref(memo[id(self.module)])
            twin._real = copy.deepcopy(self._real, memo)
        return twin


def withdrawn(reason: str) -> str:
    return f"The calibrator cannot be used: {reason.rstrip('.')}. {REFIT}"


def _objection_while_tracing(guard: Guard) -> str | None:
    with torch.utils._python_dispatch._disable_current_modes(), torch._C.DisableTorchFunction():
        return guard.objection()


# What `torch.compiler.assume_constant_result` sets. Calling it would import the compiler.
_objection_while_tracing._dynamo_marked_constant = True  # type: ignore[attr-defined]


def _stamp(module: nn.Module) -> tuple[list[Tensor], list[Any]]:
    """The saved tensors of a model, and marks that change when they do."""
    tensors: list[Tensor] = []
    stamp: list[Any] = []
    for part in module.modules():
        if isinstance(part, FittedModule):
            stamp.append(part._fit_token)
        for name, value in (*part._parameters.items(), *part._buffers.items()):
            if value is None or name in part._non_persistent_buffers_set:
                continue
            stamp += [id(value), value.dtype, 0 if value.is_inference() else value._version]
            if value.layout == torch.strided and not nn.parameter.is_lazy(value):
                stamp.append(value.device)
                tensors.append(value)
    return tensors, stamp


def _sample(tensors: list[Tensor]) -> Tensor:
    parts = [
        tensor.detach().flatten()[:: tensor.numel() // _SAMPLE | 1].float().to(tensors[0].device)
        for tensor in tensors
        if tensor.is_floating_point()
    ]
    return torch.cat(parts).nan_to_num() if parts else torch.empty(0)
