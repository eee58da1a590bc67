"""One map for each group."""

import torch
from torch import Tensor

from .._inputs.arrays import ArrayLike
from .._inputs.checks import Checks, offenders
from .._inputs.options import MOST_GROUPS
from .._kernels import Maps
from .._state.formats import Fit
from .._state.public_names import pickled_from
from .._warnings import warn
from .base import Calibrator
from .cipot import OneMap
from .conformal_set import Columns, Subjects


class GroupMaps(OneMap):
    kind, keyword, traits = "GroupCiPOT", "group", ("group",)

    def fit_maps(self, subjects: Subjects) -> Fit:
        scores = subjects.scores
        ordered, order = subjects.columns["group"].sort(stable=True)
        labels, sizes = ordered.unique_consecutive(return_counts=True)
        if len(labels) > MOST_GROUPS:
            raise ValueError(
                f"`group` may have {MOST_GROUPS:,} labels at most, got {len(labels):,}. "
                "For a continuous variable use `LocalCiPOT`."
            )
        needed = max(self.options["min_size"], self.fewest_subjects)
        large, members = sizes >= needed, order.split(sizes.tolist())
        _warn_of(labels[~large], f"have fewer than {needed} subjects and use the pooled map")
        eventless = torch.tensor([not scores.event[rows].any() for rows in members])
        _warn_of(labels[large & eventless], "have no events: their maps rest on censoring alone")
        fitted = [slice(None), *(rows for rows in members if len(rows) >= needed)]
        maps = [self.one_map(scores.select(rows), subjects.device) for rows in fitted]
        return {
            "knots": torch.stack([one["knots"] for one in maps]),
            "heights": torch.stack([one["heights"] for one in maps]),
            "percentiles": maps[0]["percentiles"],
            "labels": labels,
            "rows": large.cumsum(0) * large,
        }

    def choose_maps(self, tables: Fit, traits: Columns, checks: Checks) -> Maps:
        group, labels = traits["group"].contiguous(), tables["labels"]
        slot = torch.searchsorted(labels, group).clamp(max=len(labels) - 1)
        seen = labels[slot] == group
        if checks.enabled:
            checks.advise(
                seen.all(),
                lambda: f"Unseen groups use the pooled map: got {offenders(group, ~seen)}.",
            )
        return Maps(tables["knots"], tables["heights"], tables["rows"][slot] * seen)


def _warn_of(labels: Tensor, trouble: str) -> None:
    if len(labels):
        more = f" and {len(labels) - 10} more" if len(labels) > 10 else ""
        warn(f"Groups {labels[:10].tolist()}{more} {trouble}.")


@pickled_from("cipot_torch")
class GroupCiPOT(Calibrator, method=GroupMaps):
    """CiPOT inside each group, so that its guarantee holds for each.

    `fit`, `update`, `forward` and `inverse` take `group=`, one integer label a subject. A group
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
