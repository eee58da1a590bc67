"""Tie a fit to the weights that it was fitted for."""

import copy
import weakref
from typing import Any

import torch
from torch import Tensor, nn

from .._inputs.checks import Checks
from .._support.tracing import constant_while_tracing, exporting
from .._support.warnings import warn
from .fingerprints import Fingerprint, fingerprint, matches
from .formats import State, Tensors, decode, to_bytes
from .holder import FitHolder, NotFittedError, checksum_of

REFIT = (
    "Refit it with `callback.calibrate(module, dataloader)`, or load the calibrator of a full "
    "checkpoint with `CiPOTCallback.load_calibrator(path, module)`."
)
CHANGED = "the model's weights are not the ones that it was fitted for"
_SAMPLE = 64


class TiedFitHolder(FitHolder):
    """Refuses the use of its fit while its model has other weights.

    Checksums are taken only when a tensor was replaced or written to. Writes through `.data`
    leave no such trace, so a few values of each tensor are compared as well.
    """

    def __init__(
        self,
        loose: FitHolder,
        expected: Fingerprint | None = None,
        reason: str | None = None,
        baseline: bytes | None = None,
    ) -> None:
        super().__init__()
        super().put(loose.fit)
        self.expected = expected
        self.reason = reason  # why there is no fit
        self._keep(baseline)
        self._reading = False
        self.bind(None)

    def bind(self, module: nn.Module | None, owner: object = None) -> None:
        self._module = None if module is None else weakref.ref(module)
        self._owner = None if owner is None else weakref.ref(owner)
        self._stamp: list[Any] | None = None
        self._tensors: list[Tensor] = []
        self._sample = torch.empty(0, device="cpu")
        # torch.export swaps a model's tensors for ones without values, so the real ones are kept.
        self._real = {} if module is None else self._read(module)

    @property
    def module(self) -> nn.Module | None:
        return None if self._module is None else self._module()

    @property
    def owner(self) -> Any:
        """Whoever made the binding."""
        return None if self._owner is None else self._owner()

    def put(self, fit: Tensors | None) -> None:
        """A new fit is for the model's present weights and baseline."""
        super().put(fit)
        if fit is not None:
            module, held = self.module, self._baseline_of_model()
            saved = held and held.fit and to_bytes(State("Breslow", {}, held.fit))
            self.expect(
                None if module is None else fingerprint(self._read(module)), None, saved or None
            )

    def put_for(self, fit: Tensors | None, expected: Fingerprint, baseline: bytes | None) -> None:
        """Take a fit that was made for the `expected` weights."""
        super().put(fit)
        self.expect(expected, None, baseline)

    def expect(
        self, expected: Fingerprint | None, reason: str | None = None, baseline: bytes | None = None
    ) -> None:
        self.expected, self.reason = expected, reason
        self._keep(baseline)
        self.bind(self.module, self.owner)

    def _keep(self, baseline: bytes | None) -> None:
        self.baseline = baseline  # the saved `module.baseline` that the fit goes with
        self._baseline_checksum = baseline and checksum_of(decode(baseline).fit)

    def _baseline_of_model(self) -> FitHolder | None:
        held = None if self.module is None else vars(self.module).get("baseline")
        holder = getattr(held, "_fit_holder", None)
        return holder if isinstance(holder, TiedFitHolder) and holder is not self else None

    def to_save(self) -> Tensors | None:
        if self._reading:
            return None  # registered in its own model, whose weights it is not one of
        objection = self.fit and self.objection()
        if objection:
            warn(f"Saved without its fit. {withdrawn(objection)}")
        return None if objection else self.fit

    def tie(self) -> tuple[Any, ...]:
        return self.expected, self.reason, self.baseline

    def objection(self, may_wait: bool = True) -> str | None:
        """Why the calibrator must not be used now. `may_wait` allows a read from the device."""
        module = self.module
        if self.reason or module is None or self.expected is None:
            return self.reason
        if (
            self.baseline
            and getattr(self._baseline_of_model(), "checksum", 0) != self._baseline_checksum
        ):
            return "`module.baseline` is not the one that it was fitted for"
        if exporting():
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

    def require(self, owner: object, checks: Checks) -> Tensors:
        if torch.compiler.is_compiling():
            objection = _objection_while_tracing(self)
            if objection is None and not exporting() and self._tensors:
                unchanged = (_sample(self._tensors) == self._sample).all()
                checks.require(unchanged, withdrawn(CHANGED), str)
        else:
            objection = self.objection(may_wait=checks.enabled)
        if objection:
            raise NotFittedError(withdrawn(objection, type(owner).__name__ == "Breslow"))
        return super().require(owner, checks)

    def _read(self, module: nn.Module) -> dict[str, Any]:
        self._reading = True
        try:
            state = module.state_dict(keep_vars=True)
        finally:
            self._reading = False
        for name, part in module.named_modules(remove_duplicate=False):
            if vars(part).get("_fit_holder") is self:
                state.pop(f"{name}._extra_state", None)
        return state

    def __deepcopy__(self, memo: dict[int, Any]) -> "TiedFitHolder":
        # A copy made along with the model follows the model's copy. A copy made alone is free.
        twin = TiedFitHolder(self, *self.tie())
        if self.module is not None and id(self.module) in memo:
            twin._module = weakref.ref(memo[id(self.module)])
            twin._real = copy.deepcopy(self._real, memo)
        return twin


def withdrawn(reason: str, baseline: bool = False) -> str:
    what = "baseline" if baseline else "calibrator"
    return f"The {what} cannot be used: {reason.rstrip('.')}. {REFIT}"


@constant_while_tracing
def _objection_while_tracing(holder: TiedFitHolder) -> str | None:
    with torch.utils._python_dispatch._disable_current_modes(), torch._C.DisableTorchFunction():
        return holder.objection()


def _stamp(module: nn.Module) -> tuple[list[Tensor], list[Any]]:
    """The saved tensors of a model, and marks that change when they do."""
    tensors: list[Tensor] = []
    stamp: list[Any] = []
    for part in module.modules():
        if isinstance(holder := vars(part).get("_fit_holder"), FitHolder):
            stamp.append(holder.token)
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
    return torch.cat(parts).nan_to_num() if parts else torch.empty(0, device="cpu")
