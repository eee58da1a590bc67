"""Attach a calibrator to a module as `module.calibrator`, tied to its weights."""

import copy
from typing import Any

from .._calibrators.base import KINDS, Calibrator
from .._state.formats import decode
from .._state.module import load_for, tie
from .._state.weights import TiedFitHolder
from .._support.torch_internals import submodule
from ..adapters import Breslow
from . import records
from .cox import attached_baseline, require_room_for_baseline
from .modules import is_cox
from .records import Record


class Attachment:
    """Keeps a calibrator, `module.calibrator` and a Cox module's `module.baseline` in step."""

    def __init__(self, calibrator: Calibrator) -> None:
        self.calibrator = calibrator

    @property
    def holder(self) -> TiedFitHolder:
        """What holds the calibrator's fit, and knows which weights that is for."""
        return tie(self.calibrator)

    def attach(self, module: Any) -> None:
        """Make the calibrator `module.calibrator`. A fit that the module had carries over."""
        self.require_room(module)
        previous = vars(module).get("calibrator")
        self._leave_copy_behind(module)
        self._bind(module)
        if previous is not None and previous is not self.calibrator:
            self._inherit_fit(module, previous)
        if self.holder.expected is None and self.holder.reason is None:
            self.withdraw("it is not fitted, and no checkpoint has supplied a fit")
        elif previous is not self.calibrator or attached_baseline(module) is None:
            self._set_baseline()

    def adopt(self, module: Any, record: Record) -> None:
        """Take the fit in `record`. If it is of another kind, a new calibrator takes it."""
        state = decode(record["calibrator"])
        if state.kind != self.calibrator._kind:
            self.withdraw("a calibrator of another kind has replaced it")
            self.calibrator = KINDS[state.kind]._from_options(state.options)
            self._bind(module)
        load_for(self.calibrator, state, record["weights"], record.get("baseline"))
        self._set_baseline()

    def withdraw(self, reason: str) -> None:
        """Forget the fit. Whoever then uses the calibrator is told the `reason`."""
        self.calibrator.reset()
        self.holder.expect(None, reason)
        self._set_baseline()

    def require_room(self, module: Any) -> None:
        """Raise unless `module.calibrator` can be set without hiding something of the user's."""
        if submodule(module, "calibrator") is self.calibrator:
            del module.calibrator  # assigning it has registered it
        occupant = getattr(module, "calibrator", None)
        if occupant is not None and not isinstance(vars(module).get("calibrator"), Calibrator):
            raise ValueError(
                f"CiPOTCallback sets `module.calibrator`, but {type(module).__name__} already has "
                f"a {type(occupant).__name__} of that name. Rename it, or if it is a calibrator, "
                "pass it as `CiPOTCallback(calibrator=...)`."
            )
        if any(part is self.calibrator for part in module.modules()):
            raise ValueError(
                "The callback's calibrator must not be a submodule of the model. Remove that "
                "attribute, and use `module.calibrator`."
            )

    def _inherit_fit(self, module: Any, previous: Calibrator) -> None:
        """Take the fit of the module's previous calibrator, unless ours suits its weights."""
        if self.holder.expected is not None and not self.holder.objection():
            return
        record = records.of_present_fit(previous)
        if record is not None:
            self.adopt(module, record)

    def _set_baseline(self) -> None:
        """Give a Cox module the baseline that goes with the fit, or one that refuses with it."""
        holder = self.holder
        module = holder.module
        if module is None:
            return
        awaits_baseline = is_cox(module) and not hasattr(module, "baseline")
        if not (holder.baseline or awaits_baseline or attached_baseline(module)):
            return
        require_room_for_baseline(module)
        baseline = Breslow()
        tie(baseline).bind(module)
        if holder.baseline and holder.expected:
            load_for(baseline, decode(holder.baseline), holder.expected)
        else:
            tie(baseline).expect(None, holder.reason or "it is not fitted")
        _set_unregistered(module, "baseline", baseline)

    def _bind(self, module: Any) -> None:
        self.holder.bind(module, self)
        _set_unregistered(module, "calibrator", self.calibrator)

    def _leave_copy_behind(self, module: Any) -> None:
        """A reused calibrator is about to be refitted, so its earlier owners get a copy."""
        old_module = self.holder.module
        old_owner = self.holder.owner
        if old_module is module:
            return
        keeper = Attachment(copy.deepcopy(self.calibrator))
        if old_owner is not None and old_owner is not self:
            old_owner.calibrator = keeper.calibrator
            keeper = old_owner
        if old_module is not None and vars(old_module).get("calibrator") is self.calibrator:
            keeper._bind(old_module)


def _set_unregistered(module: Any, name: str, part: Any) -> None:
    """Set a plain attribute: a submodule would break strict loading of checkpoints."""
    object.__setattr__(module, name, part)
