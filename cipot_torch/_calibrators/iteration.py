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

from .._statistics.scores import Intervals
from .._support.progress import counted
from .._support.tensors import blocks
from .._support.warnings import warn

MOST_STEPS = 200
TOLERANCE = 1e-11


def iterate(
    scores: Intervals, knots: Tensor, toward: Tensor, prior: float, weight: Tensor | None = None
) -> Tensor:
    """Heights at the distinct `knots`, held near the heights `toward` by `prior` subjects."""
    counts = prior * toward.diff(prepend=toward.new_zeros(1))
    weight = torch.ones_like(scores.low) if weight is None else weight
    if (sampling := scores.by_effective_count().weight) is not None:
        weight = weight * sampling
    live = torch.ones_like(knots)
    # Censoring alone must not open a mass at 0.
    live[0] = counts[0] + weight[scores.high == 0].sum() > 0
    spread = []
    for part in blocks(len(weight), 1):
        spans = _spans(scores.select(part), weight[part], knots, bool(live[0]))
        # A subject inside one segment is counted there once and for all.
        inside = spans.first >= spans.last
        counts += torch.bincount(spans.last, spans.weight * inside, len(knots))
        rows = (~inside).nonzero()[:, 0]
        spread += [_Spans(*(column[rows] for column in spans))] if len(rows) else []
    total = counts.sum() + sum(spans.weight.sum() for spans in spread)

    def expect(mass: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The log likelihood, the subjects in each segment, and the curvature in relative steps."""
        value, found, curvature = counts @ mass.clamp(min=1e-300).log(), counts, counts.diag()
        for spans in spread:
            own = _expect(spans, mass)
            value, found, curvature = value + own[0], found + own[1], curvature + own[2]
        return value, found, curvature

    def normal(mass: Tensor) -> Tensor:
        mass = mass.clamp(min=1e-200) * live
        return mass / mass.sum()

    mass = normal(counts + (total - counts.sum()) / len(knots))
    best, fallback = -torch.inf, mass
    for _ in counted("Fitting", range(MOST_STEPS)):
        value, found, curvature = expect(mass)
        if not value >= best - 1e-12 * total:
            mass = (mass + 3 * fallback) / 4
            continue
        best, fallback = value.item(), normal(found)
        gradient = found - total * mass
        step = _solve(curvature + gradient.neg().clamp(min=0).diag(), gradient)
        if max((mass * step).abs().max(), gradient.abs().max() / total) < TOLERANCE:
            break
        # Newton's step only doubles a mass that is far too small, where EM's is right at once.
        mass = normal((mass * (1 + step).clamp(min=0.01)).maximum(fallback * (fallback > 2 * mass)))
    else:
        warn(
            f"Iterated censoring did not settle in {MOST_STEPS} steps. The map is valid but may "
            "correct too little. Use fewer levels, or check it with `evaluate`."
        )
    heights = fallback.cumsum(0)
    return heights / heights[-1]


class _Spans(NamedTuple):
    """Each interval covers part of its first and last segments, and all of those between."""

    first: Tensor
    last: Tensor
    of_first: Tensor
    of_last: Tensor
    weight: Tensor


def _spans(scores: Intervals, weight: Tensor, knots: Tensor, mass_at_zero: bool) -> _Spans:
    last = torch.searchsorted(knots, scores.high.contiguous())
    first = torch.searchsorted(knots, scores.low.contiguous(), right=True).clamp(max=len(knots) - 1)
    widths = knots.diff(prepend=knots.new_full((1,), -1))
    of_first = (knots[first] - scores.low) / widths[first]
    of_last = (scores.high - knots[last - 1]) / widths[last]
    # A censored subject's interval starts at 0, and it alone covers a mass there.
    first = first * scores.event if mass_at_zero else first
    return _Spans(first, last, of_first, of_last, weight)


def _expect(spans: _Spans, mass: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """In N + K ** 2 steps: sums by first and last segment, then cumulative sums over both.

    Only positive terms are added, since masses may differ by hundreds of orders of magnitude.
    """
    (first, last, of_first, of_last, weight), size = spans, len(mass)
    cell = first * size + last

    def table(terms: Tensor) -> Tensor:
        return torch.bincount(cell, terms, size * size).view(size, size)

    def starting_before(sums: Tensor) -> Tensor:
        return pad(sums[:-1].cumsum(0), (0, 0, 1, 0))

    def ending_after(sums: Tensor) -> Tensor:
        return pad(sums[:, 1:].flip(1).cumsum(1).flip(1), (0, 1))

    def by_segment(across: Tensor, at_first: Tensor, at_last: Tensor) -> Tensor:
        ends = torch.bincount(first, at_first, size) + torch.bincount(last, at_last, size)
        return starting_before(across).diag() + ends

    between = pad(mass.expand(size, size).triu(1)[:, :-1].cumsum(1), (1, 0)).flatten()
    chance = (of_first * mass[first] + between[cell] + of_last * mass[last]).clamp_(min=1e-290)
    once, twice = weight / chance, weight / chance.clamp(min=1e-140).square()
    found = by_segment(ending_after(table(once)), once * of_first, once * of_last)
    across, at_first, at_last = ending_after(table(twice)), twice * of_first, twice * of_last
    pairs = starting_before(across + table(at_last)) + ending_after(table(at_first))
    pairs = (pairs + table(at_first * of_last)).triu(1)
    curvature = pairs + pairs.T + by_segment(across, at_first * of_first, at_last * of_last).diag()
    return weight @ chance.log(), found * mass, curvature * mass * mass[:, None]


def _solve(matrix: Tensor, vector: Tensor) -> Tensor:
    scale = matrix.diag().clamp(min=1e-250).rsqrt()
    ridge = 1e-12 * torch.eye(len(vector), dtype=vector.dtype)
    return scale * torch.linalg.solve(matrix * scale * scale[:, None] + ridge, vector * scale)
