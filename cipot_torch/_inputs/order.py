"""Notice pandas labels that show subjects in different orders. Rows are matched by position."""

from typing import Any, NamedTuple

import numpy as np

from .._support.warnings import Mistake

_FEWEST_FOR_RUNS = 20  # labels, among which ordered runs stand out from chance
_SHORTEST_MEAN_RUN = 5


class Labelled(NamedTuple):
    """An argument's name, and its pandas index."""

    name: str
    labels: Any


def order_mistake(first: Labelled, second: Labelled) -> Mistake | None:
    """Two arguments hold the same labels in different orders."""
    if len(first.labels) != len(second.labels) or first.labels.equals(second.labels):
        return None
    are_unique = first.labels.is_unique and second.labels.is_unique
    if not (are_unique and first.labels.isin(second.labels).all()):
        return None
    return Mistake(
        "label order",
        f"`{first.name}` and `{second.name}` have the same labels in different orders, and "
        "subjects are matched by position. If the labels are right, align them with "
        f"`{second.name}.loc[{first.name}.index]`.",
    )


def looks_regrouped(labels: Any) -> bool:
    """Whether labels that were in order now come as a few ordered runs, as strata do."""
    if labels.dtype.kind not in "iu" or not labels.is_unique or len(labels) < 2:
        return False
    values = np.asarray(labels)
    falls = int((values[1:] < values[:-1]).sum())
    if len(values) < _FEWEST_FOR_RUNS:
        none_is_missing = int(values.max() - values.min()) == len(values) - 1
        return falls > 0 and none_is_missing
    return 0 < falls <= len(values) / _SHORTEST_MEAN_RUN


def repeats(labels: Any) -> bool:
    """Whether subjects share labels. A stratified lifelines model marks those with _x and _y."""
    if not labels.is_unique:
        return True
    if labels.nlevels > 1 or labels.dtype.kind != "O":
        return False
    names = labels.astype(str)
    twins = names[names.str.endswith("_x")].str[:-1] + "y"
    return bool(twins.isin(names).any())
