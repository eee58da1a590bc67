"""What `update` keeps of each subject, and what a fit is made from."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._inputs.checks import Checks
from .._inputs.labels import Names
from .._inputs.metrics import settle
from .._inputs.subjects import require_subjects, require_weight
from .._inputs.units import unit_totals
from .._kernels import Curves
from .._state.formats import pack, unpack
from .._statistics.outcomes import Outcomes
from .._statistics.scores import Intervals
from .._support.tensors import allocate, blocks, wide
from .kept_curves import Batch, KeptCurves

# The scores "low" and "high", the curve's "last" value and its "end", the fields of `Outcomes`, and
# those of the method. Each has a row a subject.
Columns = dict[str, Tensor]
_DERIVED = ("area", "categories", "at entry")  # columns that no argument is named after
_ROUGH = ("end", "last")  # only a warning reads these, so they are kept in float32


class Rows(NamedTuple):
    """A batch of subjects."""

    columns: Columns
    names: Names
    points: int = 0  # of the grid
    curves: Sequence[Curves] = ()  # for a method that keeps them; under competing risks, by cause


class Subjects(NamedTuple):
    """A whole conformal set, on the CPU, with floats in float64."""

    scores: Intervals
    outcomes: Outcomes
    columns: Columns
    names: Names
    totals: Tensor  # `unit_totals`
    device: torch.device  # where the curves were
    curves: Any = None  # `KeptCurves`, for a method that keeps them


class ConformalSet:
    """Columns that grow by rows.

    Each is one buffer that doubles, because a list of small batches fragments the heap and has to
    be copied to be used.
    """

    def __init__(self, rows: Rows | None = None, refusals: Sequence[str] = ()) -> None:
        self._buffers: Columns = {}
        self.curves: list[KeptCurves] = []  # as in `Rows`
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
        self.curves = self.curves if start else [KeptCurves() for _ in rows.curves]
        for kept, curves in zip(self.curves, rows.curves):
            kept.append(curves)
        self.count = stop
        self.names.update(rows.names)
        self.points += rows.points * (stop - start)

    def _grow(self, like: Columns, rows: int, device: torch.device) -> None:
        old, self._buffers = self._buffers, {}
        for name, column in like.items():
            real = torch.float32 if name in _ROUGH else torch.float64
            dtype = real if column.is_floating_point() else column.dtype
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
        curves = [kept.saved() for kept in self.curves]
        return {"columns": columns, "curves": curves, "points": self.points, **rest}

    def __setstate__(
        self, state: dict[str, Any], upgrade: Callable[[Columns], Columns] = dict
    ) -> None:
        ConformalSet.__init__(self, None, state["refusals"])
        if state["columns"]:
            columns = upgrade(unpack(*state["columns"]))
            sketches = columns.pop("sketch", None)
            unknown = torch.full_like(columns["high"], torch.nan)
            self.append(Rows({"end": unknown, "last": unknown} | columns, state["names"]))
            self.curves = [KeptCurves.of(saved) for saved in state.get("curves", ())]
            if sketches is not None:
                self.curves = _from_sketches(sketches)
        self.totals, self.points = state["totals"], state.get("points", 0)


def _from_sketches(sketches: Tensor) -> list[KeptCurves]:
    """Format version 3 kept 32 times and values of each curve, as [N, 2, 32] or [N, K, 2, 32]."""
    by_cause = sketches.unbind(1) if sketches.ndim == 4 else [sketches]
    points = sketches.shape[-1]
    return [KeptCurves([Batch(rows[:, 1], rows[:, 0], points, points)]) for rows in by_cause]


class Pooled(NamedTuple):
    """The conformal sets of all ranks, on the CPU."""

    columns: Columns
    names: Names
    points: float  # of a grid, on average
    totals: Tensor  # of subjects from older pickles
    device: torch.device
    curves: Sequence[KeptCurves] = ()  # as in `Rows`

    def subjects(self) -> Subjects:
        """Those whose weight is not 0."""
        given = Outcomes._make(map(self.columns.get, Outcomes._fields))
        checks = Checks()  # NaN gets this far without validation, and from a compiled `update`
        checks.within("curves at the subjects' durations", self.columns["high"])
        for name in {"weight", "entry"} & self.columns.keys():
            checks.within(name, self.columns[name], low=0)
        checks.run()
        require_weight(given)
        rows, outcomes = settle(given)
        columns = {name: column[rows] for name, column in self.columns.items()}
        low, high, end, last = (columns[name] for name in ("low", "high", "end", "last"))
        totals = self.totals
        for part in blocks(len(end), 1):
            own = end[part].isnan()
            known = part.start + (~own).nonzero()[:, 0] if own.any() else part
            totals = totals + unit_totals(
                end[known], last[known], high[known], outcomes.select(known), self.points
            )
        low.mul_(outcomes.event)  # in place, to spare a copy: nothing reads it of the censored
        scores = Intervals(low, high, outcomes.event, outcomes.weight)
        curves = self.curves[0].select(rows) if self.curves else None
        return Subjects(scores, outcomes, columns, self.names, totals, self.device, curves)


def pool(sets: Sequence[ConformalSet], device: torch.device) -> Pooled:
    parts = [Rows(one.columns(), one.names) for one in sets if one.count]
    require_subjects(len(parts), "Fitting a calibrator")
    _require_alike(*parts)
    columns = parts[0].columns
    if len(parts) > 1:
        columns = {name: torch.cat([part.columns[name] for part in parts]) for name in columns}
    names = {key: name for part in parts for key, name in part.names.items()}
    totals = torch.tensor([one.totals for one in sets], dtype=torch.float64, device="cpu").sum(0)
    points = sum(one.points for one in sets) / max(1, len(columns["end"]) - int(totals[0]))
    by_cause = zip(*(one.curves for one in sets if one.count))
    curves = [KeptCurves.joined(of_all_ranks) for of_all_ranks in by_cause]
    return Pooled(columns, names, points, totals, device, curves)


def _require_alike(first: Rows, *others: Rows) -> None:
    for other in others:
        if other.columns.keys() != first.columns.keys():
            name = min(first.columns.keys() ^ other.columns.keys(), key=_DERIVED.__contains__)
            raise ValueError(f"`{name}` must be given for every batch or for none, got a mix.")
        if other.columns["high"].shape[1:] != first.columns["high"].shape[1:]:
            raise ValueError("`incidence` must have the same causes in every batch.")
        titles = [rows.names["features"] for rows in (first, other) if "features" in rows.names]
        if titles[:1] != titles[-1:] or any(
            column.shape[1:] != first.columns[name].shape[1:]
            for name, column in other.columns.items()
        ):
            raise ValueError("`features` must have the same columns in every batch, in one order.")
