"""How large a gap the data still allow. That no gap was found does not show that there is none.

A cell allows every risk in the 95% interval of its observed risk. It is *cleared* if all of those
lie within the margin of the predicted one. Curves are cleared only if every cell is, so the many
cells make a false clearance no likelier, and the intervals need no widening.
"""

from typing import Any, NamedTuple

from .findings import ABSOLUTE, Place, cells_of, margin_of
from .records import Cell, Horizon


class Bound(NamedTuple):
    """The largest gap that one cell allows."""

    place: Place
    subjects: int
    size: float | None  # None if the cell's follow-up ends too early to tell
    is_cleared: bool


class Allowance(NamedTuple):
    """What the data leave open about some curves, over all horizons."""

    bounds: list[Bound]  # of all cells: the largest first, and those without a size last
    mean_gap: float  # the largest ICI

    @property
    def overall(self) -> float | None:
        return next((bound.size for bound in self.bounds if bound.place.kind == "overall"), None)

    @property
    def worst(self) -> Bound:
        return self.bounds[0]

    @property
    def has_large_mean_gap(self) -> bool:
        return self.mean_gap >= ABSOLUTE

    @property
    def is_cleared(self) -> bool:
        return not self.has_large_mean_gap and all(bound.is_cleared for bound in self.bounds)

    def uncleared_groups(self) -> list[Bound]:
        """Each of the user's groups that is not cleared, at its worst horizon. The worst first."""
        by_label: dict[Any, Bound] = {}
        for bound in self.bounds:
            if bound.place.kind == "group" and not bound.is_cleared:
                by_label.setdefault(bound.place.label, bound)
        return list(by_label.values())


def allowance_of(horizons: list[Horizon], sides: list[str]) -> Allowance:
    """For the curves of one side, or for those of both together."""
    pairs = [(horizon, side) for horizon in horizons for side in sides]
    bounds = [
        _bound(horizon, side, place, cell)
        for horizon, side in pairs
        for place, cell in cells_of(horizon, side)
    ]
    bounds.sort(key=lambda bound: (bound.size is None, -(bound.size or 0)))
    return Allowance(bounds, max(horizon.sides[side].ici or 0.0 for horizon, side in pairs))


def _bound(horizon: Horizon, side: str, place: Place, cell: Cell) -> Bound:
    judged = cell.judged
    if judged.observed_interval is None:
        return Bound(place, cell.subjects, None, is_cleared=False)
    predicted = judged.predicted(side)
    risks = judged.observed_interval
    size = max(abs(risk - predicted) for risk in risks)
    is_cleared = all(abs(risk - predicted) < margin_of(horizon, predicted, risk) for risk in risks)
    return Bound(place, cell.subjects, size, is_cleared)
