"""What all calibrators share: options, collecting scores, and applying maps to curves."""

import math
import warnings
from typing import Any, Self

import torch
from torch import Tensor

from ._curves import Curves
from ._distributed import on_all_ranks, several_processes
from ._doubts import warn_of_doubts
from ._inputs import options
from ._inputs.arrays import ArrayLike
from ._inputs.checks import Checks
from ._inputs.curves import read_curves, read_query
from ._inputs.subjects import read_outcomes, require_subjects
from ._iteration import iterate
from ._maps import Map
from ._percentiles import percentiles
from ._predictions import Predictions
from ._scores import Intervals
from ._state import Fit, FittedModule
from ._store import Store, require_same_columns
from ._weights import Guard, withdrawn


class Calibrator(FittedModule):
    """A calibrator gives each subject an increasing map g of [0, 1], and returns g(S(t)).

    Subclasses say how maps are fitted (`_solve`) and which map a subject gets (`_map`).
    """

    _per_subject: str | None = None  # the keyword that chooses a subject's map
    _prior = 10.0  # subjects; chosen by `benchmarks.simulation --tune`

    def __init__(
        self,
        levels: int | ArrayLike = 19,
        repetitions: int | None = None,
        interpolation: str = "pchip",
        censoring: str = "blur",
        resolution: float = 0.0,
        validate: bool = True,
    ) -> None:
        super().__init__()
        self.validate = options.read_flag("validate", validate)
        self._store = Store()
        self._guard: Guard | None = None
        Calibrator._configure(
            self,
            levels=levels,
            repetitions=repetitions,
            interpolation=interpolation,
            censoring=censoring,
            resolution=resolution,
        )

    def _configure(self, **given: Any) -> None:
        self._levels = options.read_levels(given["levels"])
        self._level_values = [float(level) for level in self._levels]
        self._repetitions = given["repetitions"]
        if self._repetitions is not None:
            limit = options.MOST_REPETITIONS
            self._repetitions = options.read_count("repetitions", self._repetitions, 2, limit)
        self._interpolation = options.read_interpolation(given["interpolation"])
        self._censoring = options.read_choice("censoring", given["censoring"], ("blur", "iterated"))
        self._resolution = options.read_number("resolution", given["resolution"])

    def _options(self) -> dict[str, Any]:
        return {
            "levels": list(self._level_values),
            "repetitions": self._repetitions,
            "interpolation": self._interpolation,
            "censoring": self._censoring,
            "resolution": self._resolution,
        }

    def extra_repr(self) -> str:
        shown = {**self._options(), "levels": len(self._levels)}
        return ", ".join(f"{name}={value!r}" for name, value in shown.items())

    @property
    def levels(self) -> Tensor:
        """[L], ascending, in float64 on the CPU."""
        return torch.tensor(self._level_values, dtype=torch.float64)

    @property
    def percentiles(self) -> Tensor:
        """[L]: the raw probabilities that the pooled map moves to the `levels`."""
        return self._fitted()["percentiles"].clone()

    def fit(
        self,
        curves: ArrayLike,
        times: ArrayLike,
        event: ArrayLike,
        duration: ArrayLike,
        **per_subject: ArrayLike,
    ) -> Self:
        """Fit on one conformal set, and forget earlier data."""
        store = Store()
        store.append(self._columns(curves, times, event, duration, **per_subject))
        self._fit_tables([store.table()])
        self._store = store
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
            self._store.append(self._columns(curves, times, event, duration, **per_subject))
        except ValueError as error:
            if not several_processes():
                raise
            self._store.refusals.append(str(error))
        return self

    def compute(self, *, distributed: bool = False) -> Self:
        """Fit on the subjects given since the last `reset` or load, or in and since `fit`.

        With `distributed`, every rank must call this, and all fit on the subjects of all ranks.
        """
        shared = options.read_flag("distributed", distributed) and several_processes()

        def table() -> Tensor:
            refusals, self._store.refusals = self._store.refusals, []
            if refusals:
                raise ValueError(f"`update` refused {len(refusals)} of its batches. {refusals[0]}")
            return self._store.table().clone() if shared else self._store.table()

        self._fit_tables(on_all_ranks(table, shared))
        return self

    def reset(self) -> Self:
        """Forget the conformal set and the fit."""
        self._store = Store()
        self._set_fit(None)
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
        batch, key = self._read(curves, times, per_subject, checks)
        if at is None:
            checks.run()
            return self._predictions(batch, key).on_grid()
        query, scalar = read_query("at", at, batch.values, checks)
        checks.run()
        result = self._predictions(batch, key).survival(query)
        return result[:, 0] if scalar else result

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
        batch, key = self._read(curves, times, per_subject, checks)
        if probs is None:
            probs = self._tables_on(batch.device, batch.dtype)["levels"]
        query, scalar = read_query("probs", probs, batch.values, checks, high=1)
        checks.run()
        result = self._predictions(batch, key).inverse(query)
        return result[:, 0] if scalar else result

    def get_extra_state(self) -> dict[str, Any]:
        if self._guard is not None and self._guard.reading:
            return {}  # registered in its own model, whose weights it is not one of
        objection = self._fit and self._guard and self._guard.objection()
        if objection:
            warnings.warn(f"Saved without its fit. {withdrawn(objection)}", stacklevel=2)
        return self._saved(None if objection else self._fit)

    def _set_fit(self, fit: Fit | None) -> None:
        super()._set_fit(fit)
        if fit is not None and self._guard is not None:
            self._guard.refitted()

    def _fitted(self) -> Fit:
        if self._guard is not None:
            self._guard.check(may_wait=self.validate)
        return super()._fitted()

    def set_extra_state(self, state: Any) -> None:
        super().set_extra_state(state)
        self._store = Store()

    def _read(
        self, curves: ArrayLike, times: ArrayLike, per_subject: dict[str, Any], checks: Checks
    ) -> tuple[Curves, Tensor | None]:
        self._fitted()
        batch = read_curves(curves, times, checks)
        return batch, self._key(batch, self._given(per_subject), checks)

    def _predictions(self, batch: Curves, key: Tensor | None) -> Predictions:
        return Predictions(batch, self._interpolation, self._map, key, self._map_cost())

    def _given(self, per_subject: dict[str, Any]) -> ArrayLike | None:
        for name in per_subject:
            if name != self._per_subject:
                raise TypeError(
                    f"{type(self).__name__} takes no `{name}`. GroupCiPOT takes `group`, and "
                    "LocalCiPOT takes `covariate`."
                )
        return per_subject.get(self._per_subject or "")

    @torch.no_grad()
    def _columns(
        self,
        curves: ArrayLike,
        times: ArrayLike,
        event: ArrayLike,
        duration: ArrayLike,
        **per_subject: ArrayLike,
    ) -> list[Tensor]:
        """Low score, high score, event time (NaN if censored), and the subclass's own columns."""
        checks = Checks(self.validate)
        batch = read_curves(curves, times, checks)
        event, duration = read_outcomes(event, duration, checks, batch.values)
        own = self._own_columns(batch, self._given(per_subject), checks)
        checks.run()
        raw = Predictions(batch, self._interpolation)
        scores = raw.scores(event, duration, self._resolution, exact=True)
        return [scores.low, scores.high, torch.where(event, duration, torch.nan), *own]

    def _fit_tables(self, tables: list[Tensor]) -> None:
        tables = [table for table in tables if len(table)]
        require_subjects(len(tables), "Fitting a calibrator")
        require_same_columns(*tables)
        table = tables[0] if len(tables) == 1 else torch.cat(tables)
        scores = Intervals(table[:, 0], table[:, 1], ~table[:, 2].isnan())
        if not self.validate:
            # The scores are on the host by now, so refusing a NaN map costs nothing.
            checks = Checks()
            checks.within("curves at the subjects' durations", scores.high)
            checks.run()
        fit = self._solve(scores, table[:, 3:])
        warn_of_doubts(table[:, 2], self._fewest_subjects(), self._resolution)
        self._set_fit(fit)

    def _fewest_subjects(self) -> int:
        """The smallest n for which the top level's rank, ceil(rho * (n + 1)), is at most n."""
        return math.ceil(self._levels[-1] / (1 - self._levels[-1]))

    def _one_map(self, scores: Intervals) -> Fit:
        """`knots` and `heights`, [L + 2] each, and `percentiles` of a map for these subjects."""
        found = percentiles(scores, self._levels, self._repetitions)
        zero, one = found.new_zeros(1), found.new_ones(1)
        knots, heights = torch.cat([zero, found, one]), torch.cat([zero, self.levels, one])
        if self._censoring == "iterated":
            distinct = knots.unique()
            heights = iterate(scores, distinct, distinct, self._prior)
            spare = one.expand(len(knots) - len(distinct))
            knots, heights = torch.cat([distinct, spare]), torch.cat([heights, spare])
            found = Map(knots[None], heights[None]).invert(self.levels[None])[0]
        return {"knots": knots, "heights": heights, "percentiles": found}

    def _tables(self, fit: Fit, dtype: torch.dtype) -> Fit:
        maps = {name: torch.atleast_2d(fit[name]).to(dtype) for name in ("knots", "heights")}
        return {**maps, "levels": self.levels.to(dtype)}

    def _own_columns(self, batch: Curves, given: ArrayLike | None, checks: Checks) -> list[Tensor]:
        """What else `_solve` needs to know about each subject."""
        return []

    def _solve(self, scores: Intervals, own: Tensor) -> Fit:
        raise NotImplementedError

    def _key(self, batch: Curves, given: ArrayLike | None, checks: Checks) -> Tensor | None:
        """[N]: what `_map` needs to know about each subject."""
        return None

    def _map(self, block: Curves, key: Tensor | None) -> Map:
        """The maps of a block's subjects, given their keys."""
        raise NotImplementedError

    def _map_cost(self) -> int:
        """Numbers that `_map` makes for each subject."""
        return 0
