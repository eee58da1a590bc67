"""A model's raw and calibrated predictions side by side, for the report and the plots."""

from typing import Any, NamedTuple

from torch import Tensor

from .._calibrators.base import Calibrator, fit_of, method_of, predictions
from .._inputs.arrays import ArrayLike, to_floats
from .._inputs.checks import Checks
from .._inputs.curves import read_verified
from .._inputs.metrics import read_scored_outcomes
from .._inputs.options import read_interpolation, read_number
from .._inputs.provenance import doubts_of
from .._outcomes import Outcomes
from .._predictions import Predictions
from .._scores import Intervals
from .._warnings import MISTAKE


class Comparison(NamedTuple):
    sides: dict[str, Predictions]  # "raw", then "calibrated" if there is a calibrator
    resolution: float
    checks: Checks
    remarks: list[str]  # an adapter's doubts, which have no say in the verdict

    @property
    def values(self) -> Tensor:
        return self.sides["raw"].curves.values

    def outcomes(self, event: ArrayLike, duration: ArrayLike) -> Outcomes:
        return read_scored_outcomes(event, duration, self.checks, self.values)

    def scores(self, outcomes: Outcomes) -> dict[str, Intervals]:
        return {k: side.scores(outcomes, self.resolution) for k, side in self.sides.items()}


def compare(
    curves: ArrayLike,
    times: ArrayLike,
    calibrator: Calibrator | None,
    group: Any,
    covariate: ArrayLike | None,
    features: ArrayLike | None,
    interpolation: str | None = None,
    resolution: float | None = None,
) -> Comparison:
    """`interpolation` and `resolution` default to the calibrator's, and hold for both sides."""
    if calibrator is not None and not isinstance(calibrator, Calibrator):
        raise ValueError(
            f"`calibrator` must be a fitted one such as `CiPOT`, got {type(calibrator).__name__}. "
            "Of a callback, pass `callback.calibrator`."
        )
    options = {} if calibrator is None else method_of(calibrator).options
    interpolation = (
        options.get("interpolation", "pchip") if interpolation is None else interpolation
    )
    resolution = options.get("resolution", 0) if resolution is None else resolution
    checks = Checks()
    batch = read_verified(curves, times, checks)
    sides = {"raw": Predictions(batch, read_interpolation(interpolation))}
    if calibrator is not None:
        given: dict[str, Any] = {}
        if covariate is not None:
            given["covariate"] = to_floats("covariate", covariate).detach()
        needed = method_of(calibrator).needs(fit) if (fit := fit_of(calibrator)) else []
        given |= {k: v for k, v in [("group", group), ("features", features)] if k in needed}
        maps = predictions(calibrator, batch, given, checks).maps
        sides["calibrated"] = sides["raw"]._replace(maps=maps)
    checks.run()
    doubts = doubts_of(curves)
    checks.mistakes += [doubt for doubt in doubts if doubt.startswith(MISTAKE)]
    remarks = [doubt for doubt in doubts if not doubt.startswith(MISTAKE)]
    return Comparison(sides, read_number("resolution", resolution), checks, remarks)
