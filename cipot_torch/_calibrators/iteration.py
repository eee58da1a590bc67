"""Iterated censoring: the heights of a map with fixed knots that best explain weighted intervals.

A map gives each segment between its knots a mass, and has one more at exactly 0, which is g(0).
EM repeats

    mass <- (subjects spread over their intervals by `mass` + prior) / (subjects + prior).

Under heavy censoring that takes thousands of steps, so Newton's method finds the same fixed
point, and backs off towards EM's step whenever its own would lower the likelihood.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._kernels.reference.maps import Map
from .._state.fits import MapFit
from .._statistics.scores import Intervals
from .._support.progress import counted
from .._support.tensors import blocks
from .._support.warnings import warn

PRIOR = 10.0  # subjects who hold a map near the identity; see `benchmarks.simulation --tune`
MOST_STEPS = 200
TOLERANCE = 1e-11


def iterated_map(scores: Intervals, knots: Tensor, levels: Tensor) -> MapFit:
    """On the distinct ones of `knots` [L + 2]. Its last point repeats, so that all maps stack."""
    distinct = knots.unique()
    padding = knots.new_ones(len(knots) - len(distinct))
    heights = torch.cat([iterate(scores, distinct, distinct, PRIOR), padding])
    knots = torch.cat([distinct, padding])
    percentiles = Map(knots[None], heights[None]).invert(levels[None])[0]
    return MapFit(knots=knots, heights=heights, percentiles=percentiles)


def iterate(
    scores: Intervals, knots: Tensor, toward: Tensor, prior: float, weight: Tensor | None = None
) -> Tensor:
    """[K] heights at the distinct `knots`, held near the heights `toward` by `prior` subjects."""
    data = _Data.of(scores, knots, prior * toward.diff(prepend=toward.new_zeros(1)), weight)
    total = data.counts.sum() + sum(spans.weight.sum() for spans in data.spans)

    def normalised(mass: Tensor) -> Tensor:
        mass = mass.clamp(min=1e-200) * data.is_live
        return mass / mass.sum()

    mass = normalised(data.counts + (total - data.counts.sum()) / len(knots))
    best_likelihood = -torch.inf
    em_mass = mass
    for _ in counted("Fitting", range(MOST_STEPS)):
        likelihood, counts, curvature = data.expectation(mass)
        if not likelihood >= best_likelihood - 1e-12 * total:
            mass = (mass + 3 * em_mass) / 4
            continue
        best_likelihood = likelihood.item()
        em_mass = normalised(counts)
        gradient = counts - total * mass
        step = _solve(curvature + gradient.neg().clamp(min=0).diag(), gradient)
        if max((mass * step).abs().max(), gradient.abs().max() / total) < TOLERANCE:
            break
        newton_mass = mass * (1 + step).clamp(min=0.01)
        # Newton's step only doubles a mass that is far too small, where EM's is right at once.
        mass = normalised(newton_mass.maximum(em_mass * (em_mass > 2 * mass)))
    else:
        warn(
            f"Iterated censoring did not settle in {MOST_STEPS} steps. The map is valid but may "
            "correct too little. Use fewer levels, or check it with `evaluate`."
        )
    heights = em_mass.cumsum(0)
    return heights / heights[-1]


class _Spans(NamedTuple):
    """Each interval covers part of its first and last segments, and all of those between."""

    first: Tensor
    last: Tensor
    of_first: Tensor  # the share of that segment
    of_last: Tensor
    weight: Tensor


class _Expectation(NamedTuple):
    log_likelihood: Tensor
    counts: Tensor  # [K]: the subjects that each segment is expected to hold
    curvature: Tensor  # [K, K], for steps relative to the masses


class _Data(NamedTuple):
    counts: Tensor  # [K]: of the prior, and of the subjects who lie inside one segment
    spans: list[_Spans]  # the others, in blocks
    is_live: Tensor  # [K]: 1 for a segment that may have a mass

    @staticmethod
    def of(scores: Intervals, knots: Tensor, counts: Tensor, weight: Tensor | None) -> "_Data":
        """`counts` has the prior's, and is added to."""
        weight = torch.ones_like(scores.low) if weight is None else weight
        if (sampling := scores.by_effective_count().weight) is not None:
            weight = weight * sampling
        is_live = torch.ones_like(knots)
        # Censoring alone must not open a mass at 0.
        is_live[0] = counts[0] + weight[scores.high == 0].sum() > 0
        across_segments = []
        for part in blocks(len(weight), 1):
            spans = _spans(scores.select(part), weight[part], knots, bool(is_live[0]))
            is_inside = spans.first >= spans.last
            counts += torch.bincount(spans.last, spans.weight * is_inside, len(knots))
            rows = (~is_inside).nonzero()[:, 0]
            if len(rows):
                across_segments.append(_Spans(*(column[rows] for column in spans)))
        return _Data(counts, across_segments, is_live)

    def expectation(self, mass: Tensor) -> _Expectation:
        log_likelihood = self.counts @ mass.clamp(min=1e-300).log()
        total = _Expectation(log_likelihood, self.counts, self.counts.diag())
        for spans in self.spans:
            total = _Expectation(*map(torch.add, total, _expectation(spans, mass)))
        return total


def _spans(scores: Intervals, weight: Tensor, knots: Tensor, mass_at_zero: bool) -> _Spans:
    last = torch.searchsorted(knots, scores.high.contiguous())
    first = torch.searchsorted(knots, scores.low.contiguous(), right=True).clamp(max=len(knots) - 1)
    widths = knots.diff(prepend=knots.new_full((1,), -1))
    of_first = (knots[first] - scores.low) / widths[first]
    of_last = (scores.high - knots[last - 1]) / widths[last]
    # A censored subject's interval starts at 0, and it alone covers a mass there.
    first = first * scores.event if mass_at_zero else first
    return _Spans(first, last, of_first, of_last, weight)


def _expectation(spans: _Spans, mass: Tensor) -> _Expectation:
    """In N + K ** 2 steps: sums by first and last segment, then cumulative sums over both.

    With c as the mass that a subject's interval covers, the counts need sums of weight / c over
    the subjects who cover a segment, and the curvature sums of weight / c^2 over those who cover
    two. Only positive terms are added, since masses may differ by hundreds of orders of magnitude.
    """
    first, last, of_first, of_last, weight = spans
    size = len(mass)
    cell = first * size + last

    def table(terms: Tensor) -> Tensor:
        """[K, K]: sums by first and last segment."""
        return torch.bincount(cell, terms, size * size).view(size, size)

    def starting_before(sums: Tensor) -> Tensor:
        return pad(sums[:-1].cumsum(0), (0, 0, 1, 0))

    def ending_after(sums: Tensor) -> Tensor:
        return pad(sums[:, 1:].flip(1).cumsum(1).flip(1), (0, 1))

    def by_segment(across: Tensor, at_first: Tensor, at_last: Tensor) -> Tensor:
        ends = torch.bincount(first, at_first, size) + torch.bincount(last, at_last, size)
        return starting_before(across).diag() + ends

    between = pad(mass.expand(size, size).triu(1)[:, :-1].cumsum(1), (1, 0)).flatten()
    covered = (of_first * mass[first] + between[cell] + of_last * mass[last]).clamp_(min=1e-290)
    once = weight / covered
    counts = by_segment(ending_after(table(once)), once * of_first, once * of_last)

    twice = weight / covered.clamp(min=1e-140).square()
    across = ending_after(table(twice))
    at_first = twice * of_first
    at_last = twice * of_last
    pairs = starting_before(across + table(at_last)) + ending_after(table(at_first))
    pairs = (pairs + table(at_first * of_last)).triu(1)
    curvature = pairs + pairs.T + by_segment(across, at_first * of_first, at_last * of_last).diag()
    return _Expectation(weight @ covered.log(), counts * mass, curvature * mass * mass[:, None])


def _solve(matrix: Tensor, vector: Tensor) -> Tensor:
    """`matrix^-1 vector`, after scaling the diagonal to 1."""
    scale = matrix.diag().clamp(min=1e-250).rsqrt()
    ridge = 1e-12 * torch.eye(len(vector), dtype=vector.dtype)
    return scale * torch.linalg.solve(matrix * scale * scale[:, None] + ridge, vector * scale)
