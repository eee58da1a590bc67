"""The few numbers for each subject that `update` keeps, and that a fit is made from."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._inputs.labels import Names
from .._inputs.subjects import require_subjects
from .._inputs.units import unit_totals
from .._outcomes import Outcomes
from .._scores import Intervals
from .._state.formats import pack, unpack
from .._tensors import allocate, wide

# The scores "low" and "high", the curve's "last" value and its "end", the fields of `Outcomes`, and
# those of the method. Each has a row a subject.
Columns = dict[str, Tensor]
_DERIVED = ("area", "categories")  # columns that no argument is named after


class Rows(NamedTuple):
    """A batch of subjects."""

    columns: Columns
    names: Names
    points: int = 0  # of the grid


class Subjects(NamedTuple):
    """A whole conformal set, on the CPU, with floats in float64."""

    scores: Intervals
    outcomes: Outcomes
    columns: Columns
    names: Names
    totals: Tensor  # `unit_totals`
    device: torch.device  # where the curves were


class ConformalSet:
    """Columns that grow by rows.

    Each is one buffer that doubles, because a list of small batches fragments the heap and has to
    be copied to be used.
    """

    def __init__(self, rows: Rows | None = None, refusals: Sequence[str] = ()) -> None:
        self._buffers: Columns = {}
        self.count = 0
        self.refusals = list(refusals)  # why batches are missing
        self.names: Names = {}
        self.points = 0  # of all curves together
        self.totals = [0.0] * 6  # of subjects from an older pickle, whose "end" is NaN
        if rows is not None:
            self.append(rows)

    @property
    def device(self) -> torch.device:
        return self._buffers["high"].device if self._buffers else torch.device("cpu")

    def append(self, rows: Rows) -> None:
        columns = rows.columns
        start, stop = self.count, self.count + len(columns["high"])
        if start:
            _require_alike(Rows(self._buffers, self.names), rows)
        device = self.device if start else columns["high"].device
        if wide(device) != torch.float64:
            device = torch.device("cpu")
        if start == 0 or stop > len(self._buffers["high"]):
            self._grow(columns, max(stop, 2 * start), device)
        for name, column in columns.items():
            self._buffers[name][start:stop] = column.to(device)
        self.count = stop
        self.names.update(rows.names)
        self.points += rows.points * (stop - start)

    def _grow(self, like: Columns, rows: int, device: torch.device) -> None:
        old, self._buffers = self._buffers, {}
        for name, column in like.items():
            dtype = torch.float64 if column.is_floating_point() else column.dtype
            with torch.inference_mode(False):
                grown = allocate((rows, *column.shape[1:]), dtype, device)
            if self.count:
                grown[: self.count] = old.pop(name)[: self.count]
            self._buffers[name] = grown

    def columns(self) -> Columns:
        """All rows, on the CPU."""
        return {k: v[: self.count].cpu() for k, v in self._buffers.items()}

    def __getstate__(self) -> dict[str, Any]:
        columns = pack(self.columns()) if self.count else None
        rest = {"names": self.names, "totals": self.totals, "refusals": self.refusals}
        return {"columns": columns, "points": self.points, **rest}

    def __setstate__(
        self, state: dict[str, Any], upgrade: Callable[[Columns], Columns] = dict
    ) -> None:
        ConformalSet.__init__(self, None, state["refusals"])
        if state["columns"]:
            columns = upgrade(unpack(*state["columns"]))
            unknown = torch.full_like(columns["high"], torch.nan)
            self.append(Rows({"end": unknown, "last": unknown} | columns, state["names"]))
        self.totals, self.points = state["totals"], state.get("points", 0)


def pool(sets: Sequence[ConformalSet], device: torch.device) -> Subjects:
    parts = [Rows(one.columns(), one.names) for one in sets if one.count]
    require_subjects(len(parts), "Fitting a calibrator")
    _require_alike(*parts)
    columns = parts[0].columns
    if len(parts) > 1:
        columns = {name: torch.cat([part.columns[name] for part in parts]) for name in columns}
    names = {key: name for part in parts for key, name in part.names.items()}
    outcomes = Outcomes._make(map(columns.get, Outcomes._fields))
    scores = Intervals(columns["low"] * outcomes.event, columns["high"], outcomes.event)
    known = ~columns["end"].isnan()
    rows: Any = slice(None) if known.all() else known
    end, last, high = (columns[name][rows] for name in ("end", "last", "high"))
    points = sum(one.points for one in sets) / max(1, int(known.sum()))
    totals = unit_totals(end, last, high, outcomes.select(rows), points)
    totals += totals.new_tensor([one.totals for one in sets]).sum(0)
    return Subjects(scores, outcomes, columns, names, totals, device)


def _require_alike(first: Rows, *others: Rows) -> None:
    for other in others:
        if other.columns.keys() != first.columns.keys():
            name = min(first.columns.keys() ^ other.columns.keys(), key=_DERIVED.__contains__)
            raise ValueError(f"`{name}` must be given for every batch or for none, got a mix.")
        titles = [rows.names["features"] for rows in (first, other) if "features" in rows.names]
        if titles[:1] != titles[-1:] or any(
            column.shape[1:] != first.columns[name].shape[1:]
            for name, column in other.columns.items()
        ):
            raise ValueError("`features` must have the same columns in every batch, in one order.")
