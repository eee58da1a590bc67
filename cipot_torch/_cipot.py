"""One map for all subjects."""

from collections.abc import Mapping

import torch
from torch import Tensor

from ._calibrator import Calibrator
from ._curves import Curves
from ._maps import MOST_RAMPS, Map
from ._ramps import InPlace, ramp_table
from ._scores import Intervals
from ._state import Fit


class CiPOT(Calibrator):
    """Calibrate survival curves with one increasing map of [0, 1] (Qi, Yu and Greiner, 2024).

    A subject's score is its curve at its observed time. For each level rho, `fit` finds the
    conformal percentile q of the scores, and the map moves height q of every curve to rho.
    Subjects keep their order at every time.

    Args:
        levels: k for 1/(k+1) ... k/(k+1), or the levels themselves.
        repetitions: R for the paper's N x R scores; None for their exact limit.
        interpolation: "pchip" or "linear", between grid points.
        censoring: "blur" spreads a censored score evenly below S(t), as the paper does.
            "iterated" spreads it by the calibrated model, until that settles.
        resolution: r if an event recorded at t happened in (t - r, t].
        validate: False skips the checks that read values.

    >>> curves = torch.tensor([[1.0, 0.6], [1.0, 0.7], [1.0, 0.8]])
    >>> calibrator = CiPOT(levels=1).fit(curves, [0, 5], event=[1, 1, 1], duration=[5, 5, 5])
    >>> calibrator(curves, [0, 5], at=5)  # the median score, 0.7, moves to 0.5
    tensor([0.4286, 0.5000, 0.6667])
    """

    _kind = "CiPOT"
    _in_place: Mapping[torch.dtype, InPlace | None] = {}

    def _solve(self, scores: Intervals, own: Tensor) -> Fit:
        return self._one_map(scores)

    def _tables(self, fit: Fit, dtype: torch.dtype) -> Fit:
        tables = super()._tables(fit, dtype)
        ramps = ramp_table(tables["knots"][0], tables["heights"][0])
        kernel = InPlace(ramps, fit["heights"][0].item()) if ramps.shape[1] <= MOST_RAMPS else None
        self._in_place = {**self._in_place, dtype: kernel}
        return {**tables, "ramps": ramps}

    def _map(self, block: Curves, key: Tensor | None) -> Map:
        tables = self._tables_on(block.device, block.dtype)
        return Map(tables["knots"], tables["heights"], tables["ramps"], self._in_place[block.dtype])
