"""What a report knows about one horizon. `Report.horizons` holds these as plain dicts."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

from ..metrics._observed import Interval


@dataclass
class Change:
    """Calibrated less raw, with its paired 95% interval."""

    value: float
    low: float
    high: float


@dataclass
class Cell:
    """Some subjects' observed risk, and the mean risk that each side predicts for them."""

    subjects: int
    observed: float | None  # None if their follow-up ends too early
    observed_interval: Interval | None
    effective_subjects: float | None
    raw: float
    calibrated: float | None = None
    adjusted: "Cell | None" = None  # the mean over risk groups, where censoring depends on risk

    @property
    def judged(self) -> "Cell":
        return self.adjusted or self

    @staticmethod
    def of(saved: dict[str, Any]) -> "Cell":
        adjusted = saved.get("adjusted")
        return replace(Cell(**saved), adjusted=Cell.of(adjusted) if adjusted else None)


@dataclass
class Side:
    """The raw or the calibrated risks: the fields of `horizon_calibration`, and some more."""

    observed: float
    observed_interval: Interval
    expected: float
    ratio: float | None
    ratio_interval: Interval | None
    slope: float | None
    slope_interval: Interval | None
    ici: float | None
    ici_interval: Interval | None
    e50: float | None
    e90: float | None
    curve: dict[str, list[float]] | None
    notes: list[str]
    brier: float | None = None
    brier_interval: Interval | None = None
    auroc: float | None = None
    auroc_interval: Interval | None = None
    risk_groups: list[Cell] = field(default_factory=list)
    spread: dict[str, list[float]] = field(default_factory=dict)  # "edges", and "subjects" between

    @staticmethod
    def of(saved: dict[str, Any]) -> "Side":
        return replace(Side(**saved), risk_groups=[*map(Cell.of, saved["risk_groups"])])


@dataclass
class Horizon:
    at: float
    raw: Side
    calibrated: Side | None
    events: int
    overall: Cell
    groups: dict[Any, Cell]
    brier_change: Change | None = None
    auroc_change: Change | None = None
    net_benefit: dict[str, list[float]] | None = None  # of each side and "all", by "threshold"

    @property
    def sides(self) -> dict[str, Side]:
        return {"raw": self.raw} | ({"calibrated": self.calibrated} if self.calibrated else {})

    def to_dict(self) -> dict[str, Any]:
        def entries(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
            found = dict(pairs)
            if "effective_subjects" in found:  # a cell lists only what it has
                absent = [name for name in ("calibrated", "adjusted") if found[name] is None]
                return {name: value for name, value in pairs if name not in absent}
            return found

        return asdict(self, dict_factory=entries)

    @staticmethod
    def of(saved: dict[str, Any]) -> "Horizon":
        readers: dict[str, Any] = {
            **dict.fromkeys(["raw", "calibrated"], Side.of),
            **dict.fromkeys(["brier_change", "auroc_change"], lambda own: Change(**own)),
            "overall": Cell.of,
            "groups": lambda own: {name: Cell.of(cell) for name, cell in own.items()},
        }
        return Horizon(**saved | {k: read(saved[k]) for k, read in readers.items() if saved.get(k)})
