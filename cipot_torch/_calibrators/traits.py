"""What a calibrator may know about a subject besides its score, in fitting and afterwards."""

from collections.abc import Callable

from .. import _kernels as kernels
from .._inputs.arrays import ArrayLike
from .._inputs.checks import Checks
from .._inputs.features import read_features
from .._inputs.subjects import read_labels, read_values
from .._kernels import Curves
from .._state.formats import Fit, text_of
from .auto.features import require_few
from .conformal_set import Rows
from .method import Method


def read_traits(
    method: Method, curves: Curves, given: dict[str, ArrayLike], tables: Fit, checks: Checks
) -> Rows:
    """The columns that `method` asks for. `tables` is its fit, and is empty while fitting."""
    for name in given:
        if name != method.keyword:
            raise TypeError(
                f"{method.kind} takes no `{name}`. GroupCiPOT takes `group`, LocalCiPOT takes "
                "`covariate`, and AutoCiPOT takes `features`."
            )
    rows = Rows({}, {})
    for trait in method.traits:
        own = _READERS[trait](curves, given.get(trait), tables, checks)
        rows.columns.update(own.columns)
        rows.names.update(own.names)
    return rows


def fitted_with_features(fit: Fit) -> bool:
    return "effects" in fit


def _area(curves: Curves, given: None, tables: Fit, checks: Checks) -> Rows:
    area = kernels.area(Curves(curves.values, curves.times), tables.get("horizon")).values
    return Rows({"area": area}, {})


def _group(curves: Curves, given: ArrayLike | None, tables: Fit, checks: Checks) -> Rows:
    codes, names = read_labels(given, checks, curves.values)
    return Rows({"group": codes}, names)


def _covariate(curves: Curves, given: ArrayLike | None, tables: Fit, checks: Checks) -> Rows:
    if tables:
        _require_as_fitted("LocalCiPOT", "covariate", given, "horizon" not in tables)
    if given is None:
        return _area(curves, None, tables, checks)
    return Rows({"covariate": read_values("covariate", given, checks, curves.values)}, {})


def _features(curves: Curves, given: ArrayLike | None, tables: Fit, checks: Checks) -> Rows:
    if tables:
        _require_as_fitted("AutoCiPOT", "features", given, fitted_with_features(tables))
    if given is None:
        return Rows({}, {})
    numbers, categories, names = read_features(given, curves.values, checks)
    require_few(numbers.shape[1] + categories.shape[1])
    titles = names.get("features")
    if tables and titles and (fitted := text_of(tables["names"])["features"]) not in (None, titles):
        raise ValueError(
            f"`features` must have the columns of fitting, in their order: {fitted}, got {titles}."
        )
    return Rows({"features": numbers, "categories": categories}, names)


def _require_as_fitted(kind: str, name: str, given: ArrayLike | None, needed: bool) -> None:
    if (given is None) == needed:
        raise ValueError(
            f"This {kind} was fitted {'with' if needed else 'without'} `{name}`, and must be "
            "called the same way."
        )


_READERS: dict[str, Callable[..., Rows]] = {
    "area": _area,
    "group": _group,
    "covariate": _covariate,
    "features": _features,
}
