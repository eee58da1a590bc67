"""What a method does with one set of curves: score a batch, fit, and choose maps.

`kind` is the calibrator's name, for messages.
"""

from typing import Any

import torch

from .._curves.predictions import Predictions
from .._inputs.checks import Checks, offenders
from .._inputs.repeats import outcome_checksum
from .._kernels import Curves
from .._kernels.reference.maps import Map
from .._statistics.outcomes import Outcomes
from .conformal_set import Rows, Subjects
from .fit_warnings import warn_of_fit
from .method import KINDS, Method


def rows_for(
    method: Method,
    kind: str,
    curves: Curves,
    outcomes: Outcomes,
    given: dict[str, Any],
    checks: Checks,
) -> Rows:
    """Ends the checks."""
    rows, entry = _read_subjects(method, kind, curves, given, None, checks), outcomes.entry
    raw = Predictions(curves, method.options["interpolation"])
    low, high = raw.bounds(outcomes, method.options["resolution"], checks, exact=True)
    columns = {name: column for name, column in outcomes._asdict().items() if column is not None}
    columns |= {"end": curves.times[:, -1].expand_as(low), "last": curves.values[:, -1]}
    if entry is not None and method.takes_entry:
        columns["at entry"] = raw.survival(entry[:, None], checks, exact=True)[:, 0]
    elif entry is not None:
        rule = f"{kind} cannot take delayed `entry`"
        checks.require(
            ~entry.any(), rule, lambda: f"got {offenders(entry, entry != 0)}. Use `AutoCiPOT`."
        )
    columns |= {"low": low, "high": checks.guard(high), **rows.columns}
    kept = [curves] if method.keeps_curves else []
    return Rows(columns, rows.names, curves.values.shape[1], kept)


def fit_to(method: Method, kind: str, subjects: Subjects) -> Any:
    fit = method.fit_maps(subjects)
    if flaw := fit.flaw():
        raise ValueError(f"{kind} fitted no valid map: {flaw}. Nothing is changed.")
    if fit.percentiles is None:
        knots, heights = (torch.atleast_2d(table)[:1] for table in (fit.knots, fit.heights))
        fit.percentiles = Map(knots, heights).invert(method.levels[None])[0]
    warn_of_fit(subjects, method, fit)
    fit.cohort = outcome_checksum(subjects.outcomes)
    return fit


def with_maps(
    method: Method, kind: str, fit: Any, curves: Curves, given: dict[str, Any], checks: Checks
) -> Predictions:
    maps = method.choose_maps(fit, _read_subjects(method, kind, curves, given, fit, checks), checks)
    return Predictions(curves, method.options["interpolation"], maps)


def _read_subjects(
    method: Method, kind: str, curves: Curves, given: dict[str, Any], fit: Any, checks: Checks
) -> Rows:
    given = {name: value for name, value in given.items() if value is not None}
    for name in given:
        if name not in method.arguments:
            takers = [
                k
                for k, one in KINDS.items()
                if name in one._method_type.arguments and k != "CompetingRisks"
            ]
            hint = f" {' and '.join(takers)} does." if takers else ""
            raise TypeError(f"{kind} takes no `{name}`.{hint}")
    return method.read_subjects(curves, given, fit, checks)
