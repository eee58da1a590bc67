"""Where to cut time into bins.

A model vouches for its curves at the times of its grid. Between them they are interpolated, and an
edge there would show the interpolation's error as the model's. So edges lie on a shared grid. Only
a step of the grid that holds many events is cut further, and its bins can then trade hazard among
themselves: see "between cuts" in `terms`.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._kernels.hazard_fields import MOST_BINS
from ..._statistics.outcomes import Outcomes
from ..._support.tensors import in_order
from ..kept_curves import KeptCurves

EARLIEST = 1e-30  # no bin ends before this time
_EVENTS_IN_A_BIN = 12  # at least
_LAST_EVENTS = 10  # see `settling_time`
_FEW_CUTS = 10  # up to so many times of a grid within follow-up are all edges
_NEARLY_ZERO = 1e-6


class Edges(NamedTuple):
    ends: Tensor  # [B >= 2], ascending
    settled: int  # the bin that ends at the `settling_time`, or near it
    cuts: Tensor  # those ends that are times of a shared grid; without one, all of them

    @property
    def starts(self) -> Tensor:
        return torch.cat([self.ends.new_zeros(1), self.ends[:-1]])


def event_times(outcomes: Outcomes) -> Tensor:
    """In ascending order."""
    return in_order(outcomes.duration[outcomes.event & (outcomes.duration > EARLIEST)])


def settling_time(times: Tensor) -> Tensor:
    """[1]: the tenth last of the ascending event `times`. After it the data say little."""
    return times[-min(_LAST_EVENTS, (len(times) + 1) // 2)][None]


def choose_edges(outcomes: Outcomes, curves: KeptCurves) -> Edges:
    """At quantiles of the events, at their `settling_time`, and at the end of follow-up."""
    longest = outcomes.duration.max().clamp(min=EARLIEST)[None]
    times = event_times(outcomes)
    if len(times) == 0:
        ends = torch.cat([longest, 1.05 * longest])
        return Edges(ends, 0, ends)
    settled = settling_time(times)
    longest = longest.maximum(1.05 * settled)
    count = max(2, min(MOST_BINS - 3, len(times) // _EVENTS_IN_A_BIN))

    grid = curves.shared_grid()
    if grid is None or grid[-1] <= EARLIEST:
        ends = cuts = torch.cat([_quantiles(times, count), settled, longest]).unique()
    else:
        grid = grid[grid > EARLIEST].unique()
        ends = _ends_on(grid, curves, times, count, longest)
        cuts = ends[torch.isin(ends, grid)]
    nearest = (_ranks(ends, times) - _ranks(settled, times)).abs().argmin()
    return Edges(ends, int(nearest), cuts)


def _quantiles(times: Tensor, count: int) -> Tensor:
    """Of the events before the settling time: `count` even bins, whose outer two are cut again."""
    shares = torch.tensor([1 / 3, *range(1, count), count - 1 / 3]) / count
    quantiles = times[(shares * (len(times) - 1)).ceil().long()]
    return quantiles[quantiles < settling_time(times)]


def _ranks(at: Tensor, times: Tensor) -> Tensor:
    """How many events have happened by each time."""
    return torch.searchsorted(times, at * (1 + 1e-6), right=True)


def _ends_on(
    grid: Tensor, curves: KeptCurves, times: Tensor, count: int, longest: Tensor
) -> Tensor:
    """The edges for a shared `grid`, from as many of `count` quantiles as leave room."""
    followed = int((grid < longest).sum())
    fixed = grid[:followed] if followed <= _FEW_CUTS else grid[:0]
    fixed = _around_events(fixed, times)
    if _ends_at_zero(curves) and followed >= len(grid) - 1:
        # A last step down to 0 holds a hazard out of all proportion.
        fixed = torch.cat([fixed, grid[-2:-1]])
    # A thinned curve is right at its kept times alone.
    can_cut_steps = all(batch.is_whole for batch in curves.batches)

    for quantile_count in range(count, -1, -1):
        wanted = settling_time(times)
        if quantile_count:
            wanted = torch.cat([_quantiles(times, quantile_count), wanted])
        slack = len(times) / max(1, quantile_count) / 3 if can_cut_steps else torch.inf
        ends = torch.cat([fixed, _moved_to(grid, wanted, times, slack)]).unique()
        ends = _with_last_bin(ends, grid, longest)
        if len(ends) <= MOST_BINS:
            break
    return ends


def _around_events(cuts: Tensor, times: Tensor) -> Tensor:
    """Those `cuts` that have events in the step before them or in the step after."""
    ranks = _ranks(cuts, times)
    has_events = ranks.diff(prepend=ranks.new_zeros(1), append=ranks.new_tensor([len(times)])) > 0
    return cuts[has_events[:-1] | has_events[1:]]


def _moved_to(grid: Tensor, wanted: Tensor, times: Tensor, slack: float) -> Tensor:
    """Each wanted edge at the grid's nearest time, if that passes at most `slack` events.

    Any other stays, and comes with both ends of its step.
    """
    later = torch.searchsorted(grid, wanted * (1 - 1e-6)).clamp(max=len(grid) - 1)
    neighbours = torch.stack([grid[later], grid[(later - 1).clamp(min=0)]])
    passed, side = (_ranks(neighbours, times) - _ranks(wanted, times)).abs().min(0)
    nearest = neighbours.gather(0, side[None])[0]
    stays = passed > slack
    return torch.cat([nearest[~stays], wanted[stays], neighbours[:, stays].flatten()])


def _with_last_bin(ends: Tensor, grid: Tensor, longest: Tensor) -> Tensor:
    """The last bin never ends, so it must not be one of those that share a step of the grid."""
    if ends[-1] < longest:
        last = torch.cat([grid[grid >= longest], longest])[:1]
        return torch.cat([ends, last])
    if len(ends) == 1 or (ends[-1] < grid[-1] and not torch.isin(ends[-2], grid)):
        last = torch.cat([grid[grid > ends[-1]], 1.05 * ends[-1:]])[:1]
        return torch.cat([ends, last])
    return ends


def _ends_at_zero(curves: KeptCurves) -> bool:
    at_zero = sum(int((batch.values[:, -1] <= _NEARLY_ZERO).sum()) for batch in curves.batches)
    return at_zero > 0.9 * curves.count
