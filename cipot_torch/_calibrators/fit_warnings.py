"""Warn of fits that give a valid map, but a doubtful one.

A fit keeps some warnings in its `fault`, for a report to repeat, as lines of text. The first line
is a fault, which decides the verdict, or is empty. The others are doubts, which have no say in it:
the test subjects show whether they did harm.
"""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._inputs.checks import Checks
from .._inputs.entries import warn_of_thin_start
from .._inputs.repeats import repeat_mistake
from .._inputs.rounding import rounding_mistake
from .._inputs.units import unit_mistake
from .._inputs.weights import balancing_mistake, counts_mistake
from .._kernels.reference.maps import spell_out
from .._state.fits import Fit, MapFit
from .._state.formats import text_of, text_tensor
from .._support.warnings import warn
from .conformal_set import Rows, Subjects
from .method import Method

_FLAT_MEDIANS = (
    "The raw curves end at 0 while most subjects outlive them, so all calibrated curves end at one "
    "height above 0.5, and medians no longer rank subjects. Rank by the risk at a time, or use "
    "`AutoCiPOT`."
)
# For each way to treat censoring, the share of subjects with an event past the grid from which true
# curves can move by one more point of root mean squared risk. docs/api.md has the measurement.
_HARMFUL_PAST_GRID = {"blur": 0.04, "iterated": 0.01}
_FEWEST_PAST_GRID = 10
_SAME_HEIGHT = 1e-3


def warn_of_fit(subjects: Subjects, method: Method, fit: Fit) -> None:
    """Also gives the fit its fault and its doubts, so that a report can repeat them."""
    mistake = unit_mistake(subjects.totals, subjects.outcomes.duration)
    mistake = mistake or repeat_mistake(subjects.outcomes)
    fault = str(mistake) if mistake else _left_uncorrected(subjects, method, fit)
    doubts = _doubts(subjects, method, grid_is_trusted=not mistake)
    if fault or doubts:
        fit.fault = text_tensor("\n".join([fault or "", *doubts]))
    warn_of_thin_start(subjects.outcomes)
    of_the_data = _of_the_data(subjects, method, ties=not mistake)
    for message in [*doubts, *of_the_data, *faults_of(fit, method)]:
        warn(message)


def faults_of(fit: Fit, method: Method) -> list[str]:
    faults = list(filter(None, _kept_lines(fit)[:1]))
    flat = isinstance(fit, MapFit) and method.keeps_order and (fit.heights[..., 0] > 0.5).any()
    return faults + [_FLAT_MEDIANS] * bool(flat)


def doubts_of_fit(fit: Fit) -> list[str]:
    return _kept_lines(fit)[1:]


def _kept_lines(fit: Fit) -> list[str]:
    return [] if fit.fault is None else text_of(fit.fault).split("\n")


def _doubts(subjects: Subjects, method: Method, grid_is_trusted: bool) -> list[str]:
    outcomes, columns = subjects.outcomes, subjects.columns
    doubts = [
        balancing_mistake(outcomes),
        counts_mistake(outcomes, columns.get("weight"), columns["last"]),
        rounding_mistake(outcomes, subjects.scores.low, method.options["resolution"]),
        _events_past_grid(subjects, method) if grid_is_trusted else None,
    ]
    return [str(doubt) for doubt in doubts if doubt]


def _events_past_grid(subjects: Subjects, method: Method) -> str | None:
    """A percentile map takes the tail rule's guesses for scores, and moves the curves to suit them.

    Scores below the end of every curve leave the grid's part alone, as for a model of quantiles.
    """
    harmful_share = _HARMFUL_PAST_GRID.get(method.options.get("censoring", ""))
    if harmful_share is None:
        return None
    outcomes, end, last = subjects.outcomes, subjects.columns["end"], subjects.columns["last"]
    past_grid = outcomes.event & (outcomes.duration.to(end.dtype) > end)
    harmful = past_grid & (last > last.nan_to_num(1).min() + _SAME_HEIGHT)
    if harmful.sum() < _FEWEST_PAST_GRID:
        return None
    if outcomes.weighted(harmful).sum() < harmful_share * len(harmful):
        return None
    return (
        f"{int(past_grid.sum()):,} of the {int(outcomes.event.sum()):,} events in the conformal "
        "set lie past the end of `times`, where the curves are only extrapolated. That can spoil a "
        "right model on the grid too. Extend the grid to the end of follow-up, or censor at its "
        "`end` with `event * (duration <= end)` and `duration.clip(max=end)`, or use `AutoCiPOT`."
    )


def _left_uncorrected(subjects: Subjects, method: Method, fit: Any) -> str | None:
    """The blur trusts the raw model about the censored, so with few events it corrects little."""
    scores, observed = subjects.scores, int(subjects.scores.event.sum())
    if method.options.get("censoring") != "blur" or not observed:
        return None
    some = slice(None, None, len(scores.event) // 8192 | 1)
    low, high, event, weight = scores.select(some)
    tables = replace(fit, knots=torch.atleast_2d(fit.knots), heights=torch.atleast_2d(fit.heights))
    columns = {name: column[some] for name, column in subjects.columns.items()}
    chosen: Any = method.choose_maps(tables, Rows(columns, {}), Checks(False))
    maps = spell_out(chosen)
    mapped = maps.apply(high.where(~event, (low + high) / 2)[:, None])
    # Below the lowest level the map is only a straight line, so subjects count as censored there.
    floor, scale = min(float(method.fractions[0]), 0.5), len(scores.event) / len(event)
    each = torch.ones_like(low) if weight is None else weight
    hazards = -mapped[:, 0].clamp(min=floor).log() * each
    expected, observed = (
        float(hazards.sum()) * scale,
        round(float(subjects.outcomes.weighted(scores.event).sum())),
    )
    observed = max(1, observed - round(float(each[event & (mapped[:, 0] <= floor)].sum()) * scale))
    within_noise = abs(expected - observed) < 2.58 * math.sqrt(float(hazards @ each) * scale)
    if within_noise or 3 / 4 <= expected / observed <= 4 / 3:
        return None
    return (
        f"After calibration the curves still expect {expected:,.0f} events in the conformal set, "
        f"where {observed:,} happen. This method corrects too little here, as it does when most "
        "subjects are censored: use `AutoCiPOT`."
    )


def _of_the_data(subjects: Subjects, method: Method, ties: bool) -> list[str]:
    event, fewest = subjects.scores.event, method.fewest_subjects
    some = slice(None, None, int(event.sum()) // 4096 + 1)
    observed, messages = subjects.outcomes.duration[some][event[some]], []
    by_levels = "levels" in method.options
    if len(event) < fewest and by_levels:
        messages.append(
            f"Too few subjects: the levels need at least {fewest}, got {len(event)}. "
            "The map is valid but coarse. Add subjects or lower `levels`."
        )
    elif len(event) < fewest:
        messages.append(f"Too few subjects to learn much from, got {len(event)}. The map is valid.")
    if not event.any():
        result = "the map rests on censored subjects alone" if by_levels else "nothing is corrected"
        messages.append(
            f"The conformal set has no events, so {result}. "
            "Check that `event` is 1 for an observed event."
        )
    if ties and method.options["resolution"] == 0 and _heavily_tied(observed):
        messages.append(
            "Durations are heavily tied, as when they are whole months or years. Treating "
            "them as exact can spoil a right model: set `resolution` to their unit."
        )
    return messages


def _heavily_tied(times: Tensor) -> bool:
    """Whether two events share their time with a chance above 3%, judged on 30 or more."""
    counts = times.unique(return_counts=True)[1]
    total = int(counts.sum())
    return total >= 30 and int((counts * (counts - 1)).sum()) > 0.03 * total * (total - 1)
