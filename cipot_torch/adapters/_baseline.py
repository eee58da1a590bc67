"""Breslow's baseline hazard: how it is estimated, stored and read. All sums are in log space.

The cumulative baseline hazard H0(t) sums, over the durations up to t, the events there over the
sum of exp(log hazard - centre) among those at risk. Hazards are assumed to be proportional within
a stratum, so that a subject's curve is exp(-H0(t) exp(log hazard - centre)).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._inputs.options import MOST_GROUPS
from .._state.fits import Record
from .._state.formats import Tensors
from .._statistics.outcomes import Outcomes, at_risk_after
from .._support.tensors import blocks, gather_blocks, search

_LEAST_SHARE_ENTERED = 1e-16  # of a risk set's hazard; below it there is only rounding


@dataclass(kw_only=True)
class Baseline(Record):
    """What a `Breslow` saves. It has T distinct durations and, if it is stratified, G strata."""

    times: Tensor  # [T]
    log_baseline: Tensor  # [T], the log cumulative hazard at a log hazard of `centre`
    centre: Tensor
    of_ratios: Tensor | None = None  # present if the log hazards looked like their exponentials
    # With strata, `log_baseline` has each one's own steps, one stratum after another.
    strata: Tensor | None = None  # [G], their ascending codes
    keys: Tensor | None = None  # of each step: its stratum's place times T, plus that of its time
    end_risks: Tensor | None = None  # [G], the mean risk of its subjects as its follow-up ends

    @classmethod
    def of(cls, saved: Tensors) -> Self:
        return cls(**{name.replace(" ", "_"): value for name, value in saved.items()})


def estimate_baseline(log_hz: Tensor, outcomes: Outcomes, codes: Tensor | None) -> Baseline:
    """From log hazards [N], and the `codes` [N] of the subjects' strata if there are any."""
    centre = log_hz.median()
    if codes is None:
        times, log_baseline = _steps(log_hz - centre, outcomes)
        return Baseline(times=times, log_baseline=log_baseline, centre=centre)

    ordered_codes, order = codes.sort(stable=True)
    strata, sizes = ordered_codes.unique_consecutive(return_counts=True)
    if len(strata) > MOST_GROUPS:
        raise ValueError(f"`strata` may have {MOST_GROUPS:,} labels at most, got {len(strata):,}.")
    times = outcomes.duration.unique()
    keys = []
    log_baselines = []
    for place, members in enumerate(order.split(sizes.tolist())):
        step_times, log_baseline = _steps(log_hz[members] - centre, outcomes.select(members))
        keys.append(place * len(times) + torch.searchsorted(times, step_times))
        log_baselines.append(log_baseline)

    stratum = torch.searchsorted(strata, codes)
    at_end = torch.stack([log_baseline[-1] for log_baseline in log_baselines])
    risks = _risk(at_end[stratum] + log_hz - centre)
    stratum_weights = torch.bincount(stratum, outcomes.weighted(torch.ones_like(risks)))
    return Baseline(
        times=times,
        log_baseline=torch.cat(log_baselines),
        centre=centre,
        strata=strata,
        keys=torch.cat(keys),
        end_risks=torch.bincount(stratum, outcomes.weighted(risks)) / stratum_weights,
    )


def _steps(log_hz: Tensor, outcomes: Outcomes) -> tuple[Tensor, Tensor]:
    """The distinct durations [T], and log H0 there [T], from centred log hazards [N]."""
    times, slots = outcomes.duration.unique(return_inverse=True)
    if outcomes.weight is not None:
        log_hz = log_hz + outcomes.weight.log()

    def log_hazard_from(subject_times: Tensor) -> Tensor:
        """[T]: the log of the summed hazards of those whose time [N] is at or after each time."""
        ordered, order = subject_times.sort()
        sums = pad(log_hz[order].flip(0).logcumsumexp(0).flip(0), (0, 1), value=-torch.inf)
        return sums[torch.searchsorted(ordered, times)]

    log_at_risk = log_hazard_from(outcomes.duration)
    if outcomes.entry is not None:
        log_share_waiting = log_hazard_from(at_risk_after(outcomes.entry)) - log_at_risk
        share_entered = (-log_share_waiting.expm1()).clamp(min=_LEAST_SHARE_ENTERED)
        log_at_risk = log_at_risk + share_entered.log()
    events = torch.bincount(slots, outcomes.weighted(outcomes.event.double()), len(times))
    return times, (events.log() - log_at_risk).logcumsumexp(0)


def baselines_at(
    fit: Baseline, stratum: Tensor | None, grid: Tensor
) -> tuple[Tensor, Tensor | None]:
    """Log baselines [1, G or N, M] at `grid` [M], and each subject's row [N] if there are G.

    `stratum` [N] holds places among the fit's strata. There are never more rows than subjects, so
    that memory follows the batch.
    """
    passed = search(fit.times[None], grid.to(fit.times.dtype)[None], right=True)
    if stratum is None or fit.strata is None:
        return _step_before(fit, passed, 0), None
    if is_traced():  # a graph serves batches of any size
        return _stratum_baselines(fit, stratum, passed), None
    by_subject = len(stratum) < len(fit.strata)
    wanted = stratum if by_subject else torch.arange(len(fit.strata), device=stratum.device)
    table = gather_blocks(
        lambda part: _stratum_baselines(fit, wanted[part], passed),
        blocks(len(wanted), passed.shape[1]),
        len(wanted),
    )
    return table, None if by_subject else stratum


def is_traced() -> bool:
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def _stratum_baselines(fit: Baseline, wanted: Tensor, passed: Tensor) -> Tensor:
    """[W, M] for the strata at the places `wanted` [W].

    `passed` [1, M] counts the fit's times up to each time of the grid.
    """
    assert fit.keys is not None
    first_keys = wanted[:, None] * fit.times.shape[0]
    stops = search(fit.keys[None], first_keys + passed)
    starts = search(fit.keys[None], first_keys)
    return _step_before(fit, stops, starts)


def _step_before(fit: Baseline, stops: Tensor, starts: Tensor | int) -> Tensor:
    """The last of `log_baseline[start:stop]`, or -inf if that is empty."""
    return torch.where(stops > starts, fit.log_baseline[(stops - 1).clamp(min=0)], -torch.inf)


def end_of_follow_up(fit: Baseline, stratum: Tensor | None) -> tuple[Tensor, Tensor]:
    """When follow-up ends, and the typical risk by then: [N] each, or [1] without strata."""
    if stratum is None or fit.keys is None:
        return fit.times[-1:], _risk(fit.log_baseline[-1:])
    time_count = len(fit.times)
    next_first_keys = (stratum[None] + 1) * time_count
    last_step = search(fit.keys[None], next_first_keys)[0] - 1
    ends = fit.times[fit.keys[last_step] % time_count]
    if fit.end_risks is None:  # up to format version 3, where the median subject stands in
        return ends, _risk(fit.log_baseline[last_step])
    return ends, fit.end_risks[stratum]


def _risk(log_cumulative_hazard: Tensor) -> Tensor:
    return -(-log_cumulative_hazard.exp()).expm1()
