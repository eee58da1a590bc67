"""Curves from Cox log hazards."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import _kernels as kernels
from .._inputs.arrays import ArrayLike, to_tensor
from .._inputs.checks import Checks, offenders
from .._inputs.curves import read_grid
from .._inputs.entries import warn_of_thin_start
from .._inputs.labels import Names
from .._inputs.metrics import settle
from .._inputs.options import MOST_GROUPS
from .._inputs.subjects import (
    read_labels,
    read_outcomes,
    read_values,
    require_subjects,
    require_weight,
)
from .._kernels import Head
from .._state.fits import Record
from .._state.formats import Tensors
from .._state.module import FittedModule
from .._state.public_names import pickled_from
from .._statistics.cox import RiskSets
from .._statistics.outcomes import Outcomes
from .._support.tensors import blocks, gather_blocks, on_host, search, working
from .._support.warnings import Mistake, warn

_RATIOS = Mistake(
    "hazard ratios",
    "`log_hz` looks like hazard ratios, as XGBoost predicts them: all are positive, "
    "and their log fits the outcomes better. Pass their log.",
)
# A baseline stays level after its follow-up. That gets a warning once the risk would be this many
# times as high, had the average hazard gone on.
_MOST_UNDERSTATED = 1.25
_MOST_NAMED = 5


@dataclass(kw_only=True)
class Baseline(Record):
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


@pickled_from("cipot_torch.adapters")
class Breslow(FittedModule):
    """Curves from Cox log hazards, by Breslow's baseline hazard.

    All sums are in log space and float64, so adding a constant to every log hazard changes
    nothing. As an attribute of a model it is saved and loaded with the weights.

    >>> import torch
    >>> breslow = Breslow().fit(torch.zeros(2), event=[1, 1], duration=[3, 7])
    >>> breslow(torch.zeros(1))  # exp(-1/2), exp(-1/2 - 1)
    (tensor([[0.6065, 0.2231]]), tensor([3., 7.], dtype=torch.float64))
    """

    _kind = "Breslow"

    def fit(
        self,
        log_hz: ArrayLike,
        event: ArrayLike,
        duration: ArrayLike,
        *,
        strata: ArrayLike | None = None,
        weight: ArrayLike | None = None,
        entry: ArrayLike | None = None,
    ) -> Self:
        """Estimate the baseline hazard from the subjects that the model was trained on.

        Args:
            log_hz: [N] or [N, 1] log hazards, and not hazard ratios.
            event: [N], true or 1 where the event happened, and false or 0 where follow-up ended
                first.
            duration: [N], the time of the event or of the end of follow-up, in the unit of the
                times.
            strata: [N] integers or names, of 10,000 strata at most. Each gets its own baseline.
            weight: [N] sampling weights of 0 or more. Their scale does not matter, and 0 leaves
                a subject out.
            entry: [N], for subjects who came under observation late: each is at risk from its
                entry to its duration. Both are on the curves' clock.

        Returns:
            This baseline.
        """
        checks = Checks()
        checks.compare_order("log_hz", log_hz)
        log_hz = read_values("log_hz", to_tensor("log_hz", log_hz).detach().cpu(), checks).double()
        outcomes = read_outcomes(
            event, duration, checks, log_hz, weight=weight, entry=entry
        ).on_host()
        codes = None if strata is None else read_labels(strata, checks, log_hz, "strata")[0]
        require_subjects(len(log_hz), "Fitting a baseline hazard")
        checks.advise(
            outcomes.event.any(), lambda: "There are no events, so every curve stays at 1."
        )
        checks.run()
        require_weight(outcomes)
        rows, outcomes = settle(outcomes)
        with on_host():
            mistaken = codes is None and _look_like_ratios(log_hz[rows], outcomes)
            fit = _baseline(log_hz[rows], outcomes, None if codes is None else codes[rows])
        warn_of_thin_start(outcomes)
        if mistaken:
            warn(_RATIOS)
        fit.of_ratios = fit.centre.new_ones(()) if mistaken else None
        self._fit_holder.put(fit.saved())
        return self

    def forward(
        self, log_hz: ArrayLike, times: ArrayLike | None = None, *, strata: ArrayLike | None = None
    ) -> tuple[Tensor, Tensor]:
        """Curves for new subjects.

        Args:
            log_hz: [N] or [N, 1] log hazards, and not hazard ratios.
            times: [T], where to read the baseline, which is a step function. The default is
                every distinct training duration, so pass this when there are many. Past its
                follow-up a baseline stays level, and reading far past it gets a warning.
            strata: [N], if it was fitted with them.

        Returns:
            Curves [N, T] and their times [T].
        """
        checks = Checks()
        self._fit_holder.require(self, checks)
        log_hz = read_values("log_hz", log_hz, checks)
        fit = Baseline.of(self._fit_holder.tables(log_hz.device, torch.float64))
        grid = fit.times.clone() if times is None else read_grid(times, log_hz.device, checks)
        if grid.ndim != 1:
            raise ValueError(f"`times` must be [T], got {list(grid.shape)}.")
        passed = search(fit.times[None], grid.to(fit.times.dtype)[None], right=True)
        stratum, names = _read_strata(fit, strata, log_hz, checks)
        log_baseline, row = _baselines_for(fit, stratum, passed)
        if not _is_traced() and (times is not None or stratum is not None):
            _advise_of_short_follow_up(fit, stratum, names, grid[-1], checks)
        offsets = (fit.centre - log_hz.to(fit.centre.dtype)).to(working(log_hz.dtype))[:, None]
        head = Head("from_log_times", offsets, grid.shape[0], log_times=log_baseline, row=row)
        curves = checks.guard(kernels.curves_of(head).values)
        return curves, grid


def _baseline(log_hz: Tensor, outcomes: Outcomes, codes: Tensor | None) -> Baseline:
    centre = log_hz.median()
    if codes is None:
        times, log_baseline = _steps(log_hz - centre, outcomes)
        return Baseline(times=times, log_baseline=log_baseline, centre=centre)
    (ordered, order), times = codes.sort(stable=True), outcomes.duration.unique()
    strata, sizes = ordered.unique_consecutive(return_counts=True)
    if len(strata) > MOST_GROUPS:
        raise ValueError(f"`strata` may have {MOST_GROUPS:,} labels at most, got {len(strata):,}.")
    parts = [
        _steps(log_hz[own] - centre, outcomes.select(own)) for own in order.split(sizes.tolist())
    ]
    keys = [k * len(times) + torch.searchsorted(times, own) for k, (own, _) in enumerate(parts)]
    log_baseline = torch.cat([own for _, own in parts])
    stratum = torch.searchsorted(strata, codes)
    at_end = torch.stack([steps[-1] for _, steps in parts])
    risks = _risk(at_end[stratum] + log_hz - centre)
    totals = torch.bincount(stratum, outcomes.weighted(torch.ones_like(risks)))
    return Baseline(
        times=times,
        log_baseline=log_baseline,
        centre=centre,
        strata=strata,
        keys=torch.cat(keys),
        end_risks=torch.bincount(stratum, outcomes.weighted(risks)) / totals,
    )


def _risk(log_cumulative_hazard: Tensor) -> Tensor:
    return -(-log_cumulative_hazard.exp()).expm1()


def _steps(log_hz: Tensor, outcomes: Outcomes) -> tuple[Tensor, Tensor]:
    """The distinct durations, and the log cumulative hazard there."""
    times, slot = outcomes.duration.unique(return_inverse=True)
    log_hz = log_hz if outcomes.weight is None else log_hz + outcomes.weight.log()

    def log_sum_from(own: Tensor) -> Tensor:
        """Over those whose `own` time is at least each of the `times`."""
        ordered, order = own.sort()
        sums = pad(log_hz[order].flip(0).logcumsumexp(0).flip(0), (0, 1), value=-torch.inf)
        return sums[torch.searchsorted(ordered, times)]

    log_at_risk = log_sum_from(outcomes.duration)
    if (entry := outcomes.entry) is not None:
        waiting = log_sum_from(entry.masked_fill(entry == 0, -1)) - log_at_risk
        log_at_risk = log_at_risk + (-waiting.expm1()).clamp(min=1e-16).log()
    deaths = torch.bincount(slot, outcomes.weighted(outcomes.event.double()), len(times))
    return times, (deaths.log() - log_at_risk).logcumsumexp(0)


def _read_strata(
    fit: Baseline, strata: ArrayLike | None, like: Tensor, checks: Checks
) -> tuple[Tensor | None, Names]:
    """Each subject's place [N] among the fit's strata, and the labels that are no integers."""
    if (strata is None) != (fit.strata is None):
        state = "with" if strata is None else "without"
        raise ValueError(
            f"This Breslow was fitted {state} `strata`, and must be called the same way."
        )
    if fit.strata is None:
        return None, {}
    codes, names = read_labels(strata, checks, like, "strata")
    row = search(fit.strata[None], codes[None])[0].clamp(max=fit.strata.shape[0] - 1)
    unseen = fit.strata[row] != codes
    checks.require(
        ~unseen.any(),
        "`strata` must be among those of fitting, since each has its own baseline",
        lambda: f"got others in {offenders(codes, unseen).partition(' in ')[2]}.",
    )
    return row, names


def _is_traced() -> bool:
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def _baselines_for(
    fit: Baseline, stratum: Tensor | None, passed: Tensor
) -> tuple[Tensor, Tensor | None]:
    """Log baselines [1, G or N, T], with each subject's row [N] if there is one for each stratum.

    `passed` [1, T] counts the fit's times up to each time of the grid. There are never more rows
    than subjects, so that memory follows the batch.
    """
    if stratum is None or fit.strata is None:
        return _step_before(fit, passed, 0), None
    if _is_traced():  # a graph serves batches of any size
        return _stratum_baselines(fit, stratum, passed), None
    by_subject = len(stratum) < len(fit.strata)
    wanted = stratum if by_subject else torch.arange(len(fit.strata), device=stratum.device)
    table = gather_blocks(
        lambda part: _stratum_baselines(fit, wanted[part], passed),
        blocks(len(wanted), passed.shape[1]),
        len(wanted),
    )
    return table, None if by_subject else stratum


def _stratum_baselines(fit: Baseline, wanted: Tensor, passed: Tensor) -> Tensor:
    """[W, T] for the strata at the places `wanted` [W]."""
    assert fit.keys is not None
    first_keys = wanted[:, None] * fit.times.shape[0]
    stops = search(fit.keys[None], first_keys + passed)
    return _step_before(fit, stops, search(fit.keys[None], first_keys))


def _step_before(fit: Baseline, stops: Tensor, starts: Tensor | int) -> Tensor:
    """The last of `log_baseline[start:stop]`, or -inf if that is empty."""
    return torch.where(stops > starts, fit.log_baseline[(stops - 1).clamp(min=0)], -torch.inf)


def _follow_up(fit: Baseline, stratum: Tensor | None) -> tuple[Tensor, Tensor]:
    """When follow-up ends, and the typical risk by then: [N] each, or [1] without strata."""
    if stratum is None or fit.keys is None:
        return fit.times[-1:], _risk(fit.log_baseline[-1:])
    count = len(fit.times)
    last_step = search(fit.keys[None], (stratum[None] + 1) * count)[0] - 1
    ends = fit.times[fit.keys[last_step] % count]
    if fit.end_risks is None:  # up to format version 3, where the median subject stands in
        return ends, _risk(fit.log_baseline[last_step])
    return ends, fit.end_risks[stratum]


def _advise_of_short_follow_up(
    fit: Baseline, stratum: Tensor | None, names: Names, last_time: Tensor, checks: Checks
) -> None:
    """Warn where 1 - (1 - risk) ** (last_time / end) is well above the risk at follow-up's end.

    So a stratum whose subjects have nearly all had the event may end as early as it likes.
    """
    ends, risks = _follow_up(fit, stratum)
    risks = risks.clamp(min=torch.finfo(risks.dtype).eps)  # without events, the times decide
    continued = -((-risks).log1p() * last_time.detach() / ends).expm1()
    short = continued > _MOST_UNDERSTATED * risks

    def explain() -> str:
        where = f"at {float(ends[0]):.4g}"
        if stratum is not None and fit.strata is not None:
            end_of = dict(zip(fit.strata[stratum][short].tolist(), ends[short].tolist()))
            where = ", ".join(
                f"at {end_of[code]:.4g} in stratum {names.get(str(code), code)!r}"
                for code in list(end_of)[:_MOST_NAMED]
            )
            if len(end_of) > _MOST_NAMED:
                where += f", and early in {len(end_of) - _MOST_NAMED:,} more"
        merge = "" if stratum is None else ", or merge such a stratum with one followed for longer"
        return (
            f"The curves run to {float(last_time.detach()):.4g}, but the baseline's follow-up ends "
            f"{where}. From then on they stay level, so later risks are too low. Pass `times` "
            f"within follow-up{merge}."
        )

    checks.advise(~short.any(), explain)


def _look_like_ratios(given: Tensor, outcomes: Outcomes) -> bool:
    """A shift can make log hazards positive too, but not skewed, nor better for a logarithm."""

    def skew(values: Tensor) -> Tensor:
        return ((values - values.mean()) ** 3).mean() / values.std(correction=0) ** 3

    if not (
        given.min() > 0
        and outcomes.event.any()
        and skew(given) > skew(given.log()).abs().clamp(min=0.5)
    ):
        return False
    fit = RiskSets(outcomes).log_likelihood
    return fit(given.log()) > max(fit(given), fit(0 * given)) + 3
