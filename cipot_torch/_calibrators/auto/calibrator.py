"""AutoCiPOT's method, which serves its own fits and those of older format versions."""

from typing import Any, ClassVar

from ..._inputs.checks import Checks
from ..._kernels import AnyMaps, Curves, Ranking
from ..._legacy.fit_by_rank import FitByRank, fit_by_rank, has_areas_alone, maps_by_rank
from ..._legacy.lifted_fit import LiftedFit
from ..._legacy.pickles import with_sketches
from ..._state.formats import Tensors
from ..._state.public_names import pickled_from
from ..base import Calibrator
from ..conformal_set import Columns, Rows, Subjects
from ..method import Method, require_as_fitted
from ..ranks import area_column, by_area
from . import features
from .in_time import FitInTime, fit_in_time
from .summary import summarize

AutoFit = FitInTime | LiftedFit | FitByRank


class RegressedHazards(Method):
    arguments: ClassVar = {
        "features": "[N, F] or a data frame, on all calls or on none. It may have 100 columns, "
        "counting each value of a text or category column as one. NaN means missing."
    }
    keeps_order = False
    takes_entry = True
    keeps_curves = True

    def open(self, saved: Tensors) -> AutoFit:
        if "bins" in saved:
            return FitInTime.of(saved)
        return LiftedFit.of(saved) if "lifts" in saved else FitByRank.of(saved)

    def upgrade(self, columns: Columns) -> Columns:
        return with_sketches(columns) if "area" in columns else columns

    def needs(self, fit: AutoFit) -> list[str]:
        return [] if fit.widths is None else ["features"]

    def read_subjects(
        self, curves: Curves, given: dict[str, Any], fit: Any, checks: Checks
    ) -> Rows:
        require_as_fitted(self, fit, given)
        rows = Rows({}, {})
        if given:
            rows = features.read_columns(given["features"], curves.values, fit, checks)
        if isinstance(fit, FitByRank):
            rows.columns.update(area_column(curves, fit))
        return rows

    def fit_maps(self, subjects: Subjects) -> AutoFit:
        if has_areas_alone(subjects.curves):
            return fit_by_rank(subjects)
        cubic = self.options["interpolation"] == "pchip"
        return fit_in_time(subjects, cubic, self.options["resolution"], self.levels)

    def choose_maps(self, fit: AutoFit, subjects: Rows, checks: Checks) -> AnyMaps:
        if isinstance(fit, FitByRank):
            return maps_by_rank(fit, subjects.columns)
        return fit.maps(subjects.columns)

    def ranking(self, fit: AutoFit) -> Ranking | None:
        return by_area(fit) if isinstance(fit, FitByRank) and not self.needs(fit) else None


@pickled_from("cipot_torch")
class AutoCiPOT(Calibrator, method=RegressedHazards):
    """Correct each kind of error as far as the data show it, and leave a right model alone.

    The calibrated hazard is the raw one times a factor that may depend on the time, on the
    subject's standing at that time and on `features`. This method is the library's own, and has no
    finite-sample guarantee. Subjects may change order.

    Past its grid, a calibrated curve follows the subjects who were followed that far. Past those
    too, it goes on as a straight line, at its mean slope so far.

    Args:
        interpolation: "pchip" or "linear", between the times of the grid.
        resolution: r if an event recorded at t happened in (t - r, t], as with whole
            months.
        validate: False skips the checks that read values. Shapes are still checked.

    >>> import torch
    >>> times, duration = torch.linspace(0, 5, 40), -torch.linspace(0.01, 0.99, 200).log()
    >>> curves = torch.exp(-2 * times).expand(200, -1)  # the true hazard is 1, and not 2
    >>> calibrator = AutoCiPOT().fit(curves, times, torch.ones(200), duration)
    >>> round(calibrator(curves[:1], times, at=0.7).item(), 1)
    0.5
    """

    def __init__(
        self, *, interpolation: str = "pchip", resolution: float = 0.0, validate: bool = True
    ) -> None:
        super().__init__(validate, interpolation=interpolation, resolution=resolution)

    def summary(self) -> str:
        """Say what was corrected and by how much, or that nothing was found.

        Returns:
            A few lines in plain words.
        """
        return summarize(self._method.open(self._fit_holder.require(self, Checks(self.validate))))
