"""Cut time into bins, and find each subject's exposure and events in each.

A subject's exposure in a bin is the rise of its mixed hazard M (see `HazardMaps`) while it was at
risk there. If the calibrated hazard is exp(f) dM, the likelihood is a Poisson regression's:

    the sum over subjects and bins of  event f - exposure exp(f).

An event whose time is rounded has survived to its interval, over which M rises by its `span`. In
place of f it then has log(1 - exp(-span exp(f))), in the bin that holds the interval's middle.
Delayed entry shortens the exposure, and a weight multiplies a subject's terms.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ... import _kernels as kernels
from ..._kernels.operands import LEAST, MOST_BINS
from ..._kernels.reference.hazards import lift_at, raw_hazard, standings
from ..._outcomes import Outcomes
from ..._tensors import allocate, in_order, ratio
from ..conformal_set import Subjects
from ..kept_curves import KeptCurves

MIXED_IN = 2e-4  # the share of the cohort's hazard that every curve is given
_EVENTS_IN_A_BIN, _LAST_EVENTS, _FEW_CUTS = 12, 10, 12


class Bin(NamedTuple):
    """Of those who were at risk in it."""

    rows: Tensor
    exposure: Tensor
    events: Tensor  # places among `rows`
    spans: Tensor | None  # of those events, if times are rounded
    weights: Tensor | None = None  # of the rows

    def weighted(self, values: Tensor) -> Tensor:
        return values if self.weights is None else values * self.weights


class Exposures(NamedTuple):
    edges: Tensor  # [B]
    lifts: Tensor  # [B]
    settled: int  # the bin that ends at the tenth last event
    cuts: Tensor  # a coarse model's own, and else empty
    steps: Tensor  # [B, N]: the log of M's rise in each bin
    so_far: Tensor  # [B, N]: the log of M at its end
    bins: list[Bin]
    grids: Tensor  # [N] or [1]: equal for subjects whose curves have the same times


def expose(subjects: Subjects, curves: KeptCurves, cubic: bool, resolution: float) -> Exposures:
    outcomes, scores = subjects.outcomes, subjects.scores
    event, duration = outcomes.event, outcomes.duration
    edges, settled, cuts = bin_edges(outcomes, curves)
    lifts = _lifts(outcomes, edges)
    steps, totals = allocate((2, len(edges), len(event)), edges.dtype, edges.device)
    for part, block in curves.in_blocks(8 * len(edges)):
        raw = raw_hazard(kernels.at_times(block, None, edges[None], cubic, True).values)
        steps[:, part], totals[:, part] = (own.T for own in standings(raw, lifts))
    before = torch.cat([lifts.new_ones(1), lifts]).log()

    def mixed(survival: Tensor, at: Tensor) -> Tensor:
        index, lifted = lift_at(edges, lifts, at.clamp(min=0)[None])
        return raw_hazard(survival) + before[index[0]] + lifted[0]

    end = duration - resolution * event
    reached = mixed(scores.high, end)
    entered = None
    if outcomes.entry is not None:
        entered = mixed(subjects.columns["at entry"], outcomes.entry) * (outcomes.entry > 0)
        reached = reached.maximum(entered)
    weight = _by_evidence(outcomes, reached if entered is None else reached - entered)
    spans = (mixed(scores.low, duration) - reached).clamp(min=0) if resolution else None
    last, bins = torch.searchsorted(edges[:-1], (end + duration) / 2), []
    for k in range(len(edges)):
        rows = (last >= k).nonzero()[:, 0]
        ending, top = last.index_select(0, rows) == k, reached.index_select(0, rows)
        top = torch.where(ending, top, top.minimum(totals[k].index_select(0, rows)))
        bottom = totals[k - 1].index_select(0, rows) if k else 0 * top
        exposure = (top - (bottom if entered is None else bottom.maximum(entered[rows]))).clamp(
            min=0
        )
        events = (ending & event.index_select(0, rows)).nonzero()[:, 0]
        bins.append(
            Bin(
                rows,
                exposure,
                events,
                None if spans is None else spans[rows[events]],
                None if weight is None else weight[rows],
            )
        )
    grids = curves.folds()
    if grids is None:
        grids = torch.arange(len(event) if curves.shared_grid() is None else 1)
    return Exposures(edges, lifts, settled, cuts, steps.log_(), totals.log_(), bins, grids)


def _by_evidence(outcomes: Outcomes, exposure: Tensor) -> Tensor | None:
    """The weights, scaled so that the score's variance is its information, as without weights."""
    if outcomes.weight is None:
        return None
    weight, event = outcomes.weight, outcomes.event.double()
    squares = (event - exposure * ratio(weight @ event, weight @ exposure)).square() + 1e-12
    return weight * (weight @ squares) / (weight.square() @ squares)


def bin_edges(outcomes: Outcomes, kept: KeptCurves) -> tuple[Tensor, int, Tensor]:
    """The `edges`, `settled` and `cuts` of `Exposures`.

    Edges are quantiles of the events, which fall on the ticks of rounded durations; a coarse
    model's cuts; the tenth last event; and the last duration.
    """
    curves = kept.batches[0].curves
    longest, grid = (
        outcomes.duration.max().clamp(min=1e-30)[None],
        curves.times[0].double().unique(),
    )
    times = in_order(outcomes.duration[outcomes.event & (outcomes.duration > 1e-30)])
    if len(times) == 0:
        return torch.cat([longest, 1.05 * longest]), 0, grid[:0]
    settled = times[-min(_LAST_EVENTS, (len(times) + 1) // 2)][None]
    longest, shared = longest.maximum(1.05 * settled), kept.shared_grid() is not None
    cuts = fixed = grid if shared and len(grid) <= _FEW_CUTS else grid[:0]
    if shared and not len(cuts) and (curves.values[:, -1] <= LEAST).double().mean() > 0.9:
        fixed = grid[-2:-1]  # a last step down to 0 holds a hazard out of all proportion
    fixed = fixed[(fixed > 1e-30) & (fixed < longest)]
    count = max(2, min(MOST_BINS - 3, len(times) // _EVENTS_IN_A_BIN))
    shares = torch.tensor([1 / 3, *range(1, count), count - 1 / 3]) / count
    places = (shares * (len(times) - 1)).ceil().long()
    places = places[times[places] < settled]
    if len(fixed):  # keep the quantiles that are farthest from those
        distance = (places[:, None] - torch.searchsorted(times, fixed, right=True)).abs().amin(1)
        kept = distance.argsort(descending=True, stable=True)[: MOST_BINS - 2 - len(fixed)]
        places = places[kept[distance[kept] > len(times) / count / 4]]
    edges = torch.cat([fixed, times[places], settled, longest]).unique()
    return edges, int((edges < settled).sum()), cuts


def _lifts(outcomes: Outcomes, edges: Tensor) -> Tensor:
    """L at the edges, from the cohort's events over its time at risk."""
    widths, slots = (
        edges.diff(prepend=edges.new_zeros(1)),
        torch.searchsorted(edges, outcomes.duration),
    )
    share = 1 - (edges[slots] - outcomes.duration) / widths[slots]
    ending, events, partly = (
        slots.bincount(terms, len(edges)) for terms in (None, outcomes.event.double(), share)
    )
    at_risk = len(slots) - ending.cumsum(0) + partly
    hazards = (events + 0.5) / (at_risk + 0.5) * bool(outcomes.event.any())
    return 1 + MIXED_IN * hazards.clamp(max=5).cumsum(0)
