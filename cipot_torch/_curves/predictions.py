"""Continuous curves, raw or calibrated: what every reader of a model's predictions calls."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .. import _kernels as kernels
from .._inputs.arrays import ArrayLike
from .._inputs.checks import Checks, offenders
from .._inputs.curves import accept, read_given, read_query
from .._kernels import AnyMaps, Curves, LiftedMaps
from .._statistics.outcomes import Outcomes
from .._statistics.scores import Intervals, to_intervals
from .._support.tensors import detach_tiny, gather_blocks, ratio, rows_of, wide
from .quadrature import area_under, nodes_for

_FLATTENED = 1e-4  # below this raw chance, `LiftedMaps` lose over 1% of the hazard


def _flattened(raw: Tensor) -> str:
    return (
        "This fit is of format version 3, which makes risks after `given` too low where a raw "
        f"curve is near 0 by then: got {offenders(raw, raw <= _FLATTENED)}. Call `fit` again."
    )


class Predictions(NamedTuple):
    """Curves that are not verified yet need `checks`, to which the kernel's verdict is added."""

    curves: Curves
    interpolation: str
    maps: AnyMaps | None = None
    given: Tensor | None = None  # [N or 1, 1]: the times that the subjects are known to survive

    def select(self, rows: slice | Tensor) -> "Predictions":
        maps = None if self.maps is None else self.maps.select(rows)
        given = None if self.given is None else rows_of(self.given, rows)
        return Predictions(self.curves.select(rows), self.interpolation, maps, given)

    def after(self, given: ArrayLike | None, checks: Checks) -> "Predictions":
        """For a user's `given`."""
        if given is None:
            return self
        conditioned = self._replace(given=read_given(given, self.curves.values, checks))
        if isinstance(self.maps, LiftedMaps) and checks.enabled:
            raw = conditioned._replace(maps=None)._at_given()
            checks.advise((raw > _FLATTENED).all(), lambda: _flattened(raw))
        return conditioned

    def on_grid(self, checks: Checks | None) -> Tensor:
        """[N, T] calibrated curves."""
        assert self.maps is not None
        curves = self.curves
        if self.given is not None:  # a steep map, divided by a small chance, overflows a gradient
            curves = curves._replace(values=detach_tiny(curves.values))
        reading = kernels.on_grid(curves, self.maps, self.interpolation == "pchip")
        return self._conditioned(accept(reading, self.curves, checks), self.curves.times)

    def survival(self, at: Tensor, checks: Checks | None = None, exact: bool = False) -> Tensor:
        """[N, M] probabilities for `at` [N or 1, M]. `exact` skips rounding to the dtype."""
        reading = kernels.at_times(self.curves, self.maps, at, self.interpolation == "pchip", exact)
        return self._conditioned(accept(reading, self.curves, checks), at)

    def inverse(self, probs: Tensor, checks: Checks | None = None) -> Tensor:
        """[N, M] first times at or below `probs` [N or 1, M]."""
        if self.given is not None:
            if checks is not None:
                checks.catch_up()  # the kernel does not see these `probs`
            scaled = probs.to(self.curves.dtype) * self._at_given()
            found = self._replace(given=None).inverse(scaled, checks)
            return found.maximum(self.given.to(found.dtype))
        reading = kernels.inverse(self.curves, self.maps, probs, self.interpolation == "pchip")
        return accept(reading, self.curves, checks)

    def restricted_mean(self, up_to: Tensor, checks: Checks) -> Tensor:
        """[N, M] areas for `up_to` [N or 1, M]."""
        accept(kernels.check(self.curves.detach()), self.curves, checks)
        unchecked = self._replace(curves=self.curves._replace(verify=False))

        def compute(rows: slice) -> Tensor:
            own = unchecked.select(rows)
            end = own.inverse(up_to.new_zeros(1, 1)).detach()
            return area_under(own.survival, own.curves.times, rows_of(up_to, rows), end)

        width = up_to.shape[1] * nodes_for(self.curves.times.shape[1])
        parts = kernels.row_blocks(self.curves.values, width)
        return gather_blocks(compute, parts, self.curves.values.shape[0]).to(self.curves.time_dtype)

    def _at_given(self) -> Tensor:
        assert self.given is not None
        unchecked = self._replace(curves=self.curves._replace(verify=False), given=None)
        return unchecked.survival(self.given)

    def _conditioned(self, values: Tensor, at: Tensor) -> Tensor:
        if self.given is None:
            return values
        start = self._at_given().to(values.dtype)
        conditional = ratio(values, start, self.curves.dtype).clamp(max=1)
        return torch.where(at <= self.given, 1, conditional)

    def answer_at(self, at: ArrayLike, checks: Checks) -> Tensor:
        """`survival` for a user's query. Ends the checks."""
        query, scalar = read_query("at", at, self.curves.values, checks, by_kernel=True)
        result = checks.guard(self.survival(query, checks))
        return result.select(1, 0) if scalar else result

    def answer_inverse(self, probs: ArrayLike, checks: Checks) -> Tensor:
        """`inverse` for a user's query. Ends the checks."""
        query, scalar = read_query("probs", probs, self.curves.values, checks, 1, by_kernel=True)
        result = checks.guard(self.inverse(query, checks))
        return result.select(1, 0) if scalar else result

    def answer_mean(self, up_to: ArrayLike, checks: Checks) -> Tensor:
        """`restricted_mean` for a user's query. Ends the checks."""
        query, scalar = read_query("up_to", up_to, self.curves.values, checks)
        result = checks.guard(self.restricted_mean(query, checks))
        return result.select(1, 0) if scalar else result

    def reduce(self, at: Tensor, summary: Callable[[Tensor, slice], Tensor]) -> Tensor:
        """`summary(S(at), rows)` over blocks of subjects, so that [N, M] is never held."""
        return gather_blocks(
            lambda rows: summary(self.select(rows).survival(rows_of(at, rows)), rows),
            kernels.row_blocks(self.curves.values, 2 * at.shape[1]),
            self.curves.values.shape[0],
        )

    def scores(
        self,
        outcomes: Outcomes,
        resolution: float,
        checks: Checks | None = None,
        exact: bool = False,
    ) -> Intervals:
        """Each subject's curve at its own time, and `resolution` before it."""
        own = self
        if outcomes.entry is not None:  # a subject's curve counts from its entry
            entry = outcomes.entry[:, None]
            own = self._replace(given=entry if self.given is None else entry.maximum(self.given))
        low, high = own.bounds(outcomes, resolution, checks, exact)
        return Intervals(low * outcomes.event, high, outcomes.event, outcomes.weight)

    def bounds(
        self, outcomes: Outcomes, resolution: float, checks: Checks | None, exact: bool
    ) -> tuple[Tensor, Tensor]:
        """Of the `scores`, but that the lower one of the censored is not yet 0."""
        at = outcomes.duration[:, None]
        if not resolution:
            return (self.survival(at, checks, exact)[:, 0],) * 2
        at = at.to(wide(at.device))
        at = torch.cat([at, at - resolution], dim=1)
        values = self.survival(at.clamp(min=0), checks, exact)
        # Before time 0 a curve is 1, even if it starts lower.
        upper = torch.where(at[:, -1] < 0, 1, values[:, -1])
        return values[:, 0], to_intervals(values[:, 0], upper, outcomes.event).high
