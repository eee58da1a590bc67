"""From a conformal set to `HazardMaps`, and to what a summary says of them."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ... import _kernels as kernels
from ..._kernels import HazardMaps
from ..._kernels.operands import FALL
from ..._kernels.reference.hazards import log_factors
from ..._kernels.reference.maps import Map
from ..._state.fits import Fit
from ..._tensors import quantiles
from ...metrics._kaplan_meier import risk_table
from ..conformal_set import Columns, Subjects
from . import features
from .exposure import Exposures, expose
from .regression import Regression, expected_events, regress
from .summary import KINDS, Described
from .terms import Covariates, covariates

_LEAST_FALL = 0.5  # of a tail, as a share of the cohort's


@dataclass(kw_only=True)
class FitInTime(Fit, Described):
    edges: Tensor  # these three are as in `HazardMaps`
    lifts: Tensor
    table: Tensor
    feature_knots: Any = None  # these two are as in `broken_lines`
    feature_lines: Any = None

    def flaw(self) -> str | None:
        return None if self.table.isfinite().all() else "its factors are not finite"


def maps_in_time(fit: FitInTime, columns: Columns) -> HazardMaps:
    if fit.feature_lines is None:
        return HazardMaps(fit.edges, fit.lifts, fit.table)
    shift = kernels.broken_lines(
        features.one_hot(fit, columns), fit.feature_knots, fit.feature_lines
    )
    return HazardMaps(fit.edges, fit.lifts, fit.table, shift)


def fit_in_time(subjects: Subjects, cubic: bool, resolution: float, levels: Tensor) -> FitInTime:
    event = subjects.outcomes.event
    found = expose(subjects, subjects.curves, cubic, resolution)
    known, encoding, design = covariates(found), features.Encoding(), None
    columns, sources = found.edges.new_zeros(len(event), 0), torch.zeros(0, dtype=torch.int64)
    if "features" in subjects.columns:
        encoding = features.fit_encoding(subjects)
        design = features.design(table := features.one_hot(encoding, subjects.columns))
        columns, sources = design.values, design.sources
    result = Regression(torch.zeros_like(known.centres), columns.new_zeros(len(sources)), {})
    if event.any():
        result = regress(found, known, columns, sources)
    chances = [max(result.chances.get(kind, [0])) for kind in KINDS]
    hazards, excess = _excess(found, known, result, columns @ result.effects)
    fit = FitInTime(
        **vars(encoding),
        edges=found.edges,
        lifts=found.lifts,
        table=known.table(result.coefficients),
        counts=torch.tensor([len(event), event.sum()]),
        chances=columns.new_tensor(chances + result.chances.get("one feature", [])),
        excess=excess,
    )
    settled = risk_table(subjects.outcomes).survival().at(found.edges[found.settled, None])
    fit.table[FALL] = _LEAST_FALL * (1 - settled)
    fit.percentiles = _percentiles(found, fit.table, known.whole, levels)
    if design is not None:
        fit.feature_knots, fit.feature_lines = design.knots, design.lines(result.effects)
        high = (table >= design.knots[:, 6]) & (table > design.knots[:, 0])
        low = (table <= design.knots[:, 4]) & (table < design.knots[:, -1])
        fit.by_feature = torch.stack(
            [_ratio(hazards @ m.double()) for m in (high, low, table.isnan())], 1
        )
    return fit


def _ratio(hazards: Tensor) -> Tensor:
    return (hazards[0] + 1e-9) / (hazards[1] + 1e-9)


def _excess(
    found: Exposures, known: Covariates, result: Regression, shift: Tensor
) -> tuple[Tensor, Tensor]:
    """Each subject's raw and calibrated expected events, [2, N], and `Described.excess`."""
    lowest, highest = quantiles(known.whole, [0.2, 0.8])
    middling = ((known.whole >= lowest) & (known.whole <= highest)).double()
    hazards, in_bins = shift.new_zeros(2, len(shift)), []
    for one, x, row in zip(found.bins, known.values, result.coefficients):
        log_factor = row @ x + shift.index_select(0, one.rows)
        fitted = expected_events(one, log_factor)
        both = torch.stack([fitted * (-log_factor.clamp(-30, 30)).exp(), fitted])
        hazards.index_add_(1, one.rows, both)
        in_bins.append(both @ middling.index_select(0, one.rows))
    passed = torch.stack(in_bins, 1).cumsum(1)
    early, late = torch.searchsorted(
        passed[1].contiguous(), passed[1, -1] * shift.new_tensor([0.2, 0.7])
    )
    parts = [hazards.sum(1), hazards @ (known.whole >= highest).double()]
    parts += [hazards @ (known.whole <= lowest).double(), passed[:, early]]
    parts.append(passed[:, -1] - (passed[:, late - 1] if late else 0))
    return hazards, _ratio(torch.stack(parts, 1))


def _percentiles(found: Exposures, table: Tensor, whole: Tensor, levels: Tensor) -> Tensor:
    """Of the subject at the median risk."""
    steps = found.steps[:, whole.median(0).indices].exp()[None]
    factors = log_factors(table, steps, steps.cumsum(1)).clamp(-20, 20).exp()
    steps = torch.cat([0 * steps[:, :1], steps[:, :-1], steps[:, :1] + 1e12], 1)
    raw, calibrated = steps.cumsum(1), (steps * torch.cat([factors[:, :1], factors], 1)).cumsum(1)
    end = raw[0, -1] + calibrated[0, -1]  # as a map of [0, 1]
    return (-end * Map(calibrated / end, raw / end).apply(-levels.log()[None] / end))[0].exp()
