"""Maps that change smoothly along one covariate."""

import torch

from .._inputs.arrays import ArrayLike
from .._inputs.checks import Checks
from .._kernels import Maps, Ranking
from .._kernels.reference.maps import Map
from .._state.formats import Fit
from .._state.public_names import pickled_from
from .base import Calibrator
from .cipot import OneMap
from .conformal_set import Rows, Subjects
from .iteration import iterate
from .ranks import between_anchors, by_area, fit_ranks, rank


class LocalMaps(OneMap):
    kind, keyword, traits = "LocalCiPOT", "covariate", ("covariate",)
    anchor_prior = 10.0  # subjects; chosen by `benchmarks.simulation --tune`, as is `anchors`

    def fit_maps(self, subjects: Subjects) -> Fit:
        scores, anchors = subjects.scores, self.options["anchors"]
        ranks = fit_ranks(subjects.columns)
        place = rank(ranks, subjects.columns) * (anchors - 1)
        pooled = self.one_map(scores, subjects.device)
        knots = pooled["knots"].unique()
        toward = Map(pooled["knots"][None], pooled["heights"][None]).apply(knots[None])[0]
        heights = []
        for anchor in range(anchors):
            near = ((place > anchor - 1) & (place < anchor + 1)).nonzero()[:, 0]
            weight = 1 - (place[near] - anchor).abs()
            heights.append(iterate(scores.select(near), knots, toward, self.anchor_prior, weight))
        return ranks | pooled | {"knots": knots, "heights": torch.stack(heights)}

    def choose_maps(self, tables: Fit, subjects: Rows, checks: Checks) -> Maps:
        anchors, heights = self.options["anchors"], tables["heights"]
        place = rank(tables, subjects.columns) * (anchors - 1)
        return Maps(tables["knots"], heights, *between_anchors(place, anchors, heights.dtype))

    def ranking(self, tables: Fit) -> Ranking | None:
        return by_area(tables, self.options["anchors"] - 1) if "horizon" in tables else None


@pickled_from("cipot_torch")
class LocalCiPOT(Calibrator, method=LocalMaps):
    """Correct errors that differ along one covariate, such as a model too sure of its ranking.

    After the pooled map, `anchors` maps are fitted at even ranks of the covariate, by iterated
    censoring with triangular weights, and held near the pooled map. A subject gets the mix of its
    two nearest anchors, so subjects may change order.

    `fit`, `update`, `forward` and `inverse` take `covariate=`, [N], on all calls or on none. The
    default is each curve's restricted mean, up to the latest grid time seen in fitting. The other
    options are those of `CiPOT`; `censoring` chooses how the pooled map is fitted.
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
