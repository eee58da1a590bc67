"""A model's raw and calibrated predictions side by side, for the report and the plots."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._calibrators.base import Calibrator
from .._calibrators.competing import CompetingRisks, raw_incidences
from .._curves.incidences import OneCause
from .._curves.predictions import Predictions
from .._inputs.arrays import ArrayLike, to_floats, to_tensor
from .._inputs.checks import Checks
from .._inputs.curves import read_given, read_verified
from .._inputs.incidence import read_by_cause
from .._inputs.metrics import read_scored_outcomes, settle
from .._inputs.options import read_count, read_interpolation, read_number
from .._inputs.subjects import read_causes
from .._kernels import Curves
from .._statistics.outcomes import Outcomes
from .._statistics.risk_tables import snap_one
from .._statistics.scores import Intervals


class Comparison(NamedTuple):
    sides: dict[str, Any]  # "raw", then any "calibrated": `Predictions`, or with a cause `OneCause`
    curves: Curves  # the raw ones; with a cause, 1 less its incidence
    resolution: float
    checks: Checks
    cause: int | None = None
    given: float | None = None

    @property
    def values(self) -> Tensor:
        return self.curves.values

    @property
    def causes(self) -> int:
        side = self.sides["raw"]
        return len(side.whole.causes) if isinstance(side, OneCause) else 1

    def observed(
        self,
        event: ArrayLike,
        duration: ArrayLike,
        weight: ArrayLike | None,
        entry: ArrayLike | None,
    ) -> tuple["Comparison", Outcomes, Tensor | slice]:
        """Of the subjects who count, with their outcomes and their rows."""
        design: dict[str, Any] = {"weight": weight, "entry": entry, "cause": self.cause}
        outcomes = read_scored_outcomes(event, duration, self.checks, self.values, **design)
        if isinstance(self.sides["raw"], OneCause):
            if self.causes > 1:  # a model of one cause may leave the others out
                read_causes(event, self.checks, self.values, self.causes)
            self.checks.run()
            left_out = self.causes == 1 and bool((outcomes.ended & ~outcomes.event).any())
            if left_out and self.given is not None:
                raise ValueError(
                    "`given` with `cause` needs the incidence [N, K, T] of all causes."
                )
        rows, outcomes = settle(
            outcomes if self.given is None else from_landmark(outcomes, self.given)
        )
        sides = {name: side.select(rows) for name, side in self.sides.items()}
        return self._replace(sides=sides, curves=self.curves.select(rows)), outcomes, rows

    def scores(self, outcomes: Outcomes) -> dict[str, Intervals]:
        return {k: side.scores(outcomes, self.resolution) for k, side in self.sides.items()}


def from_landmark(outcomes: Outcomes, given: float) -> Outcomes:
    """Whoever has left by then gets a weight of 0, and whoever has entered an entry of 0."""
    given, entry = snap_one(given, outcomes), outcomes.entry
    weight = outcomes.weighted((outcomes.duration > given).to(outcomes.duration.dtype))
    if not weight.any():
        raise ValueError(
            f"`given` must be before the end of follow-up, {outcomes.duration.max():g}, "
            f"got {given:g}."
        )
    return outcomes._replace(
        weight=weight, entry=None if entry is None else entry * (entry > given)
    )


def compare(
    curves: ArrayLike,
    times: ArrayLike,
    calibrator: Calibrator | None,
    group: Any,
    covariate: ArrayLike | None,
    features: ArrayLike | None,
    interpolation: str | None = None,
    resolution: float | None = None,
    cause: int | None = None,
    given: float | None = None,
) -> Comparison:
    """`interpolation` and `resolution` default to the calibrator's, and hold for both sides."""
    if calibrator is not None and not isinstance(calibrator, Calibrator):
        raise ValueError(
            f"`calibrator` must be a fitted one such as `CiPOT`, got {type(calibrator).__name__}. "
            "Of a callback, pass `callback.calibrator`."
        )
    options = {} if calibrator is None else calibrator._options()
    interpolation = (
        options.get("interpolation", "pchip") if interpolation is None else interpolation
    )
    resolution = options.get("resolution", 0) if resolution is None else resolution
    checks, interpolation = Checks(), read_interpolation(interpolation)
    per_subject: dict[str, Any] = {}
    if calibrator is not None:
        if covariate is not None:
            per_subject["covariate"] = to_floats("covariate", covariate).detach()
        needed = calibrator._needed_arguments()
        per_subject |= {k: v for k, v in [("group", group), ("features", features)] if k in needed}
    given = None if given is None else read_number("given", given)
    sides: dict[str, Any]
    if isinstance(calibrator, CompetingRisks) or (
        cause is not None and to_tensor("curves", curves).ndim == 3
    ):
        values, grid = read_by_cause("incidence", curves, times, checks)
        batch, sides = _of_one_cause(
            values.detach(), grid, calibrator, per_subject, checks, interpolation, cause, given
        )
    else:
        if cause is not None and given is not None:
            raise ValueError("`given` with `cause` needs the incidence [N, K, T] of all causes.")
        batch = read_verified(curves, times, checks)
        sides = {"raw": Predictions(batch, interpolation).after(given, checks)}
        if calibrator is not None:
            maps = calibrator._predictions(batch, per_subject, checks).maps
            sides["calibrated"] = sides["raw"]._replace(maps=maps)
    checks.run()
    return Comparison(sides, batch, read_number("resolution", resolution), checks, cause, given)


def _of_one_cause(
    incidence: Tensor,
    grid: Tensor,
    calibrator: Calibrator | None,
    per_subject: dict[str, Any],
    checks: Checks,
    interpolation: str,
    cause: int | None,
    given: float | None,
) -> tuple[Curves, dict[str, OneCause]]:
    if not isinstance(calibrator, CompetingRisks | None):
        raise ValueError(f"An incidence needs `CompetingRisks`, got {type(calibrator).__name__}.")
    if cause is None:
        raise ValueError(f"Say which `cause` to judge, from 1 to {incidence.shape[1]}.")
    k = read_count("cause", cause, 1, incidence.shape[1]) - 1
    start, sides = None if given is None else read_given(given, incidence, checks), {}
    for name, own in {"raw": None, **({"calibrated": calibrator} if calibrator else {})}.items():
        whole = (
            raw_incidences(incidence, grid, checks, interpolation)
            if own is None
            else own._incidences(incidence, grid, per_subject, checks, interpolation)
        )
        sides[name] = OneCause(whole._replace(given=start), k)
    return Curves(1 - incidence[:, k].to(whole.joined.dtype), torch.atleast_2d(grid)), sides
