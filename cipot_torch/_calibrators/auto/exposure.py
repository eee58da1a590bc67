"""Subjects on the scale of the raw cumulative hazard H = -log(score), cut into bins.

A subject is exposed in each bin that it passed, and may have an event in its last. If the
calibrated hazard is the raw one times exp(f), the likelihood is a Poisson regression's.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._scores import Intervals
from ..._tensors import quantiles

FLOOR = 1e-6  # a lower score means that the subject outlived its curve
END = -math.log(FLOOR)
_MOST_BINS, _EVENTS_IN_A_BIN = 12, 8


class Hazards(NamedTuple):
    """An event lies between `low` and `high`, which differ if its time is rounded."""

    low: Tensor
    high: Tensor
    event: Tensor


def to_hazards(scores: Intervals) -> Hazards:
    event = scores.event & (scores.high > FLOOR)
    low, high = (-score.clamp(min=FLOOR).log() for score in (scores.high, scores.low))
    return Hazards(low, torch.where(event & (high > low + 1e-9), high, low), event)


def bin_edges(hazards: Hazards) -> Tensor:
    """From 0 to `END`: quantiles of the events, finer at both ends, then steps up to the floor."""
    middle = (hazards.low + hazards.high) / 2
    found = middle[hazards.event & (middle > FLOOR)]
    if len(found) == 0:
        return torch.tensor([0, END], dtype=torch.float64)
    bins = min(_MOST_BINS, max(2, len(found) // _EVENTS_IN_A_BIN))
    steps = [1 / 9, 1 / 3, *range(1, bins), bins - 1 / 3, bins - 1 / 9]
    inner = quantiles(found, [step / bins for step in steps])
    beyond = inner[-1] * (END / inner[-1]) ** torch.tensor([0.15, 0.4], dtype=torch.float64)
    edges = torch.cat([inner, beyond, inner.new_tensor([END])])
    distinct = edges[1:] > 1.001 * edges[:-1]
    return torch.cat([edges.new_zeros(1), edges[:-1][distinct], edges[-1:]])


class ExposureTable:
    """Sums over points, in cells of an anchor and a bin.

    A point is a subject, or the piece of a rounded event that lies in one bin.
    """

    def __init__(self, hazards: Hazards, anchor: Tensor, edges: Tensor, anchors: int) -> None:
        self.widths, self.shape = edges.diff(), (anchors, len(edges) - 1)
        self.subject, (low, high, self.event) = torch.arange(len(anchor)), hazards
        self.rounded = bool((high > low).any())
        last = torch.searchsorted(edges[1:-1], high)
        if self.rounded:
            first = torch.searchsorted(edges[1:-1], low, right=True).minimum(last)
            pieces = last - first + 1
            self.subject = own = self.subject.repeat_interleave(pieces)
            self._first = (pieces.cumsum(0) - pieces)[own]
            last = first[own] + torch.arange(len(own)) - self._first
            low, anchor, self.event = low[own].maximum(edges[last]), anchor[own], self.event[own]
            self._span = (high[own].minimum(edges[last + 1]) - low).clamp(min=1e-300)
        self.cell = anchor * len(self.widths) + last
        self.partial = self._start = low - edges[last]

    def sums(self, terms: Tensor) -> Tensor:
        """[anchors, bins, ...] of `terms` [points, ...], each in its point's last bin."""
        size = math.prod(self.shape)
        if terms.ndim == 1:
            return torch.bincount(self.cell, terms, size).view(self.shape)
        totals = terms.new_zeros(size, terms.shape[1]).index_add_(0, self.cell, terms)
        return totals.view(*self.shape, -1)

    def exposure(self, terms: Tensor) -> Tensor:
        """The same, of `terms` times the point's exposure in every bin."""
        ending, spare = self.sums(terms), (None,) * (terms.ndim - 1)
        later = ending.flip(1).cumsum(1).flip(1) - ending
        whole = later.clamp(min=0) if terms.ndim == 1 else later
        return whole * self.widths[:, *spare] + self.sums(terms * self.partial[:, *spare])

    def cumulative(self, rate: Tensor) -> Tensor:
        """[points]: the calibrated H, for hazard ratios `rate` [anchors, bins]."""
        before = pad((rate * self.widths).cumsum(1)[:, :-1], (1, 0)).flatten()
        return before[self.cell] + rate.flatten()[self.cell] * self.partial

    def expect(self, log_rate: Tensor, shift: Tensor) -> Tensor:
        """[points]: EM's share of each piece under the present fit. Moves each to its mean."""
        if not self.rounded:
            return torch.ones_like(self.partial)
        self.partial = self._start
        before = self.cumulative(log_rate.exp()) * shift.exp()
        inside = ((log_rate.flatten()[self.cell] + shift).exp() * self._span).clamp(min=1e-300)
        mean = torch.where(inside < 1e-4, 0.5, 1 / inside - 1 / inside.expm1())
        self.partial = self._start + mean * self._span
        chance = (before[self._first] - before).exp() * -(-inside).expm1()
        return chance / torch.bincount(self.subject, chance)[self.subject]
