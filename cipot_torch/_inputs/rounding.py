"""Notice durations that were rounded down, where `resolution` takes them as rounded up."""

from torch import Tensor

from .._statistics.outcomes import Outcomes
from .._support.warnings import Mistake

_FEWEST_EVENTS = 5
_SHARE_OF_EVENTS = 0.05  # a few events on the day of entry are common, and do little harm
_UNEXPECTED = 3  # the factor by which the events at time 0 must exceed the curves' risk there


def rounding_mistake(outcomes: Outcomes, survival: Tensor, resolution: float) -> Mistake | None:
    """Many events at time 0, where the curves have no drop. `survival` [N] is at the durations."""
    if not resolution:
        return None
    at_zero = outcomes.event & (outcomes.duration == 0)
    if at_zero.sum() < _FEWEST_EVENTS:
        return None
    share_of_subjects = float(outcomes.weighted(at_zero.double()).mean())
    share_of_events = share_of_subjects / float(outcomes.weighted(outcomes.event.double()).mean())
    predicted = 1 - float(survival[at_zero].mean())
    if share_of_events < _SHARE_OF_EVENTS or share_of_subjects < _UNEXPECTED * predicted:
        return None
    return Mistake(
        "rounded down",
        f"{share_of_events:.0%} of the events are at time 0, so `duration` looks rounded "
        f"down. `resolution={resolution:g}` takes each time as the end of its period, so events "
        f"seem too early and risks too high. If the times were rounded down, add {resolution:g} to "
        "`duration`.",
    )
