"""Modules whose fit is a few float64 tensors: how they are saved, pickled and copied."""

import copy
from typing import Any, Self

from torch import Tensor, nn

from .._legacy import pickles as old_pickles
from .fingerprints import Fingerprint
from .formats import FORMAT_VERSION, State, check_version, decode, encode, to_bytes
from .holder import FitHolder
from .weights import TiedFitHolder


class FittedModule(nn.Module):
    """A module that keeps its fit in `_fit_holder`, and saves it along with its options.

    A subclass names its `_kind`. If it has options, it overrides `_options` and `_restore`.
    """

    _kind: str  # see `State`

    def __init__(self) -> None:
        super().__init__()
        self._fit_holder = FitHolder()

    def _options(self) -> dict[str, Any]:
        """The options that shape the fit, as plain values."""
        return {}

    def _restore(self, state: State) -> None:
        """Take the options and the fit of a saved state."""
        self._fit_holder.put(state.fit)

    def get_extra_state(self) -> Tensor:
        """PyTorch's hook. It returns the options and the fit as one uint8 tensor."""
        return encode(State(self._kind, self._options(), self._fit_holder.to_save()))

    def set_extra_state(self, state: Tensor | dict[str, Any]) -> None:
        """PyTorch's hook. It takes what `get_extra_state` gave, in any release."""
        saved = decode(state)
        if saved.kind != self._kind:
            raise ValueError(
                f"The saved state is of a {saved.kind}, not of a {self._kind}. "
                f"Load it into `{saved.kind}()`."
            )
        self._restore(saved)

    def __getstate__(self) -> dict[str, Any]:
        """Plain values under a format version, which name nothing private."""
        attributes = super().__getstate__()
        holder = attributes.pop("_fit_holder")
        return {
            "format_version": FORMAT_VERSION,
            "state": saved_bytes(self),
            "tie": holder.tie(),
            "attributes": attributes,  # PyTorch's and the user's
        }

    def __setstate__(self, pickled: dict[str, Any]) -> None:
        pickled = old_pickles.upgrade_module(pickled, self._kind)
        check_version(pickled)
        super().__setstate__(pickled["attributes"])
        self._fit_holder = FitHolder()
        self._restore(decode(pickled["state"]))
        if pickled["tie"] is not None:
            self._fit_holder = TiedFitHolder(self._fit_holder, *pickled["tie"])

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # Not through the pickled form: a copy that is made along with a model stays tied to it.
        twin = memo[id(self)] = type(self).__new__(type(self))
        nn.Module.__setstate__(twin, copy.deepcopy(super().__getstate__(), memo))
        return twin


def _state_of(module: FittedModule) -> State:
    return State(module._kind, module._options(), module._fit_holder.fit)


def saved_bytes(module: FittedModule) -> bytes:
    """The bytes of `saved_state`, as a pickle holds them."""
    return to_bytes(_state_of(module))


def saved_state(module: FittedModule) -> Tensor:
    """A module's state with its fit, whether or not that may be used now."""
    return encode(_state_of(module))


def holder_of(module: FittedModule) -> FitHolder:
    return module._fit_holder


def tie(module: FittedModule) -> TiedFitHolder:
    """The module's holder, which from now on can be tied to a model's weights."""
    if not isinstance(module._fit_holder, TiedFitHolder):
        module._fit_holder = TiedFitHolder(module._fit_holder)
    return module._fit_holder


def load_for(
    module: FittedModule, state: State, weights: Fingerprint, baseline: bytes | None = None
) -> None:
    """Load a state that was fitted for these `weights`, whichever the model has now."""
    module._restore(state._replace(fit=None))
    tie(module).put_for(state.fit, weights, baseline)
