"""Events that the model did not foresee, which no factor on its hazard can explain.

Where a curve is flat, or nearly so, any multiple of its hazard is still nothing. So a bin may also
have a background: a hazard that is the same for everyone, and therefore changes no order. It is 0
unless the bin's events are far likelier with it.
"""

from bisect import bisect_left
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._tensors import ratio
from .bins import Bin
from .exposure import Exposures

_EVIDENCE = 6.0  # the log likelihood that a background must gain
_SHARES = torch.linspace(-12, 8, 81, dtype=torch.float64, device="cpu").sigmoid()  # that are tried


class Split(NamedTuple):
    """The events, shared between the model's hazard and the background."""

    bins: list[Bin]  # with the model's shares
    background: Tensor  # [B] hazards over whole bins
    events: float  # that the background answers for


def without_unforeseen(exposures: Exposures) -> list[Bin]:
    """The bins for a first fit, in which an event counts less as its hazard nears 0."""
    bins = []
    for bin_, rises, trace in zip(exposures.bins, exposures.rises, exposures.trace):
        foreseen = (rises[bin_.rows[bin_.events]] / trace).clamp(max=1)
        bins.append(bin_._replace(shares=bin_.shares * foreseen))
    return bins


def split_events(exposures: Exposures, log_factors: list[Tensor]) -> Split:
    """One step of EM, given f for those who are at risk in each bin."""
    bins = []
    background = torch.zeros_like(exposures.trace)
    events = 0.0
    for number, (bin_, log_factor) in enumerate(zip(exposures.bins, log_factors)):
        hazards = log_factor.clamp(-30, 30).exp() * exposures.rises[number][bin_.rows]
        expected = bin_.expected_events(log_factor)
        presence = _presence(exposures, number, expected, hazards)
        from_model = _model_shares(bin_, ratio(hazards[bin_.events], expected.sum()), presence)
        unforeseen = float(bin_.event_weights @ (1 - from_model))
        background[number] = unforeseen / presence
        events += unforeseen
        bins.append(bin_._replace(shares=bin_.shares * from_model))
    return Split(bins, background, events)


def _presence(exposures: Exposures, number: int, expected: Tensor, hazards: Tensor) -> float:
    """For how many whole bins the subjects were at risk in this one, all together.

    A subject's share is that of its hazard, so that the hazard's shape within the bin is no
    evidence. Where the curve is flat it is the share of the time.
    """
    bin_, outcomes = exposures.bins[number], exposures.outcomes
    is_flat = exposures.rises[number][bin_.rows] < exposures.trace[number]
    by_hazard = ratio(expected, hazards).masked_fill_(is_flat, 0).sum()

    flat = outcomes.select(bin_.rows[is_flat])
    start, end = exposures.edges.starts[number], exposures.edges.ends[number]
    entry = start if flat.entry is None else flat.entry.maximum(start)
    by_time = (flat.duration.minimum(end) - entry).clamp(min=0) / (end - start)
    if bin_.weights is not None:
        by_time = by_time * bin_.weights[is_flat]
    return max(float(by_hazard + by_time.sum()), 1.0)


def _model_shares(bin_: Bin, densities: Tensor, presence: float) -> Tensor:
    """[E]: the chance that each event came from the model's hazard, under the likeliest mixture.

    `densities` are the events' calibrated hazards, over all that the bin expects.
    """
    relative = densities * presence  # to the background's density

    def log_likelihood(background_share: float) -> float:
        mixed = (1 - background_share) * relative + background_share
        return float(bin_.event_weights @ mixed.clamp(min=1e-300).log())

    # The likelihood is concave in the share, so its slope at 0 says if there is anything to gain.
    if bin_.event_weights @ (1 / relative.clamp(min=1e-300) - 1) <= 0:
        return torch.ones_like(relative)
    share = _highest(log_likelihood, _SHARES.tolist())
    if log_likelihood(share) < log_likelihood(0) + _EVIDENCE:
        return torch.ones_like(relative)
    return (1 - share) * relative / ((1 - share) * relative + share)


def _highest(function: Callable[[float], float], points: list[float]) -> float:
    """The point at which a function with one peak is highest."""
    places = range(len(points) - 1)
    falls = bisect_left(places, True, key=lambda k: function(points[k + 1]) < function(points[k]))
    return points[falls]
