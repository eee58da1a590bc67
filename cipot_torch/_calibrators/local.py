"""Maps that change smoothly along one covariate."""

from __future__ import annotations

from functools import partial
from typing import Any, ClassVar

import torch

from .._inputs.arrays import ArrayLike
from .._inputs.checks import Checks
from .._inputs.options import read_count
from .._kernels import Curves, Maps, Ranking
from .._kernels.reference.maps import Map
from .._state.public_names import pickled_from
from .base import Calibrator
from .cipot import OneMap
from .conformal_set import Rows, Subjects
from .iteration import iterate
from .method import Option, require_as_fitted
from .ranks import RankedFit, area_column, between_anchors, by_area, fit_ranks, rank


class LocalMaps(OneMap):
    takes: ClassVar = OneMap.takes | {"anchors": Option(5, partial(read_count, low=2, high=100))}
    arguments: ClassVar = {"covariate": "[N] numbers, on all calls or on none."}
    record, keeps_order = RankedFit, False
    anchor_prior = 10.0  # subjects; chosen by `benchmarks.simulation --tune`, as is `anchors`

    def needs(self, fit: RankedFit) -> list[str]:
        return ["covariate"] if fit.horizon is None else []

    def read_subjects(
        self, curves: Curves, given: dict[str, Any], fit: Any, checks: Checks
    ) -> Rows:
        require_as_fitted(self, fit, given)
        if given:
            return super().read_subjects(curves, given, fit, checks)
        return Rows(area_column(curves, fit), {})

    def fit_maps(self, subjects: Subjects) -> RankedFit:
        scores, anchors = subjects.scores, self.options["anchors"]
        ranks = fit_ranks(subjects.columns)
        place = rank(ranks, subjects.columns) * (anchors - 1)
        pooled = self.one_map(scores, subjects.device)
        knots = pooled.knots.unique()
        toward = Map(pooled.knots[None], pooled.heights[None]).apply(knots[None])[0]
        heights = []
        for anchor in range(anchors):
            near = ((place > anchor - 1) & (place < anchor + 1)).nonzero()[:, 0]
            weight = 1 - (place[near] - anchor).abs()
            heights.append(iterate(scores.select(near), knots, toward, self.anchor_prior, weight))
        table = torch.stack(heights)
        return RankedFit(knots=knots, heights=table, percentiles=pooled.percentiles, **vars(ranks))

    def choose_maps(self, fit: RankedFit, subjects: Rows, checks: Checks) -> Maps:
        anchors = self.options["anchors"]
        place = rank(fit, subjects.columns) * (anchors - 1)
        return Maps(fit.knots, fit.heights, *between_anchors(place, anchors, fit.heights.dtype))

    def ranking(self, fit: RankedFit) -> Ranking | None:
        return by_area(fit, self.options["anchors"] - 1)


@pickled_from("cipot_torch")
class LocalCiPOT(Calibrator, method=LocalMaps):
    """Correct errors that differ along one covariate, such as a model too sure of its ranking.

    After the pooled map, `anchors` maps are fitted at even ranks of the covariate, by iterated
    censoring with triangular weights, and held near the pooled map. A subject gets the mix of its
    two nearest anchors, so subjects may change order.

    `fit`, `update`, `forward` and `inverse` take `covariate=`, [N], on all calls or on none. The
    default is each curve's restricted mean, up to the latest grid time seen in fitting.

    Args:
        levels: k for the levels 1/(k+1) ... k/(k+1), or the levels themselves; 1,000 at
            most.
        repetitions: R for the paper's N x R scores, from 2 to 1,000,000; None for their
            limit.
        interpolation: "pchip" or "linear", between the times of the grid.
        censoring: how the pooled map is fitted, as in `CiPOT`.
        resolution: r if an event recorded at t happened in (t - r, t], as with whole
            months.
        validate: False skips the checks that read values. Shapes are still checked.
        anchors: the number of maps along the covariate, from 2 to 100.

    >>> curves, age = [[0.6], [0.7], [0.8]], [50, 60, 70]
    >>> calibrator = LocalCiPOT(1).fit(curves, [5], [1, 1, 1], [5, 5, 5], covariate=age)
    >>> calibrator(curves, [5], at=5, covariate=age).shape
    torch.Size([3])
    """

    def __init__(
        self,
        levels: int | ArrayLike = 19,
        repetitions: int | None = None,
        interpolation: str = "pchip",
        censoring: str = "iterated",
        resolution: float = 0.0,
        validate: bool = True,
        *,
        anchors: int = 5,
    ) -> None:
        super().__init__(
            validate,
            levels=levels,
            repetitions=repetitions,
            interpolation=interpolation,
            censoring=censoring,
            resolution=resolution,
            anchors=anchors,
        )
