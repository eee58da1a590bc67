"""What all calibrators share: options, collecting scores, and applying maps to curves."""

import copy
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from .._distributed import on_all_ranks, several_processes
from .._inputs.arrays import ArrayLike
from .._inputs.checks import Checks
from .._inputs.curves import accept, read_curves
from .._inputs.options import read_flag
from .._inputs.repeats import outcome_checksum
from .._inputs.subjects import read_outcomes
from .._inputs.units import unit_totals
from .._kernels import Curves, Maps, on_grid_by_area
from .._predictions import Predictions
from .._state import old_pickles
from .._state.formats import Fit, State
from .._state.module import FittedModule
from .._state.slot import Slot
from .._tensors import on_host
from .conformal_set import ConformalSet, Rows, pool
from .fit_warnings import stored_faults, warn_of_fit
from .method import Method
from .traits import fitted_with_features, read_traits


class Calibrator(FittedModule):
    """A calibrator gives each subject an increasing map g of [0, 1], and returns g(S(t)).

    A subclass names its `Method`, as in `class CiPOT(Calibrator, method=OneMap)`.
    """

    _method_type: type[Method]

    def __init_subclass__(cls, method: type[Method] | None = None, **others: Any) -> None:
        super().__init_subclass__(**others)
        if method is not None:
            cls._method_type, cls._kind = method, method.kind

    def __init__(self, validate: bool, **options: Any) -> None:
        super().__init__()
        self.validate = read_flag("validate", validate)
        self._method = self._method_type(**options)
        self._conformal_set = ConformalSet()

    def extra_repr(self) -> str:
        shown = {k: len(v) if k == "levels" else v for k, v in self._options().items()}
        return ", ".join(f"{name}={value!r}" for name, value in shown.items())

    @property
    def levels(self) -> Tensor:
        """[L], ascending, in float64 on the CPU."""
        return self._method.levels

    @property
    def percentiles(self) -> Tensor:
        """[L]: the raw probabilities that the pooled map moves to the `levels`."""
        checks = Checks(self.validate)
        return checks.guard(self._slot.require(self, checks)["percentiles"].clone())

    def fit(
        self,
        curves: ArrayLike,
        times: ArrayLike,
        event: ArrayLike,
        duration: ArrayLike,
        **per_subject: ArrayLike,
    ) -> Self:
        """Fit on one conformal set, and forget earlier data."""
        subjects = ConformalSet(score(self, curves, times, event, duration, **per_subject))
        fit_on(self, [subjects], subjects.device)
        self._conformal_set = subjects
        return self

    def update(
        self,
        curves: ArrayLike,
        times: ArrayLike,
        event: ArrayLike,
        duration: ArrayLike,
        **per_subject: ArrayLike,
    ) -> Self:
        """Add a batch to the conformal set. The map changes at the next `compute`.

        Among several processes a refusal waits for `compute`, so that no rank is left hanging.
        """
        try:
            self._conformal_set.append(score(self, curves, times, event, duration, **per_subject))
        except ValueError as error:
            if not several_processes():
                raise
            self._conformal_set.refusals.append(str(error))
        return self

    def compute(self, *, distributed: bool = False) -> Self:
        """Fit on the subjects given since the last `reset` or load, or in and since `fit`.

        With `distributed`, every rank must call this, and all fit on the subjects of all ranks.
        """
        shared, own = read_flag("distributed", distributed), self._conformal_set

        def complete() -> ConformalSet:
            refusals, own.refusals = own.refusals, []
            if refusals:
                raise ValueError(f"`update` refused {len(refusals)} of its batches. {refusals[0]}")
            return own

        sets = on_all_ranks(complete, shared and several_processes(), own.device)
        fit_on(self, sets, own.device)
        return self

    def reset(self) -> Self:
        """Forget the conformal set and the fit."""
        self._conformal_set = ConformalSet()
        self._slot.put(None)
        return self

    def forward(
        self,
        curves: ArrayLike,
        times: ArrayLike,
        at: ArrayLike | None = None,
        **per_subject: ArrayLike,
    ) -> Tensor:
        """Calibrated curves [N, T] on their own grid, or g(S(t)) at the times `at`.

        `at` is a scalar, [M] or [N, M]; the result is [N] for a scalar, else [N, M].
        """
        checks = Checks(self.validate)
        batch = read_curves(curves, times, checks)
        tables = _tables_for(self, batch, checks)
        if at is None and not per_subject and (ranking := self._method.ranking(tables)):
            reading = on_grid_by_area(batch, Maps(tables["knots"], tables["heights"]), ranking)
            if reading is not None:
                return checks.guard(accept(reading, batch, checks))
        found = _with_maps(self._method, tables, batch, per_subject, checks)
        return checks.guard(found.on_grid(checks)) if at is None else found.answer_at(at, checks)

    def inverse(
        self,
        curves: ArrayLike,
        times: ArrayLike,
        probs: ArrayLike | None = None,
        **per_subject: ArrayLike,
    ) -> Tensor:
        """The first time at which each calibrated curve is at or below `probs`; inf if never.

        `probs` is a scalar, [M] or [N, M], and defaults to the levels.
        """
        checks = Checks(self.validate)
        found = predictions(self, read_curves(curves, times, checks), per_subject, checks)
        probs = self._method.levels_on(found.curves.device) if probs is None else probs
        return found.answer_inverse(probs, checks)

    def _options(self) -> dict[str, Any]:
        return self._method.options

    def _restore(self, state: State) -> None:
        self._method, self._conformal_set = self._method_type(**state.options), ConformalSet()
        super()._restore(state)

    def __getstate__(self) -> dict[str, Any]:
        pickled = super().__getstate__()
        del pickled["attributes"]["_method"]
        subjects = pickled["attributes"].pop("_conformal_set")
        return {**pickled, "conformal_set": subjects.__getstate__()}

    def __setstate__(self, pickled: dict[str, Any]) -> None:
        pickled = old_pickles.upgrade_module(pickled, self._kind)
        super().__setstate__(pickled)
        self._conformal_set = ConformalSet()
        self._conformal_set.__setstate__(pickled["conformal_set"])


# What the callback and the report need of a calibrator. As methods these would be public.


def method_of(calibrator: Calibrator) -> Method:
    return calibrator._method


def keyword_of(calibrator: Calibrator) -> str | None:
    """The argument for each subject that its present fit may take."""
    keyword = calibrator._method.keyword
    unused = keyword == "features" and not fitted_with_features(calibrator._slot.fit or {})
    return None if unused else keyword


def faults_of(calibrator: Calibrator) -> list[str]:
    """The warnings of its fit that a report must repeat."""
    return stored_faults(calibrator._slot.fit or {})


def was_fitted_on(calibrator: Calibrator, event: Tensor, duration: Tensor) -> bool:
    return bool((calibrator._slot.fit or {}).get("cohort", -1) == outcome_checksum(event, duration))


def blank_copy(calibrator: Calibrator) -> Calibrator:
    """A calibrator with the same options, and no data, fit or tie to a model."""
    blanks = {id(calibrator._slot): Slot(), id(calibrator._conformal_set): ConformalSet()}
    return copy.deepcopy(calibrator, blanks)


def options_of(calibrator: Calibrator) -> dict[str, Any]:
    return {**calibrator._options(), "validate": calibrator.validate}


def with_options(calibrator: Calibrator, changes: dict[str, Any]) -> Calibrator:
    """A blank copy with some options changed."""
    options, twin = options_of(calibrator), blank_copy(calibrator)
    if unknown := sorted(changes.keys() - options):
        raise ValueError(f"{twin._kind} has the options {list(options)}, got {unknown}.")
    options |= changes
    twin.validate = read_flag("validate", options.pop("validate"))
    twin._method = twin._method_type(**options)
    return twin


@torch.no_grad()
def score(
    calibrator: Calibrator,
    curves: ArrayLike,
    times: ArrayLike,
    event: ArrayLike,
    duration: ArrayLike,
    **per_subject: ArrayLike,
) -> Rows:
    """One batch of a conformal set."""
    checks, method = Checks(calibrator.validate), calibrator._method
    batch = read_curves(curves, times, checks)
    event, duration = read_outcomes(event, duration, checks, batch.values)
    traits = read_traits(method, batch, per_subject, {}, checks)
    raw = Predictions(batch, method.options["interpolation"])
    scores = raw.scores(event, duration, method.options["resolution"], checks, exact=True)
    columns = {**scores._asdict(), "high": checks.guard(scores.high), "duration": duration}
    totals = unit_totals(batch, scores.high, event, duration)
    return Rows({**columns, **traits.columns}, traits.names, totals)


def fit_on(calibrator: Calibrator, sets: Sequence[ConformalSet], device: torch.device) -> None:
    subjects, method = pool(sets, device), calibrator._method
    checks = Checks()  # NaN gets this far without validation, and from a compiled `update`
    checks.within("curves at the subjects' durations", subjects.scores.high)
    checks.within("features", subjects.columns.get("features", subjects.scores.high[:0]))
    checks.run()
    with on_host():
        fit = method.fit_maps(subjects)
        fit |= warn_of_fit(subjects, method, fit)
        fit["cohort"] = outcome_checksum(subjects.scores.event, subjects.columns["duration"])
    calibrator._slot.put(fit)


def predictions(
    calibrator: Calibrator, curves: Curves, per_subject: dict[str, ArrayLike], checks: Checks
) -> Predictions:
    """The curves with their subjects' maps."""
    tables = _tables_for(calibrator, curves, checks)
    return _with_maps(calibrator._method, tables, curves, per_subject, checks)


def _tables_for(calibrator: Calibrator, curves: Curves, checks: Checks) -> Fit:
    calibrator._slot.require(calibrator, checks)
    return calibrator._slot.tables(curves.device, curves.dtype)


def _with_maps(
    method: Method, tables: Fit, curves: Curves, per_subject: dict[str, ArrayLike], checks: Checks
) -> Predictions:
    traits = read_traits(method, curves, per_subject, tables, checks)
    maps = method.choose_maps(tables, traits, checks)
    return Predictions(curves, method.options["interpolation"], maps)
