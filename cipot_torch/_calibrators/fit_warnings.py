"""Warn of conformal sets that give a valid map, but a doubtful one."""

from torch import Tensor

from .._warnings import warn
from .conformal_set import Subjects
from .method import Method


def warn_of_doubts(subjects: Subjects, method: Method) -> None:
    event, fewest = subjects.scores.event, method.fewest_subjects
    some = slice(None, None, int(event.sum()) // 4096 + 1)
    observed, doubts = subjects.columns["duration"][some][event[some]], []
    by_levels = "levels" in method.options
    if len(event) < fewest and by_levels:
        doubts.append(
            f"Too few subjects: the levels need at least {fewest}, got {len(event)}. "
            "The map is valid but coarse. Add subjects or lower `levels`."
        )
    elif len(event) < fewest:
        doubts.append(f"Too few subjects to learn much from, got {len(event)}. The map is valid.")
    if not event.any():
        result = "the map rests on censored subjects alone" if by_levels else "nothing is corrected"
        doubts.append(
            f"The conformal set has no events, so {result}. "
            "Check that `event` is 1 for an observed event."
        )
    if method.options["resolution"] == 0 and _heavily_tied(observed):
        doubts.append(
            "Durations are heavily tied, as when they are whole months or years. Treating "
            "them as exact can spoil a right model: set `resolution` to their unit."
        )
    for doubt in doubts:
        warn(doubt)


def _heavily_tied(times: Tensor) -> bool:
    """Whether two events share their time with a chance above 3%, judged on 30 or more."""
    counts = times.unique(return_counts=True)[1]
    total = int(counts.sum())
    return total >= 30 and int((counts * (counts - 1)).sum()) > 0.03 * total * (total - 1)
