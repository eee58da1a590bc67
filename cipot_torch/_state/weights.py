"""Tie a fit to the weights that it was fitted for."""

import copy
import weakref
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from .._inputs.checks import Checks
from .._support.torch_internals import for_real, saved_tensors, write_count
from .._support.tracing import constant_while_tracing, exporting
from .._support.warnings import warn
from .fingerprints import Fingerprint, fingerprint, matches
from .formats import BASELINE_KIND, State, Tensors, decode, to_bytes
from .holder import FitHolder, NotFittedError, checksum_of

if TYPE_CHECKING:
    from .module import FittedModule

REFIT = (
    "Refit it with `callback.calibrate(module, dataloader)`, or load the calibrator of a full "
    "checkpoint with `CiPOTCallback.load_calibrator(path, module)`."
)
CHANGED = "the model's weights are not the ones that it was fitted for"
_SAMPLE_SIZE = 64  # about so many values of each tensor are compared on every use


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
        self.expected = expected  # the weights that the fit is for
        self.reason = reason  # why there is no fit
        self._keep_baseline(baseline)
        self._reading = False  # whether this holder is taking its model's state dict
        self.bind(None)

    def bind(self, module: nn.Module | None, owner: object = None) -> None:
        """Watch the weights of `module`, for `owner`. Neither is kept alive by that."""
        self._module = None if module is None else weakref.ref(module)
        self._owner = None if owner is None else weakref.ref(owner)
        # These three are from the last time that the weights matched their checksums.
        self._stamp: list[Any] | None = None
        self._tensors: list[Tensor] = []
        self._sample = torch.empty(0, device="cpu")
        # torch.export swaps a model's tensors for ones without values, so the real ones are kept.
        self._real_weights = {} if module is None else self._read_weights(module)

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
        if fit is None:
            return
        module = self.module
        weights = None if module is None else fingerprint(self._read_weights(module))
        self.expect(weights, baseline=self._saved_baseline_of_model())

    def put_for(self, fit: Tensors | None, expected: Fingerprint, baseline: bytes | None) -> None:
        """Take a fit that was made for the `expected` weights."""
        super().put(fit)
        self.expect(expected, None, baseline)

    def expect(
        self, expected: Fingerprint | None, reason: str | None = None, baseline: bytes | None = None
    ) -> None:
        """Set what the fit is for, or the `reason` why there is none."""
        self.expected = expected
        self.reason = reason
        self._keep_baseline(baseline)
        self.bind(self.module, self.owner)

    def _keep_baseline(self, baseline: bytes | None) -> None:
        self.baseline = baseline  # the saved `module.baseline` that the fit goes with
        self._baseline_checksum = baseline and checksum_of(decode(baseline).fit)

    def _baseline_of_model(self) -> FitHolder | None:
        """The holder of `module.baseline`, if that is tied to the model and is not this one."""
        module = self.module
        if module is None:
            return None
        holder = getattr(vars(module).get("baseline"), "_fit_holder", None)
        return holder if isinstance(holder, TiedFitHolder) and holder is not self else None

    def _saved_baseline_of_model(self) -> bytes | None:
        holder = self._baseline_of_model()
        if holder is None or not holder.fit:
            return None
        return to_bytes(State(BASELINE_KIND, {}, holder.fit))

    def to_save(self) -> Tensors | None:
        if self._reading:
            return None  # registered in its own model, whose weights it is not one of
        if self.fit and (objection := self.objection()):
            warn(f"Saved without its fit. {withdrawn(objection)}")
            return None
        return self.fit

    def tie(self) -> tuple[Any, ...]:
        return self.expected, self.reason, self.baseline

    def objection(self, may_wait: bool = True) -> str | None:
        """Why the fit must not be used now, or None. `may_wait` allows a read from the device."""
        module = self.module
        if self.reason or module is None or self.expected is None:
            return self.reason
        if self.baseline and not self._has_same_baseline():
            return "`module.baseline` is not the one that it was fitted for"
        if exporting():
            unchanged = _are_expected(self._weights_under_export(module), self.expected)
        else:
            unchanged = self._has_same_weights(module, self.expected, may_wait)
        return None if unchanged else CHANGED

    def _has_same_baseline(self) -> bool:
        holder = self._baseline_of_model()
        checksum = checksum_of(None) if holder is None else holder.checksum
        return checksum == self._baseline_checksum

    def _weights_under_export(self, module: nn.Module) -> dict[str, Any]:
        """The state dict, with the real tensors in place of the exporter's stand-ins."""
        weights = self._read_weights(module)
        for name, real in self._real_weights.items():
            if type(weights.get(name)) is not type(real):
                weights[name] = real
        return weights

    def _has_same_weights(self, module: nn.Module, expected: Fingerprint, may_wait: bool) -> bool:
        """By the stamp and the sample if they are as before, and else by checksums."""
        tensors, stamp = _stamp(module)
        if stamp == self._stamp:
            readable = may_wait or self._sample.is_cpu
            if not readable or torch.equal(_sample(tensors), self._sample):
                return True
        elif any(tensor.is_meta for tensor in tensors):
            return True  # there are no values to compare
        self._real_weights = self._read_weights(module)
        if not _are_expected(self._real_weights, expected):
            return False
        self._stamp = stamp
        self._tensors = tensors
        self._sample = _sample(tensors)
        return True

    def require(self, owner: "FittedModule", checks: Checks) -> Tensors:
        if torch.compiler.is_compiling():
            objection = _objection_while_tracing(self)
            if objection is None and not exporting() and self._tensors:
                # The graph outlives this check, so it compares the sample on every run.
                unchanged = (_sample(self._tensors) == self._sample).all()
                checks.require(unchanged, withdrawn(CHANGED), str)
        else:
            objection = self.objection(may_wait=checks.enabled)
        if objection:
            raise NotFittedError(withdrawn(objection, baseline=owner._kind == BASELINE_KIND))
        return super().require(owner, checks)

    def _read_weights(self, module: nn.Module) -> dict[str, Any]:
        """The model's state dict, without this holder's own entry."""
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
            twin._real_weights = copy.deepcopy(self._real_weights, memo)
        return twin


def withdrawn(reason: str, baseline: bool = False) -> str:
    """The message for a calibrator, or a `baseline` hazard, that must not be used."""
    what = "baseline" if baseline else "calibrator"
    return f"The {what} cannot be used: {reason.rstrip('.')}. {REFIT}"


@constant_while_tracing
def _objection_while_tracing(holder: TiedFitHolder) -> str | None:
    with for_real():
        return holder.objection()


def _are_expected(weights: dict[str, Any], expected: Fingerprint) -> bool:
    return matches(expected, fingerprint(weights, roundings=False))


def _stamp(module: nn.Module) -> tuple[list[Tensor], list[Any]]:
    """The dense saved tensors of a model, and marks that change when any saved part does."""
    tensors: list[Tensor] = []
    stamp: list[Any] = []
    for part in module.modules():
        holder = vars(part).get("_fit_holder")
        if isinstance(holder, FitHolder):
            stamp.append(holder.token)
        for tensor in saved_tensors(part):
            stamp += [id(tensor), tensor.dtype, write_count(tensor)]
            if tensor.layout == torch.strided and not nn.parameter.is_lazy(tensor):
                stamp.append(tensor.device)
                tensors.append(tensor)
    return tensors, stamp


def _sample(tensors: list[Tensor]) -> Tensor:
    """Evenly spaced values of each float tensor, as one float32 vector."""
    parts = []
    for tensor in tensors:
        if tensor.is_floating_point():
            # An odd stride does not keep to one column of a matrix whose width is a power of 2.
            stride = (tensor.numel() // _SAMPLE_SIZE) | 1
            parts.append(tensor.detach().flatten()[::stride].float().to(tensors[0].device))
    return torch.cat(parts).nan_to_num() if parts else torch.empty(0, device="cpu")
