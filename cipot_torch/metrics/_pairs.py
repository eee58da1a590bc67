"""Count concordant pairs in O(N log N) time and O(N) memory."""

import torch
from torch import Tensor


def count_pairs(risk: Tensor, event: Tensor, time: Tensor) -> tuple[Tensor, Tensor]:
    """Concordant pairs in halves (a tie is one half), and comparable pairs, both int64.

    `risk` and `time` are dense ranks.
    """
    count = len(risk)
    # In this order the subjects that are comparable to an event come after it, and those that
    # come after it without being comparable (events at its time) have no lower risk.
    stage = 2 * time + ~event
    keys, order = (stage * count + risk).sort()
    risk, event, stage = risk[order], event[order], stage[order]
    pairs = (event * (count - _run_ends(stage))).sum()

    by_risk, regroup = risk.sort(stable=True)
    position = torch.arange(count, device=risk.device)
    later_ties = (event[regroup] * (_run_ends(by_risk) - position)).sum()
    ties = later_ties - (event * (_run_ends(keys) - position)).sum()
    # Renumbered so that a later subject of equal risk ranks higher, and so makes no inversion.
    distinct = torch.empty_like(risk).scatter_(0, regroup, position)
    return 2 * _inversions(distinct, event) + ties, pairs


def _run_ends(values: Tensor) -> Tensor:
    """For each of the sorted values, the position just past its last equal."""
    _, runs, lengths = values.unique_consecutive(return_inverse=True, return_counts=True)
    return lengths.cumsum(0)[runs]


def _inversions(ranks: Tensor, counted: Tensor) -> Tensor:
    """Pairs of a `counted` position and a later one of lower rank, in a permutation of 0..N-1.

    A radix sort from the top bit down. A subject with that bit set moves right by the number of
    later subjects that are lower in this bit and equal in the higher ones.
    """
    count = len(ranks)
    dtype = torch.int32 if count < 2**30 else torch.int64
    packed = (2 * ranks + counted).to(dtype)
    position = torch.arange(count, device=ranks.device, dtype=dtype)
    total = ranks.new_zeros(())
    for bit in reversed(range((count - 1).bit_length())):
        # Ranks that agree above this bit fill one aligned run, and half of each full run has it.
        is_set = (packed >> (bit + 1)) & 1
        start = position >> (bit + 1) << (bit + 1)
        set_so_far = is_set.cumsum(0, dtype=dtype) - (start >> 1)
        shift = is_set * (start + (2**bit - 1) + set_so_far - position)
        total += (shift * (packed & 1)).sum()
        target = position + shift - (1 - is_set) * set_so_far
        packed = torch.empty_like(packed).scatter_(0, target.long(), packed)
    return total
