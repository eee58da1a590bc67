"""The fields of a report, which its layout and its figure read."""

from dataclasses import dataclass, field
from typing import Any

from .records import Horizon

Values = dict[str, float | None]


@dataclass(repr=False)
class Contents:
    subjects: int
    events: int
    horizon: float
    raw: Values
    calibrated: Values | None = None
    change: dict[str, dict[str, float]] = field(default_factory=dict)
    groups: dict[Any, dict[str, float]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    horizons: list[dict[str, Any]] = field(default_factory=list)
    verdict: str | None = None
    advice: str = ""
    shares: dict[str, list[float]] = field(default_factory=dict)
    cautions: list[str] = field(default_factory=list)
    conclusive: bool = False
    time_unit: str | None = None
    given: float | None = None
    cause: int | None = None
    at_risk: list[dict[str, float]] = field(default_factory=list)


def horizons_of(report: Contents) -> list[Horizon]:
    return [Horizon.of(saved) for saved in report.horizons]
