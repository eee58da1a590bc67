"""What a calibrator may know about a subject besides its score, in fitting and afterwards."""

from collections.abc import Callable

from .. import _kernels as kernels
from .._inputs.arrays import ArrayLike
from .._inputs.checks import Checks
from .._inputs.subjects import read_labels, read_values
from .._kernels import Curves
from .._state.formats import Fit
from .conformal_set import Columns
from .method import Method


def read_traits(
    method: Method, curves: Curves, given: dict[str, ArrayLike], tables: Fit, checks: Checks
) -> Columns:
    """The columns that `method` asks for. `tables` is its fit, and is empty while fitting."""
    for name in given:
        if name != method.keyword:
            raise TypeError(
                f"{method.kind} takes no `{name}`. GroupCiPOT takes `group`, and "
                "LocalCiPOT takes `covariate`."
            )
    columns: Columns = {}
    for trait in method.traits:
        columns.update(_READERS[trait](curves, given.get(trait), tables, checks))
    return columns


def _area(curves: Curves, given: None, tables: Fit, checks: Checks) -> Columns:
    return {"area": kernels.area(Curves(curves.values, curves.times), tables.get("horizon")).values}


def _group(curves: Curves, given: ArrayLike | None, tables: Fit, checks: Checks) -> Columns:
    return {"group": read_labels(given, checks, curves.values)}


def _covariate(curves: Curves, given: ArrayLike | None, tables: Fit, checks: Checks) -> Columns:
    if tables and (given is None) != ("horizon" in tables):
        raise ValueError(
            f"This LocalCiPOT was fitted {'with' if given is None else 'without'} "
            "`covariate`, and must be called the same way."
        )
    if given is None:
        return _area(curves, None, tables, checks)
    return {"covariate": read_values("covariate", given, checks, curves.values)}


_READERS: dict[str, Callable[..., Columns]] = {
    "area": _area,
    "group": _group,
    "covariate": _covariate,
}
