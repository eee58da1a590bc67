"""Fits of format version 3, which mix a trace of the cohort's hazard into every curve."""

from dataclasses import dataclass

from torch import Tensor

from .._calibrators.auto.in_time import FitWithFeatures
from .._calibrators.conformal_set import Columns
from .._kernels import LiftedMaps


@dataclass(kw_only=True)
class LiftedFit(FitWithFeatures):
    """Its own fields are as in `LiftedMaps`."""

    edges: Tensor
    lifts: Tensor
    table: Tensor

    def maps(self, columns: Columns) -> LiftedMaps:
        return LiftedMaps(self.edges, self.lifts, self.table, self.shift(columns))
