"""Look for what is wrong with the input or the fit, before any risk is judged."""

from typing import NamedTuple

from torch import Tensor

from .._calibrators.base import Calibrator
from .._inputs.entries import warn_of_thin_start
from .._inputs.repeats import outcome_checksum, repeat_mistake
from .._inputs.rounding import rounding_mistake
from .._inputs.units import unit_mistake, unit_totals
from .._inputs.weights import balancing_mistake, counts_mistake
from .._statistics.outcomes import Outcomes
from .._support.tensors import wide
from .._support.warnings import Mistake, warn
from .holdout import Holdout
from .mistakes import missing_bin, ranking_mistake

_IN_FITTING = "Fitting the calibrator gave this warning."
_SAME_SUBJECTS = (
    "The calibrator was fitted on these same subjects, so its results look better than they are. "
    "Evaluate on others."
)


class Screening(NamedTuple):
    """What was noticed, sorted by what it does to the verdict."""

    mistakes: list[Mistake]  # in the test set. They make the verdict "neither"
    fit_faults: list[str]  # as the fit kept them. So do these
    thin_start: list[str]  # makes the report inconclusive
    remarks: list[str]  # have no say

    @property
    def faults(self) -> list[str]:
        """All that makes the verdict "neither", as sentences. Mistakes come first."""
        return list(dict.fromkeys([*map(str, self.mistakes), *self.fit_faults]))


def screen(holdout: Holdout, calibrator: Calibrator | None, ranking_time: float) -> Screening:
    """Run every check, and warn of what is new. The ranking is judged at `ranking_time`."""
    comparison = holdout.comparison
    outcomes = holdout.outcomes.on_host()
    scores = _raw_scores(holdout)
    grid_ends = comparison.curves.times[:, -1]
    totals = unit_totals(grid_ends, scores, scores, holdout.outcomes, comparison.values.shape[1])

    mistakes = list(comparison.checks.mistakes)  # which were warned of as the input was read
    # One mistake can look like a later one, so only the first is named.
    mistake = (
        unit_mistake(totals, outcomes.duration)
        or repeat_mistake(outcomes)
        or balancing_mistake(outcomes)
        or ranking_mistake(comparison.survival_at("raw", ranking_time), outcomes)
    )
    if mistake:
        warn(mistake)
        mistakes.append(mistake)

    fit_faults = []
    remarks = []
    if calibrator is not None:
        kept = calibrator._kept_warnings(comparison.cause)
        fit_faults = kept.faults
        remarks = [f"{_IN_FITTING} {doubt}" for doubt in dict.fromkeys(kept.doubts)]
    # With these two, the outcomes may be right all the same.
    for doubt in (
        counts_mistake(outcomes, holdout.unscaled_weight, comparison.values[:, -1].cpu()),
        rounding_mistake(outcomes, scores.cpu(), comparison.resolution),
    ):
        if doubt:
            warn(doubt)
            remarks.append(str(doubt))
    thin_start = warn_of_thin_start(outcomes)
    if note := missing_bin(comparison.curves, outcomes):
        remarks.append(note)
    if calibrator is not None and _was_fitted_on(calibrator, outcomes):
        remarks.append(_SAME_SUBJECTS)
    return Screening(mistakes, fit_faults, thin_start, remarks)


def _raw_scores(holdout: Holdout) -> Tensor:
    """The raw survival [N] at each duration, or at the grid's end if that comes first."""
    comparison = holdout.comparison
    grid_ends = comparison.curves.times[:, -1:].to(wide(comparison.values.device))
    times = holdout.outcomes.duration[:, None].minimum(grid_ends)
    return comparison.sides["raw"].survival(times)[:, 0]


def _was_fitted_on(calibrator: Calibrator, outcomes: Outcomes) -> bool:
    fit = calibrator._fitted()
    return fit is not None and bool(fit.cohort == outcome_checksum(outcomes))
