"""The before-and-after report, and how it prints."""

import copy
from dataclasses import dataclass, field
from typing import Any

from .._state.formats import FORMAT_VERSION, check_version
from .._state.public_names import pickled_from

Values = dict[str, float | None]
_TITLES = {
    "cal_margin": "Cal_margin (lower)",
    "d_cal_p": "D-calibration p (higher)",
    "cal_ws": "Cal_ws (lower)",
    "c_index": "Harrell's C (higher)",
    "antolini": "Antolini's C (higher)",
    "ibs": "IBS (lower)",
    "mae_po": "MAE-PO (lower)",
    "tail_medians": "medians by the tail rule",
}


@pickled_from("cipot_torch")
@dataclass(repr=False)
class Report:
    """Metrics of raw and calibrated curves. One that is undefined is None, and `notes` says why."""

    subjects: int
    events: int
    horizon: float  # of the IBS
    raw: Values
    calibrated: Values | None = None
    change: dict[str, dict[str, float]] = field(default_factory=dict)  # value, low, high
    groups: dict[Any, dict[str, float]] = field(default_factory=dict)  # subjects, raw, calibrated
    notes: list[str] = field(default_factory=list)

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain Python values."""
        return copy.deepcopy(vars(self))

    def __getstate__(self) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION, **vars(self)}

    def __setstate__(self, pickled: dict[str, Any]) -> None:
        fields = {"format_version": 1, **pickled}
        check_version(fields)
        del fields["format_version"]
        vars(self).update(fields)

    def __repr__(self) -> str:
        sides = {"raw": self.raw, **({"calibrated": self.calibrated} if self.calibrated else {})}
        rows = [["metric (better)", *sides, "change [95% interval]" if self.change else ""]]
        for name in self.raw:
            change = ""
            if name in self.change:
                change = "{value:+.2g} [{low:+.2g}, {high:+.2g}]".format(**self.change[name])
            rows.append([_TITLES[name], *(_number(side[name]) for side in sides.values()), change])
        for label, values in self.groups.items():
            title = f"Cal_margin in {label!r}, n={values['subjects']:,}"
            rows.append([title, *(_number(values[side]) for side in sides), ""])
        widths = [max(map(len, column)) for column in zip(*rows)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        head = f"{self.subjects:,} subjects, {self.events:,} events; IBS up to {self.horizon:.4g}"
        return "\n".join([head, *lines, *self.notes])


def _number(value: float | None) -> str:
    if value is None:
        return "n/a"
    return f"{value:,}" if isinstance(value, int) else f"{value:.4g}"
