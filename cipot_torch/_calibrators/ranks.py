"""Rank subjects along a covariate, by default the restricted mean of their raw curves."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .. import _kernels as kernels
from .._inputs.checks import Checks
from .._kernels import Curves, Ranking
from .._state.fits import MapFit, Record
from .._support.tensors import in_order, ratio, search, wide
from .conformal_set import Columns

RANK_POINTS = 256  # quantiles of the covariate that are kept, to rank new subjects


@dataclass(kw_only=True)
class Ranks(Record):
    quantiles: Tensor  # of the covariate, distinct
    ranks: Tensor  # of those, in (0, 1). Ties take their middle rank
    horizon: Tensor | None = None  # where the area ends, if that is the covariate


@dataclass(kw_only=True)
class RankedFit(MapFit, Ranks):
    """A row of heights for each anchor."""


def area_column(curves: Curves, fit: Ranks | None) -> Columns:
    horizon = None if fit is None else fit.horizon
    return {"area": kernels.area(Curves(curves.values, curves.times), horizon).values}


def fit_ranks(columns: Columns) -> Ranks:
    horizon = columns["area"][:, 1].max() if "area" in columns else None
    covariate, checks = _covariate(horizon, columns), Checks()
    checks.within("covariate", covariate)
    checks.run()
    ordered, count = in_order(covariate), len(covariate)
    quantiles = ordered[torch.arange(RANK_POINTS + 1) * (count - 1) // RANK_POINTS].unique()
    first, last = (torch.searchsorted(ordered, quantiles, right=side) for side in (False, True))
    return Ranks(quantiles=quantiles, ranks=(first + last).double() / (2 * count), horizon=horizon)


def rank(fit: Ranks, columns: Columns) -> Tensor:
    """[N]: the share of the conformal set that lies below each subject."""
    covariate, quantiles, ranks = _covariate(fit.horizon, columns), fit.quantiles, fit.ranks
    # Each quantile starts a segment, and the last one's is flat.
    widths, rises = quantiles.diff(append=quantiles[-1:]), ranks.diff(append=ranks[-1:])
    covariate = covariate.clamp(quantiles[0], quantiles[-1])
    left = search(quantiles[None, 1:], covariate.detach()[None], right=True)[0]
    start, width, low, rise = (
        column.index_select(0, left) for column in (quantiles, widths + (widths == 0), ranks, rises)
    )
    return low + (covariate - start) / width * rise


def by_area(fit: Ranks, scale: int = 1) -> Ranking | None:
    return None if fit.horizon is None else Ranking(fit.horizon, fit.quantiles, fit.ranks, scale)


def between_anchors(place: Tensor, anchors: int, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """The `row` and `share` of `Maps`, for places from 0 to `anchors - 1`."""
    place = place.to(dtype)
    row = place.detach().long().clamp(0, anchors - 2)
    return row, place - row


def _covariate(horizon: Tensor | None, columns: Columns) -> Tensor:
    if horizon is None:
        return columns["covariate"].to(wide(columns["covariate"].device))
    # The area on the grid, and that of the tail from there to the horizon.
    area, time, value = columns["area"].unbind(1)
    lifetime = torch.where(value < 1, ratio(time * value, 1 - value), torch.inf)
    span = (horizon - time).clamp(min=0).minimum(lifetime)
    return area + span * (value - ratio((1 - value) * span, 2 * time))
