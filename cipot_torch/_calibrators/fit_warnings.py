"""Warn of fits that give a valid map, but a doubtful one."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._inputs.checks import Checks
from .._inputs.entries import warn_of_thin_start
from .._inputs.repeats import repeat_mistake
from .._inputs.units import unit_mistake
from .._kernels.reference.maps import spell_out
from .._state.fits import Fit, MapFit
from .._state.formats import text_of, text_tensor
from .._warnings import warn
from .conformal_set import Rows, Subjects
from .method import Method

_FLAT_MEDIANS = (
    "The raw curves end at 0 while most subjects outlive them, so all calibrated curves end at one "
    "height above 0.5, and medians no longer rank subjects. Rank by the risk at a time, or use "
    "`AutoCiPOT`."
)


def warn_of_fit(subjects: Subjects, method: Method, fit: Fit) -> None:
    """Also gives the fit its fault, so that a report can repeat it."""
    mistake = unit_mistake(subjects.totals, subjects.outcomes.duration)
    mistake = mistake or repeat_mistake(subjects.outcomes)
    if fault := mistake or _left_uncorrected(subjects, method, fit):
        fit.fault = text_tensor(fault)
    warn_of_thin_start(subjects.outcomes)
    for message in [*_of_the_data(subjects, method, ties=not mistake), *faults_of(fit, method)]:
        warn(message)


def faults_of(fit: Fit, method: Method) -> list[str]:
    faults = [] if fit.fault is None else [text_of(fit.fault)]
    flat = isinstance(fit, MapFit) and method.keeps_order and (fit.heights[..., 0] > 0.5).any()
    return faults + [_FLAT_MEDIANS] * bool(flat)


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
