"""Attach a calibrator to a module as `module.calibrator`, tied to its weights."""

import copy
from typing import Any

from .._calibrators.base import KINDS, Calibrator
from .._state.formats import decode
from .._state.module import load_for, tie
from .._state.weights import TiedFitHolder
from ..adapters import Breslow
from . import records
from .cox import attached_baseline, is_cox, require_room_for_baseline
from .records import Record


class Attachment:
    def __init__(self, calibrator: Calibrator) -> None:
        self.calibrator = calibrator

    @property
    def holder(self) -> TiedFitHolder:
        return tie(self.calibrator)

    def attach(self, module: Any) -> None:
        """Make the calibrator `module.calibrator`. A fit that the module had carries over."""
        self.require_room(module)
        held = vars(module).get("calibrator")
        self._leave_copy_behind(module)
        self._bind(module)
        if held is not None and held is not self.calibrator:
            usable = self.holder.expected is not None and not self.holder.objection()
            for saved in [] if usable else records.present(held):
                self.adopt(module, saved)
        if self.holder.expected is None and self.holder.reason is None:
            self.withdraw("it is not fitted, and no checkpoint has supplied a fit")
        elif held is not self.calibrator or attached_baseline(module) is None:
            self._set_baseline()

    def adopt(self, module: Any, saved: Record) -> None:
        state = decode(saved["calibrator"])
        if state.kind != self.calibrator._kind:
            self.withdraw("a calibrator of another kind has replaced it")
            self.calibrator = KINDS[state.kind]._from_options(state.options)
            self._bind(module)
        load_for(self.calibrator, state, saved["weights"], saved.get("baseline"))
        self._set_baseline()

    def withdraw(self, reason: str) -> None:
        self.calibrator.reset()
        self.holder.expect(None, reason)
        self._set_baseline()

    def require_room(self, module: Any) -> None:
        if module._modules.get("calibrator") is self.calibrator:
            del module.calibrator  # assigning it has registered it
        held = getattr(module, "calibrator", None)
        if held is not None and not isinstance(vars(module).get("calibrator"), Calibrator):
            raise ValueError(
                f"CiPOTCallback sets `module.calibrator`, but {type(module).__name__} already has "
                f"a {type(held).__name__} of that name. Rename it, or if it is a calibrator, pass "
                "it as `CiPOTCallback(calibrator=...)`."
            )
        if any(part is self.calibrator for part in module.modules()):
            raise ValueError(
                "The callback's calibrator must not be a submodule of the model. Remove that "
                "attribute, and use `module.calibrator`."
            )

    def _set_baseline(self) -> None:
        """Give a Cox module the baseline that goes with the fit, or one that refuses with it."""
        holder, module = self.holder, self.holder.module
        vacant = is_cox(module) and not hasattr(module, "baseline")
        if module is None or not (holder.baseline or vacant or attached_baseline(module)):
            return
        require_room_for_baseline(module)
        baseline = Breslow()
        tie(baseline).bind(module)
        if holder.baseline and holder.expected:
            load_for(baseline, decode(holder.baseline), holder.expected)
        else:
            tie(baseline).expect(None, holder.reason or "it is not fitted")
        object.__setattr__(module, "baseline", baseline)

    def _bind(self, module: Any) -> None:
        self.holder.bind(module, self)
        # Unregistered: a submodule would break strict loading of checkpoints.
        object.__setattr__(module, "calibrator", self.calibrator)

    def _leave_copy_behind(self, module: Any) -> None:
        """A reused calibrator is about to be refitted, so its earlier owners get a copy."""
        old_module, old_owner = self.holder.module, self.holder.owner
        if old_module is module:
            return
        left = Attachment(copy.deepcopy(self.calibrator))
        if old_owner is not None and old_owner is not self:
            old_owner.calibrator = left.calibrator
            left = old_owner
        if old_module is not None and vars(old_module).get("calibrator") is self.calibrator:
            left._bind(old_module)
