"""Competing risks: each cause's hazard is calibrated alone, and the causes are joined again."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from .._curves.event_free import EventFree
from .._curves.incidences import Incidences
from .._curves.predictions import Predictions
from .._inputs.arrays import ArrayLike
from .._inputs.checks import Checks
from .._inputs.curves import read_given, read_query
from .._inputs.incidence import read_by_cause, split
from .._inputs.repeats import outcome_checksum
from .._inputs.subjects import read_causes, read_outcomes
from .._inputs.weights import balancing_mistake
from .._kernels import Curves
from .._kernels.operands import MOST_CAUSES
from .._state.fits import Fit
from .._state.formats import Tensors, text_tensor
from .._state.public_names import pickled_from
from .._support.tensors import working
from .._support.warnings import warn
from .auto.calibrator import AutoCiPOT, RegressedHazards
from .auto.summary import summarize
from .base import Calibrator, fit_for, options_of
from .conformal_set import Columns, Pooled, Rows, Subjects
from .group import GroupMaps
from .local import LocalMaps
from .method import KINDS, Method
from .rounded_causes import censored_within_intervals
from .steps import fit_to, rows_for, with_maps
from .subdistribution import kept_at_risk


@dataclass(kw_only=True)
class CausesFit(Fit):
    events: Tensor  # [K]
    causes: list[Any]  # each one's record, saved under "k/NAME"; None for one without events
    others: Tensor | None = None  # for a model of one cause among several, the events of the rest


class ByCause(Method):
    """Its options are those of the `inner` method, and that calibrator's name."""

    arguments: ClassVar = RegressedHazards.arguments | GroupMaps.arguments | LocalMaps.arguments

    def __init__(self, calibrator: str = "AutoCiPOT", **options: Any) -> None:
        if calibrator not in KINDS:
            raise ValueError(
                f"Unknown kind {calibrator!r}. Import its class, or upgrade cipot_torch."
            )
        inner = KINDS[calibrator]._method_type(**options)
        vars(self).update(vars(inner), arguments=inner.arguments)
        self.inner, self.options = inner, {"calibrator": calibrator, **inner.options}

    def open(self, saved: Tensors) -> CausesFit:
        causes = []
        for k in range(saved["events"].shape[0]):
            own = {
                name.partition("/")[2]: v for name, v in saved.items() if name.startswith(f"{k}/")
            }
            causes.append(self.inner.open(own) if own else None)
        return CausesFit(**{name: v for name, v in saved.items() if "/" not in name}, causes=causes)

    def upgrade(self, columns: Columns) -> Columns:
        if columns["event"].shape[1] > 1:
            return columns
        return {"competing": torch.zeros_like(columns["event"])} | columns

    def needs(self, fit: CausesFit) -> list[str]:
        return next((self.inner.needs(own) for own in fit.causes if own), [])


@pickled_from("cipot_torch")
class CompetingRisks(Calibrator, method=ByCause):
    """Calibrate the chances of several causes, of which only the first can happen.

    Each cause's hazard gets a calibrator of its own, for which the other causes are censoring. The
    results never fall, and never sum to more than 1. A cause without events keeps its hazard.

    `inverse` and `restricted_mean` take the incidence as `curves`, and speak of the time free of
    every cause. They read 1 less the sum of the calibrated incidence, at any time.

    A model of one cause among several, such as Fine and Gray's, gives [N, 1, T]. Code its cause as
    1 and the others from 2 on. It says nothing of the time free of every cause, so such a fit
    refuses `given`, `inverse` and `restricted_mean`. It needs `AutoCiPOT`, and takes no `entry`.

    Args:
        calibrator: the kind and the options for each cause; by default `AutoCiPOT()`.

    >>> import torch
    >>> times, duration = torch.linspace(0, 5, 40), -torch.linspace(0.01, 0.99, 300).log()
    >>> incidence = ((1 - torch.exp(-times)) / 2).expand(300, 2, -1)  # says half and half
    >>> calibrator = CompetingRisks().fit(incidence, times, [1, 1, 2] * 100, duration)
    >>> [round(risk, 1) for risk in calibrator(incidence, times, at=4)[0].tolist()]
    [0.6, 0.3]
    """

    _method: ByCause

    def __init__(self, calibrator: Calibrator | None = None) -> None:
        calibrator = AutoCiPOT() if calibrator is None else calibrator
        if not isinstance(calibrator, Calibrator) or isinstance(calibrator, CompetingRisks):
            raise ValueError(f"`calibrator` must be one such as `AutoCiPOT()`, got {calibrator!r}.")
        super().__init__(calibrator=calibrator._kind, **options_of(calibrator))

    def fit(  # type: ignore[override]
        self,
        incidence: ArrayLike,
        times: ArrayLike,
        event: ArrayLike,
        duration: ArrayLike,
        *,
        weight: ArrayLike | None = None,
        entry: ArrayLike | None = None,
        **per_subject: ArrayLike,
    ) -> Self:
        """Fit on subjects that the model was not trained on, and forget earlier data.

        Args:
            event: [N], 0 for censoring, or the cause that happened, from 1 to K. With K = 1,
                higher codes are causes that the model leaves out.

        Returns:
            This calibrator. After a refusal it is as it was.
        """
        return super().fit(
            incidence, times, event, duration, weight=weight, entry=entry, **per_subject
        )

    def update(  # type: ignore[override]
        self,
        incidence: ArrayLike,
        times: ArrayLike,
        event: ArrayLike,
        duration: ArrayLike,
        *,
        weight: ArrayLike | None = None,
        entry: ArrayLike | None = None,
        **per_subject: ArrayLike,
    ) -> Self:
        """Add a batch to the conformal set. The results change at the next `compute`.

        Args:
            event: [N], 0 for censoring, or the cause that happened, from 1 to K. With K = 1,
                higher codes are causes that the model leaves out.

        Returns:
            This calibrator.
        """
        return super().update(
            incidence, times, event, duration, weight=weight, entry=entry, **per_subject
        )

    def forward(  # type: ignore[override]
        self,
        incidence: ArrayLike,
        times: ArrayLike,
        at: ArrayLike | None = None,
        *,
        given: ArrayLike | None = None,
        **per_subject: ArrayLike,
    ) -> Tensor:
        """The calibrated incidence on its own grid, or at the times `at`.

        Args:
            given: a time up to which no cause has happened, as a scalar or [N, 1]. The result is 0
                up to then, and after it the chance for a subject who has come that far.

        Returns:
            Chances of each cause: [N, K, T] without `at`, [N, K] for a scalar, and else [N, K, M].
        """
        checks = Checks(self.validate)
        found = incidences(
            self, *read_by_cause("incidence", incidence, times, checks), per_subject, checks
        )
        if given is not None:
            self._require_every_cause("`given`", checks)
            found = found._replace(given=read_given(given, found.joined, checks))
        query, scalar = (None, False) if at is None else read_query("at", at, found.joined, checks)
        result = checks.guard(found.at(query))
        return result.select(2, 0) if scalar else result

    def summary(self) -> str:
        """Say for each cause what was corrected and by how much, or that nothing was found.

        Returns:
            A few lines in plain words.
        """
        fit, parts = self._method.open(self._fit_holder.require(self, Checks(self.validate))), []
        for number, (own, events) in enumerate(zip(fit.causes, fit.events.tolist()), 1):
            words = f"Calibrated by {self._method.options['calibrator']} on {events:,} events."
            if own is None:
                words = "It had no events, so its hazard is left as it is."
            elif isinstance(self._method.inner, RegressedHazards):
                words = summarize(own)
            parts.append(f"Cause {number}: {words}")
        if fit.others is not None:
            parts.append(
                f"The {int(fit.others):,} subjects who had another cause stayed at risk, as in a "
                "Fine-Gray model."
            )
        return "\n\n".join(parts)

    def _require_every_cause(self, asked: str, checks: Checks) -> None:
        if "others" in self._fit_holder.require(self, checks):
            raise ValueError(
                f"The chance of no event at all is needed for {asked}, and this calibrator was "
                "fitted on a model of one cause among several. Ask for that cause's risk with "
                "`at`, or fit on the incidence [N, K, T] of every cause."
            )

    def _event_free(  # type: ignore[override]
        self, curves: ArrayLike, times: ArrayLike, per_subject: dict[str, Any], checks: Checks
    ) -> EventFree:
        self._require_every_cause("`inverse` and `restricted_mean`", checks)
        incidence, grid = read_by_cause("curves", curves, times, checks)
        return EventFree(incidences(self, incidence, grid, per_subject, checks))

    def _score(
        self,
        curves: ArrayLike,
        times: ArrayLike,
        observed: dict[str, Any],
        per_subject: dict[str, Any],
    ) -> Rows:
        """Every column has the causes along its second axis."""
        checks, method = Checks(self.validate), self._method
        values, grid = read_by_cause("incidence", curves, times, checks)
        is_alone = values.shape[1] == 1
        most = MOST_CAUSES if is_alone else values.shape[1]
        codes = read_causes(observed["event"], checks, values, most)
        observed = {**observed, "event": codes > 0}
        outcomes = read_outcomes(**observed, checks=checks, like=values)
        if is_alone:
            outcomes = outcomes._replace(competing=codes > 1)
        is_rounded = method.options["resolution"] > 0 and not is_alone
        parts = [
            rows_for(
                method.inner,
                method.options["calibrator"],
                own,
                outcomes if is_rounded else outcomes._replace(event=codes == k),
                per_subject,
                checks,
            )
            for k, own in enumerate(_curves(values, grid, checks), 1)
        ]
        columns = {k: torch.stack([own.columns[k] for own in parts], 1) for k in parts[0].columns}
        if is_rounded:
            causes = torch.arange(1, len(parts) + 1, device=codes.device)
            columns = censored_within_intervals(columns, codes[:, None] == causes)
        kept = [curves for rows in parts for curves in rows.curves]
        return parts[0]._replace(columns=columns, curves=kept)

    def _fit_to(self, pooled: Pooled) -> Tensors:
        saved: Tensors = {}
        events, percentiles, method = [], [], self._method
        for k in range(pooled.columns["event"].shape[1]):
            columns = {name: own[:, k].contiguous() for name, own in pooled.columns.items()}
            subjects = pooled._replace(columns=columns, curves=pooled.curves[k : k + 1]).subjects()
            if subjects.outcomes.competing is not None:
                saved["others"] = subjects.outcomes.competing.sum()
                subjects = self._with_others_at_risk(subjects)
            events.append(subjects.outcomes.event.sum())
            if events[-1]:
                fit = fit_to(method.inner, method.options["calibrator"], subjects)
                saved |= {f"{k}/{name}": value for name, value in fit.saved().items()}
            else:
                warn(f"Cause {k + 1} has no events in the conformal set, so it is left alone.")
            percentiles.append(saved.get(f"{k}/percentiles", method.levels))
        ended = pooled._replace(columns=columns | {"event": pooled.columns["event"].any(1)})
        of_any_cause = ended.subjects().outcomes
        cohort = outcome_checksum(of_any_cause)
        if doubt := balancing_mistake(of_any_cause):  # to one cause, the others look censored
            warn(doubt)
            saved["fault"] = text_tensor(f"\n{doubt}")
        return saved | {
            "events": torch.stack(events),
            "percentiles": torch.stack(percentiles),
            "cohort": cohort,
        }

    def _with_others_at_risk(self, subjects: Subjects) -> Subjects:
        options = self._method.options
        model = "A model of one cause among several (`incidence` [N, 1, T] with `event` above 1)"
        if not self._method.inner.keeps_curves:
            raise ValueError(
                f"{model} cannot be calibrated by {options['calibrator']}, which keeps no curves. "
                "Use `CompetingRisks()`, whose default is `AutoCiPOT`."
            )
        if subjects.outcomes.entry is not None:
            raise ValueError(
                f"{model} cannot take delayed `entry`. Pass the incidence [N, K, T] of every "
                "cause; the other causes may be taken together as one."
            )
        return kept_at_risk(subjects, options["interpolation"] == "pchip")


def _curves(incidence: Tensor, grid: Tensor, checks: Checks) -> list[Curves]:
    times = torch.atleast_2d(grid)
    return [Curves(cause, times) for cause in split(incidence, checks, times).unbind(1)]


def incidences(
    calibrator: CompetingRisks | None,
    incidence: Tensor,
    grid: Tensor,
    per_subject: dict[str, Any],
    checks: Checks,
    interpolation: str | None = None,
) -> Incidences:
    """The `interpolation` is by default the calibrator's."""
    causes = [Predictions(own, "pchip") for own in _curves(incidence, grid, checks)]
    if calibrator is not None:
        method, fits = (
            calibrator._method,
            fit_for(calibrator, causes[0].curves.values, checks).causes,
        )
        if len(fits) != len(causes):
            checks.run()  # which may know that the first of them is no cause
            raise ValueError(
                f"`incidence` must have the {len(fits)} causes of fitting, got {len(causes)}."
            )
        interpolation, kind = (
            interpolation or method.options["interpolation"],
            method.options["calibrator"],
        )
        causes = [
            own
            if fit is None
            else with_maps(method.inner, kind, fit, own.curves, per_subject, checks)
            for own, fit in zip(causes, fits)
        ]
    causes = [cause._replace(interpolation=interpolation or "pchip") for cause in causes]
    return Incidences.of(causes, working(incidence.dtype))
