"""Conformal percentiles of score intervals, in float64 on the CPU."""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._statistics.scores import Intervals
from .._support.tensors import blocks, ratio, sort_floats, suffix_sums, wide

# torch.quantile refuses more values than this.
QUANTILE_LIMIT = 2**24
_BITS_OF_ONE = 0x3FF0000000000000


def percentiles(
    scores: Intervals, levels: Sequence[Fraction], repetitions: int | None, device: torch.device
) -> Tensor:
    """For each level rho, the score of rank ceil(rho * (n + 1)), or 1 if that exceeds n."""
    if scores.weight is not None:
        return _weighted(scores.by_effective_count(), levels, repetitions)
    n = len(scores.low)
    ranks = torch.tensor([-(-rho.numerator * (n + 1) // rho.denominator) for rho in levels])
    if repetitions is None:
        found = _first_reaching(_exact_mass(scores), ranks, bits=7)
    elif n * repetitions <= QUANTILE_LIMIT:
        found = _by_quantile(scores, ranks.clamp(max=n), repetitions, device)
    else:
        found = _first_reaching(_repeated_count(scores, repetitions), ranks * repetitions, bits=1)
    return torch.where(ranks > n, 1, found).cummax(0).values


def _weighted(scores: Intervals, levels: Sequence[Fraction], repetitions: int | None) -> Tensor:
    """The same, with n the number of subjects that the weights are worth."""
    assert scores.weight is not None
    n = float(scores.weight.sum())
    ranks = torch.tensor([math.ceil(rho * (n + 1) - 1e-9) for rho in levels])
    mass = _exact_mass(scores) if repetitions is None else _repeated_count(scores, repetitions)
    scale, bits = (1, 7) if repetitions is None else (repetitions, 1)
    found = _first_reaching(lambda x: mass(x) + 1e-9, ranks * scale, bits)
    return torch.where(ranks > n + 1e-9, 1, found).cummax(0).values


def _first_reaching(mass: Callable[[Tensor], Tensor], targets: Tensor, bits: int) -> Tensor:
    """The smallest float64 x with mass(x) >= target, settled `bits` bits at a time."""
    found = torch.zeros_like(targets)
    digits = torch.arange(1, 2**bits)
    for shift in range(63 - bits, -1, -bits):
        tops = (found[:, None] + (digits << shift) - 1).clamp(max=_BITS_OF_ONE)
        found += (mass(tops.view(torch.float64)) < targets[:, None]).sum(1) << shift
    return found.clamp(max=_BITS_OF_ONE).view(torch.float64)


def _exact_mass(scores: Intervals) -> Callable[[Tensor], Tensor]:
    """How many subjects lie at or below x, each spread evenly over its interval."""
    tables = [_linear_pieces(scores.select(part)) for part in blocks(len(scores.low), 1)]

    def mass(x: Tensor) -> Tensor:
        total = torch.zeros_like(x)
        for breaks, offset, slope in tables:
            piece = torch.searchsorted(breaks, x, right=True)
            total += (piece if offset is None else offset[piece]) + slope[piece] * x
        return total

    return mass


def _linear_pieces(scores: Intervals) -> tuple[Tensor, Tensor | None, Tensor]:
    """Sorted breaks, and the mass as `offset + slope * x` below, between and above them.

    No offsets are stored where they are just the number of breaks passed.
    """
    low, high = scores.low, scores.high
    width = high - low
    # A narrower interval counts as a point: its density would swamp the sums of the others.
    spread = width > 1e-8 * high + 1e-290
    weight = 1 if scores.weight is None else scores.weight
    density = weight * spread / (width + ~spread)
    inner = (spread & (low > 0)).nonzero()[:, 0]
    breaks, order = sort_floats(torch.cat([high, low[inner]]))

    # Sums run from 1 down to 0, because densities are largest near 0.
    def over_open_intervals(values: Tensor) -> Tensor:
        return suffix_sums(torch.cat([values, -values[inner]])[order])

    slope = over_open_intervals(density)
    if len(inner) == 0 and scores.weight is None:
        return breaks, None, slope
    # Where no interval is open the mass is a whole number, and must compare as one.
    is_open = over_open_intervals(spread.long()) > 0
    closed = len(low) - suffix_sums(order < len(low))
    if scores.weight is not None:
        closed = scores.weight.sum() - suffix_sums(pad(scores.weight, (0, len(inner)))[order])
    return breaks, closed - over_open_intervals(low * density) * is_open, slope * is_open


def _repeat(scores: Intervals, j: Tensor, repetitions: int) -> Tensor:
    """The j-th of the evenly spaced values that stand for each subject."""
    low, high = scores.low[:, None], scores.high[:, None]
    return low + (high - low) * (j / (repetitions - 1))


def _by_quantile(
    scores: Intervals, ranks: Tensor, repetitions: int, device: torch.device
) -> Tensor:
    """The paper's N x R values are made and sorted on the curves' `device`, if it has float64."""
    device = device if wide(device) == torch.float64 else ranks.device
    steps = torch.arange(repetitions, dtype=torch.float64, device=device)
    values = _repeat(
        Intervals(*(part.to(device) for part in scores[:3])), steps, repetitions
    ).flatten()
    positions = (ranks * repetitions - 1).double() / (len(values) - 1)
    return torch.quantile(values, positions.to(device), interpolation="nearest").cpu()


def _repeated_count(scores: Intervals, repetitions: int) -> Callable[[Tensor], Tensor]:
    """How many of the N x R repeated values lie at or below x, without storing them."""

    def count_block(block: Intervals, x: Tensor) -> Tensor:
        low, width = block.low[:, None], (block.high - block.low)[:, None]
        nearest = (ratio(x - low, width) * (repetitions - 1)).round().clamp(0, repetitions - 1)
        reached = _repeat(block, nearest, repetitions) <= x
        counts = torch.where(width > 0, nearest + reached, reached * repetitions)
        return counts.sum(0) if block.weight is None else block.weight @ counts

    def count(x: Tensor) -> Tensor:
        parts = blocks(len(scores.low), 4 * x.numel())
        counts = [count_block(scores.select(part), x.flatten()) for part in parts]
        return torch.stack(counts).sum(0).view_as(x)

    return count
