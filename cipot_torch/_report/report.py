"""The before-and-after report."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from .._state.formats import FORMAT_VERSION, check_version
from .._state.public_names import pickled_from
from . import figure, layout, tables

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Values = dict[str, float | None]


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
    horizons: list[dict[str, Any]] = field(default_factory=list)
    verdict: str | None = None  # "calibrated", "raw", "either" or "neither"; None without horizons
    advice: str = ""  # the verdict in words, and what to do next
    shares: dict[str, list[float]] = field(default_factory=dict)  # of scores, at each "level"

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain Python values that make valid JSON."""
        return _plain(vars(self))

    def plot(self) -> "Figure":
        """The calibration curves at each horizon, and the P-P plot. Needs the `plots` extra."""
        return figure.draw(self)

    def _repr_html_(self) -> str:
        return tables.as_html(layout.blocks(self))

    def __getstate__(self) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION, **vars(self)}

    def __setstate__(self, pickled: dict[str, Any]) -> None:
        fields = {"format_version": 1, **pickled}
        check_version(fields)
        del fields["format_version"]
        vars(self).update(vars(Report(0, 0, 0.0, {})), **fields)  # older ones lack some fields

    def __repr__(self) -> str:
        return tables.as_text(layout.blocks(self))


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {_key(key): _plain(member) for key, member in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(member) for member in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _key(key: Any) -> Any:
    key = key.item() if isinstance(key, np.number | np.bool_) else key
    finite = isinstance(key, float) and math.isfinite(key)
    return key if finite or key is None or isinstance(key, str | int) else str(key)
