"""One map for each group."""

import torch
from torch import Tensor

from .._inputs.arrays import ArrayLike
from .._inputs.checks import Checks
from .._inputs.labels import Names
from .._inputs.options import MOST_GROUPS
from .._kernels import Maps
from .._state.formats import Fit, text_tensor
from .._state.public_names import pickled_from
from .._warnings import warn
from .base import Calibrator
from .cipot import OneMap
from .conformal_set import Rows, Subjects


class GroupMaps(OneMap):
    kind, keyword, traits = "GroupCiPOT", "group", ("group",)

    def fit_maps(self, subjects: Subjects) -> Fit:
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
        maps = [self.one_map(scores.select(rows), subjects.device) for rows in fitted]
        return {
            **({"names": text_tensor(names)} if names else {}),
            "knots": torch.stack([one["knots"] for one in maps]),
            "heights": torch.stack([one["heights"] for one in maps]),
            "percentiles": maps[0]["percentiles"],
            "labels": labels,
            "rows": large.cumsum(0) * large,
        }

    def choose_maps(self, tables: Fit, subjects: Rows, checks: Checks) -> Maps:
        group, labels = subjects.columns["group"].contiguous(), tables["labels"]
        slot = torch.searchsorted(labels, group).clamp(max=len(labels) - 1)
        seen = labels[slot] == group
        if checks.enabled:
            checks.advise(seen.all(), lambda: _unseen(group[~seen].unique(), subjects.names))
        return Maps(tables["knots"], tables["heights"], tables["rows"][slot] * seen)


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
    map and a warning. Subjects of different groups may change order. The other options are those
    of `CiPOT`.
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
