"""One map for each group."""

import warnings
from typing import Any

import torch
from torch import Tensor

from ._calibrator import Calibrator
from ._curves import Curves
from ._inputs.arrays import ArrayLike
from ._inputs.checks import Checks, offenders
from ._inputs.options import MOST_GROUPS, read_count
from ._inputs.subjects import read_labels
from ._maps import Map
from ._scores import Intervals
from ._state import Fit


class GroupCiPOT(Calibrator):
    """CiPOT inside each group, so that its guarantee holds for each.

    `fit`, `update`, `forward` and `inverse` take `group=`, one integer label a subject. A group
    that is unseen, or has fewer subjects than `min_size` or than the levels need, gets the pooled
    map and a warning. Subjects of different groups may change order. The other options are those
    of `CiPOT`.
    """

    _kind = "GroupCiPOT"
    _per_subject = "group"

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
        super().__init__(levels, repetitions, interpolation, censoring, resolution, validate)
        self._configure(**super()._options(), min_size=min_size)

    def _configure(self, **given: Any) -> None:
        super()._configure(**given)
        self._min_size = read_count("min_size", given["min_size"], 1, 10**9)

    def _options(self) -> dict[str, Any]:
        return {**super()._options(), "min_size": self._min_size}

    def _own_columns(self, batch: Curves, given: ArrayLike | None, checks: Checks) -> list[Tensor]:
        return [read_labels(given, checks, batch.values)]

    def _solve(self, scores: Intervals, own: Tensor) -> Fit:
        ordered, order = own[:, 0].view(torch.int64).sort(stable=True)
        labels, sizes = ordered.unique_consecutive(return_counts=True)
        if len(labels) > MOST_GROUPS:
            raise ValueError(
                f"`group` may have {MOST_GROUPS:,} labels at most, got {len(labels):,}. "
                "For a continuous variable use `LocalCiPOT`."
            )
        needed = max(self._min_size, self._fewest_subjects())
        large, members = sizes >= needed, order.split(sizes.tolist())
        _warn_of(labels[~large], f"have fewer than {needed} subjects and use the pooled map")
        eventless = torch.tensor([not scores.event[rows].any() for rows in members])
        _warn_of(labels[large & eventless], "have no events: their maps rest on censoring alone")
        maps = [self._one_map(scores)]
        maps += [self._one_map(scores.select(rows)) for rows in members if len(rows) >= needed]
        return {
            "knots": torch.stack([one["knots"] for one in maps]),
            "heights": torch.stack([one["heights"] for one in maps]),
            "percentiles": maps[0]["percentiles"],
            "labels": labels,
            "rows": large.cumsum(0) * large,
        }

    def _tables(self, fit: Fit, dtype: torch.dtype) -> Fit:
        return {**super()._tables(fit, dtype), "labels": fit["labels"], "rows": fit["rows"]}

    def _key(self, batch: Curves, given: ArrayLike | None, checks: Checks) -> Tensor:
        group = read_labels(given, checks, batch.values).contiguous()
        tables = self._tables_on(batch.device, batch.dtype)
        slot = torch.searchsorted(tables["labels"], group).clamp(max=len(tables["labels"]) - 1)
        seen = tables["labels"][slot] == group
        if checks.enabled:
            checks.advise(
                seen.all(),
                lambda: f"Unseen groups use the pooled map: got {offenders(group, ~seen)}.",
            )
        return tables["rows"][slot] * seen

    def _map(self, block: Curves, key: Tensor | None) -> Map:
        tables = self._tables_on(block.device, block.dtype)
        return Map(tables["knots"][key], tables["heights"][key])

    def _map_cost(self) -> int:
        return 2 * len(self._level_values)


def _warn_of(labels: Tensor, trouble: str) -> None:
    if len(labels):
        more = f" and {len(labels) - 10} more" if len(labels) > 10 else ""
        warnings.warn(f"Groups {labels[:10].tolist()}{more} {trouble}.", stacklevel=5)
