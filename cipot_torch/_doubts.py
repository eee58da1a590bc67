"""Warn of conformal sets that give a valid map, but a doubtful one."""

import warnings

from torch import Tensor


def warn_of_doubts(event_times: Tensor, fewest: int, resolution: float) -> None:
    """`event_times` [N] is NaN for the censored, and the levels need `fewest` subjects."""
    observed, doubts = event_times[~event_times.isnan()], []
    if len(event_times) < fewest:
        doubts.append(
            f"Too few subjects: the levels need at least {fewest}, got {len(event_times)}. "
            "The map is valid but coarse. Add subjects or lower `levels`."
        )
    if len(observed) == 0:
        doubts.append(
            "The conformal set has no events, so the map rests on censored subjects alone. "
            "Check that `event` is 1 for an observed event."
        )
    if resolution == 0 and _heavily_tied(observed):
        doubts.append(
            "Durations are heavily tied, as when they are whole months or years. Treating "
            "them as exact can spoil a right model: set `resolution` to their unit."
        )
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=4)


def _heavily_tied(times: Tensor) -> bool:
    """Whether two events share their time with a chance above 3%, judged on 30 or more."""
    counts = times[:: len(times) // 4096 + 1].unique(return_counts=True)[1]
    total = int(counts.sum())
    return total >= 30 and int((counts * (counts - 1)).sum()) > 0.03 * total * (total - 1)
