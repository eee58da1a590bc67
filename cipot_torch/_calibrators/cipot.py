"""One map for all subjects."""

from __future__ import annotations

from functools import partial
from typing import ClassVar

import torch

from .._inputs.arrays import ArrayLike
from .._inputs.options import read_choice, read_levels, read_repetitions
from .._kernels.reference.maps import Map
from .._state.fits import MapFit
from .._state.public_names import pickled_from
from .._statistics.scores import Intervals
from .base import Calibrator
from .conformal_set import Subjects
from .iteration import iterate
from .method import Method, Option
from .percentiles import percentiles


class OneMap(Method):
    takes: ClassVar = {
        "levels": Option(19, lambda _, value: read_levels(value)),
        "repetitions": Option(None, read_repetitions),
        "censoring": Option("blur", partial(read_choice, choices=("blur", "iterated"))),
    }
    prior = 10.0  # subjects; chosen by `benchmarks.simulation --tune`

    def fit_maps(self, subjects: Subjects) -> MapFit:
        return self.one_map(subjects.scores, subjects.device)

    def one_map(self, scores: Intervals, device: torch.device) -> MapFit:
        """A map of L + 2 knots for these subjects."""
        levels = self.levels
        found = percentiles(scores, self.fractions, self.options["repetitions"], device)
        zero, one = found.new_zeros(1), found.new_ones(1)
        knots, heights = torch.cat([zero, found, one]), torch.cat([zero, levels, one])
        if self.options["censoring"] == "iterated":
            distinct = knots.unique()
            heights = iterate(scores, distinct, distinct, self.prior)
            spare = one.expand(len(knots) - len(distinct))
            knots, heights = torch.cat([distinct, spare]), torch.cat([heights, spare])
            found = Map(knots[None], heights[None]).invert(levels[None])[0]
        return MapFit(knots=knots, heights=heights, percentiles=found)


@pickled_from("cipot_torch")
class CiPOT(Calibrator, method=OneMap):
    """Calibrate survival curves with one increasing map of [0, 1] (Qi, Yu and Greiner, 2024).

    A subject's score is its curve at its observed time. For each level rho, `fit` finds the
    conformal percentile q of the scores, and the map moves height q of every curve to rho.
    Subjects keep their order at every time.

    Args:
        levels: k for the levels 1/(k+1) ... k/(k+1), or the levels themselves; 1,000 at
            most.
        repetitions: R for the paper's N x R scores, from 2 to 1,000,000; None for their
            limit.
        interpolation: "pchip" or "linear", between the times of the grid.
        censoring: "blur" spreads a censored score evenly below S(t), as the paper does.
            "iterated" spreads it by the calibrated model, until that settles.
        resolution: r if an event recorded at t happened in (t - r, t], as with whole
            months.
        validate: False skips the checks that read values. Shapes are still checked.

    >>> import torch
    >>> curves = torch.tensor([[1.0, 0.6], [1.0, 0.7], [1.0, 0.8]])
    >>> calibrator = CiPOT(levels=1).fit(curves, [0, 5], event=[1, 1, 1], duration=[5, 5, 5])
    >>> calibrator(curves, [0, 5], at=5)  # the median score, 0.7, moves to 0.5
    tensor([0.4286, 0.5000, 0.6667])
    """

    def __init__(
        self,
        levels: int | ArrayLike = 19,
        repetitions: int | None = None,
        interpolation: str = "pchip",
        censoring: str = "blur",
        resolution: float = 0.0,
        validate: bool = True,
    ) -> None:
        super().__init__(
            validate,
            levels=levels,
            repetitions=repetitions,
            interpolation=interpolation,
            censoring=censoring,
            resolution=resolution,
        )
