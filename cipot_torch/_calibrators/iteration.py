"""Iterated censoring: the heights of a map with fixed knots that best explain weighted intervals.

A map gives each segment between its knots a mass, and has one more at exactly 0, which is g(0).
EM repeats

    mass <- (subjects spread over their intervals by `mass` + prior) / (subjects + prior).

Under heavy censoring that takes thousands of steps, so Newton's method finds the same fixed
point, and backs off towards EM's step whenever its own would lower the likelihood.
"""

import torch
from torch import Tensor

from .._scores import Intervals
from .._tensors import blocks
from .._warnings import warn

MOST_STEPS = 200
TOLERANCE = 1e-11


def iterate(
    scores: Intervals, knots: Tensor, toward: Tensor, prior: float, weight: Tensor | None = None
) -> Tensor:
    """Heights at the distinct `knots`, held near the heights `toward` by `prior` subjects."""
    counts = prior * toward.diff(prepend=toward.new_zeros(1))
    spread = []
    for part in blocks(len(scores.low), 1):
        block = scores.select(part)
        own = torch.ones_like(block.low) if weight is None else weight[part]
        # A subject inside one segment is counted there once and for all.
        segment = torch.searchsorted(knots, block.high.contiguous())
        inside = (segment == 0) | block.event & (block.low >= knots[segment - 1])
        counts += torch.bincount(segment, own * inside, len(knots))
        spread.append((block.select(~inside), own[~inside]))
    total = counts.sum() + sum(own.sum() for _, own in spread)
    live = torch.ones_like(knots)
    live[0] = counts[0] > 0  # censoring alone must not open a mass at 0

    def expect(mass: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The log likelihood, the subjects in each segment, and the curvature in relative steps."""
        value, found, curvature = counts @ mass.clamp(min=1e-300).log(), counts, counts.diag()
        for subjects, weights in spread:
            for part in blocks(len(weights), 2 * len(knots)):
                shares = _coverage(subjects.select(part), knots).mul_(mass)
                chance = shares.sum(1).clamp_(min=1e-300)
                weighted = shares.div_(chance[:, None]) * weights[part, None]
                value = value + weights[part] @ chance.log()
                found, curvature = found + weighted.sum(0), curvature + weighted.T @ shares
        return value, found, curvature

    def normal(mass: Tensor) -> Tensor:
        mass = mass.clamp(min=1e-200) * live
        return mass / mass.sum()

    mass = normal(counts + (total - counts.sum()) / len(knots))
    best, fallback = -torch.inf, mass
    for _ in range(MOST_STEPS):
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


def _coverage(scores: Intervals, knots: Tensor) -> Tensor:
    """[N, K]: how much of each segment lies in each interval. Only censoring covers the first."""
    reached = knots.clamp(scores.low[:, None], scores.high[:, None])
    return torch.cat([~scores.event[:, None], reached.diff().div_(knots.diff())], dim=1)


def _solve(matrix: Tensor, vector: Tensor) -> Tensor:
    scale = matrix.diag().clamp(min=1e-250).rsqrt()
    ridge = 1e-12 * torch.eye(len(vector), dtype=vector.dtype)
    return scale * torch.linalg.solve(matrix * scale * scale[:, None] + ridge, vector * scale)
