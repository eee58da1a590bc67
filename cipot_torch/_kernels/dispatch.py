"""The operations on curves, and the choice of their back end."""

from torch import Tensor

from .operands import Curves, Maps, Reading
from .reference import operations as reference
from .reference.rows import is_grid, row_blocks

__all__ = ["area", "at_times", "check", "inverse", "is_grid", "on_grid", "row_blocks"]


def on_grid(curves: Curves, maps: Maps) -> Reading:
    """[N, T]: g(S) at the curves' own points."""
    return reference.on_grid(curves, maps)


def at_times(curves: Curves, maps: Maps | None, at: Tensor, cubic: bool, exact: bool) -> Reading:
    """[N, M]: g(S(at)) for `at` [N or 1, M]. Without maps, `exact` keeps the widest float."""
    return reference.at_times(curves, maps, at, cubic, exact)


def inverse(curves: Curves, maps: Maps | None, probs: Tensor, cubic: bool) -> Reading:
    """[N, M]: the first times at which g(S) is at or below `probs` [N or 1, M], or inf."""
    return reference.inverse(curves, maps, probs, cubic)


def area(curves: Curves, horizon: Tensor | None) -> Reading:
    """[N, 3]: the area up to the last point or `horizon`, and that point's time and value."""
    return reference.area(curves, horizon)


def check(curves: Curves) -> Reading:
    """The verdict on the rows, and no values."""
    return reference.check(curves)
