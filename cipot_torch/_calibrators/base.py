"""What all calibrators share: options, collecting scores, and applying maps to curves."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from .._curves.predictions import Predictions
from .._inputs.arrays import ArrayLike
from .._inputs.checks import Checks
from .._inputs.curves import accept, read_curves
from .._inputs.options import read_flag
from .._inputs.subjects import read_outcomes
from .._kernels import Curves, Maps, on_grid_by_area
from .._legacy import pickles as old_pickles
from .._state.formats import State, Tensors
from .._state.holder import FitHolder
from .._state.module import FittedModule
from .._support.distributed import on_all_ranks, several_processes
from .._support.tensors import on_host, working
from .conformal_set import ConformalSet, Pooled, Rows, pool
from .method import KINDS, Method
from .signatures import with_arguments
from .steps import fit_to, rows_for, with_maps


class Calibrator(FittedModule):
    """A calibrator gives each subject an increasing map g of [0, 1], and returns g(S(t)).

    A subclass names its `Method`, as in `class CiPOT(Calibrator, method=OneMap)`.
    """

    _method_type: type[Method]

    def __init_subclass__(cls, method: type[Method] | None = None, **others: Any) -> None:
        super().__init_subclass__(**others)
        if method is None:
            return
        cls._method_type, cls._kind, KINDS[cls.__name__] = method, cls.__name__, cls
        for name in ("fit", "update", "forward", "inverse", "restricted_mean"):
            call = getattr(getattr(cls, name), "generic", getattr(cls, name))
            if "per_subject" in call.__annotations__:
                setattr(cls, name, with_arguments(call, cls, method.arguments))

    def __init__(self, validate: bool = True, **options: Any) -> None:
        super().__init__()
        self.validate = read_flag("validate", validate)
        self._method = self._method_type(**options)
        self._conformal_set = ConformalSet()

    def extra_repr(self) -> str:
        """The options, as printing the module shows them."""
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
        return checks.guard(
            self._method.open(self._fit_holder.require(self, checks)).percentiles.clone()
        )

    def fit(
        self,
        curves: ArrayLike,
        times: ArrayLike,
        event: ArrayLike,
        duration: ArrayLike,
        *,
        weight: ArrayLike | None = None,
        entry: ArrayLike | None = None,
        **per_subject: ArrayLike,
    ) -> Self:
        """Fit on subjects that the model was not trained on, and forget earlier data.

        Returns:
            This calibrator. After a refusal it is as it was.

        >>> from cipot_torch import CiPOT
        >>> curves, times = [[1.0, 0.6], [1.0, 0.7], [1.0, 0.8]], [0, 5]
        >>> calibrator = CiPOT(levels=1).fit(curves, times, event=[1, 1, 1], duration=[5, 5, 5])
        >>> calibrator.percentiles
        tensor([0.7000], dtype=torch.float64)
        """
        subjects = ConformalSet(
            score(self, curves, times, event, duration, weight, entry, **per_subject)
        )
        fit_on(self, [subjects], subjects.device)
        self._conformal_set = subjects
        return self

    def update(
        self,
        curves: ArrayLike,
        times: ArrayLike,
        event: ArrayLike,
        duration: ArrayLike,
        *,
        weight: ArrayLike | None = None,
        entry: ArrayLike | None = None,
        **per_subject: ArrayLike,
    ) -> Self:
        """Add a batch to the conformal set. The map changes at the next `compute`.

        Among several processes a refusal waits for `compute`, so that no rank is left hanging.

        Returns:
            This calibrator.

        >>> from cipot_torch import CiPOT
        >>> curves, times = [[1.0, 0.6], [1.0, 0.7], [1.0, 0.8]], [0, 5]
        >>> calibrator = CiPOT(levels=1).update(curves, times, [1, 1, 1], [5, 5, 5]).compute()
        """
        try:
            self._conformal_set.append(
                score(self, curves, times, event, duration, weight, entry, **per_subject)
            )
        except ValueError as error:
            if not several_processes():
                raise
            self._conformal_set.refusals.append(str(error))
        return self

    def compute(self, *, distributed: bool = False) -> Self:
        """Fit on the subjects given since the last `reset` or load, or in and since `fit`.

        Args:
            distributed: fit on the subjects of all ranks. Every rank must then make this call.

        Returns:
            This calibrator.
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
        """Forget the conformal set and the fit.

        Returns:
            This calibrator.
        """
        self._conformal_set = ConformalSet()
        self._fit_holder.put(None)
        return self

    def forward(
        self,
        curves: ArrayLike,
        times: ArrayLike,
        at: ArrayLike | None = None,
        *,
        given: ArrayLike | None = None,
        **per_subject: ArrayLike,
    ) -> Tensor:
        """Calibrated curves on their own grid, or their values at the times `at`.

        Returns:
            Chances of survival on the device of `curves`: [N, T] without `at`, [N] for a scalar,
            and else [N, M]. Half precision becomes float32. Gradients reach `curves`.

        >>> from cipot_torch import CiPOT
        >>> curves, times = [[1.0, 0.6], [1.0, 0.7], [1.0, 0.8]], [0, 5]
        >>> calibrator = CiPOT(levels=1).fit(curves, times, event=[1, 1, 1], duration=[5, 5, 5])
        >>> calibrator(curves, times, at=5).round(decimals=2).tolist()
        [0.43, 0.5, 0.67]
        """
        checks = Checks(self.validate)
        batch = read_curves(curves, times, checks)
        fit = fit_for(self, batch.values, checks)
        if (
            at is None
            and given is None
            and not per_subject
            and (ranking := self._method.ranking(fit))
        ):
            reading = on_grid_by_area(batch, Maps(fit.knots, fit.heights), ranking)
            if reading is not None:
                return checks.guard(accept(reading, batch, checks))
        found = with_maps(self._method, self._kind, fit, batch, per_subject, checks).after(
            given, checks
        )
        return checks.guard(found.on_grid(checks)) if at is None else found.answer_at(at, checks)

    def inverse(
        self,
        curves: ArrayLike,
        times: ArrayLike,
        probs: ArrayLike | None = None,
        *,
        given: ArrayLike | None = None,
        **per_subject: ArrayLike,
    ) -> Tensor:
        """The first time at which each calibrated curve is at or below `probs`; inf if never.

        `probs` defaults to the levels, and 0.5 gives the median.

        Returns:
            Times: [N] for a scalar `probs`, and else [N, M].

        >>> from cipot_torch import CiPOT
        >>> curves, times = [[1.0, 0.6], [1.0, 0.7], [1.0, 0.8]], [0, 5]
        >>> calibrator = CiPOT(levels=1).fit(curves, times, event=[1, 1, 1], duration=[5, 5, 5])
        >>> calibrator.inverse(curves, times, 0.5).round(decimals=2).tolist()
        [3.75, 5.0, 7.5]
        """
        checks = Checks(self.validate)
        found = self._event_free(curves, times, per_subject, checks).after(given, checks)
        probs = self._method.levels_on(found.curves.device) if probs is None else probs
        return found.answer_inverse(probs, checks)

    def restricted_mean(
        self, curves: ArrayLike, times: ArrayLike, up_to: ArrayLike, **per_subject: ArrayLike
    ) -> Tensor:
        """The expected time without the event up to a horizon: the area under the calibrated curve.

        It exists where a median does not. Keep `up_to` within follow-up, which is all that the
        data can vouch for.

        Returns:
            Times: [N] for a scalar `up_to`, and else [N, M].

        >>> from cipot_torch import CiPOT
        >>> curves, times = [[1.0, 0.6], [1.0, 0.7], [1.0, 0.8]], [0, 5]
        >>> calibrator = CiPOT(levels=1).fit(curves, times, event=[1, 1, 1], duration=[5, 5, 5])
        >>> calibrator.restricted_mean(curves, times, up_to=5).round(decimals=1).tolist()
        [3.4, 3.8, 4.2]
        """
        checks = Checks(self.validate)
        return self._event_free(curves, times, per_subject, checks).answer_mean(up_to, checks)

    def _event_free(
        self, curves: ArrayLike, times: ArrayLike, per_subject: dict[str, Any], checks: Checks
    ) -> Predictions:
        return predictions(self, read_curves(curves, times, checks), per_subject, checks)

    def _score(
        self,
        curves: ArrayLike,
        times: ArrayLike,
        observed: dict[str, Any],
        per_subject: dict[str, Any],
    ) -> Rows:
        """`observed` holds the arguments of `read_outcomes`."""
        checks, exact = Checks(self.validate), not self._method.options["resolution"]
        batch = read_curves(curves, times, checks)
        outcomes = read_outcomes(**observed, checks=checks, like=batch.values, by_kernel=exact)
        return rows_for(self._method, self._kind, batch, outcomes, per_subject, checks)

    def _fit_to(self, pooled: Pooled) -> Tensors:
        return fit_to(self._method, self._kind, pooled.subjects()).saved()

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
        self._conformal_set.__setstate__(pickled["conformal_set"], self._method.upgrade)


# What the callback and the report need of a calibrator. As methods these would be public.


def method_of(calibrator: Calibrator) -> Method:
    return calibrator._method


def fit_of(calibrator: Calibrator) -> Any:
    """Its method's record, or None."""
    saved = calibrator._fit_holder.fit
    return saved and calibrator._method.open(saved)


def blank_of_kind(kind: str) -> Calibrator:
    """One to load a state into, whatever arguments its class requires."""
    calibrator = KINDS[kind].__new__(KINDS[kind])
    Calibrator.__init__(calibrator)
    return calibrator


def blank_copy(calibrator: Calibrator) -> Calibrator:
    """A calibrator with the same options, and no data, fit or tie to a model."""
    blanks = {
        id(calibrator._fit_holder): FitHolder(),
        id(calibrator._conformal_set): ConformalSet(),
    }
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
    weight: ArrayLike | None = None,
    entry: ArrayLike | None = None,
    **per_subject: ArrayLike,
) -> Rows:
    """One batch of a conformal set."""
    observed = {"event": event, "duration": duration, "weight": weight, "entry": entry}
    return calibrator._score(curves, times, observed, per_subject)


def fit_on(calibrator: Calibrator, sets: Sequence[ConformalSet], device: torch.device) -> None:
    with on_host():
        fit = calibrator._fit_to(pool(sets, device))
    calibrator._fit_holder.put(fit)


def predictions(
    calibrator: Calibrator, curves: Curves, per_subject: dict[str, Any], checks: Checks
) -> Predictions:
    """The curves with their subjects' maps."""
    fit = fit_for(calibrator, curves.values, checks)
    return with_maps(calibrator._method, calibrator._kind, fit, curves, per_subject, checks)


def fit_for(calibrator: Calibrator, like: Tensor, checks: Checks) -> Any:
    """Its method's record, on the device and for the dtype of `like`."""
    calibrator._fit_holder.require(calibrator, checks)
    return calibrator._method.open(calibrator._fit_holder.tables(like.device, working(like.dtype)))
