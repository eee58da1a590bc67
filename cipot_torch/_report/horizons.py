"""Predicted against observed risk at each horizon, as plain values. In float64 on the CPU."""

from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from .._tensors import quantiles, sort_floats
from ..metrics import UndefinedMetricError
from ..metrics._brier import weighted_errors
from ..metrics._horizon import calibration_at
from ..metrics._kaplan_meier import RiskTable, Steps, risk_table
from ..metrics._observed import Z, observe
from ..metrics._ranking import auroc_with_error

Entry = dict[str, Any]
_GROUP_COUNTS, _EVENTS_IN_A_GROUP, _SUBJECTS_IN_A_GROUP = (10, 5, 4, 3, 2), 20, 40


def default_times(event: Tensor, duration: Tensor, grid_end: float) -> list[float]:
    """Up to three times among the events, on the grid, and while a tenth is still observed."""
    ordered = sort_floats(duration)[0]
    last = min(float(ordered[-max(min(5, len(ordered)), len(ordered) // 10)]), grid_end)
    times = sort_floats(duration[event & (duration <= last) & (duration > 0)])[0]
    if len(times) == 0:
        return [min(float(ordered[len(ordered) // 2]), grid_end)]
    chosen = times[[int(share * (len(times) - 1)) for share in (0.3, 0.6, 0.95)]].tolist()
    if len(times.unique()) < len(times) / 2:
        return sorted(set(chosen))  # between the ticks of rounded durations, nothing is observed
    return sorted({own if (near := float(f"{own:.2g}")) > last else near for own in chosen})


class Horizons:
    def __init__(
        self, event: Tensor, duration: Tensor, censoring: Steps, groups: dict[Any, Tensor]
    ) -> None:
        self._event, self._duration, self._censoring = event, duration, censoring
        self._groups = {label: (rows, self._table(rows)) for label, rows in groups.items()}

    def entry(self, at: float, sides: dict[str, Tensor]) -> tuple[Entry, Tensor | None]:
        """For S(at) of each side. Also each subject's part in the change of the Brier score."""
        entry: Entry = {"at": at, "raw": None, "calibrated": None}
        errors = {}
        for side, survival in sides.items():
            entry[side] = found = asdict(calibration_at(survival, self._event, self._duration, at))
            del found["at"]
            entry["events"] = found.pop("events")
            errors[side] = self._add_scores(found, survival, at)
            members = _risk_groups(survival, entry["events"])
            found["risk_groups"] = [_cell(self._table(rows), at, sides, rows) for rows in members]
            edges = torch.linspace(0, float(quantiles(1 - survival, [0.995])) or 1, 41).double()
            counts = torch.bucketize(1 - survival, edges[1:-1]).bincount(minlength=40)
            found["spread"] = {"edges": edges.tolist(), "subjects": counts.tolist()}
        entry["overall"] = _cell(self._table(slice(None)), at, sides, slice(None))
        entry["groups"] = {
            label: _cell(table, at, sides, rows) for label, (rows, table) in self._groups.items()
        }
        raw, calibrated = errors["raw"], errors.get("calibrated")
        change = None if raw is None or calibrated is None else calibrated - raw
        entry["brier_change"] = None if change is None else mean_with_interval(change)
        return entry, change

    def _table(self, rows: Tensor | slice) -> RiskTable:
        return risk_table(self._event[rows], self._duration[rows])

    def _add_scores(self, found: Entry, survival: Tensor, at: float) -> Tensor | None:
        outcomes, time = (self._event, self._duration), survival.new_tensor([at])
        found |= dict.fromkeys(["brier", "brier_interval", "auroc", "auroc_interval"])
        try:
            value, error = map(float, auroc_with_error(-survival, *outcomes, at, self._censoring))
            found["auroc"] = value
            found["auroc_interval"] = max(0.0, value - Z * error), min(1.0, value + Z * error)
        except UndefinedMetricError as undefined:
            found["notes"].append(str(undefined))
        if self._censoring.before(time) == 0:
            found["notes"].append("The training outcomes end too early for a Brier score.")
            return None
        errors = weighted_errors(*outcomes, time, self._censoring)(survival[:, None], slice(None))
        value, low, high = mean_with_interval(errors).values()
        found["brier"], found["brier_interval"] = value, (max(0.0, low), high)
        return errors[:, 0]


def mean_with_interval(parts: Tensor) -> dict[str, float]:
    value, error = float(parts.mean()), Z * float(parts.std(correction=0)) / len(parts) ** 0.5
    return {"value": value, "low": value - error, "high": value + error}


def _risk_groups(survival: Tensor, events: int) -> list[Tensor]:
    """From the lowest risk to the highest. Equal predictions stay together."""
    most = min(events // _EVENTS_IN_A_GROUP, len(survival) // _SUBJECTS_IN_A_GROUP)
    count = next((count for count in _GROUP_COUNTS if count <= most), 1)
    edges = sort_floats(-survival)[0][torch.arange(1, count) * len(survival) // count]
    slots = torch.searchsorted(edges, -survival, right=True)
    members = [(slots == slot).nonzero()[:, 0] for slot in slots.unique()]
    return members if len(members) > 1 else []


def _cell(table: RiskTable, at: float, sides: dict[str, Tensor], rows: Tensor | slice) -> Entry:
    """Some subjects' observed risk, and the mean risk that each side predicts for them."""
    seen = observe(table, at)
    return {
        "subjects": int(table.at_risk[0]),
        "observed": seen and seen.risk,
        "observed_interval": seen and seen.interval,
        "effective_subjects": seen and seen.worth,
        **{side: float(1 - survival[rows].mean()) for side, survival in sides.items()},
    }
