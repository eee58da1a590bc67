"""Fits of format version 2, which give a subject one map by the rank of its curve's area."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .. import _kernels as kernels
from .._calibrators.auto.features import Encoding, fit_encoding, one_hot
from .._calibrators.auto.summary import Described
from .._calibrators.conformal_set import Columns, Subjects
from .._calibrators.kept_curves import Batch, KeptCurves
from .._calibrators.local import LocalMaps
from .._calibrators.ranks import RankedFit, between_anchors, rank
from .._kernels import Curves, Maps
from .._support.tensors import gather_blocks
from .._support.warnings import warn


@dataclass(kw_only=True)
class FitByRank(RankedFit, Described):
    """Here `ranks` are places among the anchors. The last four come with features."""

    hazards: Any = None  # -log of the heights
    effects: Any = None  # [F], of the standardised features on the log hazard
    centres: Any = None
    scales: Any = None


def maps_by_rank(fit: FitByRank, columns: Columns) -> Maps:
    knots, heights = fit.knots, fit.heights
    row, share = between_anchors(rank(fit, columns), heights.shape[0], heights.dtype)
    if fit.effects is None:
        return Maps(knots, heights, row, share)

    def shifted_heights(rows: slice) -> Tensor:
        table = one_hot(fit, {name: column[rows] for name, column in columns.items()})
        table = ((table - fit.centres) * fit.scales).nan_to_num().clamp(-5, 5)
        ratio = (table * fit.effects).sum(1, keepdim=True).clamp(-10, 10).exp()
        lower, upper = fit.hazards[row[rows]], fit.hazards[row[rows] + 1]
        hazards = ratio * (lower + share[rows, None] * (upper - lower))
        return (-hazards).exp().to(heights.dtype).cummax(1).values  # exp may wobble

    parts = kernels.row_blocks(share, 4 * knots.shape[1] + fit.effects.shape[0])
    return Maps(knots, gather_blocks(shifted_heights, parts, row.shape[0]))


def has_areas_alone(curves: KeptCurves) -> bool:
    """Subjects of version 2 have NaN for values, and their area in place of their first times."""
    return any(batch.values[:, 0].isnan().any() for batch in curves.batches)


def _areas(batch: Batch) -> Tensor:
    """[n, 3], as `kernels.area` gives them."""
    is_old = batch.values[:, :1].isnan()
    areas = kernels.area(Curves(batch.values.nan_to_num(), batch.times.nan_to_num()), None).values
    return torch.where(is_old, batch.times[:, :3], areas) if is_old.any() else areas


def fit_by_rank(subjects: Subjects) -> FitByRank:
    """`LocalCiPOT`'s maps, for a conformal set with subjects of version 2."""
    warn(
        "Some subjects were pickled without the curves that this fit needs, so they get the maps "
        "of `LocalCiPOT`, and `features` have no effect. Call `fit` again on their curves."
    )
    area = torch.cat([_areas(batch) for batch in subjects.curves.batches])
    method = LocalMaps(censoring="iterated")
    local = method.fit_maps(subjects._replace(columns={"area": area}))
    local.ranks = local.ranks * (method.options["anchors"] - 1)
    encoding = fit_encoding(subjects) if "features" in subjects.columns else Encoding()
    counts = torch.tensor([len(area), subjects.outcomes.event.sum()])
    return FitByRank(**vars(local), **vars(encoding), counts=counts)
