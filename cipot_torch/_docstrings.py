"""The arguments that many public calls share, described once and shown by `help` for each."""

import inspect
import re
import textwrap
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

F = TypeVar("F", bound=Callable[..., Any])

ARGUMENTS = {
    "curves": "[N, T] chances that the event has not happened, with one subject in each row. "
    "With `times` [N, T] it may be one row [T] for all.",
    "incidence": "[N, K, T], the chance of each of K causes by each time. K is 20 at most.",
    "times": "[T] or [N, T], the ascending times of those columns, in the unit of the durations.",
    "event": "[N], true or 1 where the event happened, and false or 0 where follow-up ended first.",
    "duration": "[N], the time of the event or of the end of follow-up, in the unit of the times.",
    "at": "times, as a scalar, [M] for all subjects or [N, M] for each.",
    "probs": "chances of survival, as a scalar, [M] for all subjects or [N, M] for each.",
    "scores": "[N], each subject's curve at its own duration.",
    "upper": "[N], the curve at t - r, if durations t are rounded up by at most r.",
    "levels": "k for the levels 1/(k+1) ... k/(k+1), or the levels themselves; 1,000 at most.",
    "repetitions": "R for the paper's N x R scores, from 2 to 1,000,000; None for their limit.",
    "interpolation": '"pchip" or "linear", between the times of the grid.',
    "censoring": '"blur" spreads a censored score evenly below S(t), as the paper does. '
    '"iterated" spreads it by the calibrated model, until that settles.',
    "resolution": "r if an event recorded at t happened in (t - r, t], as with whole months.",
    "validate": "False skips the checks that read values. Shapes are still checked.",
    "train_event": "[K], the events of other subjects, from whom the censoring is estimated. "
    "By default it is estimated from the subjects who are scored.",
    "train_duration": "[K], their durations.",
    "calibrator": "a fitted calibrator, whose results are shown beside the raw curves.",
    "group": "[N] labels, which a `GroupCiPOT` needs.",
    "covariate": "[N], for a `LocalCiPOT` that was fitted with it.",
    "features": "[N, F] or a data frame, for an `AutoCiPOT` that was fitted with it.",
    "weight": "[N] sampling weights of 0 or more. Their scale does not matter, and 0 leaves a "
    "subject out.",
    "entry": "[N], for subjects who came under observation late: each is at risk from its entry to "
    "its duration. Both are on the curves' clock.",
    "cause": "under competing risks, the cause to judge, from 1 on. `event` is then 0 for "
    "censoring or the cause that happened, and survival means 1 less that cause's incidence.",
    "given": "a time that the subject is known to have survived, as a scalar or [N, 1]. A curve is "
    "then 1 up to that time, and S(t) / S(given) after it, or 0 if S(given) is 0.",
    "up_to": "the horizon, as a scalar, [M] for all subjects or [N, M] for each.",
    "thresholds": "risks from 0 to below 1, as a scalar or [M]. Whoever is above one is treated.",
    "ax": "the matplotlib axes to draw on; by default new ones.",
    "cuts": "[K] or [N, K], the time at which each bin ends, in the unit of the durations.",
    "seed": "of a generator that leaves the global random state alone.",
    "X": "the subjects' features, as the estimator takes them.",
    "y": "scikit-survival's structured array of the event, true where it happened, and the time.",
}


def documented(function: F, more: Mapping[str, str] | None = None) -> F:
    """Complete the `Args` of a function or a class with the shared arguments that it leaves out."""
    if not function.__doc__:  # under `python -OO`
        return function
    text = inspect.cleandoc(function.__doc__)
    block = re.search(r"\n\nArgs:((?:\n {4}.*)+)", text)
    written = re.findall(r"\n {4}(\w+): (.*(?:\n {8}.*)*)", block[1] if block else "")
    known = {**ARGUMENTS, **(more or {}), **dict(written)}
    entries = (
        f"{name}: {' '.join(known[name].split())}"
        for name in inspect.signature(function).parameters
        if name != "self"
    )
    lines = (
        textwrap.fill(entry, 88, initial_indent=" " * 4, subsequent_indent=" " * 8)
        for entry in entries
    )
    place = block or re.search(r"(?=\n\n(Returns:|>>>))|$", text)
    assert place
    function.__doc__ = (
        "\n".join([f"{text[: place.start()]}\n\nArgs:", *lines]) + text[place.end() :]
    )
    return function
