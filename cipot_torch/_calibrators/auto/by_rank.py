"""Fits that give a subject one map by the rank of its curve's area."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ... import _kernels as kernels
from ..._kernels import Maps
from ..._tensors import gather_blocks
from ..conformal_set import Columns
from ..ranks import RankedFit, between_anchors, rank
from .features import Encoding, encode


@dataclass(kw_only=True)
class FitByRank(RankedFit, Encoding):
    """Here `ranks` are places among the anchors."""

    counts: Tensor  # of subjects and events
    chances: Tensor  # that each term is present
    excess: Tensor  # raw over calibrated hazard: overall, at high and low risk, early and late
    hazards: Any = None  # with features: -log of the heights
    effects: Any = None  # [F], with features: on the log hazard


def maps_by_rank(fit: FitByRank, columns: Columns) -> Maps:
    knots, heights = fit.knots, fit.heights
    row, share = between_anchors(rank(fit, columns), heights.shape[0], heights.dtype)
    if fit.effects is None:
        return Maps(knots, heights, row, share)

    def shifted_heights(rows: slice) -> Tensor:
        table = encode(fit, {name: column[rows] for name, column in columns.items()})
        ratio = (table * fit.effects).sum(1, keepdim=True).clamp(-10, 10).exp()
        lower, upper = fit.hazards[row[rows]], fit.hazards[row[rows] + 1]
        hazards = ratio * (lower + share[rows, None] * (upper - lower))
        return (-hazards).exp().to(heights.dtype).cummax(1).values  # exp may wobble

    parts = kernels.row_blocks(share, 4 * knots.shape[1] + fit.effects.shape[0])
    return Maps(knots, gather_blocks(shifted_heights, parts, row.shape[0]))
