"""Observed beside predicted risk in sets of subjects. In float64 on the CPU."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .._statistics.cox import RiskSets
from .._statistics.outcomes import Outcomes
from .._statistics.risk_tables import cohort_weights
from .._support.tensors import dense_ranks, in_order, mean_of
from ..metrics._observed import Z, observe
from .records import Cell

_GROUP_COUNTS, _EVENTS_IN_A_GROUP, _SUBJECTS_IN_A_GROUP = (10, 5, 4, 3, 2), 20, 40
_MOST_STRATA, _SUBJECTS_IN_A_STRATUM = 10, 30


class Cells:
    """At one horizon, for S(at) of each side."""

    def __init__(self, outcomes: Outcomes, at: float, sides: dict[str, Tensor]) -> None:
        self._outcomes, self._at, self._sides = outcomes, at, sides
        self._ranked = [*sides.values()][-1]
        dropped = ~outcomes.ended & (outcomes.duration < at)
        self._adjust = _dropout_follows(
            self._ranked, outcomes._replace(event=dropped, competing=None)
        )

    def of(self, rows: Tensor) -> Cell:
        cell = self._plain(rows)
        if not self._adjust:
            return cell
        # Strata are no finer than twentieths of everyone, inside which the risk varies little.
        share = math.ceil(2 * _MOST_STRATA * len(rows) / len(self._ranked))
        count = min(_MOST_STRATA, share, len(rows) // _SUBJECTS_IN_A_STRATUM)
        strata, weight = (
            _split(self._ranked[rows], count),
            cohort_weights(self._outcomes.select(rows), self._at),
        )
        sizes = [len(own) if weight is None else float(weight[own].sum()) for own in strata]
        return replace(cell, adjusted=_mean([self._plain(rows[own]) for own in strata], sizes))

    def by_risk(self, side: str, events: int) -> list[Cell]:
        """From the lowest risk to the highest."""
        most = min(events // _EVENTS_IN_A_GROUP, len(self._ranked) // _SUBJECTS_IN_A_GROUP)
        count = next((count for count in _GROUP_COUNTS if count <= most), 1)
        return [self.of(rows) for rows in _split(self._sides[side], count)]

    def _plain(self, rows: Tensor) -> Cell:
        outcomes = self._outcomes.select(rows)
        seen, weight = observe(outcomes, self._at), cohort_weights(outcomes, self._at)
        risks = [float(1 - mean_of(survival[rows], weight)) for survival in self._sides.values()]
        if seen is None:
            return Cell(len(rows), None, None, None, *risks)  # type: ignore[arg-type]
        return Cell(len(rows), seen.risk, seen.interval, seen.worth, *risks)  # type: ignore[arg-type]


def _split(survival: Tensor, count: int) -> list[Tensor]:
    """The rows of up to `count` groups, or of none if that is one. Equal risks stay together."""
    places = torch.arange(1, max(1, count)) * len(survival) // max(1, count)
    slots = torch.searchsorted(in_order(-survival)[places], -survival, right=True)
    members = slots.argsort(stable=True).split(slots.bincount().tolist())
    members = tuple(rows for rows in members if len(rows))
    return list(members) if len(members) > 1 else []


def _dropout_follows(survival: Tensor, dropouts: Outcomes) -> bool:
    """Cox's score test for a trend of censoring in the rank of the risk, at 1%."""
    if dropouts.event.sum() < 10:
        return False
    sets, ranks = RiskSets(dropouts), dense_ranks(survival)[0].double()
    x = (ranks / ranks.max().clamp(min=1))[sets.order]
    sums = sets.sums(torch.stack([torch.ones_like(x), x, x * x], 1), efron=False)
    mean, square = (sums[:, 1:] / sums[:, :1]).unbind(1)
    score, variance = (
        sets.weights @ (x[sets.events] - mean),
        sets.weights.square() @ (square - mean**2),
    )
    return bool(score**2 > 2.58**2 * variance + 1e-9)


def _mean(parts: list[Cell], masses: list[float]) -> Cell | None:
    """Over the strata that are followed long enough, for observed and predicted risks alike."""
    known = [part for part in parts if part.observed is not None]
    mass = torch.tensor([m for m, part in zip(masses, parts) if part.observed is not None]).double()
    if not mass.any():
        return None
    rows = [[c.subjects, c.observed, c.effective_subjects, c.raw, c.calibrated or 0] for c in known]
    sizes, seen, worth, *predicted = torch.tensor(rows, dtype=torch.float64).T
    shares, steadied = mass / mass.sum(), (seen * worth + 0.5) / (worth + 1)
    variance = float(shares.square() @ (steadied * (1 - steadied) / worth.clamp(min=1e-9)))
    risk, centre = min(1.0, float(shares @ seen)), float(shares @ steadied)
    raw, calibrated = (float(shares @ own) for own in predicted)
    return Cell(
        int(sizes.sum()),
        risk,
        (max(0.0, risk - Z * variance**0.5), min(1.0, risk + Z * variance**0.5)),
        centre * (1 - centre) / variance,
        raw,
        None if known[0].calibrated is None else calibrated,
    )
