"""Which curves to use, judged by observed risks and not by what a calibrator optimises.

A gap is *possible* if it is beyond noise and its estimate passes the margin. It is *shown* if the
data also rule out that it lies within the margin. A calibrator is never exact, and the largest of
thirty noisy cells always looks large, so only a shown gap refuses calibrated curves.
"""

import math
from collections.abc import Iterator
from statistics import NormalDist
from typing import Any, Literal, NamedTuple

from .records import Cell, Change, Horizon

FALSE_ALARMS = 0.05  # the chance that noise alone gives a gap in any cell of a side
ABSOLUTE = 0.05  # a gap of this much risk matters
# So does this factor, if the gap is this share of the overall risk.
RELATIVE, OF_OVERALL = 1.25, 0.2
LOST_AUROC = 0.02
_FEWEST_EVENTS = 100  # to show that there is no gap


class Place(NamedTuple):
    at: float
    kind: Literal["overall", "raw", "calibrated", "group"]  # the middle two: that side's risk group
    label: Any = None  # the user's, or the risk group's number and their count


class Gap(NamedTuple):
    side: str
    place: Place
    cell: Cell
    size: float
    shown: bool


class Findings(NamedTuple):
    faults: list[str]  # likely mistakes, and fits that failed
    gaps: dict[str, list[Gap]]  # for each side: shown ones first, then by size
    lost: list[Horizon]  # where calibration cost discrimination
    brier: Literal["better", "worse"] | None
    events: int
    conclusive: bool
    blind: bool  # the raw model is not seen to discriminate at any horizon
    unit: str | None = None  # of time, for the wording

    @property
    def verdict(self) -> str:
        raw, calibrated = self.gaps["raw"], self.gaps.get("calibrated")
        if self.faults:
            return "neither"
        if calibrated is None:
            return "neither" if raw else "raw"
        harmful = self.lost or self.brier == "worse" or self.shown("calibrated")
        if harmful or (calibrated and not raw):
            return "neither" if self.shown("raw") else "raw"
        return "calibrated" if raw or self.brier == "better" else "either"

    def shown(self, side: str) -> list[Gap]:
        return [gap for gap in self.gaps.get(side, []) if gap.shown]


def find(
    horizons: list[Horizon], brier_change: Change | None, faults: list[str], causes: int = 1
) -> Findings:
    """A model of several `causes` gets a report for each, and they share `FALSE_ALARMS`."""
    brier: Literal["better", "worse"] | None = None
    # The Brier score's weights assume that censoring does not depend on the risk.
    if brier_change and not any(horizon.overall.adjusted for horizon in horizons):
        brier = "better" if brier_change.high < 0 else "worse" if brier_change.low > 0 else None
    intervals = [horizon.raw.auroc_interval for horizon in horizons if horizon.raw.auroc_interval]
    return Findings(
        faults,
        {side: _gaps(horizons, side, FALSE_ALARMS / causes) for side in horizons[0].sides},
        [h for h in horizons if (own := h.auroc_change) and _is_loss(own)],
        brier,
        max(horizon.events for horizon in horizons),
        is_conclusive(horizons),
        bool(intervals) and all(low <= 0.5 for low, _ in intervals),
    )


def is_conclusive(horizons: list[Horizon]) -> bool:
    widest = max(high - low for low, high in (h.raw.observed_interval for h in horizons))
    return max(h.events for h in horizons) >= _FEWEST_EVENTS and widest <= 3 * ABSOLUTE


def _is_loss(change: Change) -> bool:
    return change.value < -LOST_AUROC and change.high < 0


def _cells(horizon: Horizon, side: str) -> Iterator[tuple[Place, Cell]]:
    """Calibrated risks are tested in the raw risk groups too: their own may hide a lost order."""
    yield Place(horizon.at, "overall"), horizon.overall
    own = horizon.sides[side].risk_groups
    groupings: dict[Any, list[Cell]] = {side: own}
    if horizon.raw.risk_groups != own:
        groupings["raw"] = horizon.raw.risk_groups
    for kind, cells in groupings.items():
        for number, cell in enumerate(cells, 1):
            yield Place(horizon.at, kind, (number, len(cells))), cell
    for name, cell in horizon.groups.items():
        yield Place(horizon.at, "group", name), cell


def _gaps(horizons: list[Horizon], side: str, chance: float) -> list[Gap]:
    """Both tests are likelihood ratios, and all cells share the `chance` of a false alarm."""
    tested = [
        (place, cell.judged, seen, horizon.overall.judged.observed or 0.0)
        for horizon in horizons
        for place, cell in _cells(horizon, side)
        if (seen := cell.judged.observed) is not None
    ]
    one_sided, two_sided = (NormalDist().inv_cdf(chance / k / len(tested)) for k in (1, 2))
    gaps = []
    for place, cell, seen, overall in tested:
        predicted, count = getattr(cell, side), cell.effective_subjects or 0.0
        by_factor = abs(predicted * (RELATIVE if seen > predicted else 1 / RELATIVE) - predicted)
        margin = min(ABSOLUTE, max(by_factor, OF_OVERALL * overall))
        size, moved = abs(seen - predicted), predicted + math.copysign(margin, seen - predicted)
        if size >= margin and _surprise(seen, predicted, count) > two_sided**2:
            gaps.append(Gap(side, place, cell, size, _surprise(seen, moved, count) > one_sided**2))
    return sorted(gaps, key=lambda gap: (not gap.shown, -gap.size))


def _surprise(seen: float, predicted: float, count: float) -> float:
    """Twice the binomial log likelihood ratio."""
    predicted = min(max(predicted, 1e-6), 1 - 1e-6)
    pairs = (seen, predicted), (1 - seen, 1 - predicted)
    return 2 * count * sum(a * math.log(a / b) for a, b in pairs if a > 0)
