"""One map for each group."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._inputs.arrays import ArrayLike
from .._inputs.checks import Checks
from .._inputs.labels import Names
from .._inputs.options import MOST_GROUPS, read_count
from .._inputs.subjects import read_labels
from .._kernels import Curves, Maps
from .._state.fits import MapFit
from .._state.formats import text_tensor
from .._state.public_names import pickled_from
from .._support.progress import progress
from .._support.tensors import search
from .._support.warnings import warn
from .base import Calibrator
from .cipot import OneMap
from .conformal_set import Rows, Subjects
from .method import Option


@dataclass(kw_only=True)
class GroupFit(MapFit):
    labels: Tensor  # [G], the ascending codes of the groups
    rows: Tensor  # [G], each one's row of the maps. Row 0 is the pooled map
    names: Tensor | None = None  # the text of the labels that are not integers


class GroupMaps(OneMap):
    takes: ClassVar = OneMap.takes | {
        "min_size": Option(30, partial(read_count, low=1, high=10**9))
    }
    arguments: ClassVar = {
        "group": "[N] integers, strings or categories, of 10,000 groups at most."
    }
    record = GroupFit

    def read_subjects(
        self, curves: Curves, given: dict[str, Any], fit: Any, checks: Checks
    ) -> Rows:
        codes, names = read_labels(given.get("group"), checks, curves.values)
        return Rows({"group": codes}, names)

    def fit_maps(self, subjects: Subjects) -> GroupFit:
        scores, names = subjects.scores, subjects.names
        ordered, order = subjects.columns["group"].sort(stable=True)
        labels, sizes = ordered.unique_consecutive(return_counts=True)
        if len(labels) > MOST_GROUPS:
            raise ValueError(
                f"`group` may have {MOST_GROUPS:,} labels at most, got {len(labels):,}. "
                "For a continuous variable use `LocalCiPOT`."
            )
        needed = max(self.options["min_size"], self.fewest_subjects)
        large, members = sizes >= needed, order.split(sizes.tolist())
        _warn_of(labels[~large], names, f"have fewer than {needed} subjects and use the pooled map")
        eventless = torch.tensor([not scores.event[rows].any() for rows in members])
        _warn_of(
            labels[large & eventless], names, "have no events: their maps rest on censoring alone"
        )
        fitted = [slice(None), *(rows for rows in members if len(rows) >= needed)]
        maps = []
        with progress("Fitting", len(fitted)) as advance:
            for rows in fitted:
                maps.append(self.one_map(scores.select(rows), subjects.device))
                advance()
        return GroupFit(
            knots=torch.stack([one.knots for one in maps]),
            heights=torch.stack([one.heights for one in maps]),
            percentiles=maps[0].percentiles,
            labels=labels,
            rows=large.cumsum(0) * large,
            names=text_tensor(names) if names else None,
        )

    def choose_maps(self, fit: GroupFit, subjects: Rows, checks: Checks) -> Maps:
        group, labels = subjects.columns["group"].contiguous(), fit.labels
        slot = search(labels[None], group[None])[0].clamp(max=len(labels) - 1)
        seen = labels[slot] == group
        if checks.enabled:
            checks.advise(seen.all(), lambda: _unseen(group[~seen].unique(), subjects.names))
        return Maps(fit.knots, fit.heights, fit.rows[slot] * seen)


def _warn_of(labels: Tensor, names: Names, trouble: str) -> None:
    if len(labels):
        warn(f"Groups {_listed(labels, names)} {trouble}.")


def _unseen(labels: Tensor, names: Names) -> str:
    return f"Unseen groups use the pooled map: {_listed(labels, names)}."


def _listed(labels: Tensor, names: Names) -> str:
    more = f" and {len(labels) - 10} more" if len(labels) > 10 else ""
    return f"{[names.get(str(code), code) for code in labels[:10].tolist()]}{more}"


@pickled_from("cipot_torch")
class GroupCiPOT(Calibrator, method=GroupMaps):
    """CiPOT inside each group, so that its guarantee holds for each.

    `fit`, `update`, `forward` and `inverse` take `group=`, an integer or a name a subject. A group
    that is unseen, or has fewer subjects than `min_size` or than the levels need, gets the pooled
    map and a warning. Subjects of different groups may change order.

    Args:
        levels: k for the levels 1/(k+1) ... k/(k+1), or the levels themselves; 1,000 at
            most.
        repetitions: R for the paper's N x R scores, from 2 to 1,000,000; None for their
            limit.
        interpolation: "pchip" or "linear", between the times of the grid.
        censoring: "blur" spreads a censored score evenly below S(t), as the paper does.
            "iterated" spreads it by the calibrated model, until that settles.
        resolution: r if an event recorded at t happened in (t - r, t], as with whole
            months.
        validate: False skips the checks that read values. Shapes are still checked.
        min_size: the fewest subjects for which a group gets a map of its own.

    >>> curves, site = [[0.6], [0.7], [0.8], [0.2], [0.3], [0.4]], ["a"] * 3 + ["b"] * 3
    >>> calibrator = GroupCiPOT(1, min_size=3).fit(curves, [5], [1] * 6, [5] * 6, group=site)
    >>> calibrator([[0.7], [0.3]], [5], at=5, group=["a", "b"]).tolist()
    [0.5, 0.5]
    """

    def __init__(
        self,
        levels: int | ArrayLike = 19,
        repetitions: int | None = None,
        interpolation: str = "pchip",
        censoring: str = "blur",
        resolution: float = 0.0,
        validate: bool = True,
        *,
        min_size: int = 30,
    ) -> None:
        super().__init__(
            validate,
            levels=levels,
            repetitions=repetitions,
            interpolation=interpolation,
            censoring=censoring,
            resolution=resolution,
            min_size=min_size,
        )
