"""Which calibrator a callback and its module hold."""

import copy
from typing import Any

from .._calibrator import Calibrator
from .._weights import Guard
from . import records
from .records import Record


class Holder:
    def __init__(self, calibrator: Calibrator) -> None:
        self.calibrator = calibrator

    @property
    def guard(self) -> Guard:
        assert self.calibrator._guard is not None, "not attached"
        return self.calibrator._guard

    def attach(self, module: Any) -> None:
        """Make the calibrator `module.calibrator`. A fit that the module had carries over."""
        self.require_room(module)
        calibrator, held = self.calibrator, vars(module).get("calibrator")
        if calibrator._guard is None:
            calibrator._guard = Guard()
        self._leave_copy_behind(module)
        self._bind(module)
        if held is not None and held is not calibrator and held._fit is not None:
            expected = getattr(held._guard, "expected", None)
            usable = self.guard.expected is not None and not self.guard.objection()
            if expected is not None and not usable:
                self.adopt(module, records.record(held, expected))
        if self.guard.expected is None and self.guard.reason is None:
            self.withdraw("it is not fitted, and no checkpoint has supplied a fit")

    def adopt(self, module: Any, saved: Record) -> None:
        if saved["calibrator"]["kind"] != self.calibrator._kind:
            self.withdraw("a calibrator of another kind has replaced it")
            self.calibrator = records.restore(saved)
            self._bind(module)
        self.calibrator.set_extra_state(saved["calibrator"])
        self.guard.expect(saved["weights"])

    def withdraw(self, reason: str) -> None:
        self.calibrator.reset()
        self.guard.expect(None, reason)

    def present(self) -> list[Record]:
        """The present fit, if there is one."""
        if self.calibrator._fit is None or self.guard.expected is None:
            return []
        return [records.record(self.calibrator, self.guard.expected)]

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

    def _bind(self, module: Any) -> None:
        self.guard.bind(module, self)
        # Unregistered: a submodule would break strict loading of checkpoints.
        object.__setattr__(module, "calibrator", self.calibrator)

    def _leave_copy_behind(self, module: Any) -> None:
        """A reused calibrator is about to be refitted, so its earlier owners get a copy."""
        old_module, old_holder = self.guard.module, self.guard.holder
        if old_module is module:
            return
        left = Holder(copy.deepcopy(self.calibrator))
        if old_holder is not None and old_holder is not self:
            old_holder.calibrator = left.calibrator
            left = old_holder
        if old_module is not None and vars(old_module).get("calibrator") is self.calibrator:
            left._bind(old_module)
