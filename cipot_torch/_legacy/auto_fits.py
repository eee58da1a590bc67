"""`AutoCiPOT`'s fits of format versions 2 and 3, with the calls of today's record."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .. import _kernels as kernels
from .._calibrators.auto.features import Encoding, fit_encoding, one_hot
from .._calibrators.auto.in_time import FitWithFeatures
from .._calibrators.auto.summary import Described, Finding
from .._calibrators.conformal_set import Columns, Subjects
from .._calibrators.kept_curves import Batch, KeptCurves
from .._calibrators.local import LocalCiPOT
from .._calibrators.ranks import RankedFit, area_column, between_anchors, rank
from .._kernels import Curves, LiftedMaps, Maps
from .._state.formats import Tensors
from .._support.tensors import gather_blocks
from .._support.warnings import warn

_FARTHEST = 5  # standard deviations of a feature
_MOST_LOG_RATIO = 10
_LEAST_EFFECT = 0.02  # that a summary names


def open_old_fit(saved: Tensors) -> Described:
    return LiftedFit.of(saved) if "lifts" in saved else FitByRank.of(saved)


@dataclass(kw_only=True)
class LiftedFit(FitWithFeatures):
    """Of version 3. Its own fields are as in `LiftedMaps`."""

    edges: Tensor
    lifts: Tensor
    table: Tensor

    def maps_for(self, curves: Curves, columns: Columns) -> LiftedMaps:
        return LiftedMaps(self.edges, self.lifts, self.table, self.shift(columns))


@dataclass(kw_only=True)
class FitByRank(RankedFit, Described):
    """Of version 2, which gives a subject one map by the rank of its curve's area.

    Here `ranks` are places among the anchors. The last four fields come with features.
    """

    hazards: Any = None  # -log of the heights
    effects: Any = None  # [F], of the standardised features on the log hazard
    centres: Any = None
    scales: Any = None

    def maps_for(self, curves: Curves, columns: Columns) -> Maps:
        maps = between_anchors(self, rank(self, area_column(curves, self)))
        if self.effects is None:
            return maps

        def heights(rows: slice) -> Tensor:
            block = {name: column[rows] for name, column in columns.items()}
            return self._shifted_heights(maps.select(rows), block)

        cost = 4 * self.knots.shape[1] + self.effects.shape[0]
        parts = kernels.row_blocks(curves.values, cost)
        return Maps(self.knots, gather_blocks(heights, parts, curves.values.shape[0]))

    def _shifted_heights(self, maps: Maps, columns: Columns) -> Tensor:
        """[N, K]: the mixed anchors, with their hazards multiplied by the features' effects."""
        assert maps.row is not None and maps.share is not None
        standardised = ((one_hot(self, columns) - self.centres) * self.scales).nan_to_num()
        log_ratio = (standardised.clamp(-_FARTHEST, _FARTHEST) * self.effects).sum(1, keepdim=True)
        lower = self.hazards[maps.row]
        upper = self.hazards[maps.row + 1]
        mixed = lower + maps.share[:, None] * (upper - lower)
        hazards = log_ratio.clamp(-_MOST_LOG_RATIO, _MOST_LOG_RATIO).exp() * mixed
        return (-hazards).exp().to(self.heights.dtype).cummax(1).values  # exp may wobble

    def feature_findings(self, names: list[str], is_present: list[bool]) -> list[Finding]:
        return [
            Finding(
                effect,
                f"The error depended on {name}: one standard deviation more of it meant "
                f"hazards {abs(math.expm1(effect)):.0%} {'above' if effect > 0 else 'below'} "
                "those of the model.",
            )
            for name, effect, is_shown in zip(names, self.effects.tolist(), is_present)
            if is_shown and abs(effect) > _LEAST_EFFECT
        ]


def has_areas_alone(curves: KeptCurves) -> bool:
    """Subjects of version 2 have NaN for values, and their area in place of their first times."""
    return any(batch.values[:, 0].isnan().any() for batch in curves.batches)


def fit_by_rank(subjects: Subjects) -> FitByRank:
    """`LocalCiPOT`'s maps, for a conformal set with subjects of version 2."""
    warn(
        "Some subjects were pickled without the curves that this fit needs, so they get the maps "
        "of `LocalCiPOT`, and `features` have no effect. Call `fit` again on their curves."
    )
    area = torch.cat([_areas(batch) for batch in subjects.curves.batches])
    local = LocalCiPOT()._fit_maps(subjects._replace(columns={"area": area}))
    local.ranks = local.ranks * (len(local.heights) - 1)
    encoding = fit_encoding(subjects) if "features" in subjects.columns else Encoding()
    counts = torch.tensor([len(area), subjects.outcomes.event.sum()])
    return FitByRank(**vars(local), **vars(encoding), counts=counts)


def _areas(batch: Batch) -> Tensor:
    """[n, 3], as `kernels.area` gives them."""
    is_old = batch.values[:, :1].isnan()
    areas = kernels.area(Curves(batch.values.nan_to_num(), batch.times.nan_to_num()), None).values
    return torch.where(is_old, batch.times[:, : areas.shape[1]], areas) if is_old.any() else areas
