"""A model's raw and calibrated predictions side by side, for the report and the plots."""

from typing import Any, NamedTuple

from torch import Tensor

from ._calibrator import Calibrator
from ._inputs.arrays import ArrayLike, to_floats
from ._inputs.checks import Checks
from ._inputs.curves import read_curves
from ._inputs.evidence import read_scored_outcomes
from ._inputs.options import read_interpolation, read_number
from ._predictions import Predictions
from ._scores import Intervals


class Comparison(NamedTuple):
    sides: dict[str, Predictions]  # "raw", then "calibrated" if there is a calibrator
    resolution: float

    @property
    def values(self) -> Tensor:
        return self.sides["raw"].curves.values

    def outcomes(self, event: ArrayLike, duration: ArrayLike) -> tuple[Tensor, Tensor]:
        return read_scored_outcomes(event, duration, Checks(), self.values)

    def scores(self, event: Tensor, duration: Tensor) -> dict[str, Intervals]:
        return {k: side.scores(event, duration, self.resolution) for k, side in self.sides.items()}


def compare(
    curves: ArrayLike,
    times: ArrayLike,
    calibrator: Calibrator | None,
    group: Any,
    covariate: ArrayLike | None,
    interpolation: str | None = None,
    resolution: float | None = None,
) -> Comparison:
    """`interpolation` and `resolution` default to the calibrator's, and hold for both sides."""
    if calibrator is not None and not isinstance(calibrator, Calibrator):
        raise ValueError(
            f"`calibrator` must be a fitted one such as `CiPOT`, got {type(calibrator).__name__}. "
            "Of a callback, pass `callback.calibrator`."
        )
    if interpolation is None:
        interpolation = "pchip" if calibrator is None else calibrator._interpolation
    if resolution is None:
        resolution = 0 if calibrator is None else calibrator._resolution
    checks = Checks()
    batch = read_curves(curves, times, checks).detach()
    sides = {"raw": Predictions(batch, read_interpolation(interpolation))}
    if calibrator is not None:
        calibrator._fitted()
        given = (
            {} if covariate is None else {"covariate": to_floats("covariate", covariate).detach()}
        )
        if calibrator._per_subject == "group":
            given["group"] = group
        key = calibrator._key(batch, calibrator._given(given), checks)
        sides["calibrated"] = calibrator._predictions(batch, key)._replace(
            interpolation=interpolation
        )
    checks.run()
    return Comparison(sides, read_number("resolution", resolution))
