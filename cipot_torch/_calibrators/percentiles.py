"""The scores of given ranks, among intervals of scores. In float64 on the CPU.

The paper repeats each subject R times, evenly over its interval, and takes a quantile of the N x R
values. `_by_quantile` does just that. The other two ways count the subjects at or below x without
storing those values, for a given R or in the limit of large R, and search for x.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._statistics.scores import Intervals
from .._support.tensors import blocks, ratio, sort_floats, suffix_sums, wide

QUANTILE_LIMIT = 2**24  # torch.quantile refuses more values than this
ROUNDING_OF_WEIGHTS = 1e-9  # by which a sum of weights may miss a whole number
_BITS_OF_ONE = 0x3FF0000000000000  # of 1.0 in float64
_MAGNITUDE_BITS = 63
_CHEAP_BITS = 7  # that one round of the search settles, where a count is a look-up

Count = Callable[[Tensor], Tensor]  # how many lie at or below each x


def scores_of_rank(
    scores: Intervals, ranks: Tensor, repetitions: int | None, device: torch.device
) -> Tensor:
    """[L]: the smallest x at or below which `ranks` [L] of the subjects lie."""
    subjects = len(scores.low)
    is_weighted = scores.weight is not None
    if repetitions is None:
        count = _exact_count(scores)
        bits = _CHEAP_BITS
    elif is_weighted or subjects * repetitions > QUANTILE_LIMIT:
        count = _repeated_count(scores, repetitions)
        ranks = ranks * repetitions
        bits = 1
    else:
        return _by_quantile(scores, ranks.clamp(max=subjects), repetitions, device)
    if is_weighted:
        return _first_reaching(lambda x: count(x) + ROUNDING_OF_WEIGHTS, ranks, bits)
    return _first_reaching(count, ranks, bits)


def _by_quantile(
    scores: Intervals, ranks: Tensor, repetitions: int, device: torch.device
) -> Tensor:
    """The paper's N x R values are made and sorted on the curves' `device`, if it has float64."""
    device = device if wide(device) == torch.float64 else ranks.device
    on_device = Intervals(scores.low.to(device), scores.high.to(device), scores.event)
    places = torch.arange(repetitions, dtype=torch.float64, device=device)
    values = _repetition(on_device, places, repetitions).flatten()
    positions = (ranks * repetitions - 1).double() / (len(values) - 1)
    return torch.quantile(values, positions.to(device), interpolation="nearest").cpu()


def _repetition(scores: Intervals, places: Tensor, repetitions: int) -> Tensor:
    """[N, M]: those of a subject's evenly spaced values that are at `places` [M] or [N, M]."""
    low = scores.low[:, None]
    return low + (scores.high[:, None] - low) * (places / (repetitions - 1))


def _first_reaching(count: Count, targets: Tensor, bits: int) -> Tensor:
    """The smallest float64 x with count(x) >= target, settled `bits` bits at a time.

    Floats of 0 or more are in the order of their bits, so the result is exact.
    """
    settled = torch.zeros_like(targets)
    digits = torch.arange(1, 2**bits)
    for shift in range(_MAGNITUDE_BITS - bits, -1, -bits):
        just_below = (settled[:, None] + (digits << shift) - 1).clamp(max=_BITS_OF_ONE)
        too_low = count(just_below.view(torch.float64)) < targets[:, None]
        settled += too_low.sum(1) << shift
    return settled.clamp(max=_BITS_OF_ONE).view(torch.float64)


def _repeated_count(scores: Intervals, repetitions: int) -> Count:
    """How many of the N x R repeated values lie at or below x."""

    def count_block(block: Intervals, x: Tensor) -> Tensor:
        width = (block.high - block.low)[:, None]
        passed = ratio(x - block.low[:, None], width)
        nearest = (passed * (repetitions - 1)).round().clamp(0, repetitions - 1)
        is_reached = _repetition(block, nearest, repetitions) <= x
        counts = torch.where(width > 0, nearest + is_reached, is_reached * repetitions)
        return counts.sum(0) if block.weight is None else block.weight @ counts

    def count(x: Tensor) -> Tensor:
        parts = blocks(len(scores.low), 4 * x.numel())
        counts = [count_block(scores.select(part), x.flatten()) for part in parts]
        return torch.stack(counts).sum(0).view_as(x)

    return count


def _exact_count(scores: Intervals) -> Count:
    """How many subjects lie at or below x, each spread evenly over its interval."""
    tables = [_linear_pieces(scores.select(part)) for part in blocks(len(scores.low), 1)]

    def count(x: Tensor) -> Tensor:
        total = torch.zeros_like(x)
        for breaks, offsets, slopes in tables:
            piece = torch.searchsorted(breaks, x, right=True)
            total += (piece if offsets is None else offsets[piece]) + slopes[piece] * x
        return total

    return count


class _Pieces(NamedTuple):
    """The count is `offset + slope x` below, between and above the breaks."""

    breaks: Tensor  # [K], ascending
    offsets: Tensor | None  # [K + 1]; None where they are just the number of breaks passed
    slopes: Tensor  # [K + 1]


def _linear_pieces(scores: Intervals) -> _Pieces:
    subjects = len(scores.low)
    width = scores.high - scores.low
    # A narrower interval counts as a point: its density would swamp the sums of the others.
    is_spread = width > 1e-8 * scores.high + 1e-290
    weight = 1 if scores.weight is None else scores.weight
    density = weight * is_spread / (width + ~is_spread)
    above_zero = (is_spread & (scores.low > 0)).nonzero()[:, 0]
    breaks, order = sort_floats(torch.cat([scores.high, scores.low[above_zero]]))

    def over_open_intervals(values: Tensor) -> Tensor:
        """Sums run from 1 down to 0, because densities are largest near 0."""
        return suffix_sums(torch.cat([values, -values[above_zero]])[order])

    slopes = over_open_intervals(density)
    if scores.weight is not None:
        at_upper_ends = pad(scores.weight, (0, len(above_zero)))[order]
        passed = scores.weight.sum() - suffix_sums(at_upper_ends)
    elif len(above_zero):
        passed = subjects - suffix_sums(order < subjects)
    else:
        return _Pieces(breaks, None, slopes)
    # Where no interval is open the count is a whole number, and must compare as one.
    is_open = over_open_intervals(is_spread.long()) > 0
    offsets = passed - over_open_intervals(scores.low * density) * is_open
    return _Pieces(breaks, offsets, slopes * is_open)
