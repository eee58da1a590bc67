"""A plain cohort as a study of another design would see it, and as a user might get it wrong."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

_FIRST_CAUSE = 0.7  # its share of the events
_PERIODS = 6  # into which durations are rounded
_TABLE_CURVES = 4


class Study(NamedTuple):
    """The arguments of `evaluate`, by their names."""

    curves: Tensor
    times: Tensor
    event: Tensor
    duration: Tensor
    weight: Tensor | None = None
    entry: Tensor | None = None
    cause: int | None = None
    given: float | None = None
    resolution: float | None = None

    def select(self, rows: Tensor) -> "Study":
        """`curves` may be one row for all, and `times` one row for each subject."""
        return self._replace(
            curves=self.curves if self.curves.ndim == 1 else self.curves[rows],
            times=self.times if self.times.ndim == 1 else self.times[rows],
            event=self.event[rows],
            duration=self.duration[rows],
            weight=None if self.weight is None else self.weight[rows],
            entry=None if self.entry is None else self.entry[rows],
        )


# Designs. Each leaves a right input right. They draw from PyTorch's global generator.


def weighted(study: Study) -> Study:
    """Half of the censored are sampled, and all weights vary fivefold besides."""
    size = len(study.event)
    weight = torch.randint(1, 6, (size,)) * torch.where(study.event, 1.0, 2.0)
    return study._replace(weight=weight).select(study.event | (torch.rand(size) < 0.5))


def entering_late(study: Study) -> Study:
    """Half enter at a uniform time up to the median duration, unless they have left by then."""
    size = len(study.event)
    entry = torch.rand(size).double() * study.duration.median() * (torch.rand(size) < 0.5)
    return study._replace(entry=entry).select(entry < study.duration)


def with_a_cause(study: Study) -> Study:
    """Each event gets one of two causes at random, and the first is judged."""
    causes = 1 + (torch.rand(len(study.event)) > _FIRST_CAUSE)
    risks = 1 - study.curves.expand(len(study.event), -1)
    incidence = torch.stack([_FIRST_CAUSE * risks, (1 - _FIRST_CAUSE) * risks], 1)
    return study._replace(curves=incidence, event=study.event * causes, cause=1)


def from_a_landmark(study: Study) -> Study:
    """The landmark is the time by which a fifth of the events have happened."""
    return study._replace(given=float(study.duration[study.event].quantile(0.2)))


DESIGNS: dict[str, Callable[[Study], Study]] = {
    "plain": lambda study: study,
    "weight": weighted,
    "entry": entering_late,
    "cause": with_a_cause,
    "given": from_a_landmark,
}


# Mistakes. Each gives None where nobody would make it.


def in_another_unit(study: Study, factor: float) -> Study:
    return study._replace(
        duration=factor * study.duration,
        entry=None if study.entry is None else factor * study.entry,
        given=study.given and factor * study.given,
        resolution=study.resolution and factor * study.resolution,
    )


def flipped(study: Study) -> Study:
    return study._replace(event=(study.event == 0).to(study.event.dtype))


def shuffled(study: Study) -> Study:
    others = study.select(torch.randperm(len(study.event)))
    return study._replace(curves=others.curves, times=others.times)


def reversed_ranking(study: Study) -> Study | None:
    """Each subject gets the curve of the one at the opposite rank."""
    if study.times.ndim > 1:
        return None
    order = study.curves.flatten(1).sum(1).argsort()
    return study._replace(curves=study.curves[order.flip(0)[order.argsort()]])


def repeated(study: Study) -> Study:
    return study.select(torch.arange(len(study.event)).repeat_interleave(3))


def balanced(study: Study) -> Study | None:
    """Events weigh as much in all as the censored, who are at least twice as many."""
    had_event = study.event > 0
    factor = float((~had_event).sum() / had_event.sum())
    if factor < 2:
        return None
    return study._replace(weight=torch.where(had_event, factor, 1.0))


def rounded_up(study: Study) -> Study:
    """To whole periods, which is no mistake with `resolution`."""
    period = float(study.duration.max()) / _PERIODS
    return study._replace(duration=(study.duration / period).ceil() * period, resolution=period)


def rounded_down(study: Study) -> Study | None:
    """With an entry or a landmark, a duration of 0 is refused or left out."""
    if study.entry is not None or study.given is not None:
        return None
    rounded = rounded_up(study)
    assert rounded.resolution is not None
    return rounded._replace(duration=(rounded.duration - rounded.resolution).clamp(min=0))


def folded(study: Study) -> Study | None:
    """A table with a row for each of a few curves, period and outcome, and counts as weights."""
    if study.entry is not None or study.times.ndim > 1:
        return None
    rounded = rounded_up(study)
    order = study.curves.flatten(1).sum(1).argsort()
    band_size = math.ceil(len(order) / _TABLE_CURVES)
    typical = order[order.argsort() // band_size * band_size]
    rows = torch.stack([typical.double(), study.event.double(), rounded.duration], 1)
    cells, counts = rows.unique(dim=0, return_counts=True)
    return rounded._replace(
        curves=study.curves[cells[:, 0].long()],
        event=cells[:, 1].to(study.event.dtype),
        duration=cells[:, 2],
        weight=counts.double(),
    )
