"""The few numbers for each subject that `update` keeps, and that a fit is made from."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._inputs.subjects import require_subjects
from .._scores import Intervals
from .._state.formats import pack, unpack
from .._tensors import wide

# "low", "high", "event" and "duration", and the calibrator's traits. Each has a row a subject.
Columns = dict[str, Tensor]


class Subjects(NamedTuple):
    """A whole conformal set, on the CPU, with floats in float64."""

    scores: Intervals
    columns: Columns
    device: torch.device  # where the curves were


class ConformalSet:
    """Columns that grow by rows.

    Each is one buffer that doubles, because a list of small batches fragments the heap and has to
    be copied to be used.
    """

    def __init__(self, columns: Columns | None = None, refusals: Sequence[str] = ()) -> None:
        self._buffers: Columns = {}
        self.count = 0
        self.refusals = list(refusals)  # why batches are missing
        if columns:
            self.append(columns)

    @property
    def device(self) -> torch.device:
        return self._buffers["high"].device if self._buffers else torch.device("cpu")

    def append(self, columns: Columns) -> None:
        start, stop = self.count, self.count + len(columns["high"])
        if start:
            _require_same_columns(self._buffers, columns)
        device = self.device if start else columns["high"].device
        if wide(device) != torch.float64:
            device = torch.device("cpu")
        if start == 0 or stop > len(self._buffers["high"]):
            self._grow(columns, max(stop, 2 * start), device)
        for name, column in columns.items():
            self._buffers[name][start:stop] = column.to(device)
        self.count = stop

    def _grow(self, like: Columns, rows: int, device: torch.device) -> None:
        old, self._buffers = self._buffers, {}
        for name, column in like.items():
            dtype = torch.float64 if column.is_floating_point() else column.dtype
            with torch.inference_mode(False):
                grown = torch.empty(rows, *column.shape[1:], dtype=dtype, device=device)
            if self.count:
                grown[: self.count] = old.pop(name)[: self.count]
            self._buffers[name] = grown

    def columns(self) -> Columns:
        """All rows, on the CPU."""
        return {k: v[: self.count].cpu() for k, v in self._buffers.items()}

    def __getstate__(self) -> dict[str, Any]:
        return {"columns": pack(self.columns()) if self.count else None, "refusals": self.refusals}

    def __setstate__(self, state: dict[str, Any]) -> None:
        ConformalSet.__init__(
            self, state["columns"] and unpack(*state["columns"]), state["refusals"]
        )


def pool(sets: Sequence[ConformalSet], device: torch.device) -> Subjects:
    parts = [one.columns() for one in sets if one.count]
    require_subjects(len(parts), "Fitting a calibrator")
    _require_same_columns(*parts)
    columns = (
        parts[0] if len(parts) == 1 else {k: torch.cat([p[k] for p in parts]) for k in parts[0]}
    )
    return Subjects(Intervals(columns["low"], columns["high"], columns["event"]), columns, device)


def _require_same_columns(first: Columns, *others: Columns) -> None:
    if any(other.keys() != first.keys() for other in others):
        raise ValueError("`covariate` must be given for every batch or for none, got a mix.")
